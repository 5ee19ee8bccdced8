"""The real and imaginary parts of a formula whose symbols are all real."""

import sympy as sp

from reparam.symbolic import graph

Parts = tuple[sp.Expr, sp.Expr]

_LARGEST_POWER = 8  # that is multiplied out; a larger one goes through the logarithm


def parts(expression: sp.Expr) -> Parts:
    """Each is a formula with no imaginary unit, unless a function has no such form."""
    complex_nodes = graph.depending_on([expression], [sp.I])
    known: dict[sp.Basic, Parts] = {sp.I: (sp.S.Zero, sp.S.One)}
    for node in graph.nodes([expression]):
        if node in complex_nodes and node not in known:
            known[node] = _step(node, [known.get(arg, (arg, sp.S.Zero)) for arg in node.args])
    return known.get(expression, (expression, sp.S.Zero))


def _step(node: sp.Basic, args: list[Parts]) -> Parts:
    if all(imaginary == 0 for _, imaginary in args):
        return node.func(*(real for real, _ in args)), sp.S.Zero
    if node.is_Add:
        return sp.Add(*(real for real, _ in args)), sp.Add(*(imaginary for _, imaginary in args))
    if node.is_Mul:
        return _product(args)
    if node.is_Pow:
        return _power(*args)
    x, y = args[0]
    match node:
        case sp.exp():
            return _exp((x, y))
        case sp.log():
            return _log((x, y))
        case sp.Abs():
            return sp.sqrt(x**2 + y**2), sp.S.Zero
        case sp.arg():
            return sp.atan2(y, x), sp.S.Zero
        case sp.re():
            return x, sp.S.Zero
        case sp.im():
            return y, sp.S.Zero
        case sp.conjugate():
            return x, -y
        case sp.sin() | sp.cos() | sp.tan() | sp.sinh() | sp.cosh() | sp.tanh():
            u, v = sp.Dummy(real=True), sp.Dummy(real=True)
            real, imaginary = node.func(u + sp.I * v).as_real_imag()
            return real.xreplace({u: x, v: y}), imaginary.xreplace({u: x, v: y})
    return node, sp.S.Zero


def _product(factors: list[Parts]) -> Parts:
    real = [x for x, y in factors if y == 0]
    a, b = sp.S.One, sp.S.Zero
    for x, y in factors:
        if y != 0:
            a, b = a * x - b * y, a * y + b * x
    return sp.Mul(*real, a), sp.Mul(*real, b)


def _power(base: Parts, exponent: Parts) -> Parts:
    (x, y), (power, turn) = base, exponent
    if turn != 0 or not power.is_Integer or abs(power) > _LARGEST_POWER:
        return _exp(_product([exponent, _log(base)]))
    if power < 0:
        base = (x / (x**2 + y**2), -y / (x**2 + y**2))
    return _product([base] * abs(power))


def _exp(z: Parts) -> Parts:
    return sp.exp(z[0]) * sp.cos(z[1]), sp.exp(z[0]) * sp.sin(z[1])


def _log(z: Parts) -> Parts:
    return sp.log(z[0] ** 2 + z[1] ** 2) / 2, sp.atan2(z[1], z[0])
