"""Whether a sample has enough independent units to estimate the variance of its moments."""

from collections.abc import Collection

import numpy as np
from scipy import linalg, special

from reparam.data.noise import Noise
from reparam.inference.calibration.units import FEW, MANY, effective_units, unit_labels
from reparam.inference.estimation.landscape import Landscape
from reparam.inference.moments.by_row import turned_rows
from reparam.inference.moments.moments import span

_TOLERATED = 0.065  # the most that a 5% test may reject
# The share of a long-run variance that may be missed. Missing a third makes a 5% test of one
# moment reject 11% of the time. AR(0.7) data miss under a quarter in 200 periods.
_MISSED = 1 / 3
_LARGEST_ROOT = 0.999  # an estimated root can reach one, where no long-run variance exists


def free_moments(landscape: Landscape) -> int:
    """The number of moments that are left when each control has used up its own."""
    return max(len(landscape.moments.sizes) - len(landscape.controls), 1)


def unit_name(noise: Noise) -> str:
    """What the independent units of this sample are called."""
    if noise.hac is not None:
        return "blocks of time"
    return "rows" if noise.clusters is None else "clusters"


def centred_size(units: float, moments: int) -> float:
    """How often the standard 5% AR test rejects, for equal normal units: Hotelling's law."""
    if units <= moments:
        return 1.0
    critical = special.chdtri(moments, 0.05) * (units - moments) / (units * moments)
    return float(special.fdtrc(moments, units - moments, critical))


def shortage(landscape: Landscape) -> str | None:
    """A clause that says that the units are too few for a standard test; None if they are not.

    Centring shrinks the variance by an amount that depends on the units' weights alone, so those
    give the effective number.
    """
    noise, moments = landscape.moments.sample.noise, free_moments(landscape)
    effective = round(effective_units(noise, noise.mass, moments))
    if effective >= MANY or effective >= FEW and centred_size(effective, moments) <= _TOLERATED:
        return None
    labels = unit_labels(noise, moments)
    count = round(noise.nobs) if labels is None else int(labels.max()) + 1
    clause = f"The sample has only {count:,} {unit_name(noise)}"
    return clause if effective >= count else f"{clause}, which count as {effective} of equal weight"


def persistence(landscape: Landscape, tested: Collection[int], blocks: bool) -> str | None:
    """A warning if the variance misses much of the moments' serial dependence; otherwise None.

    The variance is that of `blocks` of time, or else the kernel's. The most persistent combination
    of the moments is taken to be an AR(1) with the largest root of their vector autoregression.
    """
    noise = landscape.moments.sample.noise
    if noise.hac is None:
        return None
    root, lags = _largest_root(landscape, tested), np.arange(len(noise.mass))
    weights = noise.hac.weights(len(lags))
    if blocks:
        labels = unit_labels(noise, free_moments(landscape))
        assert labels is not None
        weights = np.maximum(1 - lags * (labels[-1] + 1) / np.count_nonzero(noise.mass), 0)
    missed = 1 - (2 * weights @ root**lags - 1) * (1 - root) / (1 + root)
    if missed <= _MISSED:
        return None
    return (
        "The moments are too persistent for their variance to be estimated: one combination has an "
        f"autocorrelation of {root:.2f}, and about {missed:.0%} of its long-run variance is missed. "
        "The test can reject a true null far too often. Difference the persistent series, or use "
        "a longer sample with more lags."
    )


def _largest_root(landscape: Landscape, tested: Collection[int]) -> float:
    """At the estimate, with the controls that are not `tested` partialled out."""
    moments = landscape.moments
    controls = [c.position for c in landscape.controls if c.position not in tested]
    with np.errstate(all="ignore"):
        rows = turned_rows(moments, moments.origin)[moments.sample.mass > 0] / moments.sizes
    if controls:
        slopes = moments.tangent(moments.origin[None])[1][0] @ moments.anchor.inverse_frame
        used = span(np.nan_to_num(slopes[:, controls] / moments.sizes[:, None]))
        rows = rows @ linalg.null_space(used.T)
    if not (rows.size and np.isfinite(rows).all()):
        return 0.0
    series = span(rows - rows.mean(axis=0))
    roots = np.linalg.eigvals(series[1:].T @ series[:-1]).real
    return float(min(roots.max(initial=0), _LARGEST_ROOT))
