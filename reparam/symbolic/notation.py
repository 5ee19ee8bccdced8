"""Sums, derivatives, matrices and indexes, written out in the operations that can be compiled."""

from collections.abc import Callable, Mapping
from typing import Any

import sympy as sp
from sympy.matrices.expressions.matexpr import MatrixElement

from reparam.errors import ModelError
from reparam.symbolic import budget, graph
from reparam.symbolic.functions import FUNCTIONS, partial_derivative, unsupported

Ranges = Mapping[str, tuple[float, float]]  # of the declared parameters and columns, by name

_MOST_TERMS, _MOST_NODES = 10_000, 200_000  # of one sum or product, once it is written out
_SECONDS = 5.0  # for a closed form
_LARGEST_EXPANDED = 6  # side of a matrix whose determinant is written without a division


def entry_symbol(entry: sp.Basic) -> sp.Symbol | None:
    """The symbol named "phi[1]" or "A[0, 1]" for such an entry, and None for anything else."""
    if isinstance(entry, sp.Indexed):
        base, indices = entry.base.label, entry.indices
    elif isinstance(entry, MatrixElement) and isinstance(entry.parent, sp.MatrixSymbol):
        base, indices = entry.parent, (entry.i, entry.j)
    else:
        return None
    if not all(index.is_Integer for index in indices):
        return None
    return sp.Symbol(f"{base.name}[{', '.join(map(str, indices))}]")


def entries(given: Any, ranges: Ranges) -> list[Any]:
    """The entries of a matrix, or the equations in one between matrices; else just `given`."""
    if isinstance(given, sp.Eq) and given.lhs.is_Matrix:
        given = given.lhs - given.rhs
    if isinstance(given, sp.MatrixExpr | sp.MatrixBase):
        return list(_explicit(given, lambda entry: written_out(entry, ranges)))
    return [given]


def written_out(expression: sp.Basic, ranges: Ranges) -> sp.Basic:
    """`expression` with plain symbols and functions. Only integrals and complex numbers remain."""
    if unsupported(expression) is None:
        return expression
    done: dict[sp.Basic, sp.Basic] = {}

    def visit(node: sp.Basic) -> sp.Basic:
        if node not in done:
            done[node] = _written_out(node, visit, ranges)
        return done[node]

    return visit(expression)


def _written_out(node: Any, visit: Callable[[Any], Any], ranges: Ranges) -> sp.Basic:
    if (symbol := entry_symbol(node)) is not None:
        return symbol
    if isinstance(node, sp.Indexed):
        raise ModelError(f"{node} has an index that is no whole number")
    if isinstance(node, sp.Sum | sp.Product):
        return visit(_one_limit_less(node, visit, ranges))
    if isinstance(node, sp.Derivative):
        result = visit(node.expr)
        for variable in node.variables:
            result = visit(slope(result, visit(variable)))
        return result
    if isinstance(node, sp.Subs):
        points = zip(map(visit, node.variables), map(visit, node.point), strict=True)
        return visit(node.expr).xreplace(dict(points))
    if isinstance(node, MatrixElement | sp.Determinant | sp.Trace | sp.MatrixExpr):
        return _from_matrix(node, visit)
    if isinstance(node, sp.Idx):
        return node.label
    args = [visit(arg) for arg in node.args]
    if isinstance(node, sp.KroneckerDelta):
        return sp.Piecewise((1, sp.Eq(*args[:2])), (0, True))
    if isinstance(node, sp.betainc | sp.betainc_regularized):
        return FUNCTIONS[type(node).__name__](*args)
    if isinstance(node, sp.UnevaluatedExpr):
        return args[0]
    return node if args == list(node.args) else node.func(*args)


def _one_limit_less(node: Any, visit: Callable[[Any], Any], ranges: Ranges) -> sp.Basic:
    """A sum or product over its outermost index. A limit may be a column with a declared range."""
    *inner, (index, first, last) = node.limits
    term = node.func(node.function, *inner) if inner else node.function
    combine, idle = (sp.Add, 0) if isinstance(node, sp.Sum) else (sp.Mul, 1)
    first, last = visit(first), visit(last)
    low, high = _ends(first, ranges)[0], _ends(last, ranges)[1]
    if not (low.is_finite and high.is_finite and high - low < _MOST_TERMS):
        return _closed_form(node)
    terms = []
    for value in map(sp.Integer, range(int(sp.ceiling(low)), int(sp.floor(high)) + 1)):
        taken = sp.And(first <= value, value <= last)
        terms.append(sp.Piecewise((visit(term.subs(index, value)), taken), (idle, True)))
        if len(terms) == 1 and graph.size(terms[0]) * (high - low) > _MOST_NODES:
            return _closed_form(node)
    return combine(*terms)


