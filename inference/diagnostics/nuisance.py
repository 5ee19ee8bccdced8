"""How many nuisance directions are strongly identified: d_n of Forneron's section 2.3."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
import sympy as sp
from scipy import linalg

from reparam.errors import ConvergenceError
from reparam.inference.diagnostics.level_set import Surface, default_bandwidth, default_cutoff
from reparam.inference.diagnostics.linearization import linearize
from reparam.inference.diagnostics.search import Array
from reparam.inference.estimation.functions import Functions
from reparam.inference.estimation.instruments import factored
from reparam.inference.estimation.landscape import Landscape
from reparam.model.base import Model
from reparam.symbolic import graph


def strong_nuisance(landscape: Landscape, r: Functions, draws: int, seed: int) -> tuple[int, Array]:
    """The count for a test of `r`, and the points of the level set if one had to be drawn.

    Coefficients of included exogenous regressors count without sampling, and are concentrated
    out of the level set of the other parameters.
    """
    model, none = landscape.model, np.zeros((0, len(landscape.model.names)))
    exogenous, jacobian = _independent(landscape, exogenous_coefficients(model))
    if len(exogenous) == len(model.names):
        return len(exogenous) - r.count, none
    untested = [j for j in exogenous if j not in r.involved]
    others = [j for j in range(len(model.names)) if j not in untested]
    if len(others) == r.count:
        return len(untested), none
    surface = Surface(landscape, others, _concentration(landscape, jacobian, untested, others))
    try:
        level_set = surface.sample(
            default_bandwidth(landscape.nobs), max(draws, 40 * len(others)), seed
        )
        theta = surface.complete(level_set.points)
        fit = linearize(surface, level_set, coordinates=_coordinates(r, theta, others))
        values = fit.spectrum(tested=r.count)[0]
    except ConvergenceError as error:
        raise ConvergenceError(f"{error} With projection=True, AR needs no level set.") from None
    return len(untested) + int((values > default_cutoff(landscape.nobs)).sum()), theta


@lru_cache(maxsize=32)
def exogenous_coefficients(model: Model) -> tuple[int, ...]:
    """The parameters that enter each residual only as the coefficient of one of its instruments."""
    own: list[set[sp.Expr] | None]
    if model.kind == "regression":
        residuals, own = list(model._outputs), [None]  # each regressor is its own instrument
    elif (form := factored(model)) is not None:
        residuals = form.residuals
        pairs = list(zip(form.instruments, form.group, strict=True))
        own = [{z.as_coeff_Mul()[1] for z, g in pairs if g == i} for i in range(len(residuals))]
    else:
        return ()
    left = set(model.parameters) - graph.symbols_in(model._space.slacks)
    for residual, instruments in zip(residuals, own, strict=True):
        varying = graph.depending_on([residual], model.parameters)
        for term in sp.Add.make_args(residual):
            regressor, coefficient = graph.split_factor(term, varying)
            included = instruments is None or regressor.as_coeff_Mul()[1] in instruments
            if not (coefficient.is_Symbol and included):
                left -= graph.symbols_in([coefficient])
    return tuple(j for j, symbol in enumerate(model.parameters) if symbol in left)


def _independent(landscape: Landscape, columns: tuple[int, ...]) -> tuple[list[int], Array]:
    """Those of `columns` that are not collinear with the others, and the Jacobian."""
    if not columns:
        return [], np.zeros((0, 0))
    moments = landscape.moments
    jacobian = moments.slopes(moments.origin[None], 0 * landscape.weight[:1]).jacobian[0]
    chosen = jacobian[:, columns]
    for axis in (1, 0):
        chosen = chosen / (np.linalg.norm(chosen, axis=axis, keepdims=True) + 1e-300)
    triangle, order = linalg.qr(chosen, mode="r", pivoting=True)
    rank = (np.abs(np.diag(triangle)) > 1e-13).sum()
    return sorted(columns[j] for j in order[:rank]), jacobian


def _concentration(
    landscape: Landscape, jacobian: Array, exogenous: list[int], others: list[int]
) -> Callable[[Array], Array] | None:
    """From the other parameters to whole points, by GMM for the `exogenous` coefficients."""
    if not exogenous:
        return None
    slopes = jacobian[:, exogenous]
    if landscape.model._is_quadratic:
        chosen = slopes.T @ landscape.weight
    else:  # only their own scores have a constant Jacobian
        chosen = np.eye(len(slopes))[exogenous]
    response = np.linalg.solve(chosen @ slopes, chosen)

    def complete(points: Array) -> Array:
        theta = np.tile(landscape.best, (len(points), 1))
        theta[:, others] = points
        for part in np.array_split(theta, len(theta) // 1024 + 1):
            part[:, exogenous] -= landscape.moments.levels(part)[0] @ response.T
        return theta

    return complete


def _coordinates(r: Functions, theta: Array, columns: list[int]) -> Array:
    """r, on the scale of the parameters that it replaces, and then the remaining parameters."""
    values, slopes = r(theta)
    if not np.isfinite(values).all():
        raise ConvergenceError("The tested function is undefined on part of the level set.")
    slopes = np.nan_to_num(slopes[:, :, columns], posinf=0, neginf=0)
    volumes = np.linalg.det(slopes @ slopes.mT)
    typical = slopes[np.argsort(volumes)[len(volumes) * 3 // 4]]
    lengths = np.linalg.norm(typical, axis=1)
    if not lengths.all():
        raise ConvergenceError("The tested function is flat on the level set.")
    kept = np.sort(linalg.qr(typical / lengths[:, None], mode="r", pivoting=True)[1][r.count :])
    return np.column_stack([values / lengths, theta[:, columns][:, kept]])
