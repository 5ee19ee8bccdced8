"""The five kinds of model that are written as formulas."""

from __future__ import annotations

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import numpy as np
import sympy as sp

from reparam.compiler import numeric
from reparam.errors import ModelError
from reparam.model import fields
from reparam.model.aliases import (
    Beta,
    Constraints,
    Domains,
    Function,
    Functions,
    Names,
    Parameters,
    Quantities,
    Simulator,
)
from reparam.model.base import Model
from reparam.model.domains import random_rows
from reparam.model.space import describe_point
from reparam.parser.expressions import outcome_columns
from reparam.symbolic import graph

_PROBABILITY_TOLERANCE = 1e-8
_CHECKED = 200  # random rows, and points of each sort, at which probabilities must be valid


class MomentModel(Model):
    """Moment conditions for one row, with mean zero at the truth. Estimated by GMM.

    Args:
        moments: Formulas in the parameters and the data columns, as text or in sympy.
        parameters: A list of names or symbols, which are then unbounded. Or a mapping from each to
            its bounds (low, high), in which None leaves an end open.
        beta: The parameters, or relations such as "a - b", at whose zero identification fails; or
            a mapping from them to other failure values. Without it, tests are calibrated.
        constraints: Inequalities among the parameters, such as "a + b <= 1".
        data: The range (low, high), "binary", "count" or set of values of each column whose domain
            matters. Any name that is not a parameter is a data column, declared or not.
        quantities: Functions of the parameters that tests may ask for by name. One that holds data
            columns stands for its average over the sample.
        simulator: A function (true values by name, n, NumPy generator) that returns data.
            `simulate` and `monte_carlo` need it.

    Raises:
        ModelError: A formula cannot be read, a bound is not valid, or a parameter is in no formula.

    Example:
        >>> free = (None, None)
        >>> rp.MomentModel(["y - a - t*x", "z*(y - a - t*x)"], {"a": free, "t": free})
        MomentModel(parameters=[a, t], columns=[x, y, z])
    """

    kind = "moments"
    own_fields = ("moments",)
    moments: tuple[sp.Expr, ...]

    def __init__(
        self,
        moments: Functions,
        parameters: Parameters,
        *,
        beta: Beta | None = None,
        constraints: Constraints | None = None,
        data: Domains | None = None,
        quantities: Quantities | None = None,
        simulator: Simulator | None = None,
    ) -> None:
        super().__init__(
            {"moments": moments},
            parameters=parameters,
            beta=beta,
            constraints=constraints,
            data=data,
            quantities=quantities,
            simulator=simulator,
        )

    def _read(self, reader: fields.Reader, **own: Any) -> None:
        moments = reader.expressions(own["moments"], "moments", equations=True)
        self._set(moments=moments, outputs=moments)


class LinkModel(Model):
    """A map from the parameters to a reduced form. Estimated by minimum distance.

    Its data are a `ReducedForm`, which holds first-stage estimates and their covariance.

    Args:
        link: One formula in the parameters for each first-stage estimate, as text or in sympy.
        parameters: A list of names or symbols, which are then unbounded. Or a mapping from each to
            its bounds (low, high), in which None leaves an end open.
        beta: The parameters, or relations such as "a - b", at whose zero identification fails; or
            a mapping from them to other failure values. Without it, tests are calibrated.
        constraints: Inequalities among the parameters, such as "a + b <= 1".
        data: Leave this out, since a link reads no data columns.
        quantities: Functions of the parameters that tests may ask for by name.
        simulator: A function (true values by name, n, NumPy generator) that returns data.
            `simulate` and `monte_carlo` need it.

    Raises:
        ModelError: A formula cannot be read or holds a name that is no parameter, a bound is not
            valid, or a parameter is in no formula.

    Example:
        >>> rp.LinkModel(["g", "g*t"], {"g": (-2, 2), "t": (-5, 5)}, beta="g")
        LinkModel(parameters=[g, t], beta=[g])
    """

    kind = "link"
    own_fields = ("link",)
    link: tuple[sp.Expr, ...]

    def __init__(
        self,
        link: Functions,
        parameters: Parameters,
        *,
        beta: Beta | None = None,
        constraints: Constraints | None = None,
        data: Domains | None = None,
        quantities: Quantities | None = None,
        simulator: Simulator | None = None,
    ) -> None:
        super().__init__(
            {"link": link},
            parameters=parameters,
            beta=beta,
            constraints=constraints,
            data=data,
            quantities=quantities,
            simulator=simulator,
        )

    def _read(self, reader: fields.Reader, **own: Any) -> None:
        link = reader.expressions(own["link"], "link")
        self._set(link=link, outputs=link)

    def _check(self) -> None:
        for column in self.column_symbols:
            fields.find_parameter(column, self.parameters, "link (a function of parameters alone)")


