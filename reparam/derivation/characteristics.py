"""The null vectors in symbols, and their ODEs integrated one at a time (Algorithm 3.1)."""

from collections.abc import Callable, Sequence

import sympy as sp

from reparam.derivation.coordinates import blocks, choose_pi
from reparam.derivation.rank import Structure


def null_vectors(
    integrals: Sequence[sp.Expr],
    mu: Sequence[sp.Symbol],
    pi: Sequence[sp.Symbol],
    tidy: Callable[[sp.Expr], sp.Expr],
) -> sp.Matrix:
    """d mu / d pi with `integrals` held fixed: the null basis that is the identity on pi's rows."""
    rest = [s for s in mu if s not in pi]
    rows = {s: sp.eye(len(pi))[i, :] for i, s in enumerate(pi)}
    for equations, unknowns in blocks(integrals, rest):
        block = sp.Matrix([integrals[i] for i in equations])
        pushed = sp.zeros(len(equations), len(pi))
        for symbol in block.free_symbols & rows.keys():
            pushed -= derivative(block, [symbol]) * rows[symbol]
        slopes = derivative(block, unknowns).applyfunc(tidy).LUsolve(pushed.applyfunc(tidy))
        rows.update({s: slopes[i, :].applyfunc(tidy) for i, s in enumerate(unknowns)})
    return sp.Matrix.vstack(sp.zeros(0, len(pi)), *(rows[s] for s in mu))


def derivative(expressions: sp.Matrix, symbols: Sequence[sp.Symbol]) -> sp.Matrix:
    """The Jacobian of a column of `expressions`, with every symbol taken to be real."""
    real = {s: sp.Dummy(real=True) for s in expressions.free_symbols | set(symbols)}
    slopes = expressions.xreplace(real).jacobian([real[s] for s in symbols])
    return slopes.xreplace({new: old for old, new in real.items()})


def jacobian(structure: Structure) -> sp.Matrix:
    """The Jacobian of one row's outputs in mu, at the failure value of beta."""
    return derivative(sp.Matrix(structure.outputs), structure.mu)


def integrate(structure: Structure, rough: Sequence[sp.Expr]) -> list[sp.Expr]:
    """First integrals from the ODEs of the null vectors, which any `rough` integrals give."""
    pi = choose_pi(structure, rough).pi
    field = null_vectors(rough, structure.mu, pi, sp.simplify)
    waiting = {
        s: field[i, :] for i, s in enumerate(structure.mu) if s not in pi and any(field[i, :])
    }
    solutions: dict[sp.Symbol, sp.Expr] = {}
    integrals: dict[sp.Symbol, sp.Expr] = {}
    while ready := [s for s, row in waiting.items() if not row.has(*(waiting.keys() - {s}))]:
        unknown = ready[0]
        slopes = list(waiting.pop(unknown).xreplace(solutions))
        constant, solutions[unknown], integral = _solve(unknown, slopes, pi)
        integrals[constant] = sp.simplify(integral.xreplace(integrals))
    return list(integrals.values())


def _solve(
    unknown: sp.Symbol, slopes: list[sp.Expr], pi: Sequence[sp.Symbol]
) -> tuple[sp.Symbol, sp.Expr, sp.Expr]:
    """Solve d unknown / d pi = slopes: the constant, the solution, and the constant's formula.

    Each flow leaves a constant of integration, which obeys an ODE along the next flow.
    """
    current, solution, integral = unknown, unknown, unknown
    for time, slope in zip(pi, slopes, strict=True):
        rate = (slope.xreplace({unknown: solution}) - solution.diff(time)) / solution.diff(current)
        path, constant = sp.Function("path")(time), sp.Dummy()
        general = sp.dsolve(path.diff(time) - sp.simplify(rate).xreplace({current: path}), path)
        general = general[-1] if isinstance(general, list) else general
        [free] = general.free_symbols - rate.free_symbols - {time}
        equation = general.xreplace({path: current, free: constant})
        integral = sp.solve(equation, constant)[0].xreplace({current: integral})
        solution = solution.xreplace({current: sp.solve(equation, current)[0]})
        current = constant
    return current, solution, integral
