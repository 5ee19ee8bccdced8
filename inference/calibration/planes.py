"""Tangent planes of a surface, which turn a global search for many draws into a matrix product."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from reparam.inference.calibration.surface import Surface, squared
from reparam.numerics.floors import TINY
from reparam.numerics.region import NEAR_STEPS, Region, finite, solve_gram

_RIDGE = 1e-4  # a direction with no slope gets a standard error of 1 / this many typical ranges
_NO_SLOPE = 1e3  # typical ranges in the standard error of a parameter that has no effect
_OUT_OF_REACH = 6.0  # standard errors to a bound that no draw crosses
_SWEEPS = 4  # of Hildreth's method over several bounds; one bound needs one
_MANY = 50  # planes
_SKETCHED, _MISSED = 40, 1e-3  # directions that may span many planes, and the length left outside
_CELLS = 1 << 19  # of the largest array, so that it stays in the processor's cache


class Nearest(NamedTuple):
    """For each draw, the nearest point of the best plane, and of the best one far from that."""

    distances: np.ndarray  # squared [draws, 2]
    theta: np.ndarray  # [draws, 2, parameters]


class Planes:
    """One plane at each of `points`, along which `held` parameters stay and `region` is linear.

    In a plane's own orthonormal coordinates c, the squared distance falls by |c|^2 - |c - c0|^2,
    where c0 is the residual's part in the plane.

    Attributes:
        basis: Its directions [planes, c, coordinates].
        steps: The change [planes, parameters, c] in the parameters along each.
        room: The distance [planes, walls] to each lower bound, upper bound and inequality.
    """

    def __init__(
        self,
        surface: Surface,
        region: Region,
        points: np.ndarray,
        held: np.ndarray,
        linearized: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> None:
        self.surface, self.points = surface, points
        self.region = region[np.zeros(len(points), dtype=int)]
        residuals, slopes = linearized or surface.linearized(points, None)
        self._offsets, response = finite(residuals), surface.response(points)
        self._response = None if response is None else finite(response)
        self._undefined = ~np.isfinite(squared(residuals))
        free = np.flatnonzero(~held & (region.low[0] < region.high[0]))
        reach = (region.width + np.abs(points))[:, free, None]
        ridge = np.broadcast_to(_RIDGE * np.eye(len(free)), (len(points), len(free), len(free)))
        scaled = np.concatenate([finite(slopes[:, free] * reach), ridge], axis=2)
        orthonormal, triangle = np.linalg.qr(scaled.mT)
        self.basis = np.ascontiguousarray(orthonormal.mT[:, :, : residuals.shape[1]])
        self.steps = np.zeros((*points.shape, len(free)))
        self.steps[:, free] = -reach * np.linalg.inv(triangle)
        self._constrain()

    def _constrain(self) -> None:
        """Keep to the equalities, and find the walls."""
        region, points = self.region, self.points
        slack, slopes, _ = region.constraints(points)
        equality, slopes = region.is_equality, finite(slopes)
        if equality.any():
            rows = slopes[:, equality] @ self.steps
            rows /= np.linalg.norm(rows, axis=2, keepdims=True) + TINY
            projector = np.eye(rows.shape[2]) - rows.mT @ solve_gram(rows, rows)
            self.basis, self.steps = projector @ self.basis, self.steps @ projector
        normals = np.concatenate([-self.steps, self.steps, -slopes[:, ~equality] @ self.steps], 1)
        gaps = np.hstack([points - region.low, region.high - points, slack[:, ~equality]])
        lengths = np.linalg.norm(normals, axis=2)
        self.room = np.divide(gaps, lengths, out=np.full_like(gaps, np.inf), where=lengths > 0)
        near = (self.room < _OUT_OF_REACH).any(axis=0)
        self._normals = normals[:, near] / (lengths[:, near, None] + TINY)
        self._near_room = np.minimum(np.nan_to_num(self.room[:, near], nan=np.inf), 1e9)

    @property
    def _precision(self) -> type:
        """Single precision halves the work of many planes, and is enough for a rough answer."""
        return np.float32 if self._response is None and len(self.points) > _MANY else np.float64

    @cached_property
    def _offsets_inside(self) -> np.ndarray:
        return np.asarray(self.basis @ self._offsets[:, :, None])

    @cached_property
    def _in_span(self) -> tuple[np.ndarray, np.ndarray | None]:
        """Each plane's offset and basis; in terms of a few orthonormal columns, if those span all.

        Many planes of one smooth surface usually lie in a few dozen directions.
        """
        rows = np.concatenate([self._offsets[:, None], self.basis], axis=1)
        if len(rows) <= _MANY or min(rows[..., 0].size, rows.shape[2]) < 4 * _SKETCHED:
            return rows, None
        flat = rows.reshape(-1, rows.shape[2])
        span = np.linalg.qr(flat.T @ np.random.default_rng(0).normal(size=(len(flat), _SKETCHED))).Q
        within = flat @ span
        if not (squared(flat) - squared(within) < _MISSED**2).all():
            return rows, None
        return within.reshape(*rows.shape[:2], -1), span

    @property
    def errors(self) -> np.ndarray:
        """The standard error [planes, parameters] of each parameter within each plane."""
        return np.asarray(np.linalg.norm(self.steps, axis=2))

    @property
    def lacks_slope(self) -> bool:
        """Whether some parameter does not move the first plane, though it may bend the surface."""
        return bool(
            (self.errors[0] > _NO_SLOPE * (self.region.width + np.abs(self.points[0]))).any()
        )

    def directions(self, slopes: np.ndarray) -> np.ndarray:
        """In the first plane, the unit noise [functions, coordinates] that moves each of some
        functions most. `slopes` [functions, parameters] are their derivatives."""
        directions = finite(slopes) @ self.steps[0] @ self.basis[0]
        return np.asarray(directions / (np.linalg.norm(directions, axis=1, keepdims=True) + TINY))

    def solve(self, noise: np.ndarray, *, walls: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """The squared distances [planes, draws] and the nearest points c [planes, c, draws]."""
        offsets, basis = self._offsets, self.basis
        if self._response is None:
            rows, span = self._in_span
            products = _times(rows, noise if span is None else noise @ span.astype(noise.dtype))
            total = squared(offsets)[:, None] + 2 * products[:, 0] + squared(noise.astype(float))
            inside = self._offsets_inside + products[:, 1:]
        else:
            residuals = offsets[:, :, None] + _times(self._response, noise)
            total, inside = _column_squares(residuals), basis @ residuals
        distances = total - _column_squares(inside)
        if walls and self._normals.shape[1]:
            penalty, back = self._pushed_back(inside)
            distances, inside = distances + penalty, inside - back
        distances[self._undefined] = np.inf
        return np.nan_to_num(distances, nan=np.inf, posinf=np.inf), inside

    def _pushed_back(self, inside: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The squared distance from each c to the walls' side, and the move that gets it there."""
        excess = self._normals @ inside - self._near_room[:, :, None]
        gram, push = self._normals @ self._normals.mT, np.zeros_like(excess)
        for _ in range(_SWEEPS if gram.shape[1] > 1 else 1):
            for j in range(gram.shape[1]):
                left = excess[:, j] - (gram[:, [j]] @ push)[:, 0]
                push[:, j] = np.maximum(push[:, j] + left, 0)
        back = self._normals.mT @ push
        return 2 * np.einsum("kwn,kwn->kn", push, excess) - _column_squares(back), back

    def nearest(self, noise: np.ndarray, apart: np.ndarray) -> Nearest:
        """`apart` [planes, planes] says which planes count as far from each other."""
        rows = self.basis.shape[1] if self._response is None else noise.shape[1]
        pieces = 1 + len(self.points) * max(rows, 1) * len(noise) // _CELLS
        found = [self._nearest(part, apart) for part in np.array_split(noise, pieces)]
        return Nearest(*(np.concatenate(parts) for parts in zip(*found, strict=True)))

    def _nearest(self, noise: np.ndarray, apart: np.ndarray) -> Nearest:
        distances, inside = self.solve(noise.astype(self._precision))
        draws, best = np.arange(len(noise)), distances.argmin(axis=0)
        others = np.where(apart[best], distances.T, np.inf)
        chosen = np.column_stack([best, others.argmin(axis=1)])
        moves = self.steps[chosen] @ inside[chosen, :, draws[:, None]][..., None]
        theta = np.clip(
            self.points[chosen] + moves[..., 0], self.region.low[0], self.region.high[0]
        )
        return Nearest(np.column_stack([distances[best, draws], others.min(axis=1)]), theta)

    def misses(self, noise: np.ndarray, *, walls: bool = True) -> np.ndarray:
        """Three rows [draws] for the first plane: the squared distance that it promises, what the
        surface adds to that where the plane leads, and what it adds by leaving the plane."""
        [distances], [inside] = self.solve(noise, walls=walls)
        region = self.region[np.zeros(len(noise), dtype=int)]
        moved = self.points[0] + (self.steps[0] @ inside).T
        moved = region.retract(moved, np.tile(self.errors[0], (len(noise), 1)), NEAR_STEPS)[0]
        residuals = self.surface.residuals(moved, noise)
        outside = squared(residuals) - squared(residuals @ self.basis[0].T)
        added = [squared(residuals) - distances, outside - self.solve(noise, walls=False)[0][0]]
        return np.vstack([distances, np.nan_to_num(added, nan=np.inf, posinf=np.inf)])


def _times(stacked: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """stacked [planes, rows, coordinates] times each draw, as one product [planes, rows, draws]."""
    flat = stacked.reshape(-1, noise.shape[1]).astype(noise.dtype, copy=False) @ noise.T
    return np.asarray(flat.reshape(*stacked.shape[:2], len(noise)))


def _column_squares(stacked: np.ndarray) -> np.ndarray:
    return np.asarray(np.einsum("kcn,kcn->kn", stacked, stacked))
