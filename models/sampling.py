"""What the simulators share: expressions on arrays, and draws of the regressors."""

from collections import ChainMap
from collections.abc import Callable, Iterable, Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import sympy as sp

from reparam.compiler import codegen, numeric
from reparam.errors import ModelError
from reparam.model.levels import Category

Params = dict[str, float]
Columns = dict[str, np.ndarray]


def evaluate(value: sp.Expr, *known: Any, backend: str = "numpy") -> Any:
    """`value` at the parameters and columns in `known`."""
    symbols, function = _compiled(sp.sympify(value, strict=True), backend)
    values: Mapping[str, Any] = ChainMap(*known)
    return function([_as_seen(symbol, values[symbol.name]) for symbol in symbols])[0]


def _as_seen(symbol: sp.Symbol, values: Any) -> Any:
    """A column as a formula sees it, which for text is the position of each row's level."""
    is_text = getattr(getattr(values, "dtype", None), "kind", "") == "U"
    if not (isinstance(symbol, Category) and is_text):
        return values
    return np.equal.outer(values, symbol.levels.values).argmax(axis=1)


@lru_cache(maxsize=1024)
def _compiled(value: sp.Expr, backend: str) -> tuple[list[sp.Symbol], Callable[..., Any]]:
    symbols = sorted(value.free_symbols, key=str)
    source = codegen.generate("f", {"x": symbols}, numeric.stabilize([value], {}))
    return symbols, codegen.load(source, "f", backend)


def column_names(values: Iterable[sp.Expr]) -> list[str]:
    """The symbols in `values`, in order of first appearance."""
    return list(dict.fromkeys(s.name for v in values for s in sorted(v.free_symbols, key=str)))


def stored(variable: sp.Expr, values: np.ndarray) -> Columns:
    """The column at which a dependent `variable` takes `values`."""
    if isinstance(variable, sp.log):
        return stored(variable.args[0], np.exp(values))
    if not isinstance(variable, sp.Symbol):
        raise ModelError(f"The simulator cannot draw {variable}. Make it a column of its own.")
    return {variable.name: np.asarray(values, dtype=float)}


def correlated(first: np.ndarray, rho: float, rng: np.random.Generator) -> np.ndarray:
    """Standard normal draws that have correlation `rho` with the standard normal `first`."""
    return np.asarray(rho * first + np.sqrt(1 - rho**2) * rng.standard_normal(len(first)))


class Regressors:
    """Draws the columns behind some terms.

    An exogenous column is standard normal, lognormal under a logarithm or a root, and uniform on
    its levels if it is categorical. The others are endogenous, as in Andrews and Cheng's (7.1):
    each is one excluded column plus noise, the last takes all the excluded columns that are left,
    and the noises and the structural error have correlation 1/2 with each other.
    """

    def __init__(
        self,
        included: Iterable[sp.Expr],
        excluded: Iterable[sp.Expr] = (),
        endogenous: Iterable[sp.Expr] = (),
    ) -> None:
        included, excluded, endogenous = list(included), list(excluded), list(endogenous)
        own = column_names(included)
        self.exogenous = column_names([*included, *excluded])
        self.shifters = self.exogenous[len(own) :]
        self.endogenous = [c for c in column_names(endogenous) if c not in self.exogenous]
        everything = sp.Tuple(*included, *excluded, *endogenous)
        roots = (p.base for p in everything.atoms(sp.Pow) if not p.exp.is_Integer)
        self.positive = column_names([*everything.atoms(sp.log), *roots])
        codes: dict[str, list[float]] = {}
        for test in everything.atoms(sp.Eq):
            if test.lhs.is_Symbol and test.rhs.is_Number:
                codes.setdefault(test.lhs.name, []).append(float(test.rhs))
        # The base level has no dummy, so where it is not declared any other code serves.
        self.levels: dict[str, Any] = {name: [min(c) - 1, *sorted(c)] for name, c in codes.items()}
        self.levels |= {column.name: column.levels.values for column in everything.atoms(Category)}

    def draw(self, n: int, rng: np.random.Generator) -> Columns:
        """The exogenous columns."""
        return {name: self._exogenous(name, n, rng) for name in self.exogenous}

    def draw_with_error(self, n: int, rng: np.random.Generator) -> tuple[Columns, np.ndarray]:
        """All columns, and a standard normal error that is independent of the exogenous ones."""
        columns = self.draw(n, rng)
        common = rng.standard_normal(n)
        for j, name in enumerate(self.endogenous):
            shifters = self.shifters[j : None if name == self.endogenous[-1] else j + 1]
            value = sum(columns[c] for c in shifters) + correlated(common, 0.5**0.5, rng)
            columns[name] = np.exp(value / 2) if name in self.positive else value
            if name in self.levels:  # equally many rows fall in each level, in its order
                ranks = value.argsort().argsort()
                columns[name] = np.array(self.levels[name])[ranks * len(self.levels[name]) // n]
        return columns, correlated(common, 0.5**0.5, rng)

    def _exogenous(self, name: str, n: int, rng: np.random.Generator) -> np.ndarray:
        if name in self.levels:
            return rng.choice(self.levels[name], n)
        normal = rng.standard_normal(n)
        return np.exp(normal / 2) if name in self.positive else normal
