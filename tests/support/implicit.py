"""Values and two derivatives of a change of coordinates, in mpmath and in jax."""

import jax
import mpmath as mp
import numpy as np
import sympy as sp


def h_in_mpmath(rep, theta):
    """h, by solving zeta(mu) = zeta near `theta`. Only zeta's formulas come from `rep`."""
    symbols = list(rep.model.parameters)
    unknowns = [s for s in symbols if s not in rep.coordinates]
    coupled = [(s, z) for s, z in zip(rep.zeta_symbols, rep.zeta, strict=True) if s != z]
    residuals = sp.lambdify([*unknowns, *rep.coordinates], [z - s for s, z in coupled], "mpmath")
    start = [theta[symbols.index(s)] for s in unknowns]

    def h(new):
        root = mp.findroot(lambda *x: residuals(*x, *new), start, tol=mp.mpf(10) ** -150)
        values = dict(zip([*unknowns, *rep.coordinates], [*root, *new], strict=True))
        return np.array([values[s] for s in symbols])

    return h


def two_derivatives(h, point):
    with mp.workdps(130):
        step, d = mp.mpf(10) ** -20, len(point)
        centre = np.array([mp.mpf(x) + mp.mpf(10) ** -25 for x in point])
        e = np.eye(d, dtype=object) * step
        value, moved = h(centre), [h(centre + u) for u in e]
        first = [(m - value) / step for m in moved]
        second = [
            [(h(centre + e[i] + e[j]) - moved[i] - moved[j] + value) / step**2 for j in range(d)]
            for i in range(d)
        ]
    return value.astype(float), np.array(first, float).T, np.array(second, float).transpose(2, 0, 1)


def traced(function, points):
    def twice(x):
        value = function(x)
        return value, value

    def first(x):
        slopes, value = jax.jacrev(twice, has_aux=True)(x)
        return slopes, (value, slopes)

    quick = {"xla_backend_optimization_level": 0}
    with jax.enable_x64(True):
        compiled = jax.jit(jax.vmap(jax.jacfwd(first, has_aux=True)), compiler_options=quick)
        second, (value, slopes) = compiled(points)
    return np.asarray(value), np.asarray(slopes), np.asarray(second)
