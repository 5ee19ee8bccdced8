"""The functions r(theta) that a user asks about."""

import re
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import sympy as sp

from reparam.errors import ModelError, ReparamError
from reparam.inference.estimation.functions import Functions, plain_functions
from reparam.inference.estimation.newton import Derivatives, minimize
from reparam.inference.estimation.region import Region
from reparam.inference.estimation.sample import Sample
from reparam.model import fields
from reparam.model.base import Model
from reparam.output import formulas
from reparam.symbolic import graph

_EQUALS = re.compile(r"(?<![<>!=])==?(?!=)")


@dataclass(frozen=True, eq=False)
class Restriction:
    """Functions of the parameters, with the names that results show."""

    model: Model
    labels: tuple[str, ...]
    expressions: tuple[sp.Expr, ...]
    functions: Functions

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

    @cached_property
    def ranges(self) -> np.ndarray:
        """The least and the greatest value [functions, 2] of each over the parameter space."""
        return np.array([_range(self.model, self.functions, i) for i in range(len(self))])


def read_restriction(model: Model, given: Any, sample: Sample | None) -> Restriction:
    """From a name, a string, a sympy expression, or a list of them."""
    items = fields.as_list(given)
    if not items:
        raise ReparamError("Name at least one parameter or function of the parameters.")
    plain = _parsed(model, tuple(items))
    if graph.symbols_in(plain.expressions) <= set(model.parameters):
        return plain
    return Restriction(
        model, plain.labels, plain.expressions, Functions(model, plain.expressions, sample)
    )


@lru_cache(maxsize=256)
def _parsed(model: Model, items: tuple[Any, ...]) -> Restriction:
    expressions = tuple(model._function_of_parameters(item) for item in items)
    labels = tuple(item.strip() if isinstance(item, str) else formulas.text(item) for item in items)
    for label, expression in zip(labels, expressions, strict=True):
        if not graph.symbols_in([expression]) & set(model.parameters):
            raise ModelError(f"{label} holds no parameter, so there is nothing to infer.")
    with_data = graph.symbols_in(expressions) - set(model.parameters)
    return Restriction(
        model, labels, expressions, plain_functions(model, () if with_data else expressions)
    )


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


class _Extreme:
    """One function, or minus it, as something to minimize. The owner 1 takes the minus sign."""

    frame = None

    def __init__(self, model: Model, functions: Functions, row: int) -> None:
        self.model, self.functions, self.row = model, functions, row

    def derivatives(self, theta: np.ndarray, owner: np.ndarray) -> Derivatives:
        value, slopes = self.functions(theta)
        pick = np.outer(1 - 2 * owner, np.eye(self.functions.count)[self.row])
        hessian = np.zeros((*theta.shape, theta.shape[1])) + self.functions.curvature(theta, pick)
        return (value * pick).sum(axis=1), np.einsum("lf,lfd->ld", pick, slopes), hessian

    def unit(self, value: np.ndarray, owner: np.ndarray) -> np.ndarray:
        return np.abs(value) + 1e-100


def _range(model: Model, functions: Functions, row: int) -> tuple[float, float]:
    space = model._space
    points = space.sample(np.random.default_rng(0), 48, corners=True)
    values, slopes = functions(points)
    values = values[:, row]
    if (
        functions.linear
        and not (slopes[0, row] != 0)[plain_functions(model, space.slacks).involved].any()
    ):
        slope = slopes[0, row]
        ends = slope[slope != 0] * np.stack([space.low, space.high])[:, slope != 0]
        offset = functions(0 * points[:1])[0][0, row]
        return offset + ends.min(axis=0).sum(), offset + ends.max(axis=0).sum()
    order = np.argsort(values)[: np.isfinite(values).sum()]
    starts, owner = points[np.concatenate([order[:2], order[-2:]])], np.array([0, 0, 1, 1])
    extreme: Any = _Extreme(model, functions, row)
    found = minimize(extreme, Region.of(model, 4), starts, owner, iterations=30)
    low, high = found.value[:2].min(), -found.value[2:].min()
    size = 1e5 * np.median(np.abs(values[order]))
    # A search that is still running, or has run far off, shows no end.
    ends = [found.converged[:2].all() and low > -size, found.converged[2:].all() and high < size]
    return float(low) if ends[0] else -np.inf, float(high) if ends[1] else np.inf
