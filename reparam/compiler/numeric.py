"""Values and gradients of sympy expressions in NumPy, with nothing to compile."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import sympy as sp
from sympy.functions.elementary.piecewise import ExprCondPair

from reparam.compiler import codegen
from reparam.symbolic import graph
from reparam.symbolic.functions import partial_derivative
from reparam.symbolic.row_limits import take_limits
from reparam.symbolic.singularities import remove_singularities
from reparam.symbolic.tails import stabilize_tails

Bounds = Mapping[sp.Symbol, tuple[float, float]]

_ROUNDING = 5e-16


def stabilize(
    expressions: Iterable[sp.Expr], bounds: Bounds, *, rows: bool = True
) -> list[sp.Expr]:
    """Equal expressions that stay accurate in the tails and at removable singularities.

    With `rows`, each symbol without `bounds` is a column of data, in which no derivative will be
    taken, and a term that has a finite limit on a row takes it.
    """
    tails: dict[Any, Any] = {}
    holes: dict[Any, Any] = {}
    written = list(expressions)
    plain = [stabilize_tails(e, tails) for e in written]
    stable = [remove_singularities(e, bounds, holes) for e in plain]
    return take_limits(written, plain, stable, bounds) if rows else stable


def vectorize(
    symbols: Sequence[sp.Symbol], expressions: Sequence[sp.Basic]
) -> Callable[[np.ndarray], np.ndarray]:
    """A function from points [..., symbols] to values [..., expressions]."""
    function = codegen.load(codegen.generate("f", {"x": symbols}, expressions), "f", "numpy")

    def evaluate(points: np.ndarray) -> np.ndarray:
        points = np.asarray(points, dtype=float)
        values = np.empty((*points.shape[:-1], len(expressions)))
        with np.errstate(all="ignore"):
            for i, value in enumerate(function(np.moveaxis(points, -1, 0))):
                values[..., i] = value
        return values

    return evaluate


class Dual(NamedTuple):
    """A value, its gradient, and the size that the gradient would have without cancellation.

    The gradient has one more axis than the value, in front. It is None where it is zero.
    """

    value: np.ndarray
    gradient: np.ndarray | None
    magnitude: np.ndarray | None


def forward(
    roots: Iterable[sp.Basic],
    values: Mapping[sp.Symbol, np.ndarray],
    variables: Sequence[sp.Symbol],
    *,
    exact_zeros: bool = False,
) -> dict[sp.Basic, Dual]:
    """Forward-mode derivatives in `variables` of every subexpression of `roots`.

    All of `values` have the same number of axes, and broadcast against each other. With
    `exact_zeros`, a function of the variables alone is zero if their rounding explains its value,
    as for cos(k) at the float nearest pi/2.
    """
    ndim = max((np.ndim(value) for value in values.values()), default=0)
    units = np.eye(len(variables)).reshape(len(variables), len(variables), *[1] * ndim)
    duals = {s: Dual(np.asarray(value, dtype=float), None, None) for s, value in values.items()}
    duals.update({s: Dual(duals[s].value, u, u) for s, u in zip(variables, units, strict=True)})
    sizes = np.abs([duals[s].value for s in variables] if exact_zeros else [])
    with np.errstate(all="ignore"):
        for node in graph.nodes(roots):
            if node not in duals and not isinstance(node, ExprCondPair):
                duals[node] = _step(node, duals)
                if exact_zeros and (node.is_Add or node.is_Function):
                    duals[node] = _rounded_to_zero(duals[node], sizes)
    return duals


def _rounded_to_zero(dual: Dual, sizes: np.ndarray) -> Dual:
    if dual.magnitude is None or dual.value.shape != sizes.shape[1:]:
        return dual
    error = _ROUNDING * (dual.magnitude * sizes).sum(axis=0)
    return dual._replace(value=np.where((abs(dual.value) < error) & (error < 1e-9), 0, dual.value))


def stack(
    duals: Mapping[sp.Basic, Dual], roots: Sequence[sp.Basic], shape: tuple[int, ...], count: int
) -> Dual:
    """The duals of `roots` as arrays [*shape, roots] and [*shape, roots, count]."""
    value = np.empty((*shape, len(roots)))
    gradient = np.zeros((*shape, len(roots), count))
    magnitude = np.zeros_like(gradient)
    for i, root in enumerate(roots):
        dual = duals[root]
        value[..., i] = dual.value
        if dual.gradient is not None and dual.magnitude is not None:
            gradient[..., i, :] = np.moveaxis(dual.gradient, 0, -1)
            magnitude[..., i, :] = np.moveaxis(dual.magnitude, 0, -1)
    return Dual(value, gradient, magnitude)


def jacobian(
    expressions: Sequence[sp.Expr], symbols: Sequence[sp.Symbol], points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Values [..., expressions] and derivatives [..., expressions, symbols] at `points`."""
    points = np.asarray(points, dtype=float)
    values = dict(zip(symbols, np.moveaxis(points, -1, 0), strict=True))
    duals = forward(expressions, values, symbols)
    value, gradient, _ = stack(duals, expressions, points.shape[:-1], len(symbols))
    assert gradient is not None
    return value, gradient