class LikelihoodModel(Model):
    """The log likelihood of one row. Estimated by maximum likelihood.

    Args:
        loglik: A formula in the parameters and the data columns, as text or in sympy.
        parameters: A list of names or symbols, which are then unbounded. Or a mapping from each to
            its bounds (low, high), in which None leaves an end open.
        beta: The parameters, or relations such as "a - b", at whose zero identification fails; or
            a mapping from them to other failure values. Without it, tests are calibrated.
        constraints: Inequalities among the parameters, such as "a + b <= 1".
        data: The range (low, high), "binary", "count" or set of values of each column whose domain
            matters. Any name that is not a parameter is a data column, declared or not.
        quantities: Functions of the parameters that tests may ask for by name. One that holds data
            columns stands for its average over the sample.
        simulator: A function (true values by name, n, NumPy generator) that returns data.
            `simulate` and `monte_carlo` need it.

    Raises:
        ModelError: A formula cannot be read, a bound is not valid, or a parameter is in no formula.

    Example:
        >>> rp.LikelihoodModel("log(rate) - rate*wait", {"rate": (0.01, 10)})
        LikelihoodModel(parameters=[rate], columns=[wait])
    """

    kind = "likelihood"
    own_fields = ("loglik",)
    loglik: sp.Expr

    def __init__(
        self,
        loglik: Function,
        parameters: Parameters,
        *,
        beta: Beta | None = None,
        constraints: Constraints | None = None,
        data: Domains | None = None,
        quantities: Quantities | None = None,
        simulator: Simulator | None = None,
    ) -> None:
        super().__init__(
            {"loglik": loglik},
            parameters=parameters,
            beta=beta,
            constraints=constraints,
            data=data,
            quantities=quantities,
            simulator=simulator,
        )

    def _read(self, reader: fields.Reader, **own: Any) -> None:
        loglik = reader.expression(own["loglik"], "loglik")
        self._set(loglik=loglik, outputs=(loglik,))


