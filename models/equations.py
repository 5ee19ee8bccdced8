"""Named coefficients, and the bounds that a user can override."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import sympy as sp

from reparam.errors import ModelError, suggest
from reparam.models.formulas import CONSTANT, Terms, identifier

Bounds = Mapping[str, tuple[float, float]]

REAL = (-math.inf, math.inf)
POSITIVE = (0.0, math.inf)


class Index(NamedTuple):
    """A linear index. The coefficient of each term is named `<label>_<term>`."""

    label: str
    terms: Terms

    @property
    def names(self) -> dict[str, str]:
        """The name of each term's coefficient."""
        prefix = identifier(self.label)
        prefix = prefix if prefix.isidentifier() else f"y{prefix}"
        return {term: f"{prefix}_{term}" for term in self.terms}

    @property
    def bounds(self) -> Bounds:
        """No limits, so that data on any scale fit."""
        return dict.fromkeys(self.names.values(), REAL)

    @property
    def slopes(self) -> list[str]:
        """The coefficients other than the constant."""
        return [name for term, name in self.names.items() if term != CONSTANT]

    @property
    def regressors(self) -> list[sp.Expr]:
        """The terms without their names."""
        return list(self.terms.values())

    @property
    def value(self) -> sp.Expr:
        """The sum of coefficient times term."""
        return sp.Add(*(sp.Symbol(name) * self.terms[term] for term, name in self.names.items()))


def declare(*blocks: Bounds, bounds: Bounds | None, reads: Iterable[sp.Expr]) -> dict[str, Any]:
    """The parameters in `blocks`, with the user's `bounds`. `reads` holds the data columns."""
    columns = {symbol.name for value in reads for symbol in value.free_symbols}
    parameters: dict[str, Any] = {}
    for name, limits in (item for block in blocks for item in block.items()):
        if name in columns:
            raise ModelError(f"The column {name!r} has the name of a parameter. Rename it.")
        if name in parameters:
            raise ModelError(
                f"Two parameters would be named {name!r}. List each term once, or rename a column."
            )
        parameters[name] = limits
    if not isinstance(bounds, Mapping | None):
        raise ModelError("bounds must map the names of parameters to pairs (low, high).")
    for name, limits in (bounds or {}).items():
        if str(name) not in parameters:
            hint = suggest(str(name), parameters) or f" They are {', '.join(parameters)}."
            raise ModelError(f"bounds: {name!r} is not among the parameters.{hint}")
        parameters[str(name)] = limits
    return parameters


def require(terms: Terms, where: str) -> Terms:
    """`terms`, unless they are no more than a constant."""
    if not terms.keys() - {CONSTANT}:
        raise ModelError(f"{where} needs at least one term of its own.")
    return terms


def require_instruments(excluded: Terms, needed: int) -> None:
    """Refuse too few moments."""
    if len(excluded) < needed:
        raise ModelError(
            f"instruments: this model needs at least {needed} beyond the covariates, and has "
            f"{len(excluded)}. Add columns, or functions of them such as I(z**2)."
        )


def binary(*variables: sp.Expr) -> dict[sp.Symbol, str]:
    """The declaration that each of `variables` that is a plain column holds 0 and 1."""
    return {variable: "binary" for variable in variables if variable.is_Symbol}
