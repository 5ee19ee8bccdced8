"""Compiled values and derivatives, checked against differences in mpmath."""

import itertools

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import sympy as sp
from scipy.special import erfcinv

from reparam.compiler import codegen, numeric

_BATCH = 24  # one shape for all calls, so that jax compiles each primitive once
_QUICK = {"xla_backend_optimization_level": 0}
_MPMATH = {
    "erfcinv": lambda x: mp.findroot(lambda t: mp.log(mp.erfc(t) / x), float(erfcinv(float(x)))),
    "re": mp.re,
    "im": mp.im,
    "DiracDelta": lambda *_: mp.mpf(0),
}


def reference(expr, symbols, point, digits=150):
    """The value, gradient and Hessian of `expr` as written, a hair away from `point`."""
    function = sp.lambdify(symbols, expr, [_MPMATH, "mpmath"])
    size = len(symbols)
    with mp.workdps(digits):
        unit = mp.mpf(10) ** -min(digits // 4, 30)
        steps = [unit * (abs(x) or 1) for x in point]
        centre = [
            x + step * unit ** mp.mpf(0.25) * mp.sqrt(i + 2)
            for i, (x, step) in enumerate(zip(point, steps, strict=True))
        ]

        def at(*moves):
            moved = list(centre)
            for i, side in moves:
                moved[i] += side * steps[i]
            return mp.re(function(*moved))

        value, gradient, hessian = at(), np.empty(size), np.empty((size, size))
        noise = 100 * mp.eps * abs(value)
        up, down = ([at((i, side)) for i in range(size)] for side in (1, -1))
        for i in range(size):
            gradient[i] = (up[i] - down[i]) / (2 * steps[i])
            hessian[i, i] = mp.chop(up[i] - 2 * value + down[i], noise) / steps[i] ** 2
        for i, j in itertools.combinations(range(size), 2):
            both = at((i, 1), (j, 1)) + at((i, -1), (j, -1)) + 2 * value
            both -= up[i] + down[i] + up[j] + down[j]
            hessian[i, j] = hessian[j, i] = mp.chop(both, noise) / (2 * steps[i] * steps[j])
    return float(value), gradient, hessian


def in_jax(expr, symbols, points, jit=False):
    """Values, reverse-mode gradients and forward-over-reverse Hessians at `points`."""
    function = codegen.load(codegen.generate("f", {"x": symbols}, [expr]), "f", "jax")

    def total(columns):
        values = jnp.broadcast_to(function(columns)[0], (_BATCH,))
        return values.sum(), values

    def derivatives(columns, direction):
        (gradient, value), (row, _) = jax.jvp(jax.grad(total, has_aux=True), [columns], [direction])
        return value, gradient, row

    assert len(points) <= _BATCH
    columns = list(np.resize(points, (_BATCH, len(symbols))).T)
    run = jax.jit(derivatives, compiler_options=_QUICK) if jit else derivatives
    with jax.enable_x64(True):
        results = [run(columns, [np.full(_BATCH, u) for u in row]) for row in np.eye(len(symbols))]
    parts = results[0][0], results[0][1], [result[2] for result in results]
    return [np.moveaxis(np.array(part), -1, 0)[: len(points)] for part in parts]


def check(expr, symbols, points, *, bounds=None, rtol=1e-11, atol=1e-300, digits=150, jit=False):
    """Assert that both backends agree with mpmath on `expr`, entry by entry.

    `atol` is one number, or one for each point.
    """
    points = np.array(points, dtype=float).reshape(len(points), len(symbols))
    (stable,) = numeric.stabilize([expr], bounds or {})
    expected = [reference(expr, symbols, point, digits) for point in points.tolist()]
    value, gradient, hessian = map(np.array, zip(*expected, strict=True))
    forward = numeric.jacobian([stable], symbols, points)
    traced = in_jax(stable, symbols, points, jit)
    for label, found, wanted in [
        ("NumPy value", numeric.vectorize(symbols, [stable])(points)[:, 0], value),
        ("forward value", forward[0][:, 0], value),
        ("forward gradient", forward[1][:, 0], gradient),
        ("jax value", traced[0], value),
        ("jax gradient", traced[1], gradient),
        ("jax Hessian", traced[2], hessian),
    ]:
        close = np.isclose(found.T, wanted.T, rtol, atol).reshape(-1, len(points)).all(axis=0)
        faults = [
            (points[i], found[i].tolist(), wanted[i].tolist()) for i in np.flatnonzero(~close)
        ]
        assert not faults, f"{label} (point, found, expected): {faults[:3]}"
