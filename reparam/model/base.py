"""What every kind of model has."""

from __future__ import annotations

import os
import pickle
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import cached_property
from types import MappingProxyType
from typing import Any, ClassVar, NoReturn

import numpy as np
import sympy as sp

from reparam.compiler import numeric
from reparam.errors import ModelError, ReparamError, suggest
from reparam.model import fields, fixing, integration
from reparam.model.aliases import (
    Beta,
    Constraints,
    Domains,
    Parameters,
    Quantities,
    Simulator,
    Values,
)
from reparam.model.failure import failure_of, read_beta
from reparam.model.space import Fixed, Space, describe_point
from reparam.parser.expressions import Parsed, clash, parse
from reparam.symbolic import graph, notation


class Model:
    """What every kind of model has. Build one of its subclasses, such as `RegressionModel`.

    A model is immutable, and keeps each of its arguments as an attribute of the same name.

    Args:
        own: The arguments that belong to the subclass, such as its moments. The subclass passes
            them.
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

    Attributes:
        kind: "moments", "link", "discrete", "likelihood", "regression" or "function".
        names: The names of the parameters, in order.
        columns: The names of the data columns that the model reads.

    Raises:
        ModelError: A formula cannot be read, a bound is not valid, or a parameter is in no formula.

    Example:
        >>> # help(rp) defines model
        >>> isinstance(model, rp.Model), model.kind, model.names
        (True, 'link', ('g', 't'))
    """

    kind: ClassVar[str]
    own_fields: ClassVar[tuple[str, ...]]

    parameters: Mapping[sp.Symbol, fields.Range]
    beta: Mapping[sp.Expr, float]
    constraints: tuple[sp.Basic, ...]
    data: Mapping[sp.Symbol, fields.Domain]
    quantities: Mapping[str, sp.Expr]
    simulator: Simulator | None
    outputs: tuple[sp.Expr, ...]  # the functions whose Jacobian decides what is identified
    observed: tuple[sp.Expr, ...] = ()  # the functions of data that they are compared with
    finer_outputs: tuple[sp.Expr, ...] = ()  # `outputs` with twice the nodes of any quadrature
    _numbers: Mapping[str, set[str]]  # for each argument, the names that its text took as numbers

    def __init__(
        self,
        own: Mapping[str, Any],
        *,
        parameters: Parameters,
        beta: Beta | None = None,
        constraints: Constraints | None = None,
        data: Domains | None = None,
        quantities: Quantities | None = None,
        simulator: Simulator | None = None,
    ) -> None:
        bounds = fields.parameters(parameters)
        domains = fields.domains({} if data is None else data, bounds)
        reader = fields.Reader({**bounds, **domains}, fields.names_in_text([own, quantities]))
        self._set(
            parameters=MappingProxyType(bounds),
            beta=MappingProxyType(read_beta(beta, bounds)),
            data=MappingProxyType(domains),
            constraints=reader.inequalities(constraints, bounds),
            simulator=simulator,
        )
        self._read(reader, **own)
        written = self.outputs
        self._set(outputs=tuple(map(reader.computable, written)))
        self._set(observed=tuple(map(reader.computable, self.observed)))
        if self.outputs != written:
            self._set(finer_outputs=integration.by_quadrature(written, reader.ranges, finer=True))
        named = {
            str(name): reader.computable(reader.expression(formula, f"quantities.{name}"))
            for name, formula in (quantities or {}).items()
        }
        self._set(quantities=MappingProxyType(named), _numbers=reader.numbers)
        self._set(data=MappingProxyType(reader.levels | domains))
        if taken := named.keys() & set(self.names):
            name = min(taken)
            raise ModelError(f"quantities.{name}: {name} is already the name of a parameter.")
        self.space.sample(np.random.default_rng(0), 1)
        self._check()
        if (words := fields.words_if_text(own)) is not None:
            self.check_mentioned(words)

    def _read(self, reader: fields.Reader, **own: Any) -> None:
        """Set the kind's own fields, `outputs` and `observed`."""
        raise NotImplementedError

    def _check(self) -> None:
        """Refuse what the kind does not allow."""

    def check_mentioned(self, words: Collection[str]) -> None:
        """Refuse a parameter that is not among the `words` of the formulas, as after a typo."""
        for name in self.cancelled:
            if name not in words:
                raise ModelError(
                    f"parameters.{name}: {name} appears nowhere in the model. Remove it, or check "
                    f"its spelling: the columns are {', '.join(self.columns) or 'none'}."
                )

    @cached_property
    def cancelled(self) -> tuple[str, ...]:
        """The names of the parameters that drop out of the model's formulas."""
        used = graph.symbols_in(self.outputs)
        return tuple(s.name for s in self.parameters if self.outputs and s not in used)

    def _set(self, **values: Any) -> None:
        self.__dict__.update(values)

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError(f"Models are immutable. Use model.replace({name}=...).")

    def __delattr__(self, name: str) -> NoReturn:
        raise AttributeError("Models are immutable.")

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The names of the parameters, in order."""
        return tuple(parameter.name for parameter in self.parameters)

    @cached_property
    def columns(self) -> tuple[str, ...]:
        """The names of the data columns that the model reads."""
        return tuple(column.name for column in self.column_symbols)

    @cached_property
    def column_symbols(self) -> tuple[sp.Symbol, ...]:
        """The symbols of `columns`."""
        used = graph.symbols_in([*self.outputs, *self.observed, *self.quantities.values()])
        return tuple(sorted(used - set(self.parameters), key=str))

    @property
    def number_names(self) -> list[str]:
        """The names, such as pi, that a formula took as numbers where a column could stand."""
        read = (names for argument, names in self._numbers.items() if argument != "constraints")
        return sorted(set().union(*read))

    @property
    def is_quadratic(self) -> bool:
        """Whether the criterion is g'Wg/2."""
        return self.kind == "link" or getattr(self, "moments", None) is not None

    @cached_property
    def stable_outputs(self) -> tuple[sp.Expr, ...]:
        """The model's formulas, rewritten to keep their accuracy in floating point."""
        return tuple(numeric.stabilize(self.outputs, self.parameters))

    @cached_property
    def space(self) -> Space:
        """The values of the parameters that the bounds and constraints allow."""
        low, high = np.array(list(self.parameters.values())).T
        slacks = tuple(constraint.gts - constraint.lts for constraint in self.constraints)
        return Space(tuple(self.parameters), low, high, slacks)

    @cached_property
    def failure(self) -> Fixed:
        """For each part of beta, the position in theta of one parameter, and its failure value."""
        return failure_of(self.beta, self.parameters)

    def point(self, values: Any, where: str) -> np.ndarray:
        """One value for each parameter, checked against the bounds and constraints.

        Args:
            values: A sequence in the order of `names`, or a mapping by name.
            where: What to call `values` in an error message, such as "start".

        Returns:
            An array in the order of `names`.

        Raises:
            ReparamError: A value is missing, or the point is outside the bounds or constraints.
        """
        if hasattr(values, "items"):
            given = {fields.find_parameter(k, self.parameters, where): v for k, v in values.items()}
            if missing := [s.name for s in self.parameters if s not in given]:
                raise ReparamError(f"{where}: no value is given for {', '.join(missing)}.")
            values = [given[s] for s in self.parameters]
        theta = np.array([fields.number(value, where) for value in fields.as_list(values)])
        if len(theta) != len(self.names):
            raise ReparamError(f"{where}: expected one value for each of {', '.join(self.names)}.")
        if not self.space.contains(theta):
            point = describe_point(self.names, theta)
            raise ReparamError(f"{where}: {point} is outside the bounds or the constraints.")
        return theta

    def function_of_parameters(self, given: object, kept: Sequence[str] = ()) -> sp.Expr:
        """An expression in the parameters and named quantities, from text or sympy.

        Args:
            given: A name, a formula such as "b*k", or a sympy expression.
            kept: The names of the quantities that stay as symbols. The others are written out.

        Returns:
            The sympy expression, in the model's own symbols.

        Raises:
            ModelError: The formula cannot be read, or has a name that the model does not know.
        """
        named = {**{s.name: s for s in self.parameters}, **self.quantities}
        named |= {name: sp.Symbol(name) for name in kept}
        if isinstance(given, str):
            if given in named:
                return named[given]
            known = {name: Parsed(value) for name, value in named.items()}
            given, _, numbers = parse(given, known, "The function", None)
            if both := sorted(numbers.intersection(self.columns)):
                raise ModelError(
                    f"The function: {both[0]} is a column of this model and a built-in number. "
                    f"A function of columns belongs in quantities=. {clash(both[0])}"
                )
        elif isinstance(given, sp.Basic):
            plain = notation.written_out(given, {})
            for symbol in plain.free_symbols:
                if symbol.name not in named:
                    hint = suggest(symbol.name, named)
                    raise ModelError(f"The function: unknown name {symbol.name!r}.{hint}")
            [given] = graph.substitute([plain], {s: named[s.name] for s in plain.free_symbols})
        reader = fields.Reader(self.parameters)
        return reader.computable(reader.expression(given, "The function"))

    def arguments(self) -> dict[str, Any]:
        """The keyword arguments from which the model's class would build this model again."""
        common = ("parameters", "beta", "constraints", "data", "quantities", "simulator")
        values = {name: getattr(self, name) for name in (*self.own_fields, *common)}
        return {k: dict(v) if isinstance(v, Mapping) else v for k, v in values.items()}

    def replace(self, **changes: Any) -> Model:
        """A copy of the model with some of its arguments changed.

        Args:
            **changes: New values for any arguments of the model's class.

        Returns:
            A model of the same class. This one is left as it is.

        Raises:
            ModelError: The changed model is not well formed.

        Example:
            >>> # help(rp) defines model
            >>> model.replace(beta=None)
            LinkModel(parameters=[g, t])
        """
        kept = {
            argument: names for argument, names in self._numbers.items() if argument not in changes
        }
        return _rebuild(type(self), {**self.arguments(), **changes}, kept)

    def fix(self, given: Mapping[Any, float] | None = None, /, **values: float) -> Model:
        """The model with some parameters held at known values, as in `model.fix(h=1)`.

        Args:
            given: The values as a mapping, for symbols and for names such as "lambda".
            **values: The value of each parameter that is to be held, by name.

        Returns:
            A model of the same class without those parameters, and without any that then have no
            effect. It keeps the rest of beta only if something still fails there.

        Raises:
            ModelError: A name is not a parameter, a value is outside the bounds or the constraints,
                or no parameter would be left.

        Example:
            >>> # help(rp) defines model
            >>> model.fix(t=1)
            LinkModel(parameters=[g])
        """
        return self.at_values(fixing.checked_values(self, {**(given or {}), **values}))

    def at_values(self, values: Mapping[str, float]) -> Model:
        """`fix`, with no check of the bounds."""
        if not values:
            return self
        model = _rebuild(
            type(self), self.arguments() | fixing.arguments_at(self, values), self._numbers
        )
        return model.replace(beta=None) if model.beta and not fixing.still_fails(model) else model

    def simulate(self, params: Values, n: int, seed: int | np.random.Generator = 0) -> Any:
        """Draw one sample from the model's simulator.

        Args:
            params: The true values of all the parameters, in order or by name.
            n: The number of observations.
            seed: A whole number or a NumPy generator. The same number gives the same sample.

        Returns:
            Whatever the simulator returns, which is data for `fit`.

        Raises:
            ModelError: The model has no simulator.
            ReparamError: A true value is missing, or outside the bounds or the constraints.

        Example:
            >>> # help(rp) defines model
            >>> model.simulate({"g": 1, "t": 0.5}, 200).nobs
            200
        """
        if self.simulator is None:
            raise ModelError("This model has no simulator. Pass simulator= when you build it.")
        truth = dict(zip(self.names, self.point(params, "params").tolist(), strict=True))
        return self.simulator(truth, n, np.random.default_rng(seed))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model as a TOML file that `load_model` reads. The simulator is left out.

        Args:
            path: The file to write. One that exists is replaced.

        Raises:
            ModelError: The model is a `FunctionModel`, which has no formulas to write.
            ReparamError: The file cannot be written.

        Example:
            >>> # help(rp) defines model
            >>> model.save("iv.toml")
            >>> rp.load_model("iv.toml") == model
            True
        """
        from reparam.model.saving import save_model

        save_model(self, path)

    @cached_property
    def _identity(self) -> tuple[Any, ...]:
        values = (v for k, v in self.arguments().items() if k != "simulator")
        return (type(self), *(tuple(v.items()) if isinstance(v, dict) else v for v in values))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and (self is other or self._identity == other._identity)

    @cached_property
    def _hash(self) -> int:
        return hash(self._identity)

    def __hash__(self) -> int:
        return self._hash

    def __reduce__(self) -> tuple[Any, ...]:
        # A simulator or a model's function is often local, which plain pickle refuses.
        arguments = {
            k: _Portable(v) if callable(v) and not isinstance(v, sp.Basic) else v
            for k, v in self.arguments().items()
        }
        return _rebuild, (type(self), arguments, self._numbers)

    def __copy__(self) -> Model:
        return self

    def __deepcopy__(self, memo: dict[int, Any]) -> Model:
        return self

    def __repr__(self) -> str:
        parts = {"parameters": self.names, "beta": self.beta, "columns": self.columns}
        listed = (f"{key}=[{', '.join(map(str, names))}]" for key, names in parts.items() if names)
        return f"{type(self).__name__}({', '.join(listed)})"


class _Portable:
    """Unpickles as `function`, which is stored by value if it cannot be imported."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle

        return pickle.loads, (cloudpickle.dumps(self.function),)


def _rebuild(
    kind: Any, arguments: dict[str, Any], numbers: Mapping[str, set[str]] | None = None
) -> Model:
    """A model from formulas that were parsed before, with the names that were read as `numbers`."""
    model: Model = kind(**arguments)
    model._set(_numbers={**model._numbers, **(numbers or {})})
    return model


def check_model(model: object) -> None:
    """Refuse anything that is not a model."""
    if not isinstance(model, Model):
        hint = " Read a file with load_model(path)." if isinstance(model, str | os.PathLike) else ""
        raise ModelError(
            f"Expected a model, such as a MomentModel, not {type(model).__name__}.{hint}"
        )
