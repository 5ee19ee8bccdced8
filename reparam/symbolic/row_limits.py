"""Rewrites by which a term that has a finite limit on a row takes it, with its derivatives.

A zero dose under a logarithm or a negative power is infinite, and floating point carries that
infinity correctly through any number of columns and either sign of a slope. Three things are left:

1. Where a function levels off, as logistic(h*log(x)) does, the value is right and its derivative
   is NaN. That argument is cut off from the parameters.
2. Where terms in one column race, as in x*log(x), series decide the result (`expansions`).
3. A column that is zero switches off a logarithm of other columns, as in y*log(P).

Each becomes a Piecewise whose last branch is the term itself, so other rows keep their numbers.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import sympy as sp
from sympy.functions.elementary.piecewise import ExprCondPair

from reparam.symbolic import functions as fn
from reparam.symbolic import graph, verbatim
from reparam.symbolic.expansions import limits_at
from reparam.symbolic.extremes import FLAT_ENDS, SECONDS_EACH, Extremes
from reparam.symbolic.facts import Bounds, fold, rebuild
from reparam.symbolic.verbatim import Equality, StrictGreaterThan, with_cases

# Stands for an infinite argument. Every function in FLAT_ENDS has reached its limit there to the
# last bit, and the square of it does not overflow.
_FAR = sp.Float(1e100)
_MAX_ZEROS = 8  # data terms whose zeros are tried in one race. It only bounds the work.


def take_limits(
    written: Sequence[sp.Expr], plain: Sequence[sp.Expr], stable: Sequence[sp.Expr], bounds: Bounds
) -> list[sp.Expr]:
    """`stable`, with its limits on the rows that have them. Symbols without `bounds` are data.

    The three lists hold the same expressions: as the user wrote them, with stable tails, and
    with their removable singularities in the parameters removed as well.
    """
    facts = Extremes(bounds)
    if not any(map(facts.holds_infinite, stable)):
        return list(stable)
    limits = _Limits(facts, written, [*plain, *stable])
    results = []
    for simple, full in zip(plain, stable, strict=True):
        result = limits.mend(full)
        if simple != full and limits.has_race(full) and limits.mend(simple) != simple:
            # Removing a singularity can start a race that the series cannot follow, as in a CES.
            result = with_cases([(result, [Equality(result, result)])], limits.mend(simple))
        results.append(result)
    return results


class _Limits:
    """Mends the parts of `roots`, each once."""

    def __init__(
        self, facts: Extremes, written: Sequence[sp.Expr], roots: Sequence[sp.Expr]
    ) -> None:
        self.facts = facts
        self._mended: dict[sp.Basic, Any] = {}
        self._races: set[sp.Basic] = set()
        nodes = graph.nodes(roots)
        levelling = (n for n in nodes if n.func in FLAT_ENDS or (n.is_Pow and _can_level_off(n)))
        self._infinity_matters = set(graph.nodes(arg for node in levelling for arg in node.args))
        # The stable form of y*log(exp(-k/x)) no longer shows that y multiplies a logarithm.
        self._weights_of_logs = {
            factor
            for node in graph.nodes(written)
            if node.is_Mul and any(map(_is_log_of_exp, node.args))
            for factor in node.args
        }

    def mend(self, expr: sp.Expr) -> sp.Expr:
        return fold(expr, self._mended, self._visit)

    def has_race(self, expr: sp.Expr) -> bool:
        """Whether terms of `expr`, which has been mended, can race."""
        return not self._races.isdisjoint(graph.nodes([expr]))

    def _visit(self, node: Any) -> sp.Basic:
        args = [self._mended[arg] for arg in node.args]
        if tuple(args) != node.args:
            if isinstance(node, sp.Piecewise):
                return verbatim.Piecewise(*args)
            if isinstance(node, ExprCondPair):
                return verbatim.ExprCondPair(*args)
        if not any(map(self.facts.can_be_infinite, node.args)):
            return rebuild(node, args)
        if node.is_Add or node.is_Mul:
            return self._sum_or_product(node)
        if node.is_Pow:
            return with_cases(self._race(node, node), self._power(node, *args))
        if node.func in FLAT_ENDS and not self.facts.is_data(node):
            args = [self._cut_off(arg, node) for arg in node.args]
        return rebuild(node, args)

    def _cut_off(self, arg: sp.Expr, call: sp.Expr) -> sp.Expr:
        """`arg`, as a constant where it is infinite and `call` levels off."""
        value = self._mended[arg]
        if not self.facts.can_be_infinite(arg):
            return value
        far = sp.oo if isinstance(call, sp.Min | sp.Max) else _FAR  # all may be infinite at once
        ends = FLAT_ENDS[call.func]
        return with_cases([(end * far, [Equality(value, end * sp.oo)]) for end in ends], value)

    def _power(self, node: sp.Pow, base: sp.Expr, exponent: sp.Expr) -> sp.Expr:
        power = rebuild(node, [base, exponent])
        if self.facts.is_data(node) or not _can_level_off(node):
            return power
        vanishing: list[list[sp.Basic]] = []
        if self.facts.can_be_infinite(node.base) and self.facts.range(node.exp).a < 0:
            negative = [] if exponent.is_Number else [StrictGreaterThan(0, exponent)]
            ends = (sp.oo, -sp.oo) if exponent.is_Integer else (sp.oo,)
            vanishing += [[Equality(base, end), *negative] for end in ends]
        if self.facts.can_be_infinite(node.exp):
            infinite = [[Equality(exponent, end)] for end in (sp.oo, -sp.oo)]
            vanishing += [[*test, Equality(power, 0)] for test in infinite]
        return with_cases([(sp.S.Zero, tests) for tests in vanishing], power)

    def _sum_or_product(self, node: Any) -> sp.Expr:
        """Only the arguments that share columns are joined, so that b*x*log(x) stays linear."""
        parts = {}
        for group in self._sharing_columns(node):
            whole = node.func(*group)
            cases = self._race(whole, node) if len(group) > 1 else []
            parts[group] = with_cases(cases, node.func(*(self._mended[arg] for arg in group)))
        args = self._switched(parts) if node.is_Mul else list(parts.values())
        return node.func(*args)

    def _sharing_columns(self, node: Any) -> list[tuple[sp.Expr, ...]]:
        """The arguments in groups. A finite term of a sum takes part in no race."""
        alone: list[tuple[sp.Expr, ...]] = []
        groups: dict[frozenset[sp.Symbol], tuple[sp.Expr, ...]] = {}
        for arg in node.args:
            columns = self.facts.columns(arg)
            if not columns or (node.is_Add and not self.facts.can_be_infinite(arg)):
                alone.append((arg,))
                continue
            shared = [key for key in groups if key & columns]
            members = [member for key in shared for member in groups.pop(key)]
            groups[columns.union(*shared)] = (*members, arg)
        return [*alone, *groups.values()]

    def _race(self, expr: Any, within: sp.Basic) -> list[verbatim.Case]:
        """The limits of a sum, product or power where floating point may not find them."""
        infinite = [arg for arg in expr.args if self.facts.can_be_infinite(arg)]
        if expr.is_Mul:
            others = (arg for arg in expr.args if infinite != [arg])
            racing = bool(infinite) and any(map(self.facts.can_be_zero, others))
        elif expr.is_Pow:
            racing = bool(self.facts.columns(expr.base) & self.facts.columns(expr.exp))
        else:
            racing = expr.is_Add
        if not racing:
            return []
        self._races.add(within)
        cases = []
        for zero in self._zeros(infinite)[:_MAX_ZEROS]:
            find = partial(limits_at, expr, zero, self.facts, self._mended)
            cases += self.facts.budget.attempt("a limit", SECONDS_EACH, find) or []
        if within in self._infinity_matters:
            return cases
        return [(value, tests) for value, tests in cases if value not in (sp.oo, -sp.oo)]

    def _zeros(self, roots: Sequence[sp.Expr]) -> list[sp.Expr]:
        """The data terms at whose zero a logarithm or a power in `roots` may be singular."""
        zeros: dict[sp.Expr, None] = {}
        singular = sp.log | sp.Pow | fn.box_cox
        stack = [
            node.args[0]
            for node in graph.nodes(roots)
            if isinstance(node, singular) and self.facts.can_be_infinite(node)
        ]
        seen = set()
        while stack:
            node = stack.pop()
            if node in seen:
                continue
            seen.add(node)
            if self.facts.is_data(node) and (node.is_Symbol or node.is_Add):
                zeros[node] = None
            if self.facts.is_data(node) and isinstance(node, sp.log):
                stack.append(node.args[0] - 1)
            stack.extend(node.args)
        return [zero for zero in zeros if self.facts.can_be_zero(zero)]

    def _switched(self, parts: dict[tuple[sp.Expr, ...], sp.Expr]) -> list[sp.Expr]:
        """The factors of a product, in which a zero in the data switches off a logarithm."""
        facts = self.facts
        factors = [factor for group in parts for factor in group]
        infinite = [factor for factor in factors if facts.can_be_infinite(factor)]
        columns = frozenset().union(*map(facts.columns, infinite))
        logarithmic = all(map(facts.is_logarithmic, infinite))
        weights = [
            factor
            for factor in factors
            if facts.is_data(factor) and facts.can_be_zero(factor)
            if not facts.columns(factor) <= columns
            if logarithmic or factor in self._weights_of_logs
        ]
        if not weights:
            return list(parts.values())
        joined = [group for group in parts if not {*weights, *infinite}.isdisjoint(group)]
        size = sp.Mul(*(self._mended[factor] for factor in infinite))
        off = Equality(sp.Mul(*(self._mended[weight] for weight in weights)), 0)
        cases = [(sp.S.Zero, [off, Equality(size, end)]) for end in (sp.oo, -sp.oo)]
        product = with_cases(cases, sp.Mul(*(parts[group] for group in joined)))
        return [product, *(value for group, value in parts.items() if group not in joined)]


def _can_level_off(power: sp.Pow) -> bool:
    return not (power.exp.is_Number and power.exp > 0)


def _is_log_of_exp(node: sp.Basic) -> bool:
    return isinstance(node, sp.log) and any(isinstance(n, sp.exp) for n in graph.nodes([node]))
