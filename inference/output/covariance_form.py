"""The form of a fit's covariance, in words."""

from reparam.data.noise import Noise
from reparam.inference.estimation.analysis import Analysis


def covariance_form(analysis: Analysis) -> str:
    """Which matrix stands for the curvature and, in a sandwich, which for the noise."""
    settings, design = analysis.settings, analysis.design
    bread = analysis.covariance.bread
    if (
        settings.correction is None
        and analysis.efficient
        and (design.root is None or settings.covariance == "hessian")
    ):
        return f"inverse of the {bread}"
    if not analysis.criterion.has_rows:
        meat = "the covariance that was given"
    elif settings.covariance == "classical":
        meat = "homoskedastic errors"
    else:
        meat = _meat(design.sample.noise)
    if settings.correction is not None:
        meat += f", corrected as {settings.correction.upper()}"
    return f"sandwich with the {bread} as bread, for {meat}"


def _meat(noise: Noise) -> str:
    if noise.hac is not None:
        kernel, bandwidth = noise.hac.kernel, noise.hac.bandwidth
        return f"serial dependence (HAC, {kernel} kernel, bandwidth {bandwidth:.3g})"
    if noise.clusters is not None and noise.crossing is not None:
        return f"two-way clusters ({noise.clusters.max() + 1:,} and {noise.crossing.max() + 1:,})"
    if noise.clusters is not None:
        return f"{noise.clusters.max() + 1:,} clusters"
    return "independent rows (robust to heteroskedasticity)"
