"""The points that share their new coordinates, where h has several branches."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from reparam.compiler import numeric
from reparam.compiler.chain import Chain
from reparam.derivation.charts import formulas_of
from reparam.derivation.equivalence import difference
from reparam.derivation.rank import Structure
from reparam.errors import ConvergenceError
from reparam.model.space import describe_point
from reparam.numerics import zero_residual

_STARTS = 48  # for each point
_LANES = 4096  # in one batch
_LEGS = 8  # of the path from a given point
_SOLVED, _SAME_MODEL, _APART = 1e-10, 1e-6, 1e-5  # relative to the coordinates, outputs and ranges


@dataclass(frozen=True, eq=False)
class Branches:
    """Solves to_new(theta) = new by a search, which can find more than h's one solution."""

    structure: Structure
    to_new: Chain

    def inside(self, new: np.ndarray, starts: int = _STARTS) -> np.ndarray:
        """Solutions [points, starts, d] within the bounds; NaN for a start that found none."""
        space = self.structure.probe.model.space
        scattered = self.structure.space.sample(np.random.default_rng(12), starts)
        targets, first = new.repeat(starts, axis=0), np.tile(scattered, (len(new), 1))
        batches = (slice(i, i + _LANES) for i in range(0, len(first), _LANES))
        found = np.vstack(
            [self._solve(targets[b], first[b], space.low, space.high) for b in batches]
        )
        found[~space.contains(found)] = np.nan
        return found.reshape(len(new), starts, -1)

    def the_one_inside(
        self, new: np.ndarray, theta: np.ndarray, names: Sequence[str]
    ) -> np.ndarray:
        """h's solutions `theta`, moved within the bounds if they can be. Raises if two differ."""
        model = self.structure.probe.model
        found = self.inside(new)
        first = found[np.arange(len(new)), np.isfinite(found[:, :, 0]).argmax(axis=1)]
        kept = model.space.contains(theta) | np.isnan(first[:, 0])
        theta = np.where(kept[:, None], theta, first)
        if len(rivals := np.argwhere(self.others(theta, found)[1])):
            i, k = rivals[0]
            raise ConvergenceError(
                f"These coordinates are only local: {describe_point(names, new[i])} belongs both "
                f"to {describe_point(model.names, theta[i])} and to "
                f"{describe_point(model.names, found[i, k])}, which are different models. Pass "
                "near= a point on the branch that you want, or narrow the bounds."
            )
        return theta

    def followed(self, new: np.ndarray, near: np.ndarray) -> np.ndarray:
        """The solutions [points, d] that are reached from `near` without leaving its branch."""
        theta, origin, free = near, self.to_new.evaluate(near), np.full(near.shape[1], np.inf)
        for share in np.linspace(0, 1, _LEGS + 1)[1:]:
            theta = self._solve(origin + share * (new - origin), theta, -free, free)
        return theta

    def _solve(
        self, new: np.ndarray, starts: np.ndarray, low: np.ndarray, high: np.ndarray
    ) -> np.ndarray:
        formulas, symbols = formulas_of(self.to_new), list(self.to_new.inputs)
        own = np.array([formula in symbols for formula in formulas])
        given = [symbols.index(formula) for formula in formulas if formula in symbols]
        coupled = [formula for formula in formulas if formula not in symbols]
        starts, width = starts.copy(), self.structure.space.width.copy()
        starts[:, given], width[given] = new[:, own], 0
        low, high = np.where(width > 0, low, -np.inf), np.where(width > 0, high, np.inf)
        usual = np.abs(self.to_new.evaluate(self.structure.null.theta))[:, ~own]
        size = np.abs(new[:, ~own]) + np.nanmedian(usual, axis=0) + 1e-300

        def system(theta: np.ndarray, lanes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            value, slopes = numeric.jacobian(coupled, symbols, theta)
            return (value - new[lanes][:, ~own]) / size[lanes], slopes / size[lanes, :, None]

        theta, misfit = zero_residual.solve(system, starts, (low, high), width, steps=200)
        return np.where(misfit[:, None] < _SOLVED, theta, np.nan)

    def others(self, theta: np.ndarray, solutions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each of `solutions`, whether it is another point than theta[i], and another model."""
        apart = (np.abs(solutions - theta[:, None]) > _APART * self.structure.space.width).any(
            axis=2
        )
        point, start = np.nonzero(apart)
        differs = np.zeros_like(apart)
        gaps = difference(self.structure.probe, theta[point], solutions[point, start])
        differs[point, start] = gaps > _SAME_MODEL
        return apart, differs
