"""A restriction split into rows that move with pi and rows that do not (Andrews and Cheng, 5.2).

A row that moves is tested on the scale of pi itself. A row that stays is estimated at the rate
sqrt(n); its derivative in beta may still depend on pi, as that of beta*pi does.

The papers drop the sqrt(n) part of a moving row, since it vanishes as n grows. Yet in a sample it
can be the larger part, as for beta + zeta*pi with zeta near zero. So it can be kept, which is ours.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from reparam.criterion.functions import Functions
from reparam.errors import AssumptionError
from reparam.inference.limit.experiment import Experiment, Places
from reparam.inference.limit.frames import Frames, principal_axes

_FLAT = 1e-7  # a row stays if pi moves it by less than this share of its size
_STEP = 1e-5  # of a cell of the grid, for derivatives in pi by differences
_SLIGHT = 1e-3  # a direction of zeta's noise with less than this share of a row is left out


@dataclass(frozen=True, eq=False)
class Rotation:
    """`staying` and `moving` are the papers' A1 and A2, for rows scaled to a common size."""

    experiment: Experiment
    r: Functions
    staying: np.ndarray
    moving: np.ndarray
    anchor: Places  # where the staying rows are known not to move
    turns: bool  # whether the column space of dr/dpi depends on pi
    keeps_both_parts: bool = False  # whether the moving rows keep their sqrt(n) part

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

    @property
    def rows(self) -> np.ndarray:
        """What each row, staying and then moving, takes of r [rows, functions]."""
        return np.vstack([np.sqrt(self.experiment.nobs) * self.staying, self.moving])

    @cached_property
    def root_n_rows(self) -> np.ndarray:
        """What the sqrt(n) part of each row takes of sqrt(n) r [rows, functions]."""
        share = self.experiment.nobs**-0.5 if self.keeps_both_parts else 0.0
        return np.vstack([self.staying, share * self.moving])

    def _in_psi(self, theta: np.ndarray) -> np.ndarray:
        """The rows' derivatives in beta, then in zeta's coordinates [points, rows, q + rank]."""
        experiment = self.experiment
        in_beta = self.root_n_rows @ self.r(theta)[1][:, :, experiment.orbit.beta]
        # Without a part that moves, the derivative in zeta is the same all along the orbit.
        at = theta if self.keeps_both_parts else self.anchor.theta[:1]
        in_zeta = self.root_n_rows @ self.r(at)[1] @ experiment.orbit.slopes(at)[0]
        in_zeta = np.broadcast_to(in_zeta, (len(theta), *in_zeta.shape[1:]))
        return np.concatenate([in_beta, in_zeta @ experiment.to_zeta], axis=2)

    @cached_property
    def _at_nodes(self) -> list[np.ndarray]:
        """The two parts of `_in_psi` on the grid."""
        slopes = self._in_psi(self.experiment.nodes.theta)
        return np.split(slopes, [len(self.experiment.orbit.beta)], axis=2)

    @cached_property
    def zeta_axes(self) -> np.ndarray:
        """Orthonormal axes [m, rank] for z, the part of zeta's coordinates that the rows feel."""
        in_zeta = self._at_nodes[1]
        unit = in_zeta / (np.linalg.norm(in_zeta, axis=2, keepdims=True) + 1e-300)
        stacked = unit.reshape(len(unit) * self.r.count, self.experiment.rank)
        axes = principal_axes(stacked).T
        return np.asarray(axes[np.abs(stacked @ axes.T).max(axis=0) > _SLIGHT])

    @cached_property
    def has_mixed_rows(self) -> bool:
        """Whether some row has both a part that moves with pi and a sqrt(n) part."""
        return any(part[:, len(self.staying) :].any() for part in self._at_nodes)

    def in_psi(self, places: Places) -> np.ndarray:
        """`_in_psi` at `places`, then its derivatives in pi [nodes, 1 + p, rows, q + rank]."""
        here = self._in_psi(places.theta)
        result = np.zeros((len(here), 1 + places.pi.shape[1], *here.shape[1:]))
        result[:, 0] = here
        if (here == here[0]).all() and (here[0] == np.concatenate(self._at_nodes, axis=2)).all():
            return result
        steps = _STEP * self.experiment.grid.cells(places.pi)
        move = places.in_pi.swapaxes(1, 2) * steps[:, :, None]
        points = places.theta[:, None] + np.stack([move, -move])
        inside = self.experiment.orbit.space.contains(points)  # on a bound, only one side is
        points = np.where(inside[..., None], points, places.theta[:, None])
        ahead, behind = self._in_psi(points.reshape(-1, points.shape[3])).reshape(
            *inside.shape, *here.shape[1:]
        )
        span = steps * np.maximum(inside.sum(axis=0), 1)
        result[:, 1:] = (ahead - behind) / span[:, :, None, None]
        return result

    def loadings(self, places: Places, frames: Frames) -> tuple[np.ndarray, np.ndarray]:
        """Beta and the rows as functions of c, and the rows as functions of z.

        With their derivatives in pi, the shapes are [nodes, 1 + p, q + rows, q] and
        [nodes, 1 + p, rows, m].
        """
        in_beta, in_zeta = np.split(self.in_psi(places), [frames.to_beta.shape[1]], axis=3)
        rows = in_beta - in_zeta[:, :1] @ frames.overlap
        rows[:, 1:] -= in_zeta[:, 1:] @ frames.overlap[:, :1]
        identity = np.zeros((*rows.shape[:2], *frames.to_beta.shape[1:]))
        identity[:, 0] = np.eye(rows.shape[3])
        on_c = np.concatenate([identity, rows], axis=2) @ frames.to_beta[:, None]
        on_c[:, 1:] -= on_c[:, :1] @ frames.stretch
        return on_c, in_zeta @ self.zeta_axes.T

    def levels(self, places: Places) -> tuple[np.ndarray, np.ndarray]:
        """The moving rows [nodes, rows] and their derivatives in pi [nodes, rows, p]."""
        value, slopes = self.r(places.theta)
        return value @ self.moving.T, self.moving @ slopes @ places.in_pi

    @cached_property
    def on_beta_alone(self) -> tuple[np.ndarray, np.ndarray]:
        """The combinations C of the rows that depend on nothing but beta, and C dr/dbeta."""
        q = len(self.experiment.orbit.beta)
        if not len(self.staying):
            return np.zeros((0, self.r.count)), np.zeros((0, q))
        slopes, in_zeta = (part[:, : len(self.staying)] for part in self._at_nodes)
        in_c = slopes @ np.median(self.experiment.grid_frames.to_beta, axis=0)
        size = (np.linalg.norm(in_c, axis=2) + np.linalg.norm(in_zeta, axis=2)).max(axis=0)
        varying = np.hstack([*in_zeta, *(in_c - in_c[0])]) / (size[:, None] + 1e-300)
        if not size.all() or np.linalg.matrix_rank(
            np.hstack([varying, in_c[0] / size[:, None]]), 1e-9
        ) < len(size):
            raise AssumptionError(
                "At the failure value of beta the restrictions have no derivative, or repeat each "
                "other, as beta**2 = 0 does. Test beta itself."
            )
        left, values, _ = np.linalg.svd(varying, full_matrices=varying.shape[1] < len(size))
        fixed = left.T[(values > 1e-9).sum() :] / size
        return fixed @ self.staying, fixed @ slopes[0]
