"""The form of a fit's covariance, in words."""

from reparam.inference.estimation.estimate import Estimate
from reparam.inference.estimation.noise import Noise


def covariance_form(estimate: Estimate) -> str:
    """Which matrix stands for the curvature and, in a sandwich, which for the noise."""
    model, settings, design = estimate.model, estimate.settings, estimate.design
    bread = estimate.covariance.bread
    if estimate.efficient and (design.root is None or settings.covariance == "hessian"):
        return f"inverse of the {bread}"
    if model.kind == "link":
        meat = "the covariance that was given"
    elif settings.covariance == "classical":
        meat = "homoskedastic errors"
    else:
        meat = _meat(design.sample.noise)
    return f"sandwich with the {bread} as bread, for {meat}"


def _meat(noise: Noise) -> str:
    if noise.hac is not None:
        kernel, bandwidth = noise.hac.kernel, noise.hac.bandwidth
        return f"serial dependence (HAC, {kernel} kernel, bandwidth {bandwidth:.3g})"
    if noise.clusters is not None:
        return f"{noise.clusters.max() + 1:,} clusters"
    return "independent rows (robust to heteroskedasticity)"
