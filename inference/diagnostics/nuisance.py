"""How many nuisance directions are strongly identified: d_n of Forneron's section 2.3.

His singular values depend on the parameters' units, so here each parameter is measured in a unit
that the problem itself gives. See methods.md, "What is ours".
"""

import numpy as np
from scipy import linalg

from reparam.criterion.functions import Functions
from reparam.errors import ConvergenceError
from reparam.inference.diagnostics.level_set import DRAWS_PER_PARAMETER, Surface, default_cutoff
from reparam.inference.diagnostics.linearization import linearize
from reparam.inference.diagnostics.search import Array
from reparam.inference.estimation.landscape import Landscape

# A parameter's window is its range, or this many times the extent that its standard error predicts
# for the level set, if that is less. A direction is strong if the set spans under a third of it.
# A set with no end on one side spans half, and a quadratic criterion's an eighth.
_WINDOW = 8
_STRONG_SHARE = 1 / 3
_TYPICAL = 0.75  # the quantile of r's steepness that sets its scale, clear of where it is flat


def strong_nuisance(landscape: Landscape, r: Functions, draws: int, seed: int) -> tuple[int, Array]:
    """The count for a test of `r`, and the points of the level set if one had to be drawn.

    Controls count without sampling, and are concentrated out of the level set of the other
    parameters. That set is as wide as the cutoff, sqrt(2 log n / n). In a narrower one the point of
    failure is missing from just those samples in which a test at that point nearly rejects.
    """
    d = len(landscape.model.names)
    if len(landscape.controls) == d:
        return d - r.count, np.zeros((0, d))
    landscape = landscape.solving(r.involved)
    others = [j for j in range(d) if j not in landscape.solved]
    if len(others) == r.count:
        return d - r.count, np.zeros((0, d))
    cutoff, optima = default_cutoff(landscape.nobs), landscape.optima
    reach = _WINDOW * cutoff * np.sqrt(landscape.nobs) * landscape.errors
    rivals = optima.x[2 * (optima.value - optima.value[0]) <= cutoff**2]
    surface = Surface(landscape, reach + np.abs(rivals - optima.x[0]).max(axis=0))
    units = _STRONG_SHARE * np.minimum((surface.high - surface.low) / 2, reach[others])
    try:
        level_set = surface.sample(cutoff, max(draws, DRAWS_PER_PARAMETER * len(others)), seed)
        theta = surface.complete(level_set.points)
        fit = linearize(surface, level_set, coordinates=_coordinates(r, theta, others, units))
        # Sigma is the ellipsoid's matrix over the dimension, which is undone.
        values = fit.spectrum(tested=r.count)[0] / np.sqrt(len(others))
    except ConvergenceError as error:
        raise ConvergenceError(f"{error} With projection=True, AR needs no level set.") from None
    return len(landscape.solved) + int((values > cutoff).sum()), theta


def _coordinates(r: Functions, theta: Array, columns: list[int], units: Array) -> Array:
    """r, on the scale of the parameters that it replaces, and the remaining ones in `units`."""
    values, slopes = r(theta)
    if not np.isfinite(values).all():
        raise ConvergenceError("The tested function is undefined on part of the level set.")
    slopes = np.nan_to_num(slopes[:, :, columns], posinf=0, neginf=0) * units
    volumes = np.linalg.det(slopes @ slopes.mT)
    typical = slopes[np.argsort(volumes)[int(_TYPICAL * len(volumes))]]
    lengths = np.linalg.norm(typical, axis=1)
    if not lengths.all():
        raise ConvergenceError("The tested function is flat on the level set.")
    kept = np.sort(linalg.qr(typical / lengths[:, None], mode="r", pivoting=True)[1][r.count :])
    return np.column_stack([values / lengths, (theta[:, columns] / units)[:, kept]])
