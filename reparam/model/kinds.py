"""The five kinds of model that are written as formulas."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import numpy as np
import sympy as sp

from reparam.compiler import numeric
from reparam.errors import ModelError
from reparam.model import fields
from reparam.model.base import Model
from reparam.model.domains import random_rows
from reparam.model.space import describe_point
from reparam.parser.expressions import outcome_columns
from reparam.symbolic import graph

_PROBABILITY_TOLERANCE = 1e-8


class MomentModel(Model):
    """Moment conditions for one row, with mean zero at the truth. Estimated by GMM."""

    kind = "moments"
    own_fields = ("moments",)
    moments: tuple[sp.Expr, ...]

    def __init__(self, moments: Any, parameters: Mapping[Any, Any], **common: Any) -> None:
        super().__init__({"moments": moments}, parameters=parameters, **common)

    def _read(self, reader: fields.Reader, **own: Any) -> None:
        moments = reader.expressions(own["moments"], "moments")
        self._set(moments=moments, outputs=moments)


class LinkModel(Model):
    """A map from the parameters to a reduced form. Estimated by minimum distance."""

    kind = "link"
    own_fields = ("link",)
    link: tuple[sp.Expr, ...]

    def __init__(self, link: Any, parameters: Mapping[Any, Any], **common: Any) -> None:
        super().__init__({"link": link}, parameters=parameters, **common)

    def _read(self, reader: fields.Reader, **own: Any) -> None:
        link = reader.expressions(own["link"], "link")
        self._set(link=link, outputs=link)

    def _check(self) -> None:
        for column in self.column_symbols:
            fields.find_parameter(column, self.parameters, "link (a function of parameters alone)")
        super()._check()


class LikelihoodModel(Model):
    """The log likelihood of one row."""

    kind = "likelihood"
    own_fields = ("loglik",)
    loglik: sp.Expr

    def __init__(self, loglik: Any, parameters: Mapping[Any, Any], **common: Any) -> None:
        super().__init__({"loglik": loglik}, parameters=parameters, **common)

    def _read(self, reader: fields.Reader, **own: Any) -> None:
        loglik = reader.expression(own["loglik"], "loglik")
        self._set(loglik=loglik, outputs=(loglik,))


class RegressionModel(Model):
    """The conditional mean of an outcome. Estimated by least squares."""

    kind = "regression"
    own_fields = ("outcome", "mean")
    outcome: sp.Expr
    mean: sp.Expr

    def __init__(
        self, outcome: Any, mean: Any, parameters: Mapping[Any, Any], **common: Any
    ) -> None:
        super().__init__({"outcome": outcome, "mean": mean}, parameters=parameters, **common)

    def _read(self, reader: fields.Reader, **own: Any) -> None:
        if isinstance(own["outcome"], str):
            for name in outcome_columns(own["outcome"]):
                reader.column(name)
        outcome = reader.expression(own["outcome"], "outcome")
        mean = reader.expression(own["mean"], "mean")
        if graph.symbols_in([outcome]) & set(self.parameters):
            raise ModelError("outcome must not hold a parameter. Move it into mean.")
        self._set(outcome=outcome, mean=mean, outputs=(mean,), observed=(outcome,))


class DiscreteModel(Model):
    """The probability of each value of the outcome columns. Estimated by maximum likelihood."""

    kind = "discrete"
    own_fields = ("outcomes", "probabilities")
    outcomes: tuple[sp.Symbol, ...]
    probabilities: Mapping[tuple[float, ...], sp.Expr]

    def __init__(
        self, outcomes: Any, probabilities: Any, parameters: Mapping[Any, Any], **common: Any
    ) -> None:
        own = {"outcomes": outcomes, "probabilities": probabilities}
        super().__init__(own, parameters=parameters, **common)

    def _read(self, reader: fields.Reader, **own: Any) -> None:
        outcomes = tuple(reader.column(key) for key in fields.as_list(own["outcomes"]))
        if not outcomes or len(set(outcomes) - set(self.parameters)) < len(outcomes):
            raise ModelError("outcomes must list one or more distinct data columns.")
        if not isinstance(own["probabilities"], Mapping) or len(own["probabilities"]) < 2:
            raise ModelError("probabilities must map two or more outcomes to expressions.")
        fields.check_count(len(own["probabilities"]))
        table = {}
        for key, given in own["probabilities"].items():
            where = f'probabilities."{key}"'
            parts = key.strip("() ").split(",") if isinstance(key, str) else fields.as_list(key)
            cell = tuple(fields.number(int(p) if isinstance(p, bool) else p, where) for p in parts)
            if len(cell) != len(outcomes):
                raise ModelError(f"{where}: expected one value for each of {list(outcomes)}.")
            if cell in table:
                raise ModelError(f"{where}: this outcome is listed twice.")
            table[cell] = reader.expression(given, where)
            if graph.symbols_in([table[cell]]) & set(outcomes):
                raise ModelError(f"{where}: a probability must not hold an outcome column.")
        self._set(outcomes=outcomes, probabilities=MappingProxyType(table))
        self._set(outputs=tuple(table.values()), observed=outcomes)

    def _check(self) -> None:
        super()._check()
        used = graph.symbols_in(self.outputs)
        if all(column in self.data for column in self.column_symbols if column in used):
            self.check_probabilities(random_rows(self, np.random.default_rng(0), 200))

    def check_probabilities(self, rows: np.ndarray) -> None:
        """Refuse probabilities that are no distribution at some parameters and some of `rows`."""
        rng = np.random.default_rng(0)
        theta = np.concatenate([self.space.sample(rng, 200, corners=c) for c in (False, True)])
        points = np.hstack([theta, rows[rng.integers(len(rows), size=len(theta))]])
        symbols = [*self.parameters, *self.column_symbols]
        values = numeric.vectorize(symbols, self.stable_outputs)(points)
        used = graph.symbols_in(self.outputs)
        shown = [i for i, s in enumerate(symbols) if s in used]

        def place(row: int | np.integer) -> str:
            return describe_point([symbols[i] for i in shown], points[row, shown])

        for row in np.flatnonzero(np.abs(values.sum(axis=1) - 1) > _PROBABILITY_TOLERANCE):
            raise ModelError(
                f"The probabilities do not sum to one: they sum to {values[row].sum():.6g} at "
                f"{place(row)}. List every outcome, and check each formula."
            )
        for row, cell in np.argwhere(np.abs(values - 0.5) > 0.5 + _PROBABILITY_TOLERANCE):
            outcome = describe_point(self.outcomes, list(self.probabilities)[cell])
            raise ModelError(
                f"The probability of {outcome} is {values[row, cell]:.6g}, outside [0, 1], at "
                f"{place(row)}. Narrow the bounds or add a constraint that keeps it inside."
            )


KINDS: dict[str, Any] = {
    kind.kind: kind
    for kind in (MomentModel, LinkModel, DiscreteModel, LikelihoodModel, RegressionModel)
}