def _ends(limit: sp.Expr, ranges: Ranges) -> tuple[sp.Expr, sp.Expr]:
    """The least and the greatest value of a limit, or infinities if they are not known."""
    if limit.is_number:
        return limit, limit
    symbol = min(limit.free_symbols, key=str)
    if symbol.name not in ranges or not limit.diff(symbol).is_number or len(limit.free_symbols) > 1:
        return -sp.oo, sp.oo
    ends = [limit.subs(symbol, end) for end in ranges[symbol.name]]
    return min(ends), max(ends)


def _closed_form(node: sp.Expr) -> sp.Expr:
    found = budget.Budget(_SECONDS).attempt("", _SECONDS, node.doit)
    if isinstance(found, sp.Piecewise):  # the series diverges elsewhere, and so has no value there
        branches = [pair for pair in found.args if not pair.expr.has(sp.Sum, sp.Product)]
        found = sp.Piecewise(*branches) if branches else None
    if found is None or found.has(sp.Sum, sp.Product, sp.hyper):
        raise ModelError(
            f"sympy found no closed form for this {type(node).__name__}, and it is too long to "
            f"write out. Cut it off at under {_MOST_TERMS:,} terms, or if a limit is a column, "
            "declare that column's range with data="
        )
    return found


def slope(node: sp.Expr, x: sp.Symbol) -> sp.Expr:
    """As `diff`, for real symbols, with partial derivatives that stay accurate and compile."""
    if node == x or not node.has(x):
        return sp.Integer(int(node == x))
    if isinstance(node, sp.Piecewise):
        return sp.Piecewise(*((slope(value, x), test) for value, test in node.args))
    if isinstance(node, sp.Integral):
        return node.diff(x)
    moving = [(i, argument) for i, argument in enumerate(node.args) if argument.has(x)]
    return sp.Add(*(_partial(node, i) * slope(argument, x) for i, argument in moving))


def _partial(node: sp.Expr, i: int) -> sp.Expr:
    if node.is_Add:
        return sp.S.One
    if node.is_Mul:
        return sp.Mul(*node.args[:i], *node.args[i + 1 :])
    if node.is_Pow:
        return node * sp.log(node.base) if i else node.exp * node.base ** (node.exp - 1)
    return partial_derivative(node, i)


def _from_matrix(node: Any, visit: Callable[[Any], Any]) -> sp.Expr:
    if isinstance(node, MatrixElement):
        return _explicit(node.parent, visit)[node.i, node.j]
    if isinstance(node, sp.Determinant):
        return _determinant(_explicit(node.arg, visit))
    if isinstance(node, sp.Trace):
        return _explicit(node.arg, visit).trace()
    if node.shape != (1, 1):
        raise ModelError(f"expected one formula, not a {node.rows} by {node.cols} matrix")
    return _explicit(node, visit)[0, 0]


def _explicit(node: Any, visit: Callable[[Any], Any]) -> sp.Matrix:
    """The entries of a matrix expression. An inverse is the adjugate over the determinant."""
    if isinstance(node, sp.MatPow) and node.exp.is_Integer:
        base = _explicit(node.base, visit)
        if node.exp < 0:
            side = range(base.rows)
            cofactors = [
                [(-1) ** (i + j) * _determinant(base.minor_submatrix(j, i)) for j in side]
                for i in side
            ]
            base = sp.Matrix(cofactors) / _determinant(base)
        return base ** abs(node.exp)
    if isinstance(node, sp.Transpose):
        return _explicit(node.arg, visit).T
    if isinstance(node, sp.MatMul | sp.MatAdd):
        first, *rest = (_explicit(arg, visit) if arg.is_Matrix else visit(arg) for arg in node.args)
        for part in rest:
            first = first * part if isinstance(node, sp.MatMul) else first + part
        return first
    return sp.Matrix(node if isinstance(node, sp.MatrixBase) else node.as_explicit()).applyfunc(
        visit
    )


def _determinant(matrix: sp.Matrix) -> sp.Expr:
    """Left as a sum of products, since sympy's own method would try to simplify it."""
    if matrix.rows > _LARGEST_EXPANDED:
        triangle, swaps = matrix.LUdecomposition_Simple(iszerofunc=lambda entry: entry == 0)
        return (-1) ** len(swaps) * sp.Mul(*triangle.diagonal())
    if not matrix.rows:
        return sp.S.One
    row = ((j, entry) for j, entry in enumerate(matrix[0, :]) if entry != 0)
    return sp.Add(*((-1) ** j * e * _determinant(matrix.minor_submatrix(0, j)) for j, e in row))
