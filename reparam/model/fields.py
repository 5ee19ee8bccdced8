"""Checks that turn what a user passes to a model class into plain, ordered fields."""

import math
import re
from collections.abc import Collection, Iterable, Mapping, Set, ValuesView
from numbers import Real
from typing import Any

import numpy as np
import sympy as sp

from reparam.compiler import numeric
from reparam.errors import ModelError, suggest
from reparam.model import integration
from reparam.model.levels import Category, Levels, read_levels
from reparam.parser.expressions import MAX_DEPTH, Parsed, parse
from reparam.parser.tokens import words_in
from reparam.symbolic import complex_parts, graph, notation
from reparam.symbolic.functions import unsupported

MAX_PARAMETERS = 1_000
MAX_EXPRESSIONS = 10_000

_REAL = (-math.inf, math.inf)
_DOMAINS = 'a range (low, high), "binary", "count", or a set of values such as {"levels": [0, 5]}'
_WORDS = {"binary": (0.0, 1.0), "count": (0.0, math.inf)}  # each domain's least and greatest value
_IMAGINARY = 1e-9  # a smaller imaginary part, beside the real one, is rounding error

Range = tuple[float, float]
Domain = Range | str | Levels


def symbol(key: object, where: str) -> sp.Symbol:
    """A symbol from a symbol or its name."""
    if isinstance(key, sp.Symbol):
        return key
    if isinstance(key, str) and key:
        return sp.Symbol(key)
    if isinstance(key, sp.Basic) and (entry := notation.entry_symbol(key)) is not None:
        return entry
    raise ModelError(f"{where}: expected a sympy symbol or a name, not {key!r}.")


def number(value: object, where: str) -> float:
    """A real number, possibly infinite."""
    if isinstance(value, str):
        word = value.strip().lower().replace("oo", "inf")
        if word.lstrip("+-") in ("inf", "infinity"):
            return float(word)
        value = parse(value, {}, where, None).value
    is_constant = isinstance(value, sp.Expr) and value.is_number and value.is_extended_real
    if (isinstance(value, Real) and not isinstance(value, bool)) or is_constant:
        result = float(sp.Float(value) if isinstance(value, int) else value)  # type: ignore[arg-type]
        if not math.isnan(result):
            return result
    raise ModelError(f"{where}: expected a number, not {value!r}.")


def interval(value: Any, where: str) -> Range:
    """A pair (low, high) with low < high. None stands for an infinite end."""
    if not isinstance(value, list | tuple | np.ndarray) or len(value) != 2:
        raise ModelError(f"{where}: bounds must be a pair (low, high), not {value!r}.")
    low = -math.inf if value[0] is None else number(value[0], where)
    high = math.inf if value[1] is None else number(value[1], where)
    if low > high:
        raise ModelError(
            f"{where}: the bounds ({low:g}, {high:g}) are reversed. Put the lower first."
        )
    if low == high:
        raise ModelError(f"{where}: both bounds are {low:g}. Write a known value into the model.")
    return low, high


def within(given: sp.Symbol, low: float, high: float, *, ends: bool) -> sp.Symbol:
    """`given`, or a plain symbol if sympy assumes something of it that the range does not ensure.

    `ends` says whether the assumptions must hold at `low` and `high` too.
    """
    facts = {
        "real": True,
        "nonnegative": low >= 0,
        "nonpositive": high <= 0,
        "nonzero": not (low <= 0 <= high if ends else low < 0 < high),
        "integer": ends
        and given.is_integer,  # which declares a column, but cannot bind a parameter
    }
    ensured = sp.Symbol("x", **{fact: True for fact, holds in facts.items() if holds}).assumptions0
    if given.assumptions0.items() <= ensured.items():
        return given
    return sp.Symbol(given.name, integer=True) if facts["integer"] else sp.Symbol(given.name)


def parameters(given: object) -> dict[sp.Symbol, Range]:
    """The parameters and their bounds. One that is only listed, or is given None, has none."""
    if isinstance(given, Mapping):
        pairs = list(given.items())
    elif isinstance(given, list | tuple | sp.MatrixBase):
        pairs = [(key, None) for key in given]
    else:
        pairs = [(given, None)] if isinstance(given, sp.MatrixSymbol) else []
    pairs = [(entry, ends) for key, ends in pairs for entry in _entries(key)]
    if not pairs:
        raise ModelError(
            'parameters must be a list of names, such as ["a", "b"], or map each name to its '
            "bounds (low, high)."
        )
    if len(pairs) > MAX_PARAMETERS:
        raise ModelError(f"There are {len(pairs):,} parameters; the limit is {MAX_PARAMETERS:,}.")
    result = {
        symbol(key, "parameters"): _REAL if ends is None else interval(ends, f"parameters.{key}")
        for key, ends in pairs
    }
    if len({s.name for s in result}) < len(pairs):
        raise ModelError("parameters: two parameters have the same name.")
    return {within(s, *ends, ends=False): ends for s, ends in result.items()}