def _step(node: sp.Basic, duals: Mapping[sp.Basic, Dual]) -> Dual:
    if node.is_Atom:
        return Dual(_constant(node), None, None)
    if isinstance(node, sp.Piecewise):
        conditions = [duals[pair.cond].value.astype(bool) for pair in node.args]
        branches = [duals[pair.expr] for pair in node.args]
        value = np.select(conditions, [branch.value for branch in branches], np.nan)
        if all(branch.gradient is None for branch in branches):
            return Dual(value, None, None)
        gradient, magnitude = (
            np.select(conditions, [0.0 if part is None else part for part in parts])
            for parts in list(zip(*branches, strict=True))[1:]
        )
        return Dual(value, gradient, magnitude)
    inputs = [duals[arg] for arg in node.args]
    moving = [i for i, dual in enumerate(inputs) if dual.gradient is not None]
    value, partials = _with_partials(node, [dual.value for dual in inputs], moving)
    if not partials:
        return Dual(value, None, None)
    return _chain(value, partials, [inputs[i] for i in moving])


def _with_partials(
    node: sp.Basic, arguments: list[np.ndarray], moving: list[int]
) -> tuple[np.ndarray, list[Any]]:
    """The value of `node`, and its derivatives in the `moving` arguments; none for a condition."""
    if node.is_Add:
        return np.asarray(sum(arguments)), [1.0] * len(moving)
    if node.is_Mul:
        partials = [_product(arguments[:i] + arguments[i + 1 :]) for i in moving]
        return np.asarray(_product(arguments)), partials
    fixed = tuple(arg if arg.is_Number else None for arg in node.args)
    moving = moving if isinstance(node, sp.Expr) else []
    value, *partials = _rule(node.func, fixed, tuple(moving))(arguments)
    return np.asarray(value), partials


