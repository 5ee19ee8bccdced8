"""The limit experiment of one fit, reduced to a few dimensions. From here on there are only arrays.

All derivatives are taken by automatic differentiation at beta's failure value and the estimated
zeta. Beta's columns over all pi span a space of low numerical rank. A basis for it is chosen on
part of a large sample, and only those columns are then evaluated on every row.
"""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from reparam.criterion.batches import in_batches, lanes_for
from reparam.criterion.design import Design, Slopes
from reparam.derivation.derive import with_own_pi
from reparam.errors import AssumptionError, ReparamWarning
from reparam.inference.estimation.analysis import Analysis
from reparam.inference.limit.frames import Frames, frames_of, principal_axes
from reparam.inference.limit.grid import Grid, adaptive_grid
from reparam.inference.limit.orbit import FULLY_ROBUST, Orbit
from reparam.model.space import describe_point

# These are tuned choices. tests/inference/limit/test_reference_laws.py checks the resulting laws.
_THIN_ROWS, _ROWS_PER_ZETA = 1500, 20  # the fewest rows on which the basis is chosen
# A frame that spans few dimensions may barely turn, so small remainders matter. One that needs
# more than _FEW turns a long way, and a remainder changes its correlations only by its square.
_FEW, _FINE, _COARSE = 24, 1e-6, 3e-3
_BASIS_ENTRIES, _BASIS_SIZES = 3e7, (30, 300)  # limits on columns times rows, and on columns
_SINGULAR = 1e-8  # with less of their length outside zeta's, beta's columns count as dependent
_STILL = 1e-7  # radians across a cell of the grid: a frame that turns less does so by rounding
_INVOLVED = 0.01  # a component of pi with less of a unit direction is not named as part of it
_SUBDIVISIONS = 8  # of a cell of a one-dimensional grid


def limit_doubts(analysis: Analysis) -> tuple[str, ...]:
    """What the limit experiment of this fit must assume, beyond what the fit itself does."""
    if not analysis.design.lacks_curvature:
        return ()
    return (
        "The robust critical values do not carry the sandwich, since this likelihood's curvature "
        "cannot be read from its indexes. They take it to be proportional to the outer product of "
        "the scores, so under weak identification the level may be off. A LikelihoodModel whose "
        "parameters enter through expressions such as a mean avoids this.",
    )


@dataclass(frozen=True, eq=False)
class Places:
    """Points of the orbit: pi, theta, d theta / d zeta and d theta / d pi."""

    pi: np.ndarray
    theta: np.ndarray
    in_zeta: np.ndarray
    in_pi: np.ndarray


