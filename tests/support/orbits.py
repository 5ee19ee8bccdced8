"""Checks of a reparameterization that evaluate the expected functions in mpmath."""

import mpmath
import numpy as np
import sympy as sp

from reparam.parser.expressions import Parsed, parse


def in_mpmath(model, functions):
    """A function from points [count, d] to the values of `functions`, by sympy's own evalf."""
    names = {s.name: Parsed(s) for s in model.parameters}
    parsed = [parse(f, names, "", None).value if isinstance(f, str) else f for f in functions]

    def at(theta):
        values = dict(zip(model.parameters, (sp.Float(t, 25) for t in theta), strict=True))
        return [float(f.xreplace(values).evalf(25)) for f in parsed]

    return lambda points: np.array([at(theta) for theta in points])


def moved_along_curves(rep, count, seed=11):
    """Failure points, and points inside the bounds with the same zeta and another pi."""
    theta = rep.structure.points(20 * count, seed)
    new = rep.chart.to_new.evaluate(theta)
    lost = slice(len(rep.coordinates) - rep.d_pi, None)
    new[:, lost] += 0.25 * (np.roll(new, 1, axis=0) - new)[:, lost]
    moved = rep.chart.to_original.evaluate(new)
    inside = np.flatnonzero(rep.model.space.contains(moved))[:count]
    assert len(inside) == count
    return theta[inside], moved[inside]


def assert_equivalent(rep, identified, count=5):
    """zeta and `identified` are as many, and the curves of zeta keep `identified` fixed."""
    assert rep.rank == len(identified)
    assert rep.d_pi == len(rep.mu) - rep.rank
    if not rep.d_pi:
        return
    theta, moved = moved_along_curves(rep, count)
    assert (theta != moved).any(axis=1).all()
    with mpmath.workdps(25):
        values = in_mpmath(rep.model, identified)
        np.testing.assert_allclose(values(moved), values(theta), rtol=1e-8, atol=1e-10)
    error = np.abs(rep.to_original(rep.to_new(theta)) - theta)
    assert (error <= 1e-8 * rep.model.space.width).all()


def rescaled(model, factors, names=None, order=None):
    """The model in parameters that are `factors` times its own, and the old ones in the new."""
    old = list(model.parameters)
    new = [sp.Symbol(name) for name in names or model.names]
    back = {s: t / sp.Rational(repr(f)) for s, t, f in zip(old, new, factors, strict=True)}

    def rewrite(value):
        if isinstance(value, sp.Basic):
            return value.xreplace(back)
        if isinstance(value, tuple):
            return [rewrite(entry) for entry in value]
        return {key: rewrite(entry) for key, entry in value.items()}

    fields = {name: rewrite(getattr(model, name)) for name in (*model.own_fields, "constraints")}
    order = range(len(old)) if order is None else order
    bounds = {new[i]: tuple(factors[i] * end for end in model.parameters[old[i]]) for i in order}
    beta = {new[i]: factors[i] * value for i, value in model.failure.items()}
    return model.replace(**fields, parameters=bounds, beta=beta), back
