"""Whether the criterion is one plain bowl, and if it is, where a function's profile leaves it.

A confidence set is the image of the low part of the criterion. If that part is a single, nearly
elliptical piece, the set is an interval whose ends Newton's method finds in a few steps, as in
Venzon and Moolgavkar (1988). The check is made once, for all functions.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from reparam.criterion.functions import Functions
from reparam.criterion.objective import Objective
from reparam.numerics.newton import Solutions

#: (points, their lanes) -> the derivatives [points, parameters] of each lane's function
_Slopes = Callable[[np.ndarray, np.ndarray], np.ndarray]

# Tuned choices. tests/inference/hypotheses/test_direct.py compares their sets with those of a scan.
_LOWEST_RIM = 4.5  # statistical units, which is three standard errors from the minimum
_RIVAL = 2.8  # times the rim's height, below which no other minimum may lie
_STRETCH = 2.0  # the factor within which a profile must reach as far as the quadratic does
_QUADRATIC = 0.1  # a rise within this share of the promised one shows that a valley is straight
_FAR = np.array([2.7, 30.0, 3000.0])  # times the distance to the rim, at which it is checked again
_STEPS, _STRIDE = 12, 0.5  # of Newton's method, and the longest as a share of the distance covered
_ROUGH, _FINE = 0.03, 3e-4  # a last step, as the same share. What it leaves is about its square.
_OTHER_STARTS = [0, -1, 1, -2]  # among the rim's points, in the order of a curved function
_DEFINITE = 1e-12  # the least eigenvalue of a scaled Hessian whose inverse has useful digits


class _Rim(NamedTuple):
    """The least and the greatest value of each parameter, as `points`, at one `rise`."""

    rise: float
    points: np.ndarray


class Bowl:
    """The criterion around the first of `optima`. It has `values` at the `explored` points.

    A *rise* is the criterion less its least value. The *rim* is the rise up to which it is checked.
    """

    def __init__(
        self, objective: Objective, optima: Solutions, explored: np.ndarray, values: np.ndarray
    ) -> None:
        self._objective, self._best, self._others = objective, optima[:1], optima[1:]
        self._known = np.vstack([optima.x, explored]), np.append(optima.value, values)
        self._centre, self._least = optima.x[0], optima.value[0]
        self._unit = float(objective.unit(self._best.value, self._best.owner)[0])
        self.lowest_rim = _LOWEST_RIM * self._unit
        self._rims: dict[int, _Rim | None] = {}

    @cached_property
    def _white(self) -> np.ndarray | None:
        """W with W'HW = I, along the objective's frame. None if the minimum is no plain one."""
        hessian, plain = self._best.hessian[0], self._objective.smooth and self._best.converged[0]
        if not (plain and self._unit > 0 and np.isfinite(hessian).all()):
            return None
        if not (np.diag(hessian) > 0).all():
            return None
        scale = np.diag(hessian) ** -0.5
        curvature, vectors = np.linalg.eigh(hessian * np.outer(scale, scale))
        return scale[:, None] * vectors / curvature**0.5 if curvature[0] > _DEFINITE else None

    @cached_property
    def _axes(self) -> np.ndarray:
        """Directions, as columns, in which the quadratic rises by half the squared length."""
        assert self._white is not None
        frame = self._objective.frame
        return self._white if frame is None else frame @ self._white

    def holds(self, rise: float) -> bool:
        """Whether the criterion is a plain bowl up to `rise`."""
        return self._rim(rise) is not None

    def ends(self, function: Functions, rises: np.ndarray, margin: float) -> np.ndarray | None:
        """The points [2, parameters] at which `function` is least and greatest for two `rises`.

        None unless the criterion is a plain bowl, and the function nearly linear, up to `margin`
        times those.
        """
        if not (rises > 0).all() or (rim := self._rim(margin * rises.max())) is None:
            return None

        def slopes(theta: np.ndarray, lanes: np.ndarray) -> np.ndarray:
            """Even lanes seek the least value, and odd ones the greatest."""
            return np.asarray(function(theta)[1][:, 0] * (2 * (lanes[:, None] % 2) - 1))

        with np.errstate(all="ignore"):
            starts = self._predicted(slopes, rises)
            if function.linear:
                return self._climbed(starts, slopes, rises, _FINE)
            values, rates = (part[:, 0] for part in function(np.vstack([self._centre, rim.points])))
            if not self._is_tame(values, rates, rim.points):
                return None
            # A saddle or a kink stops a search too, so the rim's most extreme points must agree.
            others = rim.points[np.argsort(values[1:])[_OTHER_STARTS]]
            rises = np.resize(rises, 2 + len(others))
            others = self._centre + (others - self._centre) * np.sqrt(rises[2:, None] / rim.rise)
            if (found := self._climbed(np.vstack([starts, others]), slopes, rises, _FINE)) is None:
                return None
            ends = function(found)[0].reshape(-1, 2)
        return found[:2] if (np.ptp(ends, axis=0) < _FINE * np.ptp(ends)).all() else None

    def _is_tame(self, values: np.ndarray, slopes: np.ndarray, rim: np.ndarray) -> bool:
        """Whether a function, given at the centre and then on the `rim`, is nearly linear."""
        white = slopes @ self._axes
        lengths = np.linalg.norm(white, axis=1)
        moves = np.linalg.solve(self._axes, (rim - self._centre).T).T
        changes, reach = values[1:] - values[0], lengths[0] * np.linalg.norm(moves, axis=1)
        turned = white @ white[0] < lengths * lengths[0] / _STRETCH
        return bool((np.abs(changes - moves @ white[0]) < reach).all() & ~turned.any())

    def _rim(self, rise: float) -> _Rim | None:
        """At a rise of at least `rise`; None if the criterion is no bowl up to there.

        Rises are rounded up to a ladder, so that nearby ones share the work in any order of calls.
        """
        if self._white is None or not np.isfinite(rise):
            return None
        rung = int(np.ceil(2 * np.log2(max(rise / self.lowest_rim, 1))))
        if rung not in self._rims:
            with np.errstate(all="ignore"):
                self._rims[rung] = self._checked_rim(self.lowest_rim * 2 ** (rung / 2))
        return self._rims[rung]

    def _checked_rim(self, rise: float) -> _Rim | None:
        others = self._others
        if (others.converged & (others.value < self._least + _RIVAL * rise)).any():
            return None
        if self._strays(*self._known, rise):
            return None
        directions = np.kron([[-1], [1]], np.eye(len(self._centre)))
        rim = self._predicted(lambda _, lanes: directions[lanes], np.full(len(directions), rise))
        curved = ~self._objective.criterion.linear | (not self._objective.quadratic_in_linear)
        checked = np.flatnonzero(np.tile(curved, 2))
        bent = checked[~(np.abs(self._rises(rim[checked]) / rise - 1) < _QUADRATIC)]
        rises = np.full(len(bent), rise)
        found = self._climbed(rim[bent], lambda _, lanes: directions[bent[lanes]], rises, _ROUGH)
        if found is None:
            return None
        rim[bent] = found
        space, moves = self._objective.space, rim[checked] - self._centre
        far = (self._centre + np.kron(_FAR[:, None], moves)).clip(space.low, space.high)
        far = far[space.contains(far)]
        if not self._is_inside(rim) or self._strays(far, self._least + self._rises(far), rise):
            return None
        return _Rim(rise, rim)

    def _rises(self, theta: np.ndarray) -> np.ndarray:
        if not len(theta):
            return np.zeros(0)
        return np.asarray(self._objective.values(theta, np.zeros(len(theta), int)) - self._least)

    def _is_inside(self, theta: np.ndarray) -> bool:
        return bool(self._objective.space.contains(theta).all())

    def _strays(self, theta: np.ndarray, values: np.ndarray, rim: float) -> bool:
        """Whether any of these points is low, and yet too far away to be in the bowl."""
        rises = np.maximum(values - self._least, self._unit / 2)
        distances = np.abs(theta - self._centre) / np.linalg.norm(self._axes, axis=1)
        is_far = distances.max(axis=1) > _STRETCH * np.sqrt(2 * rises)
        return bool((is_far & (rises < _RIVAL * rim)).any())

    def _predicted(self, slopes: _Slopes, rises: np.ndarray) -> np.ndarray:
        """Where each lane's function is greatest for its rise, if the criterion is quadratic."""
        lanes = np.arange(len(rises))
        normals = _unit(slopes(np.tile(self._centre, (len(rises), 1)), lanes) @ self._axes)
        return np.asarray(self._centre + np.sqrt(2 * rises)[:, None] * normals @ self._axes.T)

    def _climbed(
        self, start: np.ndarray, slopes: _Slopes, rises: np.ndarray, tolerance: float
    ) -> np.ndarray | None:
        """The same on the criterion itself. None if any lane does not get there plainly."""
        if not len(start):
            return start
        theta, live, reach = start.copy(), np.arange(len(start)), np.sqrt(2 * rises)
        for _ in range(_STEPS):
            if not len(live):
                break
            normals = _unit(slopes(theta[live], live) @ self._axes)
            if (moves := self._step(theta[live], normals, rises[live])) is None:
                return None
            shares = np.linalg.norm(moves, axis=1) / reach[live]
            theta[live] += moves / np.maximum(shares / _STRIDE, 1)[:, None] @ self._axes.T
            live = live[~(shares < tolerance)]
        lanes = np.arange(len(start))
        first_slopes = slopes(np.tile(self._centre, (len(start), 1)), lanes)
        promised = np.linalg.norm(first_slopes @ self._axes, axis=1) * reach
        stretch = (first_slopes * (theta - self._centre)).sum(axis=1) / promised
        is_plain = not len(live) and (np.abs(np.log(stretch)) < np.log(_STRETCH)).all()
        return theta if is_plain and self._is_inside(theta) else None

    def _step(self, theta: np.ndarray, normals: np.ndarray, rises: np.ndarray) -> np.ndarray | None:
        """A move down to the floor of each function's valley, and along it to the wanted rise.

        The root of the profile is nearly linear, so the second part is Newton's step on that.
        """
        white = self._white
        assert white is not None
        value, gradient, hessian = self._objective.derivatives(theta, np.zeros(len(theta), int))
        gradient, hessian = (gradient @ white)[:, :, None], white.T @ hessian @ white
        normals = normals[:, :, None]
        across = np.eye(len(white)) - normals @ normals.mT
        curvature = across @ hessian @ across + normals @ normals.mT
        if not np.isfinite(value + curvature.sum(axis=(1, 2))).all():
            return None
        try:
            np.linalg.cholesky(curvature)
            solved = np.linalg.solve(curvature, -across @ np.dstack([gradient, hessian @ normals]))
        except np.linalg.LinAlgError:  # this is no strict minimum under its null
            return None
        down, along = solved[:, :, 0], solved[:, :, 1] + normals[:, :, 0]
        floor = value - self._least + (gradient[:, :, 0] * down).sum(axis=1) / 2
        slope = (gradient[:, :, 0] * along).sum(axis=1)
        # Far above the floor, the quadratic model says too little of it to move along it.
        is_near = (floor > (value - self._least) / 2) & (slope > 0)
        distance = np.where(is_near, 2 * (np.sqrt(np.abs(rises * floor)) - floor) / slope, 0)
        if not (is_near | (floor < (value - self._least) / 2)).all():
            return None
        return np.asarray(down + distance[:, None] * along)


def _unit(vectors: np.ndarray) -> np.ndarray:
    return np.asarray(vectors / np.linalg.norm(vectors, axis=1, keepdims=True))
