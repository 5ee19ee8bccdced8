"""Standard problems for the optimizers, in plain arrays."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from reparam.numerics.region import Region


@dataclass
class Smooth:
    """A function of one point, with its derivatives along `frame`."""

    value: Callable
    gradient: Callable
    hessian: Callable
    frame: np.ndarray | None = None

    def values(self, theta, owner):
        return np.array([self.value(x) for x in theta], dtype=float)

    def derivatives(self, theta, owner):
        parts = (self.value, self.gradient, self.hessian)
        return tuple(np.array([part(x) for x in theta], dtype=float) for part in parts)

    def unit(self, value, owner):
        return np.ones(len(owner))


ROSENBROCK = Smooth(optimize.rosen, optimize.rosen_der, optimize.rosen_hess)


def squared_distance(point):
    point = np.array(point, dtype=float)
    return Smooth(
        lambda x: (x - point) @ (x - point),
        lambda x: 2 * (x - point),
        lambda x: 2 * np.eye(len(point)),
    )


class Quadratics:
    """The functions constant + slope'x + bend x'x, each given as (constant, slope, bend)."""

    def __init__(self, d, *functions):
        self.count, self.involved = len(functions), list(range(d))
        self.constant, slope, self.bend = (np.array([f[k] for f in functions]) for k in range(3))
        self.slope, self.linear = slope.reshape(-1, d), not self.bend.any()

    def __call__(self, x):
        values = self.constant + x @ self.slope.T + np.outer((x**2).sum(axis=1), self.bend)
        return values, self.slope + 2 * self.bend[:, None] * x[:, None]

    def curvature(self, x, multipliers, width):
        return 2 * (multipliers @ self.bend)[:, None, None] * np.eye(x.shape[1])


def region(lanes, d, low=-np.inf, high=np.inf, inequalities=(), equalities=()):
    """The same region in each lane. The inequalities are >= 0, and the equalities = 0."""
    return Region(
        np.full((lanes, d), low, dtype=float),
        np.full((lanes, d), high, dtype=float),
        np.ones(d),
        np.zeros(d),
        Quadratics(d, *inequalities),
        Quadratics(d, *equalities),
        np.zeros((lanes, len(equalities))),
    )


UNIT_DISC = (1, [0, 0], -1)
#: By name: the objective in two dimensions, the arguments of its region, and the minimizer
CONSTRAINED = {
    "bound": (ROSENBROCK, {"high": [0.5, 2]}, [0.5, 0.25]),
    "corner": (squared_distance([3, -3]), {"low": -1, "high": 1}, [1, -1]),
    "disc": (squared_distance([3, 4]), {"inequalities": [UNIT_DISC]}, [0.6, 0.8]),
    "idle disc": (squared_distance([0.3, 0.4]), {"inequalities": [UNIT_DISC]}, [0.3, 0.4]),
    "circle": (squared_distance([0.3, 0.4]), {"equalities": [UNIT_DISC]}, [0.6, 0.8]),
    "line": (squared_distance([0, 0]), {"equalities": [(-5, [1, 2], 0)]}, [1, 2]),
    # Nocedal and Wright, Numerical Optimization, example 16.4
    "polygon": (
        squared_distance([1, 2.5]),
        {"low": 0, "inequalities": [(2, [1, -2], 0), (6, [-1, -2], 0), (2, [-1, 2], 0)]},
        [1.4, 1.7],
    ),
}
