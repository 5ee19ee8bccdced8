"""Piecewise expressions that sympy keeps as they are written, also when they are rebuilt.

sympy's own classes decide that a real expression never equals infinity, and multiply out a
Piecewise that stands inside a condition. These have the same names, by which printers know them.
"""

from typing import Any

import sympy as sp
from sympy.functions.elementary import piecewise


class _Verbatim:
    __slots__ = ()

    def __new__(cls, *args: Any, **_: Any) -> Any:
        return sp.Basic.__new__(cls, *map(sp.S, args))


class Piecewise(_Verbatim, sp.Piecewise):
    """The value of the first pair whose condition holds."""

    def __new__(cls, *pairs: Any, **_: Any) -> Any:
        return super().__new__(cls, *(ExprCondPair(*pair) for pair in pairs))


class ExprCondPair(_Verbatim, piecewise.ExprCondPair):
    """A value and its condition."""


class And(_Verbatim, sp.And):
    """All of the conditions."""

    @property
    def args(self) -> tuple[sp.Basic, ...]:
        return self._args  # type: ignore[no-any-return]


class Equality(_Verbatim, sp.Equality):
    """left == right, in floating point."""


class Unequality(_Verbatim, sp.Unequality):
    """left != right, in floating point."""


class StrictGreaterThan(_Verbatim, sp.StrictGreaterThan):
    """left > right, in floating point."""


Case = tuple[sp.Expr, list[sp.Basic]]  # a value, and the conditions under which it holds


def with_cases(cases: list[Case], otherwise: sp.Expr) -> sp.Expr:
    """The value of the first of `cases` that holds, and `otherwise` where none does."""
    if not cases:
        return otherwise
    pairs = [(value, tests[0] if len(tests) == 1 else And(*tests)) for value, tests in cases]
    return Piecewise(*pairs, (otherwise, sp.true))
