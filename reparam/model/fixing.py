"""A model with some of its parameters held at known values."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import sympy as sp

from reparam.compiler import numeric
from reparam.errors import ModelError
from reparam.model import fields
from reparam.model.aliases import Simulator
from reparam.model.domains import STYLES, random_rows
from reparam.symbolic import graph

if TYPE_CHECKING:
    from reparam.model.base import Model

_POINTS, _FLAT = 8, 1e-9  # at which the Jacobian's rank is read, and a singular value that is zero


def checked_values(model: "Model", given: Mapping[Any, Any]) -> dict[str, float]:
    """The user's values by name. Each must lie within its parameter's bounds."""
    values = {}
    for key, value in given.items():
        symbol = fields.find_parameter(key, model.parameters, "fix")
        low, high = model.parameters[symbol]
        values[symbol.name] = number = fields.number(value, f"fix: {symbol.name}")
        if not (low <= number <= high and np.isfinite(number)):
            raise ModelError(
                f"fix: {symbol.name} = {number:g} is outside its bounds ({low:g}, {high:g}). "
                "Widen them first, with model.replace(parameters=...)."
            )
    return values


def arguments_at(model: "Model", values: Mapping[str, float]) -> dict[str, Any]:
    """The arguments that change when `values` are written into the model.

    A parameter that then has no effect is left out, and so is a quantity that needs it.
    """
    known = {s: fields.literal(values[s.name]) for s in model.parameters if s.name in values}
    given = model.arguments()
    changes = {name: _written_in(given[name], known, model) for name in model.own_fields}
    outputs = [_limit(output, known, model) for output in model.outputs]
    used = graph.symbols_in(outputs) if outputs else model.parameters
    free = {s: ends for s, ends in model.parameters.items() if s in used and s not in known}
    if not free:
        raise ModelError("fix: no parameter would be left to estimate.")
    idle = model.parameters.keys() - free.keys() - known.keys()

    def is_kept(formula: sp.Basic) -> bool:
        symbols = graph.symbols_in([formula])
        return symbols.isdisjoint(idle) and not symbols.isdisjoint(free)

    constraints = graph.substitute(model.constraints, known)
    for constraint, now in zip(model.constraints, constraints, strict=True):
        if now is sp.false:
            raise ModelError(f"fix: these values break the constraint {constraint}.")
    quantities = _written_in(model.quantities, known, model)
    if model.simulator is not None:
        others = dict(zip(model.names, model.space.middle.tolist(), strict=True))
        changes["simulator"] = _Simulator(model.simulator, others | dict(values))
    return changes | {
        "parameters": free,
        "beta": {key.xreplace(known): value for key, value in model.beta.items() if is_kept(key)},
        "constraints": [constraint for constraint in constraints if is_kept(constraint)],
        "quantities": {name: formula for name, formula in quantities.items() if is_kept(formula)},
    }


def _written_in(argument: Any, known: dict[sp.Symbol, sp.Expr], model: "Model") -> Any:
    """One of the model's arguments, with the `known` values in place of their parameters."""
    if isinstance(argument, Mapping):
        return {key: _written_in(item, known, model) for key, item in argument.items()}
    if isinstance(argument, tuple):
        return [_written_in(item, known, model) for item in argument]
    if isinstance(argument, sp.Basic):
        return _limit(argument, known, model)
    if callable(argument):
        return _Function(
            argument, [float(known[s]) if s in known else None for s in model.parameters]
        )
    return argument


def _limit(formula: sp.Basic, known: dict[sp.Symbol, sp.Expr], model: "Model") -> sp.Basic:
    """`formula` at the `known` values, or its limit where it is 0/0, as Box and Cox's is."""
    [result] = graph.substitute([formula], known)
    if result.has(sp.nan, sp.zoo):
        [result] = graph.substitute(
            numeric.stabilize([formula], model.parameters, rows=False), known
        )
    if result.has(sp.nan, sp.zoo):
        point = ", ".join(f"{symbol} = {value}" for symbol, value in known.items())
        raise ModelError(f"fix: the model is undefined at {point}. Write its limit as a new model.")
    return result


@dataclass(frozen=True)
class _Simulator:
    """`whole` takes all the parameters. Those that are no longer free have the `values`."""

    whole: Simulator
    values: dict[str, float]

    def __call__(self, truth: dict[str, float], n: int, rng: np.random.Generator) -> Any:
        return self.whole(self.values | truth, n, rng)


class _Function:
    """A `FunctionModel`'s function of the parameters that have None among the `values`."""

    def __init__(self, whole: Any, values: list[float | None]) -> None:
        self._whole, self._values = whole, values
        self.skips_missing = getattr(whole, "skips_missing", False)

    def __call__(self, theta: Any, data: Any) -> Any:
        import jax.numpy as jnp

        free = iter(theta)
        return self._whole(jnp.array([next(free) if v is None else v for v in self._values]), data)


def still_fails(model: "Model") -> bool:
    """Whether the formulas show that some parameter loses identification at the model's beta."""
    others = [j for j in range(len(model.names)) if j not in model.failure]
    if not model.outputs or not others:
        return False
    rng, parameters = np.random.default_rng(0), list(model.parameters)
    rows = random_rows(model, rng, STYLES * max(16, len(parameters)))
    columns = dict(zip(model.column_symbols, rows.T, strict=True))
    space, d = model.space, len(parameters)
    for theta in space.pinned(space.sample(rng, _POINTS), model.failure):
        values = dict(zip(parameters, theta[:, None], strict=True)) | columns
        duals = numeric.forward(model.stable_outputs, values, parameters)
        slopes = numeric.stack(duals, model.stable_outputs, (len(rows),), d).gradient
        assert slopes is not None
        slopes = slopes.reshape(-1, d) @ space.along(theta, model.failure)
        slopes = slopes[:, others] * space.width[others]
        slopes = slopes[np.isfinite(slopes).all(axis=1) & slopes.any(axis=1)]
        slopes /= np.abs(slopes).max(axis=1, keepdims=True)
        if len(slopes) and np.linalg.matrix_rank(slopes, _FLAT) == len(others):
            return False
    return True
