"""The functions r(theta) that a user asks about."""

import itertools
import re
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import sympy as sp

from reparam.criterion.functions import Functions, functions_of
from reparam.criterion.scaling import Scaling, plain_scaling
from reparam.data.sample import Sample
from reparam.derivation.jumps import only_jumps
from reparam.errors import ModelError, ReparamError
from reparam.inference.restrictions.equations import Equations
from reparam.inference.restrictions.outer import Outer, layers
from reparam.inference.restrictions.ranges import is_exact, value_range
from reparam.model import fields
from reparam.model.base import Model
from reparam.parser import formulas
from reparam.symbolic import graph
from reparam.symbolic.fractions import fraction

_EQUALS = re.compile(r"(?<![<>!=])==?(?!=)")


@dataclass(frozen=True, eq=False)
class Restriction:
    """Functions of the parameters, with the names that results show.

    A symbol in `expressions` that is no parameter is a quantity that is averaged over `sample`.
    """

    model: Model
    labels: tuple[str, ...]
    expressions: tuple[sp.Expr, ...]
    sample: Sample | None
    scaling: Scaling

    def __len__(self) -> int:
        return len(self.labels)

    def values(self, given: Any) -> np.ndarray:
        """One null value for each function. A single number stands for all."""
        try:
            values = [
                fields.number(value, "value")
                for value in fields.as_list(np.asarray(given).tolist())
            ]
        except (ModelError, ValueError) as error:
            raise ReparamError(str(error)) from None
        if len(values) not in (1, len(self)) or not np.isfinite(values).all():
            raise ReparamError(f"Give one finite value for each of {', '.join(self.labels)}.")
        return np.resize(values, len(self))

    @property
    def averaged(self) -> bool:
        """Whether any function depends on the sample."""
        return not graph.symbols_in(self.expressions) <= set(self.model.parameters)

    @cached_property
    def functions(self) -> Functions:
        """Their values and derivatives."""
        return functions_of(self.model, self.expressions, self.sample)

    @cached_property
    def equations(self) -> Equations:
        """The nulls in the form that a search follows."""
        model, parameters = self.model, list(self.model.parameters)
        if len(set(self.expressions) & set(parameters)) == len(self):
            places = [parameters.index(symbol) for symbol in self.expressions]
            return Equations(model, self.scaling, self.functions, coordinates=places)
        tops, bottoms = zip(*(_fraction(model, e) for e in self.expressions), strict=True)
        if all(bottom == 1 for bottom in bottoms):
            return Equations(model, self.scaling, self.functions)
        top, bottom = (functions_of(model, part, self.sample) for part in (tops, bottoms))
        return Equations(model, self.scaling, top, bottom)

    @cached_property
    def outers(self) -> tuple[Outer | None, ...]:
        """The outer layer of each function, where it has one."""
        return tuple(layers(expression)[0] for expression in self.expressions)

    @cached_property
    def inner(self) -> "Restriction":
        """The functions without their outer layers."""
        if not any(self.outers):
            return self
        return replace(self, expressions=tuple(layers(e)[1] for e in self.expressions))

    def outside(self, inner: np.ndarray) -> np.ndarray:
        """The functions' values when the inner functions have the values `inner`."""
        pairs = zip(self.outers, inner, strict=True)
        return np.array([t if outer is None else outer(t) for outer, t in pairs])

    def branches(self, values: np.ndarray) -> np.ndarray:
        """The inner functions' values [nulls, branches, functions] that give `values`, or NaN."""
        each = [
            column[None] if outer is None else outer.preimages(column).T
            for outer, column in zip(self.outers, values.T, strict=True)
        ]
        return np.array(list(itertools.product(*each))).transpose(2, 0, 1)

    @cached_property
    def ranges(self) -> np.ndarray:
        """The least and the greatest value [functions, 2] of each over the parameter space."""
        if self.inner is self:
            return np.array(
                [value_range(self.equations, self.functions, i) for i in range(len(self))]
            )
        ranges = self.inner.ranges.copy()
        for ends, outer in zip(ranges, self.outers, strict=True):
            if outer is not None and (image := outer.image([(ends[0], ends[1])])):
                ends[:] = image[0][0], image[-1][1]
        return ranges

    @property
    def has_exact_ranges(self) -> bool:
        """Whether `ranges` follow from the bounds, and not from a search."""
        return is_exact(self.inner.equations, self.inner.functions)

    @property
    def is_bounded(self) -> bool:
        """Whether any bound or constraint bears on the functions."""
        space, involved = self.scaling.space, self.functions.involved
        return bool(space.slacks or np.isfinite([space.low[involved], space.high[involved]]).any())

    def possible(self, values: np.ndarray) -> np.ndarray:
        """For each null, whether parameters within the bounds were found that meet it."""
        if self.inner is not self:
            branches = self.branches(values)
            met = np.isfinite(branches).all(axis=2)
            if met.any():
                met[met] = self.inner.possible(branches[met])
            return np.asarray(met.any(axis=1))
        if len(self) == 1 and self.has_exact_ranges:
            return np.asarray((values >= self.ranges[0, 0]) & (values <= self.ranges[0, 1]))[:, 0]
        region, middle = self.equations.region(values), self.scaling.space.middle
        with np.errstate(all="ignore"):
            x, met = region.retract(
                np.tile(middle, (len(values), 1)), region.width + 0 * region.low, 12
            )
        if not met.all():
            lost = np.flatnonzero(~met)
            points, null = self.equations.points_on(values[lost])
            x[lost[null]], met[lost[null]] = points, True
        return np.asarray(met & ~self.only_at_pole(x, values))

    def only_at_pole(self, x: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Whether x meets the cleared equations as 0 = v 0, for a v that the ratio never nears."""
        bottom = self.equations.bottom
        if bottom is None:
            return np.zeros(len(x), dtype=bool)
        below, rates = bottom(x)
        vanishes = np.abs(below) <= 1e-12 * np.abs(rates) @ self.scaling.space.width
        if not vanishes.any():
            return np.zeros(len(x), dtype=bool)
        outside = (values < self.ranges[:, 0]) | (values > self.ranges[:, 1])
        return np.asarray((vanishes & outside).any(axis=1))


def read_restriction(
    model: Model, given: Any, sample: Sample | None, scaling: Scaling | None = None
) -> Restriction:
    """From a name, a string, a sympy expression, or a list of them."""
    items = fields.as_list(given)
    if not items:
        raise ReparamError("Name at least one parameter or function of the parameters.")
    return Restriction(
        model, *_parsed(model, tuple(items)), sample, scaling or plain_scaling(model)
    )


def averaged_restrictions(
    model: Model, formulas: dict[str, sp.Expr], sample: Sample, scaling: Scaling
) -> list[Restriction]:
    """One for the average of each of `formulas` over the `sample`, under its label."""
    names = {label: f"average {number}" for number, label in enumerate(formulas)}
    added = {names[label]: formula for label, formula in formulas.items()}
    holder = model.replace(quantities={**model.quantities, **added})
    named = {label: read_restriction(holder, names[label], sample, scaling) for label in formulas}
    return [replace(restriction, labels=(label,)) for label, restriction in named.items()]


@lru_cache(maxsize=256)
def _parsed(model: Model, items: tuple[Any, ...]) -> tuple[tuple[str, ...], tuple[sp.Expr, ...]]:
    parameters = set(model.parameters)
    averaged = [
        name
        for name, quantity in model.quantities.items()
        if not graph.symbols_in([quantity]) <= parameters
    ]
    expressions = tuple(model.function_of_parameters(item, averaged) for item in items)
    labels = tuple(item.strip() if isinstance(item, str) else formulas.text(item) for item in items)
    for label, expression in zip(labels, expressions, strict=True):
        symbols = graph.symbols_in([expression])
        inside = [model.quantities[symbol.name] for symbol in symbols - parameters]
        if not (symbols | graph.symbols_in(inside)) & parameters:
            raise ModelError(f"{label} holds no parameter, so there is nothing to infer.")
        if symbols <= parameters and only_jumps(expression, parameters):
            raise ModelError(
                f"{label} changes only in steps, which a search cannot follow. Ask about the "
                "smooth function inside it, and apply the step to the ends of that set."
            )
    return labels, expressions


@lru_cache(maxsize=256)
def _fraction(model: Model, function: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    return fraction(function, model.parameters)


def split_equations(given: Any) -> tuple[list[Any], list[float]]:
    """Hypotheses such as "a + b = 1" as functions and values. A bare function is tested at 0."""
    functions, values = [], []
    for item in fields.as_list(given):
        sides: Any = item.args if isinstance(item, sp.Eq) else []
        if isinstance(item, str):
            sides = _EQUALS.split(item)
        left, right = sides if len(sides) == 2 else (item, "0")
        try:
            values.append(fields.number(right, "value"))
        except ModelError:
            left = f"{left.strip()} - ({right.strip()})" if isinstance(left, str) else left - right
            values.append(0.0)
        functions.append(left)
    return functions, values
