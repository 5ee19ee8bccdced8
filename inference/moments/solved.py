"""Moments with the controls solved from their own moments.

The continuously updated criterion can be made small by inflating the variance, and the
coefficient of a skewed control does that through a few rows. So the variance here does not follow
the controls. With t the other parameters, and c(t) the controls that make their own moments zero,

    g*(t, c) = g(t, c(t)) + D(t) (c - c(t)),        V*(t, c) = V(t, c(t)),

where D is the Jacobian in the controls. The least g*' V*^-1 g* over c is the statistic of the
remaining moments with the controls partialled out. The controls stay among the parameters, so
their bounds and constraints still hold.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from reparam.inference.moments.controls import Control
from reparam.inference.moments.moments import Moments, Slopes

# The own moment of a dummy for one row or one cluster has no variance at c(t). Adding any multiple
# of DD' to V mends that and leaves the minimum over c as it is. This one is too small to matter
# when a bound holds c back, and large enough that V does not count as singular.
_RIDGE = 1e-8
_SETTLED = 1e-5  # a Newton step, in the moments' standard deviations, that leaves only its square
_ROUNDS = 300  # Newton steps along one path; a smooth one to a very far null takes about 100
_STEP = 1e-3  # of a central difference, in standard errors
_ROUNDING = 1e-6  # controls that are found by iteration leave about eight digits in a derivative
_REMEMBERED = 4096  # values of t


class _Solution(NamedTuple):
    """What depends on t alone. Derivatives are along the frame. NaN where no c(t) was found."""

    theta: np.ndarray  # (t, c(t)) [points, parameters]
    mean: np.ndarray  # g there [points, moments]
    variance: np.ndarray  # V* [points, moments, moments]
    response: np.ndarray  # D [points, moments, controls]
    following: np.ndarray  # the derivative of (t, c(t)) [points, parameters, parameters]


class SolvedMoments(Moments):
    """g* and V* of the `plain` moments. `solvable` says whether c(t) exists at the origin."""

    def __init__(self, plain: Moments, controls: Sequence[Control]) -> None:
        super().__init__(plain.model, plain.sample, plain.anchor, plain.turn)
        self.plain, self.cheap = plain, plain.cheap
        self.solved = tuple(control.position for control in controls)
        self._others = np.setdiff1d(np.arange(len(self.origin)), self.solved)
        self._linear = all(control.linear for control in controls)
        self.rounding = plain.rounding if self._linear else _ROUNDING
        self._known: dict[bytes, tuple[np.ndarray, ...]] = {}
        self.sizes = plain.sizes
        own = linalg.solve_triangular(
            self.turn.T, np.array([control.own for control in controls]).T
        )
        self._own = np.linalg.qr(own * self.sizes[:, None])[0].T / self.sizes
        self._along, self._across, self._duals = self._directions()
        self._shifts = self.frame @ self._along  # of the parameters, for a unit along each
        self._shifts[self._others] = 0
        self._start = self._followed(self.origin, self.origin[None])[0]
        self.solvable = bool(np.isfinite(self._start).all())

    def _directions(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Directions in the frame that move only controls, the remaining ones, and the inverse.

        A unit of the first sort moves the moments by their usual size. One of the second sort is
        about a standard error.
        """
        jacobian = self.plain.tangent(self.origin[None])[1][0] / self.sizes[:, None]
        jacobian = np.nan_to_num(jacobian, posinf=0, neginf=0)
        errors = self.anchor.units / np.sqrt(self.sample.nobs)
        controls = self.anchor.inverse_frame[:, self.solved] / errors[:, None]
        axes, count = np.linalg.qr(controls, mode="complete")[0], len(self.solved)
        effects = np.linalg.qr(jacobian * errors @ axes[:, :count], mode="r")
        axes[:, :count] = axes[:, :count] @ np.linalg.inv(effects)
        along, across = np.split(errors[:, None] * axes, [count], axis=1)
        return along, across, np.linalg.inv(axes) / errors

    def _in_frame(self, shifts: np.ndarray) -> np.ndarray:
        return np.asarray(shifts @ self.anchor.inverse_frame.T)

    def _newton(self, jacobian: np.ndarray, change: np.ndarray) -> np.ndarray:
        """The moves [points, controls, q] that undo each `change` [points, moments, q] in g."""
        own = self._own @ jacobian @ self._along
        regular = np.isfinite(np.linalg.slogdet(own).logabsdet)
        moves = np.full((len(own), own.shape[1], change.shape[2]), np.nan)
        moves[regular] = -np.linalg.solve(own[regular], self._own @ change[regular])
        return moves

    def _followed(self, start: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """(t, c(t)) for the t of each point, by following the solution from `start`.

        At a share s of the way, t has gone that share and the own moments have lost that share of
        their value at the start. A stride doubles if Newton's method settles, and else shrinks.
        A path that meets lopsided moments ends there, where the variance is undefined.
        """
        count, way = len(theta), theta - start
        way[:, self.solved] = 0
        first, jacobian = self.plain.tangent(start[None])
        ahead = self._in_frame(way)[:, :, None]

        def heading(jacobian: np.ndarray, lanes: np.ndarray) -> np.ndarray:
            moves = self._newton(jacobian, jacobian @ ahead[lanes] + first[:, :, None])
            return np.asarray(way[lanes] + moves[:, :, 0] @ self._shifts.T)

        live, solved = np.arange(count), np.tile(start, (count, 1))
        direction = heading(jacobian.repeat(count, axis=0), live)
        share, stride, last = np.zeros(count), np.ones(count), np.full(count, np.inf)
        trial, stopped = solved + direction, np.zeros(count, dtype=bool)
        for _ in range(_ROUNDS):
            mean, jacobian = self.plain.tangent(trial[live])
            excess = mean - (1 - share - stride)[live, None] * first
            move = self._newton(jacobian, excess[:, :, None])[:, :, 0]
            trial[live] += move @ self._shifts.T
            length = np.linalg.norm(move, axis=1)
            # Only a linear control's steps grow with the moments, and so with their rounding.
            rounding = _SETTLED**2 * np.abs(mean / self.sizes).max(axis=1) if self._linear else 0
            settled = length <= _SETTLED + rounding
            lost = ~settled & ~(length <= last[live] / 2)
            last[live] = np.where(settled | lost, np.inf, length)
            arrived, again = live[settled], live[settled | lost]
            solved[arrived], direction[arrived] = (
                trial[arrived],
                heading(jacobian[settled], arrived),
            )
            share[arrived] += stride[arrived]
            stride[arrived] = np.minimum(2 * stride[arrived], 1 - share[arrived])
            stride[live[lost]] /= 8
            trial[again] = solved[again] + stride[again, None] * direction[again]
            if len(halfway := arrived[share[arrived] < 1]):
                stopped[halfway] = self.plain.is_lopsided(solved[halfway])
            moving = (share < 1) & (share + stride > share) & ~stopped
            live = live[moving[live]]
            if not len(live):
                break
        solved[np.ix_(~stopped, self._others)] = theta[np.ix_(~stopped, self._others)]
        return np.where(((share < 1) & ~stopped)[:, None], np.nan, solved)

    def _at(self, solved: np.ndarray) -> _Solution:
        """At points whose controls solve their own moments."""
        mean, variance = self.plain.levels(solved)
        jacobian = self.plain.tangent(solved)[1]
        response = jacobian @ self._along
        if not self._linear:  # D holds outcomes, so Kleibergen's regression on g is taken from it
            whitening = self.whitening(self._with_ridge(variance, response))
            multiplier = (whitening.mT @ whitening @ mean[:, :, None])[:, :, 0]
            response = response - self.plain.slopes(solved, multiplier).with_moments @ self._along
        following = np.eye(len(self.origin)) + self._along @ self._newton(jacobian, jacobian)
        return _Solution(solved, mean, self._with_ridge(variance, response), response, following)

    def _with_ridge(self, variance: np.ndarray, response: np.ndarray) -> np.ndarray:
        """V plus a multiple of DD' that grows as V does."""
        spread = np.diagonal(variance, axis1=1, axis2=2) @ self.sizes**-2.0 / len(self.sizes)
        size = np.square(response / self.sizes[:, None]).sum(axis=1).mean(axis=1)
        multiple = _RIDGE * np.maximum(spread, _RIDGE) / size
        return np.asarray(variance + multiple[:, None, None] * response @ response.mT)

    def _solution(self, theta: np.ndarray) -> _Solution:
        """A search asks for the same t many times, so solutions are remembered."""
        if len(self._known) > _REMEMBERED:
            self._known.clear()
        keys = [t.tobytes() for t in theta[:, self._others]]
        new = {key: i for i, key in enumerate(keys) if key not in self._known}
        if new:
            with np.errstate(all="ignore"):
                found = self._at(self._followed(self._start, theta[list(new.values())]))
            self._known.update(zip(new, zip(*found, strict=True), strict=True))
        return _Solution(*map(np.array, zip(*(self._known[key] for key in keys), strict=True)))

    def _displacement(self, theta: np.ndarray, at: _Solution) -> np.ndarray:
        """c - c(t) [points, controls, 1]."""
        return (self._in_frame(theta - at.theta) @ self._duals[: len(self.solved)].T)[:, :, None]

    def levels(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """g* [points, moments] and V* [points, moments, moments]."""
        at = self._solution(theta)
        return at.mean + (at.response @ self._displacement(theta, at))[:, :, 0], at.variance

    def beside(self, theta: np.ndarray, other: np.ndarray) -> tuple[np.ndarray, ...]:
        """`levels`, and the covariance [points, moments, moments] with the moments at `other`."""
        _, first, place = np.unique(
            theta[:, self._others], axis=0, return_index=True, return_inverse=True
        )
        at = self._solution(theta[first])
        cross = self.plain.beside(at.theta, self.evaluated_at(other[None])[0])[2]
        at = _Solution(*(part[place] for part in at))
        mean = at.mean + (at.response @ self._displacement(theta, at))[:, :, 0]
        return mean, at.variance, cross[place]

    def evaluated_at(self, theta: np.ndarray) -> np.ndarray:
        """(t, c(t))."""
        return self._solution(theta).theta

    def is_lopsided(self, theta: np.ndarray) -> np.ndarray:
        """At (t, c(t)), or at theta itself where no c(t) was found."""
        solved = self.evaluated_at(theta)
        return self.plain.is_lopsided(np.where(np.isnan(solved), theta, solved))

    def concentrated(self, theta: np.ndarray) -> np.ndarray:
        """Each point with the controls that minimize the criterion, whatever their bounds."""
        at = self._solution(theta)
        whitening = self.whitening(at.variance)
        basis, triangle = np.linalg.qr(whitening @ at.response)
        moves = np.linalg.solve(triangle, basis.mT @ whitening @ at.mean[:, :, None])
        return np.asarray(at.theta - moves[:, :, 0] @ self._shifts.T)

    def _bends(self, at: _Solution) -> tuple[np.ndarray, np.ndarray]:
        """The derivatives of D and of `following` along each direction, which is their last axis.

        They need third derivatives of the moments, and are small, so differences serve.
        """
        steps = _STEP * (self.frame @ at.following @ self._across).mT
        points = at.theta[:, None, None] + np.stack([steps, -steps], axis=1)
        beside = self._at(points.reshape(-1, len(self.origin)))

        def slope(values: np.ndarray) -> np.ndarray:
            values = values.reshape(*points.shape[:3], *values.shape[1:])
            change = np.nan_to_num(values[:, 0] - values[:, 1], posinf=0, neginf=0) / (2 * _STEP)
            return np.asarray(np.moveaxis(change, 1, -1) @ self._duals[len(self.solved) :])

        return slope(beside.response), slope(beside.following)

    def slopes(self, theta: np.ndarray, multiplier: np.ndarray) -> Slopes:
        """The derivatives at each point. The curvature leaves out the second derivative of D."""
        at = self._solution(theta)
        plain, following = self.plain.slopes(at.theta, multiplier), at.following
        turning, bending = self._bends(at)
        displacing = self._duals[: len(self.solved)] @ (np.eye(theta.shape[1]) - following)
        jacobian = plain.jacobian @ following + at.response @ displacing
        jacobian += np.einsum("lkcd,lc->lkd", turning, self._displacement(theta, at)[:, :, 0])
        pull = plain.jacobian - plain.with_moments - at.response @ self._duals[: len(self.solved)]
        curvature = following.mT @ plain.curvature @ following
        curvature += np.einsum("li,lide->lde", (multiplier[:, None] @ pull)[:, 0], bending)
        curvature += 2 * np.einsum("lk,lkcd->ldc", multiplier, turning) @ displacing
        return Slopes(
            jacobian,
            plain.with_moments @ following,
            plain.with_jacobian @ following,
            (curvature + curvature.mT) / 2,
        )

    def joint_variance(self, theta: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """The variance of the moments at c(t) and their derivatives, with c following t."""
        at = self._solution(theta)
        return self.plain.joint_variance(at.theta, at.following @ directions)
