"""The three families of criteria: least squares, likelihood and moments."""

from functools import cached_property, lru_cache
from typing import Any

import jax.numpy as jnp
import numpy as np
import sympy as sp

from reparam.compiler import numeric
from reparam.criterion.base import Criterion
from reparam.criterion.instruments import factored
from reparam.criterion.linear_programs import LinearPrograms
from reparam.criterion.programs import Programs
from reparam.data.noise import Noise
from reparam.data.sample import Sample
from reparam.model.absorbing import Absorbing
from reparam.model.base import Model
from reparam.model.kinds import DiscreteModel, LinkModel, RegressionModel
from reparam.model.rows import Rows, compile_rows
from reparam.symbolic.tails import stabilize_tails

_LEAST_PROBABILITY = 1e-150  # below which an outcome carries no information


class LeastSquares(Criterion):
    """Half the mean squared residual."""

    title = "Least squares"
    has_gauss_newton = True

    @cached_property
    def _outcome(self) -> Rows:
        model = self.model
        return compile_rows(model, numeric.stabilize(model.observed, model.parameters))

    def observed(self, theta: Any, table: Any) -> Any:
        return self._outcome(theta, table)

    def terms_from(self, outputs: Any, observed: Any) -> Any:
        return (outputs - observed) ** 2 / 2

    def heights_from(self, outputs: Any, observed: Any) -> Any:
        return outputs - observed

    def residuals(self, theta: np.ndarray, table: np.ndarray) -> np.ndarray:
        """The outcome less its fitted mean [1, rows]."""
        fitted, observed = np.asarray(self.programs.values(theta, table))
        return np.asarray(observed - fitted)

    def unit(self, value: np.ndarray, nobs: np.ndarray) -> np.ndarray:
        return np.asarray(2 * value / nobs)

    def dispersion(self, value: float, noise: Noise) -> float:
        """The residual variance, on n - d degrees of freedom less any absorbed effects."""
        return 2 * value * noise.nobs / noise.spare(len(self.model.names))

    def deviance(self, value: float, nobs: float) -> float:
        """That of normal errors, whose variance is the mean squared residual."""
        return float(nobs * (np.log(4 * np.pi * value) + 1)) if value > 0 else -np.inf

    @property
    def misfits(self) -> tuple[list[sp.Expr], list[sp.Symbol]]:
        return [self.model.outputs[0] - self.model.observed[0]], list(self.model.column_symbols)


class Likelihood(Criterion):
    """The mean negative log likelihood."""

    title = "Maximum likelihood"
    bread = "outer product of the scores"
    is_likelihood = True
    linear_degree = 2

    def terms_from(self, outputs: Any, observed: Any) -> Any:
        return -outputs

    def on_surface(self, rise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coordinate is twice the root of the likelihood ratio, as in Hellinger's distance."""
        root = np.exp(rise / 2)
        return 2 * (root - 1), root

    def own_noise(self, heights: np.ndarray) -> np.ndarray:
        return np.ones_like(heights)


class DiscreteLikelihood(Likelihood):
    """The likelihood of a few outcomes, whose probabilities give the exact information."""

    model: DiscreteModel
    bread = "exact information"
    linear_degree = 0

    @cached_property
    def needed(self) -> tuple[sp.Expr, ...]:
        """The log of the observed outcome's probability, in a form that holds far in the tails.

        If every probability is a call of one function, that is called just once.
        """
        model, outputs = self.model, self.model.stable_outputs
        cells = [sp.And(*map(sp.Eq, model.outcomes, cell)) for cell in model.probabilities]
        alike = len({type(p) for p in outputs}) == 1 and outputs[0].is_Function
        if not alike or outputs[0].is_Piecewise:
            return (sp.Piecewise(*zip(map(_log, outputs), cells, strict=True), evaluate=False),)
        indicators = [sp.Piecewise((1, cell), (0, True)) for cell in cells]
        arguments = (
            given[0] if len(set(given)) == 1 else sp.Add(*map(sp.Mul, indicators, given))
            for given in zip(*(p.args for p in outputs), strict=True)
        )
        return (_log(outputs[0].func(*arguments)),)

    def observed(self, theta: Any, table: Any) -> Any:
        """For each outcome, one on the rows that have it."""
        columns = [self.model.columns.index(outcome.name) for outcome in self.model.outcomes]
        matches = [
            jnp.stack([table[j] == value for j, value in zip(columns, cell, strict=True)]).all(0)
            for cell in self.model.probabilities
        ]
        return jnp.stack(matches).astype(theta.dtype)

    residuals = LeastSquares.residuals  # each outcome's indicator less its probability

    def precision(self, theta: np.ndarray, table: np.ndarray) -> np.ndarray:
        p = np.asarray(self.programs.values(theta, table))[0]
        return np.divide(1, p, out=np.zeros_like(p), where=p > _LEAST_PROBABILITY)

    def check(self, sample: Sample) -> None:
        self.model.check_probabilities(sample.table.T)

    def defined(self, theta: np.ndarray, sample: Sample) -> np.ndarray:
        fitted, observed = self.programs.rows(theta, sample)
        return np.asarray(np.isfinite(fitted).all(axis=0) & ((fitted * observed).sum(axis=0) > 0))


def _log(probability: sp.Expr) -> sp.Expr:
    return -sp.oo if probability == 0 else stabilize_tails(sp.log(probability, evaluate=False))


class MomentConditions(Criterion):
    """g'Wg/2 for the mean moments g."""

    title = "GMM"
    has_moments = True

    @cached_property
    def programs(self) -> Programs:
        """Linear instrumental variables need no compiling."""
        form = None if isinstance(self.model, Absorbing) else factored(self.model)
        is_linear = form is not None and form.slopes is not None and self.model.columns
        return LinearPrograms(self, form) if form and is_linear else Programs(self)

    def terms_from(self, outputs: Any, observed: Any) -> Any:
        return outputs - observed

    def unit(self, value: np.ndarray, nobs: np.ndarray) -> np.ndarray:
        """Under any weights the criterion at its minimum is a few such units."""
        return np.abs(value)

    @property
    def misfits(self) -> tuple[list[sp.Expr], list[sp.Symbol]]:
        """The residuals, since the size of an instrument says nothing of the parameters."""
        moments, columns = super().misfits
        form = factored(self.model)
        return moments if form is None else list(form.residuals), columns


class MinimumDistance(MomentConditions):
    """g is the link less the reduced form's estimates, which are the table's one row."""

    title = "Minimum distance"
    has_rows = False

    def observed(self, theta: Any, table: Any) -> Any:
        return table

    @property
    def misfits(self) -> tuple[list[sp.Expr], list[sp.Symbol]]:
        estimates = [sp.Dummy() for _ in self.model.outputs]
        return [a - b for a, b in zip(self.model.outputs, estimates, strict=True)], estimates


@lru_cache(maxsize=32)
def criterion_for(model: Model) -> Criterion:
    """The criterion of `model`. No later stage asks what kind of model it has."""
    if isinstance(model, RegressionModel):
        return LeastSquares(model)
    if isinstance(model, DiscreteModel):
        return DiscreteLikelihood(model)
    if isinstance(model, LinkModel):
        return MinimumDistance(model)
    return MomentConditions(model) if model.is_quadratic else Likelihood(model)
