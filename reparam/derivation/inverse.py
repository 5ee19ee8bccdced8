"""Inverting a change of coordinates block by block: in closed form, or else as a root."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import sympy as sp

from reparam.compiler import numeric
from reparam.compiler.chain import Formula, Root
from reparam.derivation.coordinates import blocks
from reparam.symbolic import graph
from reparam.symbolic.budget import Budget
from reparam.symbolic.functions import unsupported
from reparam.symbolic.isolate import isolate

_STARTS = 6
_MAX_BLOCK = 6
_PARTIAL = (sp.atan, sp.asin, sp.acos, sp.Abs)  # their inverses are defined beyond their range

# Tuned choices, which no theory fixes.
_SECONDS, _LEAST_SECONDS = 3.0, 0.2  # the most and the least time for solving one block
_SHORT = 12  # nodes in the longest equation that is handed to sympy's solver
_FACTORED = 200  # nodes in the longest formula that is factored
_WRONG_BRANCH = 1e4  # an error of this many tolerances is no rounding
_MISFIT = 1e-12  # the sum of squared relative gaps under which a formula solves its equations


@dataclass(frozen=True)
class Witnesses:
    """Points at which both the old and the new coordinates are known.

    The first `ordinary` are random. At the rest a parameter is at or next to 0 or 1, where
    formulas tend to be 0/0.
    """

    values: Mapping[sp.Symbol, np.ndarray]
    tolerance: Mapping[sp.Symbol, np.ndarray]  # the error that rounding explains
    bounds: Mapping[sp.Symbol, tuple[float, float]]
    ordinary: int

    def errors(self, unknown: sp.Symbol, formula: sp.Expr) -> np.ndarray:
        """How far `formula` is from `unknown` at each point, in tolerances."""
        points = np.stack(list(self.values.values()), axis=-1)
        found = numeric.vectorize(list(self.values), [formula])(points)[:, 0]
        with np.errstate(all="ignore"):
            errors = np.abs(found - self.values[unknown]) / self.tolerance[unknown]
        return np.where(np.isinf(self.tolerance[unknown]), 0, np.nan_to_num(errors, nan=np.inf))


@dataclass(frozen=True)
class Inverse:
    """Closed forms as they are shown, and the steps by which every unknown is computed."""

    formulas: dict[sp.Symbol, sp.Expr]  # each may use the unknowns before it
    steps: list[Formula | Root]

    def written_out(self, unknowns: Sequence[sp.Symbol]) -> dict[sp.Symbol, sp.Expr]:
        """The closed forms that need no other unknown."""
        done: dict[sp.Symbol, sp.Expr] = {}
        for symbol, formula in self.formulas.items():
            if graph.symbols_in([formula]) & set(unknowns) <= done.keys():
                [done[symbol]] = graph.substitute([formula], done)
        return done


def invert(
    functions: Sequence[sp.Expr],
    values: Sequence[sp.Symbol],
    unknowns: Sequence[sp.Symbol],
    witnesses: Witnesses,
    budget: Budget,
) -> Inverse:
    """Solve functions = values for `unknowns`."""
    inverse = Inverse({}, [])
    for positions, block in blocks(functions, unknowns):
        equations = [(functions[i], values[i]) for i in positions]
        task = f"solving for {', '.join(map(str, block))}"
        closed = None
        if len(block) <= _MAX_BLOCK:
            solve = partial(_solve, equations, block, witnesses)
            closed = budget.attempt(task, _SECONDS, solve, least=_LEAST_SECONDS)
        inverse.formulas.update(closed or {})
        stable = {s: _accurate(s, formula, witnesses) for s, formula in (closed or {}).items()}
        if closed and None not in stable.values():
            steps = [Formula(s, formula) for s, formula in stable.items()]
            inverse.steps.extend(_guarded(steps, equations, witnesses))
        else:
            inverse.steps.append(_root(equations, block, witnesses))
    return inverse


def _solve(
    equations: list[tuple[sp.Expr, sp.Expr]], unknowns: list[sp.Symbol], witnesses: Witnesses
) -> dict[sp.Symbol, sp.Expr] | None:
    """Eliminate the unknown with the shortest closed form, then solve what is left."""
    if not unknowns:
        return {}
    options = []
    for i, (left, right) in enumerate(equations):
        for x in unknowns:
            candidates = isolate(left, right, x)
            if not candidates and len(unknowns) == 1:
                candidates = _by_sympy(left, right, x)
            if (formula := _right_branch(x, candidates, witnesses)) is not None:
                options.append((len(candidates), graph.size(formula), i, x, formula))
    for *_, i, x, formula in sorted(options, key=lambda option: option[:3])[:3]:
        rest = [(_tidied(left.xreplace({x: formula})), right) for left, right in equations]
        solved = _solve(rest[:i] + rest[i + 1 :], [u for u in unknowns if u != x], witnesses)
        if solved is not None:
            return {**solved, x: formula}
    return None


def _tidied(formula: sp.Expr) -> sp.Expr:
    """Factored if that is shorter, since a substitution often leaves factors that cancel."""
    if graph.size(formula) > _FACTORED or formula.has(sp.Float):
        return formula
    if not formula.is_rational_function() or formula.is_polynomial():
        return formula
    return min(formula, sp.factor(formula), key=graph.size)


def _by_sympy(left: sp.Expr, right: sp.Expr, x: sp.Symbol) -> list[sp.Expr]:
    """sympy's solver, for the short equations that end in Lambert's W."""
    moving = graph.depending_on([left], [x])
    if not any(isinstance(node, sp.exp | sp.log) for node in moving):
        return []
    constant = sp.Add(*(term for term in sp.Add.make_args(left) if term not in moving))
    level = sp.Dummy()
    if graph.size(left - constant) > _SHORT:
        return []
    try:
        found = sp.solve(left - constant - level, x, check=False, simplify=False)
    except NotImplementedError:
        return []
    found = [f.xreplace({level: right - constant}) for f in found]
    lower = [f.replace(sp.LambertW, lambda z, *_: sp.LambertW(z, -1)) for f in found]
    return [*found, *lower]


def _right_branch(x: sp.Symbol, candidates: list[sp.Expr], witnesses: Witnesses) -> sp.Expr | None:
    """The candidate that returns to the points it came from, with the fewest lapses."""
    ranked: list[tuple[int, int, int, sp.Expr]] = []
    for candidate in dict.fromkeys(candidates):
        if unsupported(candidate) is None:
            errors = witnesses.errors(x, candidate)
            if (errors[: witnesses.ordinary] < _WRONG_BRANCH).all():
                ranked.append(((errors > 1).sum(), graph.size(candidate), len(ranked), candidate))
    return min(ranked)[-1] if ranked else None


def _accurate(x: sp.Symbol, formula: sp.Expr, witnesses: Witnesses) -> sp.Expr | None:
    """A form of `formula` that is right at every witness, if there is one."""
    [stable] = numeric.stabilize([formula], witnesses.bounds, rows=False)
    return stable if (witnesses.errors(x, stable) <= 1).all() else None


def _guarded(
    steps: list[Formula], equations: list[tuple[sp.Expr, sp.Expr]], witnesses: Witnesses
) -> list[Formula]:
    """`steps`, made to end in NaN where their result does not solve the equations.

    sqrt(x) = -1 and atan(x) = 2 have no solution, yet the square and the tangent give a number.
    """
    lefts = [left for left, _ in equations]
    if not any(
        isinstance(node, _PARTIAL) or (node.is_Pow and not node.exp.is_Integer)
        for node in graph.depending_on(lefts, [step.symbol for step in steps])
    ):
        return steps
    *earlier, last = steps
    trial, misfit = sp.Dummy(), sp.Dummy()
    lefts = graph.substitute(
        numeric.stabilize(lefts, witnesses.bounds, rows=False), {last.symbol: trial}
    )
    gaps = [
        (left - right) ** 2 / (right**2 + float(np.median(witnesses.values[right] ** 2)))
        for left, (_, right) in zip(lefts, equations, strict=True)
    ]
    checked = Formula(last.symbol, sp.Piecewise((trial, misfit < _MISFIT)))
    return [*earlier, Formula(trial, last.value), Formula(misfit, sp.Add(*gaps)), checked]


def _root(
    equations: list[tuple[sp.Expr, sp.Expr]], block: list[sp.Symbol], witnesses: Witnesses
) -> Root:
    stable = numeric.stabilize([left for left, _ in equations], witnesses.bounds, rows=False)
    points = np.stack([witnesses.values[s][: witnesses.ordinary] for s in block], axis=1)
    spread = points[np.argsort(points[:, 0])][np.linspace(0, len(points) - 1, _STARTS).astype(int)]
    limits = np.array([witnesses.bounds.get(s, (-np.inf, np.inf)) for s in block])
    residuals = [left - right for left, (_, right) in zip(stable, equations, strict=True)]
    return Root(block, residuals, spread, limits[:, 0], limits[:, 1])
