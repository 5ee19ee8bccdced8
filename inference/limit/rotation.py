"""A restriction split into rows that move with pi and rows that do not (Andrews and Cheng, 5.2).

A row that moves is tested on the scale of pi itself. A row that stays is estimated at the rate
sqrt(n); its derivative in beta may still depend on pi, as that of beta*pi does.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from reparam.errors import AssumptionError
from reparam.inference.estimation.functions import Functions
from reparam.inference.limit.experiment import Experiment, Places
from reparam.inference.limit.frames import Frames

_FLAT = 1e-7


@dataclass(frozen=True, eq=False)
class Rotation:
    """`staying` and `moving` are the papers' A1 and A2, for rows scaled to a common size."""

    experiment: Experiment
    r: Functions
    staying: np.ndarray
    moving: np.ndarray
    anchor: Places  # where the derivative in zeta is taken
    turns: bool  # whether the column space of dr/dpi depends on pi

    @classmethod
    def of(cls, experiment: Experiment, r: Functions, at: Places | None = None) -> "Rotation":
        """The rotation over the whole grid, or the one that holds `at` one point."""
        nodes, width = experiment.nodes, experiment.orbit.space.width
        slopes = r(nodes.theta)[1]
        if not np.isfinite(slopes).all():
            raise AssumptionError(
                "The function is not smooth at the failure value of beta, as a ratio with beta "
                'below is not. Make it a parameter of the model, or use statistic="ar".'
            )
        span = np.ptp(nodes.pi, axis=0) + 1e-9 * width[experiment.orbit.pi]
        size = (np.abs(slopes) @ np.abs(nodes.in_pi) * span).max(axis=(0, 2))
        size = np.where(size > 0, size, (np.abs(slopes) @ width).max(axis=0) + 1e-300)
        change = slopes @ nodes.in_pi * span / size[:, None]
        rank = int((np.linalg.svd(change, compute_uv=False) > _FLAT).sum(axis=1).max())
        overall = np.concatenate(change, axis=1)
        turns = np.linalg.matrix_rank(overall, _FLAT * len(change)) > rank
        local = overall if at is None else (r(at.theta)[1] @ at.in_pi)[0] * span / size[:, None]
        axes = np.linalg.svd(local)[0].T if 0 < rank < r.count else np.eye(r.count)
        axes = axes / size
        return cls(experiment, r, axes[rank:], axes[:rank], at or nodes, bool(turns))

    @cached_property
    def in_zeta(self) -> np.ndarray:
        """The staying rows as functions [rows, rank] of the noise in zeta's coordinates."""
        slopes = self.r(self.anchor.theta[:1])[1][0]
        return np.asarray(self.staying @ slopes @ self.anchor.in_zeta[0] @ self.experiment.to_zeta)

    def in_beta(self, places: Places) -> np.ndarray:
        """The staying rows' derivative in beta, then in beta and pi [nodes, 1 + p, rows, q]."""
        orbit = self.experiment.orbit
        count, p = places.pi.shape
        result = np.zeros((count, 1 + p, len(self.staying), len(orbit.beta)))
        if len(self.staying) and set(self.r.involved) & set(orbit.beta):
            steps = 1e-5 * self.experiment.grid.cells(places.pi)[:, :, None]
            move = places.in_pi.swapaxes(1, 2) * steps
            points = places.theta[:, None] + np.concatenate([0 * move[:, :1], move, -move], axis=1)
            slopes = self.r(points.reshape(-1, points.shape[2]))[1][:, :, orbit.beta]
            slopes = (self.staying @ slopes).reshape(count, 1 + 2 * p, *result.shape[2:])
            result[:, 0] = slopes[:, 0]
            result[:, 1:] = (slopes[:, 1 : 1 + p] - slopes[:, 1 + p :]) / (2 * steps[..., None])
        return result

    def loadings(self, places: Places, frames: Frames) -> np.ndarray:
        """Beta, then the staying rows, as functions of c, with their derivatives in pi.

        The shape is [nodes, 1 + p, q + rows, q].
        """
        rows = self.in_beta(places) - self.in_zeta @ frames.overlap
        identity = np.zeros((*rows.shape[:2], *frames.to_beta.shape[1:]))
        identity[:, 0] = np.eye(rows.shape[3])
        result = np.concatenate([identity, rows], axis=2) @ frames.to_beta[:, None]
        result[:, 1:] -= result[:, :1] @ frames.stretch
        return np.asarray(result)

    def levels(self, places: Places) -> tuple[np.ndarray, np.ndarray]:
        """The moving rows [nodes, rows] and their derivatives in pi [nodes, rows, p]."""
        value, slopes = self.r(places.theta)
        return value @ self.moving.T, self.moving @ slopes @ places.in_pi

    @cached_property
    def on_beta_alone(self) -> tuple[np.ndarray, np.ndarray]:
        """The combinations C of the rows that depend on nothing but beta, and C dr/dbeta."""
        nodes, q = self.experiment.nodes, len(self.experiment.orbit.beta)
        if not len(self.staying):
            return np.zeros((0, self.r.count)), np.zeros((0, q))
        slopes = self.in_beta(nodes)[:, 0]
        in_c = slopes @ np.median(self.experiment.grid_frames.to_beta, axis=0)
        size = np.linalg.norm(in_c, axis=2).max(axis=0) + np.linalg.norm(self.in_zeta, axis=1)
        varying = np.hstack([self.in_zeta, *(in_c - in_c[0])]) / (size[:, None] + 1e-300)
        if not size.all() or np.linalg.matrix_rank(
            np.hstack([varying, in_c[0] / size[:, None]]), 1e-9
        ) < len(size):
            raise AssumptionError(
                "At the failure value of beta the restrictions have no derivative, or repeat each "
                "other, as beta**2 = 0 does. Test beta itself."
            )
        left, values, _ = np.linalg.svd(varying)
        fixed = left.T[(values > 1e-9).sum() :] / size
        return fixed @ self.staying, fixed @ slopes[0]
