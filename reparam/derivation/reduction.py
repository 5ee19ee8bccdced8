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
_SIGN_POINTS = 200


def length(expression: sp.Expr) -> int:
    """About the number of names, numbers and functions that a reader sees."""
    total: dict[sp.Basic, int] = {}
    for node in graph.nodes([expression]):
        own = not (node.is_Add or node.is_Mul or node.is_Pow or node in (1, -1))
        total[node] = own + 2 * node.is_Float + sum(total[arg] for arg in node.args)
    return total[expression]


def shortened(integrals: Integrals, budget: Budget) -> Integrals:
    """Integrals with the same curves, and none longer."""
    structure = integrals.structure
    coupled = [z for z in integrals.found if not z.is_Symbol]
    if len(coupled) > _MOST_COUPLED or not coupled:
        return integrals
    signs = _Signs(structure, coupled)
    reduced = (
        budget.attempt("", _SECONDS, lambda: _reduced(integrals.found, signs)) or integrals.found
    )
    pool = dict(zip(reduced, integrals.sources, strict=True))
    best = _shortest(structure, pool)
    if (
        best.complete
        and structure.moving.sum() <= _MOST_MOVING
        and max(map(length, reduced)) > _PLAIN
    ):
        for source, candidates in ansatz.simpler(structure, reduced):
            usable = (_stripped(c) for c in candidates if signs.has_no_new_pole(c))
            pool = dict.fromkeys(usable, source) | pool
        found = _shortest(structure, pool, preferred=reduced)
        if found.complete and found.found != best.found:
            again = (
                budget.attempt("", _SECONDS, lambda: _reduced(found.found, signs)) or found.found
            )
            best = _shortest(structure, dict(zip(again, found.sources, strict=True)))
    return best if best.complete else integrals


def _shortest(
    structure: Structure, pool: dict[sp.Expr, str], preferred: Sequence[sp.Expr] = ()
) -> Integrals:
    """The shortest independent ones. Of equals, those that are `preferred`."""
    chosen, ranked = (
        Integrals(structure),
        sorted(pool, key=lambda z: (length(z), z not in preferred)),
    )
    chosen.offer(ranked, "")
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
            if sum(abs(c) > 1e-12 for c in rest.values()) < len(terms):
                yield sp.Add(*(c * t for t, c in rest.items() if abs(c) > 1e-12))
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
    counts = {
        s: sum(t.as_powers_dict()[s] > 0 for t in terms) for s in sorted(z.free_symbols, key=str)
    }
    if max(counts.values(), default=0) < 2:
        return z
    common = max(counts, key=counts.__getitem__)
    holding = [term for term in terms if term.as_powers_dict()[common] > 0]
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