class Experiment:
    """Y = A(pi0) b + noise, in coordinates whose first `rank` belong to zeta.

    `variance` is that of the noise: None for the identity, as with an efficient criterion.
    `to_zeta` turns the first coordinates into tau_zeta.
    """

    def __init__(self, analysis: Analysis) -> None:
        assert analysis.rep is not None
        for doubt in limit_doubts(analysis):
            warnings.warn(doubt, ReparamWarning, stacklevel=2)
        rep = with_own_pi(analysis.rep)  # the law does not depend on the choice of coordinates
        self.orbit = Orbit(rep, analysis.theta)
        self.rank, self.nobs = rep.rank, analysis.nobs
        self._seen: dict[bytes, np.ndarray] = {}
        centre = self.places(self.orbit.outline[:1])
        full = replace(analysis.design, at=centre.theta[0])
        self._mixing = _separating(centre.in_zeta[0], analysis)
        self._zeta_directions = centre.in_zeta[0] @ self._mixing
        self._choose_rows(full)
        self.grid: Grid = adaptive_grid(self.orbit, self._rough_frames)
        self._reduce(full, analysis)
        self._seen.clear()

    def places(self, pi: np.ndarray) -> Places:
        """The orbit at pi [nodes, d_pi]."""
        theta = self.orbit.points(pi)
        return Places(pi, theta, *self.orbit.slopes(theta))

    @cached_property
    def nodes(self) -> Places:
        """The orbit at the nodes of the grid."""
        return self.places(self.grid.nodes)

    @cached_property
    def unresolved(self) -> list[str]:
        """The components of pi that can move, at every node, without turning beta's signal.

        Such a move is undone by a change in b, as that of c is in a + c exp(beta x). So no b,
        however large, identifies it in this experiment, and xi(pi) has no unique minimizer.
        """
        turn = self.grid_frames.turn
        c = np.random.default_rng(0).normal(size=turn.shape[2])  # a direction that is not special
        moves = np.einsum("npqr,q->npr", turn, c / np.linalg.norm(c))
        moves *= self.grid.cells(self.grid.nodes)[:, :, None]
        moves = np.pad(moves, [(0, 0), (0, 0), (0, moves.shape[1])])  # a speed for each direction
        directions, speeds, _ = np.linalg.svd(moves, full_matrices=False)
        still = speeds < _STILL
        if not still.any(axis=1).all():
            return []
        usual = still.sum(axis=1) == still.sum(axis=1).min()
        shares = np.abs(directions * still[:, None])[usual].max(axis=(0, 2))
        return [self.orbit.rep.pi[k].name for k in np.flatnonzero(shares > _INVOLVED)]

    def frames(self, places: Places) -> Frames:
        """The frames at `places`."""
        knots = self.grid.nodes[:, 0]
        if len(self.orbit.pi) == 1 and len(knots) > 1:
            left = np.clip(np.searchsorted(knots, places.pi[:, 0]) - 1, 0, len(knots) - 2)
            gap = np.diff(knots)[left]
            if (gap < 1.01 * self.grid.cells(places.pi)[:, 0]).all():
                share = (places.pi[:, 0] - knots[left]) / gap
                return self._split(_hermite(self._at_nodes[[left, left + 1]], gap, share))
        return self._split(self._columns(places) @ self._coordinates)

    @cached_property
    def between(self) -> Places:
        """Points between the nodes of a one-dimensional grid, which its frames interpolate."""
        knots = self.grid.knots[0]
        shares = np.arange(1, _SUBDIVISIONS) / _SUBDIVISIONS
        whole = np.isin(knots, self.grid.nodes)
        pi = (knots[:-1, None] + np.diff(knots)[:, None] * shares)[whole[1:] & whole[:-1]]
        return self.places(pi.reshape(-1, 1)[self.orbit.allows(pi.reshape(-1, 1))])

    def _split(self, coordinates: np.ndarray) -> Frames:
        return frames_of(coordinates[..., : self.rank], coordinates[..., self.rank :])

    def _in_zeta(self, design: Design) -> Slopes:
        return design.along(design.at, self._zeta_directions)

    def _in_beta(self, places: Places) -> Slopes:
        mixed = self._design.programs.mixed

        def slopes(table: np.ndarray, mass: np.ndarray) -> np.ndarray:
            lanes = lanes_for(table.shape[1])
            values = in_batches(
                lambda *a: mixed(*a, table, mass), lanes, places.theta, places.in_pi
            )
            return values.reshape(-1, *values.shape[-2:])

        return slopes

    def _choose_rows(self, full: Design) -> None:
        """Take enough rows for zeta's columns to be independent on them."""
        rows = max(_THIN_ROWS, _ROWS_PER_ZETA * self.rank)
        while True:
            sample = full.sample if full.root is not None else full.sample.thinned(rows)
            self._design = replace(full, sample=sample)
            if not self.rank:
                self._zeta = self._design.columns(self._design.in_parameters(full.at))[:0]
                break
            self._zeta = self._design.columns(self._in_zeta(self._design))
            unit = self._zeta / (np.linalg.norm(self._zeta, axis=1, keepdims=True) + 1e-300)
            if np.isfinite(unit).all() and np.linalg.matrix_rank(unit, 1e-11) == self.rank:
                break
            if sample is full.sample:
                raise AssumptionError(
                    "With beta at its failure value, these data cannot tell the other parameters "
                    "apart, as happens with collinear columns or too few distinct values of one. "
                    f"{FULLY_ROBUST}"
                )
            rows *= 8
        self._zeta_basis = np.linalg.qr(self._zeta.T).Q

    def _columns(self, places: Places) -> np.ndarray:
        """Beta's columns and their derivatives [nodes, 1 + d_pi, d_beta, design rows]."""
        shape = (len(places.pi), 1 + len(self.orbit.pi), len(self.orbit.beta), -1)
        columns = self._design.columns(self._in_beta(places)).reshape(shape)
        finite = np.isfinite(columns).all(axis=(1, 2, 3))
        if not finite.all():
            node = finite.argmin()
            raise AssumptionError(
                f"The model has no finite derivative in beta at {self._describe(places.pi[node])}. "
                "Move the bounds a little inside the range where it is smooth."
            )
        return columns

    def _describe(self, pi: np.ndarray) -> str:
        return describe_point(self.orbit.rep.pi, pi)

    def _remembered(self, pi: np.ndarray) -> np.ndarray:
        if len(new := pi[[row.tobytes() not in self._seen for row in pi]]):
            columns = self._columns(self.places(new))
            self._seen.update(zip((row.tobytes() for row in new), columns, strict=True))
        return np.array([self._seen[row.tobytes()] for row in pi])

    def _rough_frames(self, pi: np.ndarray) -> Frames:
        columns = self._remembered(pi)
        overlap = _times(columns, self._zeta_basis)
        frames = frames_of(overlap, columns - _times(overlap, self._zeta_basis.T))
        if (frames.independence < _SINGULAR).any():
            raise AssumptionError(
                f"At {self._describe(pi[frames.independence.argmin()])}, a small change in "
                f"{', '.join(map(str, self.orbit.rep.model.beta))} has no effect of its own: it "
                "does nothing, or what other parameters do. Narrow the bounds so that they leave "
                f"out such values. {FULLY_ROBUST}"
            )
        return frames

    def _reduce(self, full: Design, analysis: Analysis) -> None:
        """Set the coordinates, `variance`, `to_zeta` and the frames of the grid."""
        columns, rank = self._remembered(self.grid.nodes), self.rank
        outside = columns - _times(_times(columns, self._zeta_basis), self._zeta_basis.T)
        steps = np.column_stack([np.ones(len(columns)), self.grid.cells(self.grid.nodes)])
        outside *= steps[:, :, None, None] / np.linalg.norm(outside[:, :1], axis=3, keepdims=True)
        most = int(np.clip(_BASIS_ENTRIES / len(full.sample.mass), *_BASIS_SIZES))
        chosen = _skeleton(outside.reshape(-1, outside.shape[3]), most)
        flat = columns.reshape(-1, columns.shape[3])
        basis, triangle = np.linalg.qr(np.vstack([self._zeta, flat[chosen]]).T)
        r, self.variance = np.eye(len(triangle)), None
        if self._design.sample is not full.sample or not analysis.efficient:
            r, variance = full.factor(self._on_all_rows(full, chosen, triangle))
            self.variance = None if analysis.efficient else variance(np.linalg.inv(r))
        # Dividing by sigma gives a classical regression unit noise.
        r = r / np.sqrt(analysis.dispersion if analysis.efficient else 1.0)
        self.to_zeta = self._mixing @ np.linalg.inv((r @ triangle)[:rank, :rank])
        frames = self._split(columns @ (basis @ r.T)).frame
        axes = principal_axes(frames.reshape(-1, frames.shape[2]))
        rotation = linalg.block_diag(np.eye(rank), axes)
        self._coordinates = basis @ r.T @ rotation
        if self.variance is not None:
            self.variance = rotation.T @ self.variance @ rotation
        self._at_nodes = _times(columns, self._coordinates)
        self.grid_frames = self._split(self._at_nodes)

    def _on_all_rows(self, full: Design, chosen: np.ndarray, triangle: np.ndarray) -> Slopes:
        """The basis as a function of any rows."""
        per_node = (1 + len(self.orbit.pi)) * len(self.orbit.beta)
        needed, place = np.unique(chosen // per_node, return_inverse=True)
        in_zeta, in_beta = self._in_zeta(full), self._in_beta(self.places(self.grid.nodes[needed]))
        inverse = linalg.solve_triangular(triangle, np.eye(len(triangle))).T

        def slopes(table: np.ndarray, mass: np.ndarray) -> np.ndarray:
            skeleton = in_beta(table, mass)[place * per_node + chosen % per_node]
            return np.tensordot(inverse, np.concatenate([in_zeta(table, mass), skeleton]), 1)

        return slopes


def _separating(directions: np.ndarray, analysis: Analysis) -> np.ndarray:
    """M for which the columns of `directions` M are orthogonal in the estimate's frame."""
    frame, space = analysis.design.scaling.frame, analysis.design.scaling.space
    if frame is None:
        return np.eye(directions.shape[1])
    moves = np.linalg.solve(frame, directions) / space.width[:, None]
    return np.linalg.inv(np.linalg.qr(moves, mode="r"))


def _hermite(ends: np.ndarray, gap: np.ndarray, share: np.ndarray) -> np.ndarray:
    """Cubic interpolation of values and derivatives `ends` [2, points, 2, ...], `gap` apart."""
    gap, x = gap[:, None, None], share[:, None, None]
    (y0, d0), (y1, d1) = ends.swapaxes(1, 2)
    square, cube = 3 * (y1 - y0) / gap - 2 * d0 - d1, d0 + d1 - 2 * (y1 - y0) / gap
    value = y0 + gap * x * (d0 + x * (square + x * cube))
    return np.stack([value, d0 + x * (2 * square + 3 * x * cube)], axis=1)


def _times(stacked: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """stacked @ matrix as one product."""
    flat = stacked.reshape(int(np.prod(stacked.shape[:-1])), stacked.shape[-1])
    return (flat @ matrix).reshape(*stacked.shape[:-1], matrix.shape[1])


def _skeleton(vectors: np.ndarray, most: int) -> np.ndarray:
    """Few of `vectors` that span all, by Gram-Schmidt on the longest remainder."""
    chosen: list[int] = []
    while len(chosen) < most:
        lengths = np.einsum("ij,ij->i", vectors, vectors)
        if lengths.max() < (_FINE if len(chosen) < _FEW else _COARSE) ** 2:
            break
        chosen.append(int(lengths.argmax()))
        unit = vectors[chosen[-1]] / np.sqrt(lengths.max())
        vectors = linalg.blas.dger(-1.0, unit, vectors @ unit, a=vectors.T, overwrite_a=True).T
    return np.array(chosen)