class RegressionModel(Model):
    """The conditional mean of an outcome. Estimated by least squares.

    Args:
        outcome: A column, or a formula in columns such as "log(wage)".
        mean: A formula in the parameters and the data columns, as text or in sympy.
        parameters: A list of names or symbols, which are then unbounded. Or a mapping from each to
            its bounds (low, high), in which None leaves an end open.
        beta: The parameters, or relations such as "a - b", at whose zero identification fails; or
            a mapping from them to other failure values. Without it, tests are calibrated.
        constraints: Inequalities among the parameters, such as "a + b <= 1".
        data: The range (low, high), "binary", "count" or set of values of each column whose domain
            matters. Any name that is not a parameter is a data column, declared or not.
        quantities: Functions of the parameters that tests may ask for by name. One that holds data
            columns stands for its average over the sample.
        simulator: A function (true values by name, n, NumPy generator) that returns data.
            `simulate` and `monte_carlo` need it.

    Raises:
        ModelError: A formula cannot be read, a bound is not valid, a parameter is in no formula, or
            `outcome` holds a parameter.

    Example:
        >>> bounds = {"a": (None, None), "b": (None, None), "k": (0.1, 5)}
        >>> rp.RegressionModel("y", "a + b*exp(-k*x)", bounds, beta="b")
        RegressionModel(parameters=[a, b, k], beta=[b], columns=[x, y])
    """

    kind = "regression"
    own_fields = ("outcome", "mean")
    outcome: sp.Expr
    mean: sp.Expr

    def __init__(
        self,
        outcome: Function,
        mean: Function,
        parameters: Parameters,
        *,
        beta: Beta | None = None,
        constraints: Constraints | None = None,
        data: Domains | None = None,
        quantities: Quantities | None = None,
        simulator: Simulator | None = None,
    ) -> None:
        super().__init__(
            {"outcome": outcome, "mean": mean},
            parameters=parameters,
            beta=beta,
            constraints=constraints,
            data=data,
            quantities=quantities,
            simulator=simulator,
        )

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
    """The probability of each value of the outcome columns. Estimated by maximum likelihood.

    Args:
        outcomes: The outcome column, or a list of them.
        probabilities: A mapping from each value of the outcome to the formula of its probability.
            With several outcome columns, each key is a tuple.
        parameters: A list of names or symbols, which are then unbounded. Or a mapping from each to
            its bounds (low, high), in which None leaves an end open.
        beta: The parameters, or relations such as "a - b", at whose zero identification fails; or
            a mapping from them to other failure values. Without it, tests are calibrated.
        constraints: Inequalities among the parameters, such as "a + b <= 1".
        data: The range (low, high), "binary", "count" or set of values of each column whose domain
            matters. Any name that is not a parameter is a data column, declared or not.
        quantities: Functions of the parameters that tests may ask for by name. One that holds data
            columns stands for its average over the sample.
        simulator: A function (true values by name, n, NumPy generator) that returns data.
            `simulate` and `monte_carlo` need it.

    Raises:
        ModelError: A formula cannot be read, a bound is not valid, a parameter is in no formula, or
            the probabilities leave [0, 1] or do not sum to one.

    Example:
        >>> rp.DiscreteModel("y", {1: "p", 0: "1 - p"}, {"p": (0.01, 0.99)})
        DiscreteModel(parameters=[p], columns=[y])
    """

    kind = "discrete"
    own_fields = ("outcomes", "probabilities")
    outcomes: tuple[sp.Symbol, ...]
    probabilities: Mapping[tuple[float, ...], sp.Expr]

    def __init__(
        self,
        outcomes: Names,
        probabilities: Mapping[Any, Function],
        parameters: Parameters,
        *,
        beta: Beta | None = None,
        constraints: Constraints | None = None,
        data: Domains | None = None,
        quantities: Quantities | None = None,
        simulator: Simulator | None = None,
    ) -> None:
        own = {"outcomes": outcomes, "probabilities": probabilities}
        super().__init__(
            own,
            parameters=parameters,
            beta=beta,
            constraints=constraints,
            data=data,
            quantities=quantities,
            simulator=simulator,
        )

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
        used = graph.symbols_in(self.outputs)
        if all(column in self.data for column in self.column_symbols if column in used):
            self.check_probabilities(random_rows(self, np.random.default_rng(0), _CHECKED))

    def check_probabilities(self, rows: np.ndarray) -> None:
        """Refuse probabilities that are no distribution at some parameters and some of `rows`."""
        rng = np.random.default_rng(0)
        theta = np.concatenate([self.space.sample(rng, _CHECKED, corners=c) for c in (False, True)])
        points = np.hstack([theta, rows[rng.integers(len(rows), size=len(theta))]])
        symbols = [*self.parameters, *self.column_symbols]
        values = numeric.vectorize(symbols, self.stable_outputs)(points)
        used = graph.symbols_in(self.outputs)
        shown = [i for i, s in enumerate(symbols) if s in used]

        def place(row: int | np.integer) -> str:
            return describe_point([symbols[i] for i in shown], points[row, shown])

        wrong_sums = np.flatnonzero(np.abs(values.sum(axis=1) - 1) > _PROBABILITY_TOLERANCE)
        if wrong_sums.size:
            row = wrong_sums[0]
            raise ModelError(
                f"The probabilities do not sum to one: they sum to {values[row].sum():.6g} at "
                f"{place(row)}. List every outcome, and check each formula."
            )
        outside = np.argwhere(np.abs(values - 0.5) > 0.5 + _PROBABILITY_TOLERANCE)
        if outside.size:
            row, cell = outside[0]
            outcome = describe_point(self.outcomes, list(self.probabilities)[cell])
            raise ModelError(
                f"The probability of {outcome} is {values[row, cell]:.6g}, outside [0, 1], at "
                f"{place(row)}. Narrow the bounds or add a constraint that keeps it inside."
            )


KINDS: dict[str, Any] = {
    kind.kind: kind
    for kind in (MomentModel, LinkModel, DiscreteModel, LikelihoodModel, RegressionModel)
}
