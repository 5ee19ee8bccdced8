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
MISSED = 1 / 3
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


def persistence(landscape: Landscape, tested: Collection[int], in_blocks: bool) -> str | None:
    """A warning if the variance misses much of the moments' serial dependence; otherwise None.

    The variance is that of the sums in blocks of time, or else the kernel's.
    """
    noise = landscape.moments.sample.noise
    if noise.hac is None:
        return None
    root = largest_root(_series(landscape, tested))
    missed = missed_share(root, noise, free_moments(landscape), in_blocks)
    if missed <= MISSED:
        return None
    return (
        "The moments are too persistent for their variance to be estimated: one combination has "
        f"an autocorrelation of {root:.2f}, and about {missed:.0%} of its long-run variance is "
        "missed. The test can reject a true null far too often. Difference the persistent series, "
        "or use a longer sample and more lags."
    )


def missed_share(root: float, noise: Noise, moments: int, in_blocks: bool) -> float:
    """The share of the long-run variance of an AR(1) that the blocks, or the kernel, leave out."""
    labels, lags = unit_labels(noise, moments), np.arange(len(noise.mass))
    assert noise.hac is not None and labels is not None
    weights = noise.hac.weights(len(lags))
    if in_blocks:
        length = np.count_nonzero(noise.mass) / (labels[-1] + 1)
        weights = np.maximum(1 - lags / length, 0)
    return float(1 - (2 * weights @ root**lags - 1) * (1 - root) / (1 + root))


def largest_root(rows: np.ndarray) -> float:
    """Of the first-order vector autoregression of `rows` [periods, series]; at least zero."""
    if not (rows.size and np.isfinite(rows).all()):
        return 0.0
    series = span(rows - rows.mean(axis=0))
    roots = np.linalg.eigvals(series[1:].T @ series[:-1]).real
    return float(min(roots.max(initial=0), _LARGEST_ROOT))


def _series(landscape: Landscape, tested: Collection[int]) -> np.ndarray:
    """The moments [periods, series] at the estimate, with the untested controls partialled out."""
    moments = landscape.moments
    rows = turned_rows(moments, moments.origin)[moments.sample.mass > 0] / moments.sizes
    controls = [c.position for c in landscape.controls if c.position not in tested]
    if not controls:
        return np.asarray(rows)
    slopes = moments.tangent(moments.origin[None])[1][0] @ moments.anchor.inverse_frame
    used = span(np.nan_to_num(slopes[:, controls] / moments.sizes[:, None]))
    return np.asarray(rows @ linalg.null_space(used.T))
