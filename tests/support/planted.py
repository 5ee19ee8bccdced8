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


def planted(seed):
    """A triangular map of mu, so one to one, gives coordinates of which the last need beta."""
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