def _entries(key: Any) -> list[Any]:
    """A whole matrix stands for all of its entries."""
    if isinstance(key, sp.MatrixSymbol | sp.MatrixBase):
        return list(dict.fromkeys(entry for entry in sp.Matrix(key) if not entry.is_number))
    return [key]


def find_parameter(key: object, declared: Iterable[sp.Symbol], where: str) -> sp.Symbol:
    """The declared parameter that has the name of `key`."""
    by_name = {s.name: s for s in declared}
    name = symbol(key, where).name
    if name not in by_name:
        raise ModelError(f"{where}: {name!r} is not a parameter.{suggest(name, by_name)}")
    return by_name[name]


def domains(given: object, declared: Iterable[sp.Symbol]) -> dict[sp.Symbol, Domain]:
    """The declared data columns and their domains."""
    if not isinstance(given, Mapping):
        raise ModelError(f"data must map column names to {_DOMAINS}.")
    taken = {s.name for s in declared}
    result: dict[sp.Symbol, Domain] = {}
    for key, value in given.items():
        column = symbol(key, "data")
        if column.name in taken:
            raise ModelError(f"data.{key}: {key} is declared as a parameter too.")
        domain = _domain(value, f"data.{key}")
        result[within(column, *ends_of(domain), ends=True)] = domain
    return result


def _domain(given: Any, where: str) -> Domain:
    if isinstance(given, Levels):
        return given
    if isinstance(given, Mapping) and list(given) == ["levels"]:
        return read_levels(given["levels"], where)
    if isinstance(given, Set | range | sp.FiniteSet | sp.Range):
        cells = [float(cell) if isinstance(cell, sp.Expr) else cell for cell in given]
        return read_levels(sorted(cells, key=lambda cell: (isinstance(cell, str), cell)), where)
    if isinstance(given, str) and given.strip().lower() in _WORDS:
        return given.strip().lower()
    if isinstance(given, str | Mapping):
        raise ModelError(f"{where}: expected {_DOMAINS}, not {given!r}.")
    if isinstance(given, list | tuple | np.ndarray) and len(given) > 2:
        raise ModelError(f"{where}: expected {_DOMAINS}. A list is read as a pair of bounds.")
    return interval(given, where)


def ends_of(domain: Domain) -> Range:
    """The least and the greatest value that a formula can see in a column."""
    if isinstance(domain, Levels):
        return domain.codes.min(), domain.codes.max()
    return _WORDS[domain] if isinstance(domain, str) else domain


def is_whole(column: sp.Symbol, domain: Domain | None) -> bool:
    """Whether the column is declared to hold whole numbers, by its domain or by its symbol."""
    return isinstance(domain, str) or bool(column.is_integer)


def literal(value: float) -> sp.Expr:
    """A number for a formula: an integer if it is whole, and otherwise with all its digits."""
    return sp.Integer(int(value)) if float(value).is_integer() else sp.Float(value, 17)


def as_list(given: Any) -> list[Any]:
    """A list from None, one item, or any collection of items."""
    if given is None:
        return []
    several = isinstance(given, Iterable | sp.MatrixBase) and not isinstance(given, str)
    return list(given) if several else [given]


def names_in_text(given: object) -> set[str]:
    """The names in all the formulas that `given`, or a collection within it, holds as text."""
    if isinstance(given, str):
        return words_in(given)
    items = given.values() if isinstance(given, Mapping) else given
    if not isinstance(items, list | tuple | ValuesView):
        return set()
    return set().union(*map(names_in_text, items))


def words_if_text(given: object) -> set[str] | None:
    """`names_in_text`, or None if any formula is in sympy, where a name may have cancelled."""
    items = given.values() if isinstance(given, Mapping) else given
    if not isinstance(items, list | tuple | ValuesView):
        return words_in(str(given)) if isinstance(given, str | Real) else None
    found = list(map(words_if_text, items))
    return None if None in found else set().union(*filter(None, found))


def argument_at(where: str) -> str:
    """The model's argument that a place such as moments[2] or quantities.ate belongs to."""
    return re.split(r"[.\[]", where)[0]


