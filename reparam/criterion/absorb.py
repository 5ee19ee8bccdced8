"""Fixed effects, absorbed by rewriting a model on columns from which they are removed.

Removing the effects is linear. So in a residual that is a sum of coefficients times terms, each
term can be replaced by what the effects leave of it, as in the Frisch-Waugh-Lovell theorem. A term
of data alone becomes a new column. One that holds a parameter makes the model `Absorbing`.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from reparam.compiler import numeric
from reparam.criterion.instruments import factored
from reparam.data.sample import Sample
from reparam.errors import AssumptionError, DataError
from reparam.model.absorbing import WEIGHT, AbsorbingMoments, AbsorbingRegression, effect_columns
from reparam.model.base import Model
from reparam.model.kinds import MomentModel, RegressionModel
from reparam.parser import formulas
from reparam.symbolic import graph

_EXPLAINED = 1e-9  # a column of which the effects leave no more than this share does not vary
_DUMMIES = "Give each level a coefficient instead, as C(column) does in a ready-made model."


@dataclass(frozen=True, eq=False)
class Absorbed:
    """The model as the user wrote it, and its sample, behind a fit with absorbed effects.

    Attributes:
        model: With the `replaced` parameters at zero.
        replaced: The parameters whose terms the effects take the place of, such as an intercept.
        unasked: The terms other than a constant that the effects explain entirely, as text.
    """

    model: Model
    sample: Sample
    replaced: tuple[str, ...]
    unasked: tuple[str, ...]


class Rewritten(NamedTuple):
    """The model and the sample to estimate, and what they stand for."""

    model: Model
    sample: Sample
    absorbed: Absorbed | None


def check_additive(model: Model) -> None:
    """Refuse a model to whose residuals effects cannot be added."""
    if isinstance(model, RegressionModel):
        residuals = [model.outcome - model.outputs[0]]
    elif (form := factored(model)) is not None:
        residuals = form.residuals
    else:
        raise AssumptionError(
            "absorb= needs effects that add to a residual, as in a RegressionModel or in a "
            f"MomentModel of instruments times residuals. In a {type(model).__name__} they cannot "
            f"be removed by subtracting means. {_DUMMIES}"
        )
    varying = graph.depending_on(residuals, model.parameters)
    for residual in residuals:
        terms = sp.Add.make_args(residual)
        moving = [term for term in terms if term in varying]
        if all(term in varying or term.is_number for term in terms):
            raise AssumptionError(
                f"absorb= adds effects to a residual of the form outcome - mean, which "
                f"{_short(residual)} is not. {_DUMMIES}"
            )
        if len(moving) == 1 and _is_link_of_index(moving[0].as_coeff_Mul()[1], model):
            raise AssumptionError(
                f"absorb= would add the effects outside {_short(moving[0].as_coeff_Mul()[1])}, "
                "whose intercept is inside. For effects inside, "
                f"{_DUMMIES[0].lower()}{_DUMMIES[1:]} For effects outside, add an intercept there."
            )


def _is_link_of_index(term: sp.Expr, model: Model) -> bool:
    """Whether `term` is a function of a sum with an intercept, as exp(a + b*x) is."""
    sums = [node for node in graph.nodes([term]) if node.is_Add]
    has_amplitude = any(factor in model.parameters for factor in sp.Mul.make_args(term))
    terms = (arg.as_coeff_Mul()[1] for node in sums for arg in node.args)
    return not has_amplitude and any(term in model.parameters for term in terms)


def _short(expression: sp.Expr) -> str:
    text = formulas.text(expression)
    return text if len(text) <= 60 else f"{text[:57]}..."


def absorb_effects(model: Model, sample: Sample) -> Rewritten:
    """`model` and `sample` without the sample's effects, if it has any."""
    if sample.effects is None:
        return Rewritten(model, sample, None)
    writer = _Writer(model, sample)
    own: dict[str, Any]
    if isinstance(model, RegressionModel):
        own = {"outcome": writer.within(model.outcome), "mean": writer.within(model.outputs[0])}
        if own["outcome"] == 0:
            raise DataError(f"The absorbed effects explain all of {_short(model.outcome)}.")
        roots = list(own.values())
    else:
        form = factored(model)
        assert form is not None
        residuals = [writer.within(residual) for residual in form.residuals]
        pairs = zip(form.instruments, form.group, strict=True)
        roots = [writer.within(instrument) * residuals[g] for instrument, g in pairs]
        own = {"moments": (roots := [moment for moment in roots if moment != 0])}
    used = graph.symbols_in(roots)
    replaced = [symbol.name for symbol in model.parameters if symbol not in used]
    unasked = tuple(map(_short, writer.explained))
    count = len(model.names) - len(replaced)
    if not count or len(own.get("moments", model.names)) < min(count, len(model.outputs)):
        lost = "no parameter is" if not count else "too few instruments are"
        cause = f", since they explain all of {', '.join(unasked)}" if unasked else ""
        raise DataError(
            f"With the effects absorbed, {lost} left{cause}. A column must vary within the levels "
            "of the effects."
        )
    given = model.at_values(dict.fromkeys(replaced, 0.0))
    inner = writer.model(given, own)
    absorbed = Absorbed(given, _with_columns(sample, given, writer.columns), (*replaced,), unasked)
    return Rewritten(inner, _with_columns(sample, inner, writer.columns), absorbed)


