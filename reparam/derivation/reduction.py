"""Making zeta short: no stray constants, and each entry reduced against the others."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
import sympy as sp

from reparam.compiler import numeric
from reparam.derivation import ansatz
from reparam.derivation.integrals import Integrals
from reparam.derivation.rank import Structure
from reparam.symbolic import graph
from reparam.symbolic.budget import Budget

# Tuned choices, which bound the time that this takes.
_PLAIN = 2  # a zeta of this length cannot be shortened
_MOST_MOVING, _MOST_COUPLED = 24, 30
_LONGEST_REWRITTEN = 250  # nodes
_SECONDS = 1.0
_WORTHWHILE = 0.8  # the share of its length that a new zeta may keep
_SIGN_POINTS = 200


def length(expression: sp.Expr) -> int:
    """About the number of names, numbers and functions that a reader sees."""
    total: dict[sp.Basic, int] = {}
    for node in graph.nodes([expression]):
        own = not (node.is_Add or node.is_Mul or node.is_Pow or node in (1, -1))
        total[node] = own + 2 * node.is_Float + sum(total[arg] for arg in node.args)
    return total[expression]


def shortened(integrals: Integrals, budget: Budget) -> Integrals:
    """Integrals with the same curves, and none longer.

    Those that were read off the model are often a paper's own, so a slight gain leaves them be.
    """
    structure, found = integrals.structure, integrals.found
    coupled = [z for z in found if not z.is_Symbol]
    if len(coupled) > _MOST_COUPLED or not coupled:
        return integrals
    signs = _Signs(structure, coupled)

    def reduced(given: Integrals) -> dict[sp.Expr, str]:
        zeta = budget.attempt("", _SECONDS, lambda: _reduced(given.found, signs)) or given.found
        return dict(zip(zeta, given.sources, strict=True))

    pool = dict(zip(found, integrals.sources, strict=True))
    for z in budget.attempt("", _SECONDS, lambda: _sums_of_outputs(structure)) or []:
        pool.setdefault(z, "a sum of the model's own formulas")
    pool = reduced(_shortest(structure, pool))
    best = _shortest(structure, pool)
    is_small = structure.moving.sum() <= _MOST_MOVING
    if best.complete and is_small and max(map(length, pool)) > _PLAIN:
        for source, candidates in ansatz.simpler(structure, best.found):
            for candidate in filter(signs.has_no_new_pole, candidates):
                pool.setdefault(_stripped(candidate), source)
        chosen = _shortest(structure, pool)
        if chosen.complete and chosen.found != best.found:
            best = _shortest(structure, reduced(chosen))
    plain = Integrals(structure)
    plain.offer(map(_stripped, found), "")
    plain.sources = integrals.sources
    if best.complete and _total(best) <= _WORTHWHILE * _total(plain):
        return best
    return plain if plain.complete and _total(plain) < _total(integrals) else integrals


def _sums_of_outputs(structure: Structure) -> list[sp.Expr]:
    columns = set(structure.probe.model.column_symbols)
    plain = [z for z in structure.outputs if not z.free_symbols & columns and z.is_polynomial()]
    sums = ansatz.low_degree_sums(plain)
    [values] = numeric.vectorize(structure.mu, sums)(structure.null.theta[:1, structure.free])
    return [_best_form(z if value > 0 else -z) for z, value in zip(sums, values, strict=True)]


def _total(integrals: Integrals) -> int:
    return sum(length(z) for z in integrals.found if not z.is_Symbol)


def _shortest(structure: Structure, pool: dict[sp.Expr, str]) -> Integrals:
    """The shortest independent ones. Of equals, the earlier."""
    chosen = Integrals(structure)
    chosen.offer(sorted(pool, key=length), "")
    chosen.sources = [pool[z] for z in chosen.found]
    return chosen


class _Signs:
    """Which formulas keep one sign within the bounds, and so may be divided by."""

    def __init__(self, structure: Structure, zeta: Sequence[sp.Expr]) -> None:
        self._mu, self._points = structure.mu, structure.points(_SIGN_POINTS)[:, structure.free]
        self._known = dict.fromkeys(_denominators([*zeta, *structure.outputs]), True)

    def keeps_sign(self, expression: sp.Expr) -> bool:
        if expression not in self._known:
            values = numeric.vectorize(self._mu, [expression])(self._points)
            self._known[expression] = bool((values > 0).all() or (values < 0).all())
        return self._known[expression]

    def has_no_new_pole(self, expression: sp.Expr) -> bool:
        return all(map(self.keeps_sign, _denominators([expression])))


def _denominators(expressions: Sequence[sp.Expr]) -> list[sp.Expr]:
    powers = (node for node in graph.nodes(expressions) if node.is_Pow)
    return [power.base for power in powers if power.exp.is_negative]


def _reduced(zeta: Sequence[sp.Expr], signs: _Signs) -> list[sp.Expr]:
    """Each step can be undone, so the result tells apart all the points that `zeta` does."""
    current = [_best_form(z) for z in zeta]
    changed = True
    while changed:
        changed = False
        for i in sorted(range(len(current)), key=lambda i: -length(current[i])):
            if length(current[i]) <= _PLAIN or graph.size(current[i]) > _LONGEST_REWRITTEN:
                continue
            others = [
                z for z in current if z != current[i] and z.free_symbols & current[i].free_symbols
            ]
            moves = [_best_form(move) for move in _moves(current[i], others, signs)]
            shorter = min((m for m in moves if m.free_symbols), key=length, default=current[i])
            if length(shorter) < length(current[i]):
                current[i], changed = shorter, True
    return current


def _moves(z: sp.Expr, others: list[sp.Expr], signs: _Signs) -> Iterator[sp.Expr]:
    """`z` less a multiple of one or two others, or over a power of one, so that a part cancels."""
    terms, powers = _terms(z), z.as_powers_dict()
    short = [other for other in others if length(other) < length(z)]
    products = (a * b for a, b in itertools.combinations_with_replacement(short[:8], 2))
    for other in (*others, *products):
        theirs = _terms(other)
        for ratio in {terms[term] / theirs[term] for term in theirs.keys() & terms.keys() - {1}}:
            rest = {t: terms.get(t, 0) - ratio * theirs.get(t, 0) for t in terms | theirs}
            if len(left := [c * t for t, c in rest.items() if abs(c) > 1e-12]) < len(terms):
                yield sp.Add(*left)
    for other in others:
        theirs = other.as_powers_dict()
        shared = (powers[base] / theirs[base] for base in theirs.keys() & powers.keys())
        for ratio in {ratio for ratio in map(sp.sympify, shared) if ratio.is_Integer}:
            if signs.keeps_sign(other):
                yield z / other**ratio


def _terms(z: sp.Expr) -> dict[sp.Expr, sp.Expr]:
    """The numerical coefficient of each term, once products are multiplied out."""
    found: dict[sp.Expr, sp.Expr] = {}
    plain = sp.expand_mul(z, deep=z.is_polynomial()) if graph.size(z) <= _LONGEST_REWRITTEN else z
    for term in sp.Add.make_args(plain):
        number, rest = term.as_independent(*z.free_symbols, as_Add=False)
        found[rest] = found.get(rest, 0) + number
    return found


def _best_form(z: sp.Expr) -> sp.Expr:
    forms = [z]
    if z.is_Add and graph.size(z) <= _LONGEST_REWRITTEN:
        forms.append(sp.factor_terms(z))
        if z.is_polynomial() and not z.has(sp.Float):
            forms += [sp.factor(z), _collected(z)]
    return min(map(_stripped, forms), key=length)


def _collected(z: sp.Expr) -> sp.Expr:
    """A sum with its most common parameter taken out of the terms that hold it, and so on."""
    terms = sp.Add.make_args(z)
    symbols = sorted(z.free_symbols, key=str)
    holders = {s: [term for term in terms if s in term.as_powers_dict()] for s in symbols}
    common = max(symbols, key=lambda s: len(holders[s]), default=None)
    if common is None or len(holding := holders[common]) < 2:
        return z
    inner = _collected(sp.Add(*(term / common for term in holding)))
    return common * inner + _collected(sp.Add(*(term for term in terms if term not in holding)))


def _stripped(z: sp.Expr) -> sp.Expr:
    """`z` without a constant term or factor, an outer exp, log or root, or a needless sign."""
    while z.free_symbols:
        before = z
        z = z.as_independent(*z.free_symbols, as_Add=z.is_Add)[1] if z.is_Add or z.is_Mul else z
        if z.is_Add:
            numbers = [term.as_independent(*z.free_symbols, as_Add=False)[0] for term in z.args]
            unit = min(map(abs, numbers)) * (-1 if all(n < 0 for n in numbers) else 1)
            scaled = sp.Add(
                *(_whole(n / unit) * (t / n) for n, t in zip(numbers, z.args, strict=True))
            )
            z = scaled if length(scaled) < length(z) or unit == -1 else z
        elif isinstance(z, sp.exp | sp.log) or z.is_Pow and z.exp.is_number and z.exp % 2 != 0:
            z = z.args[0]
        if z == before:
            break
    return z


def _whole(number: sp.Expr) -> sp.Expr:
    nearest = round(float(number))
    return sp.Integer(nearest) if np.isclose(float(number), nearest, 1e-12, 0) else number
