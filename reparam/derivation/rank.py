"""The rank and null space of the Jacobian in mu at the failure value of beta."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy as sp

from reparam.compile import numeric
from reparam.derivation.jacobians import Jacobians, Probe
from reparam.errors import ModelError
from reparam.symbolic import graph

_SURE = 1e-9  # a scaled singular value above this is no rounding error
_DOUBTFUL = 3e-14  # between the two, mpmath decides


@dataclass(frozen=True, eq=False)
class NullSpaces:
    """Orthonormal null vectors, in units of `scale`, at points where the rank is attained."""

    theta: np.ndarray  # [points, parameters]
    scale: np.ndarray  # [points, mu]
    basis: np.ndarray  # [points, mu, d_pi]
    tolerance: np.ndarray  # [points]: how far rounding can turn the basis


@dataclass(frozen=True, eq=False)
class Structure:
    """What a model identifies where the parameters in `fixed` are held."""

    probe: Probe
    fixed: Mapping[int, float]

    @cached_property
    def free(self) -> list[int]:
        """The positions of mu in theta."""
        return [i for i in range(len(self.probe.model.names)) if i not in self.fixed]

    @cached_property
    def mu(self) -> list[sp.Symbol]:
        """The parameters other than beta."""
        return [list(self.probe.model.parameters)[i] for i in self.free]

    def points(self, count: int, seed: int = 0, *, corners: bool = False) -> np.ndarray:
        """Random points of the failure set."""
        rng = np.random.default_rng(seed)
        return self.probe.model._space.sample(rng, count, self.fixed, corners=corners)

    def pinned(self, expressions: Sequence[sp.Expr]) -> list[sp.Expr]:
        """`expressions` with beta at its failure value."""
        symbols = list(self.probe.model.parameters)
        exact = {symbols[i]: sp.Rational(repr(value)) for i, value in self.fixed.items()}
        plain = graph.substitute(expressions, exact)
        if any(node in (sp.nan, sp.zoo) for node in graph.nodes(plain)):
            stable = numeric.stabilize(expressions, self.probe.model.parameters)
            return graph.substitute(stable, exact)
        return plain

    @cached_property
    def outputs(self) -> list[sp.Expr]:
        """The model at the failure value of beta."""
        return self.pinned(self.probe.model._outputs)

    @cached_property
    def _first(self) -> tuple[np.ndarray, Jacobians]:
        theta = self.points(16 if len(self.free) < 40 else 4)
        jacobians = self.probe.at(theta)
        if not jacobians.defined.any():
            raise ModelError(
                "The model is undefined, or constant, at every point that was tried"
                + (" with beta at its failure value" if self.fixed else "")
                + ". Check the bounds, and declare the range of each column with data=."
            )
        return theta, jacobians

    def singular_values(self, matrices: np.ndarray) -> np.ndarray:
        """Of the columns for mu, as [points, mu]."""
        values = np.linalg.svd(matrices[:, :, self.free], compute_uv=False)
        return np.pad(values, [(0, 0), (0, len(self.free) - values.shape[1])])

    @cached_property
    def rank(self) -> int:
        """The largest rank at any point: a single point can come out too low, never too high."""
        theta, jacobians = self._first
        values = self.singular_values(jacobians.stacked)
        sure, possible = ((values.max(axis=0) > t).sum() for t in (_SURE, _DOUBTFUL))
        if sure == possible or not self.probe.model._outputs or len(self.free) > 30:
            return int(sure)
        best = theta[[values[:, possible - 1].argmax()]]
        settled = self.singular_values(self.probe.at(best, precise=True).stacked)
        return int(max(sure, (settled > _DOUBTFUL).sum()))

    @property
    def d_pi(self) -> int:
        """The number of directions that are not identified."""
        return len(self.free) - self.rank

    @cached_property
    def mean_rank(self) -> int:
        """The rank of the Jacobian of mean moments, which Assumption Jac needs to equal `rank`."""
        model = self.probe.model
        if getattr(model, "moments", None) is None or not model.columns:
            return self.rank
        values = self.singular_values(self._first[1].mean).max(axis=0)
        return min(self.rank, int((values > _DOUBTFUL).sum()))

    def null_spaces(self, theta: np.ndarray, jacobians: Jacobians | None = None) -> NullSpaces:
        """At those of `theta` where the rank is attained, the best conditioned first."""
        jacobians = jacobians or self.probe.at(theta)
        _, values, right = np.linalg.svd(jacobians.stacked[:, :, self.free])
        gap = values[:, self.rank - 1] if self.rank else jacobians.defined.astype(float)
        order = np.argsort(-gap)
        order = order[gap[order] >= 1e-4 * gap.max()]
        return NullSpaces(
            theta[order],
            jacobians.scale[order][:, self.free],
            right[order, self.rank :].swapaxes(1, 2),
            np.clip(1e-13 / gap[order], 1e-9, 1e-3),
        )

    @cached_property
    def null(self) -> NullSpaces:
        """The null spaces at a few points."""
        return self.null_spaces(*self._first)

    @cached_property
    def moving(self) -> np.ndarray:
        """For each entry of mu, whether it changes along the non-identification curves."""
        length = np.linalg.norm(self.null.basis, axis=2)
        return np.asarray((length > self.null.tolerance[:, None]).any(axis=0))

    def gradients(
        self, expressions: Sequence[sp.Expr], theta: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Gradients in mu [points, expressions, mu], and their size before cancellation."""
        model = self.probe.model
        values = dict(zip(model.parameters, theta.T, strict=True))
        rows = self.probe.tables[0][np.arange(len(theta)) % len(self.probe.tables[0])]
        values.update(zip(model._column_symbols, rows.T, strict=True))
        duals = numeric.forward(expressions, values, self.mu)
        _, gradient, magnitude = numeric.stack(duals, expressions, (len(theta),), len(self.mu))
        assert gradient is not None and magnitude is not None
        return gradient, magnitude

    def invariant(self, expressions: Sequence[sp.Expr]) -> np.ndarray:
        """Whether each expression is constant along the non-identification curves."""
        null = self.null
        gradient, magnitude = self.gradients(expressions, null.theta)
        with np.errstate(all="ignore"):
            drift = np.linalg.norm((gradient * null.scale[:, None]) @ null.basis, axis=2)
            size = np.linalg.norm(magnitude * null.scale[:, None], axis=2)
        defined = np.isfinite(drift + size)
        moves = defined & (drift > null.tolerance[:, None] * size)
        return np.asarray(defined.any(axis=0) & ~moves.any(axis=0))
