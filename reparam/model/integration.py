"""Integrals in a model's formulas: a closed form if sympy finds one, and otherwise quadrature."""

from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
import sympy as sp

from reparam.compiler import numeric
from reparam.errors import ModelError
from reparam.model.space import finite_range
from reparam.symbolic import graph
from reparam.symbolic.budget import Budget
from reparam.symbolic.functions import normal_pdf, unsupported
from reparam.symbolic.notation import Ranges

Rule = Callable[[int], tuple[np.ndarray, np.ndarray]]  # the nodes and weights of a given count

# Tuned choices, which no theory fixes.
_SECONDS = 2.0  # for a closed form
_POINTS, _USUAL = 60, 0.8  # at which a rule is tried, and the share at which it must be accurate
_WANTED, _LEAST = 1e-9, 1e-5  # the relative error that ends the search, and the most that is taken
_COUNTS = (12, 20, 32, 48, 80, 120)
_UNDECLARED = (-1.0, 3.0)  # the range that is tried for a column that has none


def trial_points(symbols: Iterable[sp.Symbol], ranges: Ranges) -> np.ndarray:
    """Random values [points, symbols] within the `ranges`."""
    ends = np.array([ranges.get(s.name, _UNDECLARED) for s in symbols]).reshape(-1, 2)
    return np.random.default_rng(0).uniform(*finite_range(*ends.T), (_POINTS, len(ends)))


def with_closed_forms(expression: sp.Basic, ranges: Ranges) -> sp.Basic:
    """`expression` with each integral solved, or else over one variable that has a fixed name."""
    new: dict[sp.Basic, sp.Basic] = {}
    for node in graph.nodes([expression]):
        args = [new.get(arg, arg) for arg in node.args]
        if not isinstance(node, sp.Integral):
            new[node] = node if args == list(node.args) else node.func(*args)
            continue
        result = args[0]
        for limit in args[1:]:
            if len(limit) != 3:
                raise ModelError("an Integral needs both limits, as in Integral(f, (s, 0, x))")
            variable = sp.Symbol(f"_s{len(_bound_in(result)) + 1}")
            integral = sp.Integral(result.subs(limit[0], variable), (variable, *limit[1:]))
            result = _closed_form(integral, _known(integral, ranges))
        new[node] = result
    return new[expression]


def by_quadrature(
    expressions: Iterable[sp.Expr], ranges: Ranges, *, finer: bool = False
) -> tuple[sp.Expr, ...]:
    """`expressions` with sums for their integrals. `finer` doubles the nodes, to show the error."""
    expressions = list(expressions)
    integrals = [node for node in graph.nodes(expressions) if isinstance(node, sp.Integral)]
    inner = set(graph.nodes(integral.function for integral in integrals))
    sums = {i: _as_sums(i, _known(i, ranges))[finer] for i in integrals if i not in inner}
    return tuple(graph.substitute(expressions, sums))


def _bound_in(expression: sp.Basic) -> set[sp.Symbol]:
    return {variable for node in expression.atoms(sp.Integral) for variable in node.variables}


def _known(integral: sp.Integral, ranges: Ranges) -> tuple[tuple[str, tuple[float, float]], ...]:
    """The ranges that bear on `integral`, in a form that a cache takes."""
    names = sorted(symbol.name for symbol in integral.free_symbols)
    return tuple((name, ranges[name]) for name in names if name in ranges)


def _assuming(integral: sp.Integral, ranges: Ranges) -> dict[sp.Symbol, sp.Symbol]:
    """For each symbol, one that sympy knows to be real, and of one sign if its range is."""
    assumed = {}
    for symbol in sorted(graph.symbols_in([integral]), key=str):
        low, high = ranges.get(symbol.name, (-np.inf, np.inf))
        fact = "positive" if low >= 0 or symbol.is_positive else "negative" if high <= 0 else "real"
        assumed[symbol] = sp.Symbol(symbol.name, **{fact: True})
    return assumed


@lru_cache(maxsize=256)
def _closed_form(
    integral: sp.Integral, known: tuple[tuple[str, tuple[float, float]], ...]
) -> sp.Expr:
    """sympy's answer, unless it cannot be compiled or quadrature shows it to be wrong."""
    assumed = _assuming(integral, dict(known))
    plain = integral.xreplace(assumed).replace(normal_pdf, _density)
    found = Budget(_SECONDS).attempt("", _SECONDS, plain.doit)
    if found is None or unsupported(found) is not None:
        return integral
    found = found.xreplace({new: old for old, new in assumed.items()})
    try:
        error = _usual_error(found, _as_sums(integral, known)[1], dict(known))
    except ModelError:  # no rule is accurate enough to check it by
        return found
    return found if error < _LEAST else integral


def _density(x: sp.Expr) -> sp.Expr:
    return sp.exp(-(x**2) / 2) / sp.sqrt(2 * sp.pi)