def _with_columns(sample: Sample, model: Model, columns: dict[sp.Symbol, np.ndarray]) -> Sample:
    table = np.array([columns[symbol] for symbol in model.column_symbols])
    return replace(sample, table=table, whole=WEIGHT in model.column_symbols)


class _Writer:
    """Rewrites formulas, and gathers the `columns` that they then need.

    Attributes:
        explained: The terms of data that the effects leave nothing of.
        is_nonlinear: Whether any term holds both a parameter and a column.
    """

    def __init__(self, model: Model, sample: Sample) -> None:
        assert sample.effects is not None
        self._model, self._sample, self._effects = model, sample, sample.effects
        self.columns = dict(zip(model.column_symbols, sample.table, strict=True))
        self._known: dict[sp.Expr, sp.Expr] = {}
        self.explained: list[sp.Expr] = []
        self.is_nonlinear = False

    def within(self, expression: sp.Expr) -> sp.Expr:
        """What the effects leave of `expression`."""
        symbols = graph.symbols_in([expression])
        if symbols <= self._model.parameters.keys():
            return sp.S.Zero
        if symbols.isdisjoint(self._model.parameters):
            number, term = expression.as_coeff_Mul()
            return number * self._column(term)
        if expression.is_Add:
            return sp.Add(*map(self.within, expression.args))
        with_data = graph.depending_on([expression], self._model.column_symbols)
        coefficient, term = graph.split_factor(expression, with_data)
        if coefficient != 1:
            return coefficient * self.within(term)
        self.is_nonlinear = True
        return expression

    def _column(self, term: sp.Expr) -> sp.Expr:
        if term not in self._known:
            stable = numeric.stabilize([term], {})
            values = numeric.vectorize(self._model.column_symbols, stable)(self._sample.table.T)
            values = self._checked(term, values[:, 0])
            left, mass = self._effects.within(values), self._sample.mass
            self._known[term] = sp.Symbol(f"{formulas.text(term)} within the effects")
            self.columns[self._known[term]] = left
            if mass @ left**2 <= _EXPLAINED**2 * mass @ (values - mass @ values) ** 2:
                self._known[term] = sp.S.Zero
                self.explained.append(term)
        return self._known[term]

    def _checked(self, term: sp.Expr, values: np.ndarray) -> np.ndarray:
        if not np.isfinite(values).all():
            row = self._sample.row_numbers[~np.isfinite(values)].min()
            raise DataError(
                f"{_short(term)} is undefined on row {row}, as with the log of zero. Correct the "
                "value or mark it as missing."
            )
        return values

    def model(self, given: Model, own: dict[str, Any]) -> Model:
        """The model with the rewritten formulas `own`, and the other arguments of `given`."""
        arguments: dict[str, Any] = given.arguments() | own | {"simulator": None}
        is_regression = isinstance(given, RegressionModel)
        if not self.is_nonlinear:
            return (RegressionModel if is_regression else MomentModel)(**arguments)
        codes = [grouping.codes.astype(float) for grouping in self._effects.groupings]
        self.columns |= dict(zip(effect_columns(len(codes)), codes, strict=True))
        self.columns[WEIGHT] = self._sample.mass
        kind = AbsorbingRegression if is_regression else AbsorbingMoments
        return kind(effects=len(codes), **arguments)
