"""The least and the greatest value that a function takes within the bounds."""

import numpy as np

from reparam.criterion.functions import Functions, plain_functions, region_of
from reparam.inference.restrictions.equations import Equations
from reparam.numerics.newton import Derivatives, minimize

_STARTS = 3  # for each end
_RUN_OFF = 1e5  # times the function's usual size, beyond which a search has found no end


def is_exact(equations: Equations, functions: Functions) -> bool:
    """Whether the ranges follow from the bounds with no search."""
    constrained = plain_functions(equations.model, equations.scaling.space.slacks).involved
    return functions.linear and not set(functions.involved) & set(constrained)


def value_range(equations: Equations, functions: Functions, row: int) -> tuple[float, float]:
    """Of function number `row`. An end that the search did not establish is infinite."""
    space = equations.scaling.space
    if is_exact(equations, functions):
        offset, slopes = (part[0, row] for part in functions(np.zeros((1, len(space.low)))))
        ends = slopes[slopes != 0] * np.stack([space.low, space.high])[:, slopes != 0]
        return offset + ends.min(axis=0).sum(), offset + ends.max(axis=0).sum()
    values = functions(equations.cloud)[0][:, row]
    order = np.argsort(values)[: np.isfinite(values).sum()]
    if equations.has_pole[row] or len(order) < _STARTS:
        return -np.inf, np.inf
    starts = equations.cloud[np.concatenate([order[:_STARTS], order[-_STARTS:]])]
    owner = np.repeat([0, 1], _STARTS)
    region = region_of(equations.model, len(owner), space)
    found = minimize(_Extreme(functions, row, space.width), region, starts, owner, iterations=30)
    size = _RUN_OFF * np.median(np.abs(values[order]))
    known = found.converged & (np.abs(found.value) < size)
    least = np.where(known, found.value, -np.inf).reshape(2, -1).min(axis=1)
    return float(least[0]), float(-least[1])


class _Extreme:
    """One function, or minus it, as something to minimize. The owner 1 takes the minus sign."""

    frame = None

    def __init__(self, functions: Functions, row: int, width: np.ndarray) -> None:
        self.functions, self.row, self.width = functions, row, width

    def derivatives(self, theta: np.ndarray, owner: np.ndarray) -> Derivatives:
        value, slopes = self.functions(theta)
        pick = np.outer(1 - 2 * owner, np.eye(self.functions.count)[self.row])
        bent = self.functions.curvature(theta, pick, self.width)
        hessian = np.zeros((*theta.shape, theta.shape[1])) + bent
        sign = pick[:, self.row]
        return sign * value[:, self.row], sign[:, None] * slopes[:, self.row], hessian

    def unit(self, value: np.ndarray, owner: np.ndarray) -> np.ndarray:
        return np.abs(value) + 1e-100
