"""sympy's constructors, kept from computing numbers of unbounded size.

Each raises `TypeError` or `ValueError`, to which the parser adds the position.
"""

import math
import re
from typing import Any

import sympy as sp

from reparam.symbolic import graph
from reparam.symbolic.functions import FUNCTIONS

RELATIONS = {"<": sp.Lt, "<=": sp.Le, ">": sp.Gt, ">=": sp.Ge, "==": sp.Eq, "!=": sp.Ne}
_LOGIC = {"And": sp.And, "Or": sp.Or, "Not": sp.Not, "ITE": sp.ITE}
_WITH_LIMITS = {"Sum": sp.Sum, "Product": sp.Product, "Integral": sp.Integral}
CALLS = {
    **_WITH_LIMITS,
    **FUNCTIONS,
    **_LOGIC,
    "Gamma": sp.gamma,  # for a model with a parameter named gamma
    "Piecewise": sp.Piecewise,
    "KroneckerDelta": sp.KroneckerDelta,
    "Eq": sp.Eq,
    "Ne": sp.Ne,
}

_MAX_BITS = 4_000  # of any exact number that sympy would compute
_MAX_ORDER = 170  # sympy expands special functions at whole numbers, one term for each unit
_MAX_COMPARED = 10  # sympy compares the arguments of Min and Max in pairs
_MAX_EXACT_DEPTH = 8  # sympy's time to evaluate a constant is exponential in its depth
_EXPANDING = re.compile("gamma|factorial|binomial|beta|expint|bessel", re.IGNORECASE)


def combine(operators: list[str], operands: list[Any]) -> sp.Basic:
    """A run of operands joined by operators that bind equally."""
    if operators[0] in "&|":
        return (sp.And if operators[0] == "&" else sp.Or)(*map(_condition, operands))
    first, *rest = values = [_number(operand) for operand in operands]
    pairs = list(zip(operators, rest, strict=True))
    if operators[0] in RELATIONS:
        return sp.And(*(RELATIONS[op](values[i], right) for i, (op, right) in enumerate(pairs)))
    if operators[0] in "+-":
        return sp.Add(first, *(term if op == "+" else -term for op, term in pairs))
    if operators[0] == "**":
        return _power(first, rest[0])
    if sum(_bits(value) for value in values) > _MAX_BITS:
        raise ValueError("the number is too large")
    if any(op == "/" and term.is_Number and term.is_zero for op, term in pairs):
        raise ValueError("the value is undefined, as after a division by zero")
    return sp.Mul(first, *(term if op == "*" else sp.Pow(term, -1) for op, term in pairs))


def call(name: str, arguments: list[Any]) -> sp.Basic:
    """The function `name` at `arguments`."""
    if name == "Piecewise":
        if not all(isinstance(pair, tuple) and len(pair) == 2 for pair in arguments):
            raise TypeError("Piecewise takes pairs (value, condition)")
        return sp.Piecewise(*((_number(value), _condition(test)) for value, test in arguments))
    if name in _WITH_LIMITS:
        term, *limits = arguments
        if not limits or not all(isinstance(part, tuple) and len(part) == 3 for part in limits):
            raise TypeError(f"{name} takes a term and its limits, as in {name}(f, (s, 0, 5))")
        return _WITH_LIMITS[name](_number(term), *(tuple(map(_number, part)) for part in limits))
    if name in _LOGIC:
        return _LOGIC[name](*map(_condition, arguments))
    values = [_number(argument) for argument in arguments]
    function = CALLS[name]
    if _EXPANDING.search(name) and any(v.is_Number and abs(v) > _MAX_ORDER for v in values):
        raise ValueError(f"a constant argument of {name} is too large")
    if function is sp.exp:
        _check_logarithms(values[0])
    if function in (sp.Min, sp.Max) and len(values) > _MAX_COMPARED:
        return function(*values, evaluate=False)
    try:
        return function(*values)
    except TypeError as error:
        if "argument" not in str(error):
            raise
        count = f"{len(values)} argument{'s' * (len(values) > 1)}"
        raise TypeError(f"{name} does not take {count}") from None


def checked(value: sp.Basic) -> sp.Basic:
    """`value`, unless it is undefined or a constant that float64 cannot hold."""
    if any(part is sp.zoo or part is sp.nan for part in (value, *value.args)):
        raise ValueError("the value is undefined, as after a division by zero")
    if not isinstance(value, sp.Expr) or value in (sp.oo, -sp.oo):
        return value
    if not value.is_number or value.has(*_WITH_LIMITS.values()):
        if value.is_Mul and value.args[0].is_Number:
            checked(value.args[0])
        return value
    number = complex(value)
    if number.imag != 0:
        raise ValueError("the value is not a real number")
    if not math.isfinite(number.real):
        raise ValueError("the number is too large")
    return sp.Float(number.real) if graph.depth([value]) > _MAX_EXACT_DEPTH else value


def _number(value: Any) -> sp.Expr:
    """`value` for use in arithmetic, where a condition counts as 1 or 0."""
    if isinstance(value, tuple):
        raise TypeError("a pair is allowed only inside Piecewise, and the decimal mark is a point")
    return value if isinstance(value, sp.Expr) else sp.Piecewise((1, value), (0, True))


def _condition(value: Any) -> sp.Basic:
    if isinstance(value, tuple | sp.Expr):
        raise TypeError("expected a condition such as x > 0")
    return value


def _power(base: sp.Expr, exponent: sp.Expr) -> sp.Basic:
    if not base.is_Float:
        _check_power(base, exponent)
    _check_logarithms(exponent)
    result = base**exponent
    for factor in sp.Mul.make_args(result):  # a power of a power
        if factor.is_Pow and not factor.base.is_Number:
            _check_power(*factor.args)
    return result


def _bits(value: sp.Expr) -> int:
    """The size of the exact numbers among the factors of `value`."""
    bases = (factor.as_base_exp()[0] for factor in sp.Mul.make_args(value))
    return sum(max(abs(b.p), b.q).bit_length() - 1 for b in bases if b.is_Rational)


def _check_power(base: sp.Expr, exponent: sp.Expr) -> None:
    constant = exponent.as_coeff_Add()[0]
    if abs(constant) * max(_bits(base), 1) > _MAX_BITS:
        raise ValueError("the power is too large")


def _check_logarithms(exponent: sp.Expr) -> None:
    """In an exponent, sympy turns n*log(m) into m**n."""
    for node in graph.nodes([exponent]):
        if node.is_Mul and node.args[0].is_Rational:
            for inner in graph.nodes(node.args[1:]) if abs(node.args[0]) > _MAX_ORDER else ():
                if isinstance(inner, sp.log):
                    _check_power(inner.args[0], node.args[0])