def weighted_sums(
    roots: Sequence[sp.Expr],
    values: Mapping[sp.Symbol, np.ndarray],
    variables: Sequence[sp.Symbol],
    weights: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Sums over the rows [points, roots], and their derivatives [points, roots, variables].

    Each of `variables` has values [points, 1], and each other symbol [1, rows]. The derivatives
    are taken in reverse, so their cost does not grow with the number of variables.
    """
    known, varying = dict(values), graph.depending_on(roots, variables)
    links: dict[sp.Basic, list[tuple[sp.Basic, Any]]] = {}
    points = max(len(value) for value in values.values())
    sums = np.zeros((points, len(roots)))
    slopes = np.zeros((*sums.shape, len(variables)))
    with np.errstate(all="ignore"):
        for node in graph.nodes(roots):
            if node not in known and not isinstance(node, ExprCondPair):
                known[node], links[node] = _linked(node, known, varying)
        for k, root in enumerate(roots):
            pulls = {root: np.tile(weights, (points, 1))}
            sums[:, k] = (pulls[root] * known[root]).sum(axis=1)
            for node in reversed(links):
                for argument, partial in links[node] if node in pulls else ():
                    pull = _times_keeping_zeros(pulls[node], partial)
                    pulls[argument] = pulls[argument] + pull if argument in pulls else pull
            for j, variable in enumerate(variables):
                slopes[:, k, j] = pulls[variable].sum(axis=1) if variable in pulls else 0.0
    return sums, slopes


def _linked(
    node: sp.Basic, known: Mapping[sp.Basic, np.ndarray], varying: set[sp.Basic]
) -> tuple[np.ndarray, list[tuple[sp.Basic, Any]]]:
    """The value of `node`, and each argument that varies with the derivative in it."""
    if node.is_Atom:
        return _constant(node), []
    if isinstance(node, sp.Piecewise):
        conditions = [known[pair.cond].astype(bool) for pair in node.args]
        value = np.select(conditions, [known[pair.expr] for pair in node.args], np.nan)
        chosen = np.select(conditions, list(range(len(conditions))), -1)
        return value, [(p.expr, chosen == i) for i, p in enumerate(node.args) if p.expr in varying]
    moving = [i for i, argument in enumerate(node.args) if argument in varying]
    value, partials = _with_partials(node, [known[argument] for argument in node.args], moving)
    return value, [(node.args[i], partial) for i, partial in zip(moving, partials, strict=False)]


def _times_keeping_zeros(pull: np.ndarray, partial: Any) -> np.ndarray:
    """Zero times infinity is zero here, as for a branch not taken or sqrt(dose*p) at dose = 0."""
    if isinstance(partial, float) and partial == 1:
        return pull
    product = np.asarray(pull * partial)
    if np.isnan(product).any():
        return np.where((pull == 0) | (partial == 0), 0.0, product)
    return product


def _constant(node: sp.Basic) -> np.ndarray:
    return np.asarray(bool(node) if node.is_Boolean else float(node))


def _chain(value: np.ndarray, partials: list[Any], inputs: list[Dual]) -> Dual:
    gradient: Any = 0.0
    magnitude: Any = 0.0
    for partial, dual in zip(partials, inputs, strict=True):
        if not np.all(np.isfinite(partial)):
            # An argument that stays put contributes nothing, as in sqrt(dose*p) at dose = 0.
            partial = np.where(dual.magnitude == 0, 0.0, partial)
        gradient = gradient + partial * dual.gradient
        magnitude = magnitude + abs(partial) * dual.magnitude
    return Dual(value, gradient, magnitude)


def _product(factors: list[np.ndarray]) -> Any:
    result: Any = 1.0
    for factor in factors:
        result = result * factor
    return result


@lru_cache(maxsize=1024)
def _rule(
    function: Any, fixed: tuple[sp.Expr | None, ...], moving: tuple[int, ...]
) -> Callable[[list[np.ndarray]], list[Any]]:
    """The value of `function` and its partial derivatives in the `moving` arguments."""
    real = {"real": True} if issubclass(function, sp.Expr) else {}
    symbols = [sp.Dummy(**real) for _ in fixed]
    if function is sp.Pow and fixed[1] is None:
        base, exponent = symbols
        value = sp.Pow(base, exponent, evaluate=False)
        in_exponent = sp.Piecewise((0, sp.Eq(base, 0)), (value * sp.log(base), True))
        in_base = sp.Piecewise((0, sp.Eq(exponent, 0)), (exponent * base ** (exponent - 1), True))
        partials = [[in_base, in_exponent][i] for i in moving]
    elif function is sp.Pow:
        base, exponent = symbols[0], sp.S(fixed[1])
        value, partials = base**exponent, [exponent * base ** (exponent - 1) for _ in moving]
    else:
        arguments = [s if f is None else f for s, f in zip(symbols, fixed, strict=True)]
        value = function(*arguments, evaluate=False)
        partials = [partial_derivative(value, value.args.index(symbols[i])) for i in moving]
    return codegen.load(codegen.generate("f", {"x": symbols}, [value, *partials]), "f", "numpy")
