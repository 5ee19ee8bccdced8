"""Models with planted structure: known zero columns behind a random change of coordinates."""

from typing import NamedTuple

import numpy as np
import sympy as sp

import reparam as rp

_BENDS = [
    lambda u: u,
    lambda u: u**2,
    sp.sin,
    sp.tanh,
    sp.atan,
    lambda u: sp.exp(u / 2),
    lambda u: sp.log(1 + u**2),
    lambda u: 1 / (2 + u**2),
    rp.normal_cdf,
]
_STRETCHES = [lambda u: u, lambda u: u, sp.sinh, lambda u: u + u**3 / 5, lambda u: sp.exp(u / 2)]


class Planted(NamedTuple):
    model: rp.Model
    identified: list[sp.Expr]
    lost: list[sp.Expr]
    mirrored: sp.Symbol | None = None


def planted(seed, form=None):
    """A triangular map of mu, so one to one, gives coordinates of which the last need beta.

    `form` is "endogenous" for moments in which beta is a first stage, "discrete" for columns with
    few values, or "signs" for a parameter that enters only through its square.
    """
    rng = np.random.default_rng(seed)

    def pick(options):
        return options[rng.integers(len(options))]

    def coefficient():
        return sp.Rational(pick([-3, -2, -1, 1, 2, 3]), 4)

    rank, d_pi = int(rng.integers(1, 4)), int(rng.integers(1, 3))
    mu = sp.symbols(f"m:{rank + d_pi}")
    coordinates = []
    for i, symbol in enumerate(mu):
        earlier = [*mu[:i], *coordinates]
        value = pick(_STRETCHES)(symbol)
        if earlier and rng.random() < 0.4:
            value *= sp.exp(coefficient() * pick(mu[:i]))
        for _ in range(rng.integers(1, 3) if earlier else 0):
            value += coefficient() * pick(_BENDS)(pick(earlier))
        coordinates.append(value)
    order = rng.permutation(len(mu)) if rng.random() < 0.3 else np.arange(len(mu))[::-1]
    identified, lost = (
        [coordinates[i] for i in order[:rank]],
        [coordinates[i] for i in order[rank:]],
    )

    b, y, w = sp.symbols("b y w")
    x = sp.symbols(f"x:{len(mu)}")
    failure = pick([0, 0, 1, -0.5])
    if form == "endogenous":
        return _endogenous(identified, lost, mu, failure)
    if form == "discrete":
        return _on_few_values(identified, lost, mu, pick)
    if form == "signs":
        return _with_a_square(identified, lost, mu, pick(mu))
    weak = [(b - failure) * entry for entry in lost]
    terms = [*identified, *weak]
    mean = sp.Add(*(column * term for column, term in zip(x, terms, strict=True))) + b * w
    declared = [(b, *mu)[i] for i in rng.permutation(len(mu) + 1)]
    common = {
        "parameters": {s: (-2, 2) if s == b else (-1, 1) for s in declared},
        "beta": {b: failure},
    }
    mixed = [term + coefficient() * sum(terms[:i]) for i, term in enumerate(terms)]
    build = pick(
        [
            lambda: rp.LinkModel([*mixed, b], **common),
            lambda: rp.RegressionModel(y, mean, **common),
            lambda: rp.MomentModel([z * (y - mean) for z in (*x, w)], **common),
            lambda: rp.LikelihoodModel(y * mean - sp.exp(mean), **common),
            lambda: rp.DiscreteModel(y, {1: rp.logistic(mean), 0: rp.logistic(-mean)}, **common),
        ]
    )
    return Planted(build(), identified, lost)


def _dot(columns, terms):
    return sp.Add(*(column * term for column, term in zip(columns, terms, strict=True)))


def _endogenous(identified, lost, mu, failure):
    """The lost coordinates are slopes of regressors, each with its own first stage."""
    y, b = sp.Symbol("y"), sp.symbols(f"b:{len(lost)}")
    w, x, z = (
        sp.symbols(f"{c}:{len(t)}") for c, t in zip("wxz", (identified, lost, lost), strict=True)
    )
    errors = [y - _dot(w, identified) - _dot(x, lost)]
    errors += [x_k - (b_k - failure) * z_k for x_k, b_k, z_k in zip(x, b, z, strict=True)]
    moments = [error * instrument for error in errors for instrument in (*w, *z)]
    bounds = dict.fromkeys(b, (-2, 2)) | dict.fromkeys(mu, (-1, 1))
    return Planted(
        rp.MomentModel(moments, bounds, beta=dict.fromkeys(b, failure)), identified, lost
    )


def _on_few_values(identified, lost, mu, pick):
    """The lost coordinates multiply polynomials that vanish at each value of the column."""
    x, values = sp.Symbol("x"), pick([{0, 1, 2, 3}, {-1, 0.5, 4}, {1, 2, 5, 10}])
    vanishing = sp.prod(x - value for value in values)
    columns = [x**k for k in range(len(identified))] + [vanishing * x**k for k in range(len(lost))]
    mean = sp.expand(_dot(columns, sp.symbols(f"c:{len(mu)}")))
    mean = mean.xreplace(dict(zip(sp.symbols(f"c:{len(mu)}"), identified + lost, strict=True)))
    model = rp.RegressionModel("y", mean, dict.fromkeys(mu, (-1, 1)), data={x: values})
    return Planted(model, identified, lost)


def _with_a_square(identified, lost, mu, mirrored):
    """Every coordinate is seen, so only the sign of `mirrored` is not."""
    terms = [term.xreplace({mirrored: mirrored**2}) for term in identified + lost]
    mean = _dot(sp.symbols(f"x:{len(mu)}"), terms)
    return Planted(rp.RegressionModel("y", mean, dict.fromkeys(mu, (-1, 1))), terms, [], mirrored)
