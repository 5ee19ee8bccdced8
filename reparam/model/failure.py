"""beta: the values of parameters, or the relations among them, at which identification fails."""

import math
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import sympy as sp

from reparam.errors import ModelError
from reparam.model import fields
from reparam.model.space import Fixed, describe_point
from reparam.parser import formulas
from reparam.parser.expressions import Parsed, parse
from reparam.symbolic import graph, notation
from reparam.symbolic.isolate import isolate

Bounds = Mapping[sp.Symbol, fields.Range]

_SHORT = 8  # characters in a number that was surely typed as it is
_DENOMINATOR = 100  # of the fraction in a value such as pi/2
_UNITS = (sp.S.One, sp.pi, sp.E, sp.log(2))  # of which a value may be such a fraction


def read_beta(given: Any, bounds: Bounds) -> dict[sp.Expr, float]:
    """The failure value of each parameter or relation, in the order of the parameters."""
    if not isinstance(given, Mapping):
        given = dict.fromkeys(fields.as_list(given), 0.0)
    values = dict(_entry(key, fields.number(v, f"beta.{key}"), bounds) for key, v in given.items())
    for key, value in values.items():
        low, high = bounds.get(key, (-math.inf, math.inf))
        if not low <= value <= high or math.isinf(value):
            raise ModelError(
                f"beta: the failure value {value:g} of {key} is outside its bounds "
                f"({low:g}, {high:g}). Widen the bounds, or leave {key} out of beta."
            )
    pivots = _pivots(values, bounds)
    return {key: values[key] for s in bounds for key, (pivot, _) in pivots.items() if pivot == s}


def _entry(key: Any, value: float, bounds: Bounds) -> tuple[sp.Expr, float]:
    """A parameter and its value, from a name or from a formula such as "a - b" or "k == pi/2"."""
    by_name = {symbol.name: symbol for symbol in bounds}
    if isinstance(key, str) and key not in by_name and not key.isidentifier():
        text = key.replace("==", "=").replace("=", "==")
        key = parse(text, {name: Parsed(s) for name, s in by_name.items()}, "beta").value
    if not isinstance(key, sp.Basic) or key.is_Symbol or notation.entry_symbol(key) is not None:
        return fields.find_parameter(key, bounds, "beta"), value
    relation = fields.Reader(bounds).expression(key, "beta", equation=True)
    held = sorted(graph.symbols_in([relation]), key=str)
    held = [fields.find_parameter(symbol, bounds, "beta") for symbol in held]
    if len(held) > 1:
        return relation, value
    roots = isolate(relation, exact(value), held[0]) if held else []
    inside = {
        float(r) for r in roots if r.is_real and bounds[held[0]][0] <= r <= bounds[held[0]][1]
    }
    if len(inside) != 1:
        raise ModelError(
            f"beta: {formulas.text(relation)} = {value:g} does not single out one value within the "
            'bounds. Give the value itself, as in {"k": 1.5}.'
        )
    return held[0], inside.pop()


def failure_of(beta: Mapping[sp.Expr, float], bounds: Bounds) -> Fixed:
    """For each part of beta, the position of one parameter and its value at the failure."""
    return {list(bounds).index(s): value for s, value in _pivots(beta, bounds).values()}


def _pivots(beta: Mapping[sp.Expr, float], bounds: Bounds) -> dict[sp.Expr, tuple[sp.Symbol, Any]]:
    """Each relation is solved for a parameter that is in no other part of beta."""
    found: dict[sp.Expr, tuple[sp.Symbol, Any]] = {}
    for key, value in beta.items():
        if key.is_Symbol:
            found[key] = (key, value)
            continue
        own = graph.symbols_in([key]) - graph.symbols_in(beta.keys() - {key})
        candidates = sorted((s for s in bounds if s in own), key=lambda s: key.diff(s) != 1)
        solved = ((s, isolate(key, exact(value), s)) for s in candidates)
        if (first := next(((s, roots[0]) for s, roots in solved if len(roots) == 1), None)) is None:
            raise ModelError(
                f"beta: {formulas.text(key)} = {value:g} has no single solution for a parameter "
                "that the rest of beta leaves free. Write it as a difference, such as a - b."
            )
        found[key] = first
    return found


def coordinate(key: sp.Expr) -> sp.Symbol:
    """The symbol of one part of beta. That of a relation is named by its text."""
    return key if key.is_Symbol else sp.Symbol(formulas.text(key))


def describe_beta(beta: Mapping[sp.Expr, float]) -> str:
    """The failure as "b = 0, top - bottom = 0"."""
    return describe_point([coordinate(key).name for key in beta], list(beta.values()))


@lru_cache(maxsize=256)
def exact(value: float | sp.Expr) -> sp.Expr:
    """The number that a float stands for, such as 1/3, sqrt(2) or pi/2. A formula stays."""
    if isinstance(value, sp.Expr):
        return value
    typed = sp.Rational(repr(float(value)))
    if len(repr(float(value))) <= _SHORT:
        return typed
    guesses = [(typed / unit).evalf(20) for unit in _UNITS] + [typed**2]
    *shares, square = (sp.Rational(guess).limit_denominator(_DENOMINATOR) for guess in guesses)
    for guess in (*map(sp.Mul, shares, _UNITS), sp.sign(typed) * sp.sqrt(square)):
        if abs(float(guess) - value) <= 2 * math.ulp(value):
            return guess
    return typed
