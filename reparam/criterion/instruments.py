"""Moments read as instruments times residuals, where they have that form."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import jax
import numpy as np
import sympy as sp

from reparam.compiler import codegen, numeric
from reparam.criterion.formulas import linear_parameters
from reparam.data.sample import Sample
from reparam.errors import AssumptionError
from reparam.model.absorbing import Absorbing
from reparam.model.base import Model
from reparam.model.rows import Rows, in_float64, residual_rows
from reparam.parser.formulas import text
from reparam.symbolic import graph

_SHORT = 2000  # terms of a moment, above which sympy takes too long to factor it


@dataclass(frozen=True, eq=False)
class Factored:
    """Moment j is instruments[j] times residuals[group[j]]. An instrument holds no parameter."""

    model: Model
    instruments: list[sp.Expr]
    residuals: list[sp.Expr]
    group: np.ndarray

    def instrument_rows(self, sample: Sample) -> np.ndarray:
        """Z [rows, moments]."""
        return self._instruments(sample.table.T)

    @cached_property
    def slopes(self) -> list[sp.Expr] | None:
        """What multiplies each parameter, if there is one residual and it is linear."""
        if len(self.residuals) > 1 or not linear_parameters(self.model, 1).all():
            return None
        terms = sp.Add.make_args(self.residuals[0])
        return [sp.Add(*(t.diff(s) for t in terms if t.has(s))) for s in self.model.parameters]

    def regressor_name(self, position: int) -> str:
        """One of the `slopes` as text, without a minus sign."""
        assert self.slopes is not None
        slope = self.slopes[position]
        return text(-slope if slope.could_extract_minus_sign() else slope)

    def slope_rows(self, sample: Sample) -> np.ndarray:
        """The `slopes` [rows, parameters]."""
        return self._slopes(sample.table.T)

    @cached_property
    def _slopes(self) -> Callable[[np.ndarray], np.ndarray]:
        return numeric.vectorize(
            self.model.column_symbols, numeric.stabilize(self.slopes or (), {})
        )

    def linear_columns(self, table: np.ndarray) -> list[np.ndarray]:
        """For moments z (y + x'theta) on tables [..., columns, rows]: z, y and x, in that form."""
        values = self._linear_columns(np.moveaxis(table, -2, 0))
        columns = np.empty((*table.shape[:-2], len(values), table.shape[-1]))
        for j, value in enumerate(values):
            columns[..., j, :] = value
        return np.split(columns, [len(self.group), len(self.group) + 1], axis=-2)

    @cached_property
    def _linear_columns(self) -> Callable[[np.ndarray], list[np.ndarray]]:
        level = graph.substitute(self.residuals, dict.fromkeys(self.model.parameters, 0))
        stable = numeric.stabilize([*self.instruments, *level, *(self.slopes or ())], {})
        source = codegen.generate("f", {"x": self.model.column_symbols}, stable)
        return codegen.load(source, "f", "numpy")

    def _instrument_root(self, sample: Sample) -> np.ndarray:
        """R with R'R = Z'Z/n."""
        rows = self.instrument_rows(sample) * np.sqrt(sample.mass)[:, None]
        # In x^h*log(x)*u the instrument is infinite at x = 0, where the moment itself is zero.
        rows[np.isinf(rows)] = 0.0
        return np.asarray(np.linalg.qr(rows, mode="r"))

    def residual_rows(self, theta: np.ndarray, sample: Sample) -> np.ndarray:
        """u [rows, residuals]."""
        if isinstance(self.model, Absorbing):
            return np.asarray(self._projected(theta, sample.table)).T
        points = np.hstack([np.tile(theta, (len(sample.mass), 1)), sample.table.T])
        return self._residuals(points)

    def classical_root(self, theta: np.ndarray, sample: Sample) -> np.ndarray:
        """R with R'R = E uu' times E zz', which is the variance that homoskedasticity implies."""
        u = self.residual_rows(theta, sample) * np.sqrt(sample.mass)[:, None]
        return self._paired(np.asarray(np.linalg.qr(u, mode="r")), sample)

    def separate_roots(self, sample: Sample, sizes: np.ndarray) -> np.ndarray:
        """The same if the residuals were uncorrelated, with standard deviations `sizes`."""
        return self._paired(np.diag(sizes), sample)

    def _paired(self, of_residuals: np.ndarray, sample: Sample) -> np.ndarray:
        rows = of_residuals[:, None, self.group] * self._instrument_root(sample)
        return np.asarray(rows.reshape(-1, len(self.group)))

    @cached_property
    def _instruments(self) -> Callable[[np.ndarray], np.ndarray]:
        stable = numeric.stabilize(self.instruments, self.model.parameters)
        return numeric.vectorize(self.model.column_symbols, stable)

    @cached_property
    def _projected(self) -> Rows:
        return in_float64(jax.jit(residual_rows(self.model, self.residuals)))

    @cached_property
    def _residuals(self) -> Callable[[np.ndarray], np.ndarray]:
        symbols = [*self.model.parameters, *self.model.column_symbols]
        return numeric.vectorize(symbols, numeric.stabilize(self.residuals, self.model.parameters))


@lru_cache(maxsize=32)
def factored(model: Model) -> Factored | None:
    """The factors of a `MomentModel`; None for the other kinds."""
    if model.kind != "moments":
        return None
    short = [e.is_Add and graph.size(e) < _SHORT for e in model.outputs]
    moments = [sp.factor_terms(e) if s else e for e, s in zip(model.outputs, short, strict=True)]
    varying = graph.depending_on(moments, model.parameters)
    pairs = [graph.split_factor(moment, varying) for moment in moments]
    residuals: list[sp.Expr] = []
    instruments, group = [], []
    for instrument, residual in pairs:
        if residual.is_Add:
            content, residual = _without_content(residual)
            instrument *= content
        if residual not in residuals and -residual in residuals:
            instrument, residual = -instrument, -residual
        if residual not in residuals:
            residuals.append(residual)
        instruments.append(instrument)
        group.append(residuals.index(residual))
    return Factored(model, instruments, residuals, np.array(group))


@lru_cache(maxsize=64)
def _without_content(residual: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    """A number, and what is left of the sum `residual` when that is taken out."""
    return tuple(sp.factor_terms(residual, clear=False).as_coeff_Mul())  # type: ignore[return-value]


def homoskedastic_form(model: Model) -> Factored:
    """The factors, which a classical variance needs."""
    if (form := factored(model)) is None:
        raise AssumptionError(
            'covariance="classical" needs moments written in sympy as instrument times residual. '
            'Use covariance="robust".'
        )
    return form


def check_one_equation(model: Model, request: str) -> None:
    """Refuse moments that do not share one residual. `request` names what needs that."""
    form = factored(model)
    if form is None or len(form.residuals) > 1:
        raise AssumptionError(
            f"{request} is for instrumental variables: a MomentModel in which every moment is an "
            "instrument times one and the same residual, as in models.linear_iv."
        )