class Reader:
    """Reads a model's expressions so that each name stands for one symbol throughout.

    An undeclared column that is named `in_text` has no assumptions, by which sympy would rewrite
    the text. `numbers` holds, for each argument, the names such as pi that were read as numbers.
    `levels` holds those of each `Category` that was met. `declared` may give each symbol's range,
    which sums and integrals need.
    """

    def __init__(self, declared: Iterable[sp.Symbol], in_text: Collection[str] = ()) -> None:
        self.names = {s.name: Parsed(s) for s in declared}
        known = declared.items() if isinstance(declared, Mapping) else ()
        self.ranges = {s.name: ends_of(domain) for s, domain in known}
        self.numbers: dict[str, set[str]] = {}
        self.levels: dict[sp.Symbol, Levels] = {}
        self._in_text = in_text

    def column(self, key: object) -> sp.Symbol:
        """The symbol with the name of `key`, which is a data column unless it was declared."""
        new = symbol(key, "data")
        if new.name in self._in_text or isinstance(key, Category):
            new = sp.Symbol(new.name)
        known = self.names.setdefault(new.name, Parsed(new)).value
        if isinstance(key, Category):
            self.levels[known] = key.levels
        return known

    def read(self, given: object, where: str) -> sp.Basic:
        """An expression or a condition, from text, sympy or a number."""
        if isinstance(given, str):
            value, _, numbers = parse(given, self.names, where, self.column)
            self.numbers.setdefault(argument_at(where), set()).update(numbers)
        elif isinstance(given, sp.Basic | sp.MatrixBase | Real):
            value = sp.sympify(given, strict=True)
        else:
            raise ModelError(f"{where}: expected a formula, as text or in sympy, not {given!r}.")
        if graph.depth([value]) > MAX_DEPTH:
            raise ModelError(f"{where}: nesting is deeper than {MAX_DEPTH} levels.")
        try:
            return self._plain(value)
        except ModelError as error:
            raise ModelError(f"{where}: {error}.") from None

    def _plain(self, value: sp.Basic) -> sp.Basic:
        """`value` in the model's own symbols and in what can be compiled, but for its integrals."""
        value = notation.written_out(value, self.ranges)
        if unsupported(value) is not None:
            value = integration.with_closed_forms(self._real(value), self.ranges)
        twins = {s: self.column(s) for s in graph.symbols_in([value]) if self.column(s) != s}
        [value] = graph.substitute([value], twins)
        if unsupported(value) and (name := unsupported(self.computable(value))):
            raise ModelError(f"{name} cannot be compiled. Write it with other functions")
        return value

    def computable(self, value: sp.Expr) -> sp.Expr:
        """`value` with quadrature for the integrals that have no closed form."""
        return integration.by_quadrature([value], self.ranges)[0]

    def _real(self, value: sp.Basic) -> sp.Basic:
        """A formula with complex numbers inside, if its result is real."""
        real, imaginary = complex_parts.parts(value)
        if imaginary != 0 and not unsupported(real) and not unsupported(imaginary):
            symbols = sorted(graph.symbols_in([real, imaginary]), key=str)
            points = integration.trial_points(symbols, self.ranges)
            x, y = np.abs(numeric.vectorize(symbols, [real, imaginary])(points)).T
            if not (y > _IMAGINARY * x).any():
                return real
            raise ModelError("the value is not a real number. Take its re, im or Abs")
        return real if imaginary == 0 else value

    def expression(self, given: object, where: str, *, equation: bool = False) -> sp.Expr:
        """A real-valued expression. An `equation` may stand for the difference of its sides."""
        value = self.read(given, where)
        if equation and isinstance(value, sp.Eq):
            return value.lhs - value.rhs
        if not isinstance(value, sp.Expr):
            raise ModelError(f"{where}: expected a formula, not the condition {value}.")
        return value

    def expressions(
        self, given: object, where: str, *, equations: bool = False
    ) -> tuple[sp.Expr, ...]:
        """One or more real-valued expressions, of which a matrix holds several."""
        items = [entry for item in as_list(given) for entry in notation.entries(item, self.ranges)]
        if not items:
            raise ModelError(f"{where} is empty. Give at least one expression.")
        check_count(len(items))
        return tuple(
            self.expression(item, f"{where}[{i + 1}]", equation=equations)
            for i, item in enumerate(items)
        )

    def inequalities(self, given: object, bounds: Iterable[sp.Symbol]) -> tuple[sp.Basic, ...]:
        """Inequalities among the parameters."""
        result = []
        for i, item in enumerate(as_list(given)):
            where = f"constraints[{i + 1}]"
            value = self.computable(self.read(item, where))
            for part in [] if value is sp.true else sp.And.make_args(value):
                if not part.is_Relational or part.rel_op not in ("<", "<=", ">", ">="):
                    raise ModelError(f"{where}: expected an inequality such as a + b <= 1.")
                for name in sorted(graph.symbols_in([part]), key=str):
                    find_parameter(name, bounds, where)
                result.append(part)
        return tuple(result)


def check_count(expressions: int) -> None:
    """Refuse a model with too many expressions."""
    if expressions > MAX_EXPRESSIONS:
        raise ModelError(
            f"There are {expressions:,} expressions; the limit is {MAX_EXPRESSIONS:,}."
        )