@lru_cache(maxsize=256)
def _as_sums(
    integral: sp.Integral, known: tuple[tuple[str, tuple[float, float]], ...]
) -> tuple[sp.Expr, sp.Expr]:
    """The shortest accurate sum, and one with twice its nodes."""
    ranges = dict(known)
    *inner, (variable, low, high) = integral.limits
    term = sp.Integral(integral.function, *inner) if inner else integral.function
    span = tuple(
        float(e) if e.is_number else u for e, u in zip((low, high), _UNDECLARED, strict=True)
    )
    [term] = by_quadrature([term], {**ranges, variable.name: (min(span), max(span))})
    if (name := unsupported(term)) is not None:
        raise ModelError(f"{name} cannot be compiled. Write it with other functions")
    assumed = _assuming(sp.Integral(term, (variable, low, high)), ranges)
    back = {new: old for old, new in assumed.items()}
    forms = list(_standard_forms(*graph.substitute([term, variable, low, high], assumed)))
    best = (np.inf, sp.S.Zero, sp.S.Zero)
    for count in _COUNTS:
        for form in forms:
            coarse, fine = graph.substitute([form.summed(count), form.summed(2 * count)], back)
            if (error := _usual_error(coarse, fine, ranges)) < _WANTED:
                return coarse, fine
            best = min(best, (error, coarse, fine), key=lambda entry: entry[0])
    if not best[0] < _LEAST:
        raise ModelError(
            "this Integral has no closed form, and quadrature does not settle on a value. Split "
            "it at any kink or jump, and check that it is finite within the bounds"
        )
    return best[1:]


def _usual_error(rough: sp.Expr, fine: sp.Expr, ranges: Ranges) -> float:
    symbols = sorted(graph.symbols_in([rough, fine]), key=str)
    ours, better = numeric.vectorize(symbols, [rough, fine])(trial_points(symbols, ranges)).T
    defined = np.isfinite(better) & (better != 0)
    errors = np.nan_to_num(np.abs(ours[defined] / better[defined] - 1), nan=np.inf)
    return float(np.quantile(errors, _USUAL, method="higher")) if len(errors) else np.inf


class _Form(NamedTuple):
    """`factor` times the integral of `term` over `variable`, by a `rule` on a standard range."""

    factor: sp.Expr
    term: sp.Expr
    variable: sp.Symbol
    rule: Rule

    def summed(self, count: int) -> sp.Expr:
        nodes, weights = self.rule(count)
        terms = (graph.substitute([self.term], {self.variable: sp.Float(u)})[0] for u in nodes)
        return self.factor * sp.Add(*(float(w) * t for w, t in zip(weights, terms, strict=True)))


def _standard_forms(term: sp.Expr, s: sp.Symbol, low: sp.Expr, high: sp.Expr) -> Iterator[_Form]:
    """The integral on (0, 1), (0, oo) or the whole line, scaled by any exponential factor."""
    constant, term = term.as_independent(s, as_Add=False)
    if low is sp.oo or high is -sp.oo:
        constant, low, high = -constant, high, low

    def moved(part: sp.Expr, start: sp.Expr, scale: sp.Expr, rule: Rule) -> _Form:
        return _Form(constant * scale, graph.substitute([part], {s: start + scale * s})[0], s, rule)

    exponent, rest = _exponential_factor(term, s)
    if low is not -sp.oo and high is not sp.oo:
        yield moved(term, low, high - low, _legendre)
        yield moved(term, low, high - low, partial(_double_exponential, _onto_unit))
        return
    rate = sp.sqrt(-exponent.diff(s, 2)) or sp.Abs(exponent.diff(s)) or sp.S.One
    if low is not -sp.oo or high is not sp.oo:
        start, side = (low, 1) if high is sp.oo else (high, -1)
        constant *= side
        yield moved(term, start, side / rate, partial(_double_exponential, _onto_half_line))
    elif exponent.diff(s, 2) != 0:
        peak = sp.factor(exponent.diff(s).subs(s, 0) / rate**2)
        constant *= sp.exp(sp.factor(exponent.subs(s, peak)))
        yield moved(rest, peak, 1 / rate, _hermite)
    else:
        yield moved(term, sp.S.Zero, sp.S.One, partial(_double_exponential, _onto_line))


def _exponential_factor(term: sp.Expr, s: sp.Symbol) -> tuple[sp.Expr, sp.Expr]:
    """`term` as exp(a quadratic in s) times the rest."""
    exponent, rest = sp.S.Zero, sp.S.One
    for factor in sp.Mul.make_args(term):
        plain = _density(*factor.args) if isinstance(factor, normal_pdf) else factor
        for part in sp.Mul.make_args(plain):
            for piece in sp.Add.make_args(part.exp) if isinstance(part, sp.exp) else ():
                if piece.is_polynomial(s) and sp.degree(piece, s) <= 2:
                    exponent += piece
                else:
                    rest *= sp.exp(piece)
            rest *= 1 if isinstance(part, sp.exp) else part
    return exponent, rest


def _legendre(count: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def _hermite(count: int) -> tuple[np.ndarray, np.ndarray]:
    """For the weight exp(-s^2/2), without the nodes that it leaves no say."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes[weights > 1e-20], weights[weights > 1e-20]


def _double_exponential(
    onto: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]], count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Takahasi and Mori's trapezoid rule after a map of (0, 1), for singular or far ends."""
    nodes, slopes = onto(np.linspace(0, 1, count))
    return nodes, slopes / (count - 1)


def _onto_unit(share: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    t = 7.6 * share - 4.5  # floats come far closer to 0 than to 1
    below, above = (1 / (1 + np.exp(side * np.pi * np.sinh(t))) for side in (-1, 1))
    return below, 7.6 * np.pi * np.cosh(t) * below * above


def _onto_half_line(share: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    t = 7.6 * share - 4.5
    nodes = np.exp(np.pi / 2 * np.sinh(t))
    return nodes, 7.6 * np.pi / 2 * np.cosh(t) * nodes


def _onto_line(share: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    t = 6.2 * share - 3.1
    inner = np.pi / 2 * np.sinh(t)
    return np.sinh(inner), 6.2 * np.pi / 2 * np.cosh(t) * np.cosh(inner)
