"""Accuracy at and near removable 0/0 points."""

import time

import numpy as np
import pytest
import sympy as sp

from reparam.compiler import numeric
from reparam.symbolic.functions import FUNCTIONS, normal_cdf, normal_pdf, unsupported
from reparam.symbolic.singularities import remove_singularities
from tests.support.mpmath_reference import check
from tests.support.shared import structures

t, u, v, w = sp.symbols("t u v w")
NEAR = [0.0, 1e-14, -1e-10, 1e-7, -1e-4, 1e-2, -0.2, 0.6]
FRANK = -sp.log(1 + (sp.exp(-t * u) - 1) * (sp.exp(-t * v) - 1) / (sp.exp(-t) - 1)) / t
FRANK_INVERSE = -sp.log(1 + (sp.exp(-t * u) - 1) * (sp.exp(-t) - 1) / (sp.exp(-t * v) - 1)) / t
FRANK_QUANTILE = -sp.log(1 + v * (sp.exp(-t) - 1) / (v + (1 - v) * sp.exp(-t * u))) / t
SHARE = sp.Rational(3, 10)

# The expression, the singular value of t, the other arguments, and distant values of t.
CASES = {
    "box-cox": ((u**t - 1) / t, 0, [2.5], [-8, 8]),
    "crra": ((u ** (1 - t) - 1) / (1 - t), 1, [0.4], [10]),
    "frank": (FRANK, 0, [0.3, 0.8], [-30, -5, 5, 30]),
    "frank inverse": (FRANK_INVERSE, 0, [0.2, 0.7], [-20, -5, 5, 20]),
    "clayton": ((u**-t + v**-t - 1) ** (-1 / t), 0, [0.3, 0.8], [5, 20]),
    "ces": ((w * u**t + (1 - w) * v**t) ** (1 / t), 0, [2.0, 5.0, 0.3], [-10, 5]),
    "ces by elasticity": ((SHARE * u ** (1 - 1 / t) + 1 - SHARE) ** (t / (t - 1)), 1, [2.0], [6]),
    "frank quantile": (FRANK_QUANTILE, 0, [0.3, 0.8], [-5, 5]),
    "log ces": (sp.log(SHARE * u**-t + (1 - SHARE) * v**-t) / t, 0, [2.0, 5.0], [-5, 10]),
    "bateman": (t / (t - u) * (sp.exp(-u * v) - sp.exp(-t * v)), 0.75, [0.75, 3.0], [9]),
    "root": ((-u + sp.sqrt(u**2 + 4 * t * v)) / (2 * t), 0, [1.5, 0.4], [30]),
    "other root": ((-u - sp.sqrt(u**2 + 4 * t * v)) / (2 * t), 0, [-1.5, 0.4], [30]),
    "nelson-siegel": ((1 - sp.exp(-t * u)) / (t * u) - sp.exp(-t * u), 0, [3.0], [20]),
    "extreme value": (sp.exp(-((1 + t * u) ** (-1 / t))), 0, [1.3], [4]),
    "annuity": ((1 - (1 + t) ** -u) / t, 0, [5.0], [-0.9, 3]),
    "double zero": ((sp.exp(t * u) - 1 - t * u) / t**2, 0, [1.3], [-9, 9]),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_accurate_at_and_near_the_point(name):
    expr, centre, others, far = CASES[name]
    symbols = [t, u, v, w][: 1 + len(others)]
    points = [(value, *others) for value in [*(centre + step for step in NEAR), *far]]
    bounds = dict.fromkeys(symbols, (-40.0, 40.0))
    # Far out a copula is nearly linear, so its second derivatives are small differences of terms
    # of order one and more. Their error is measured against 1 there.
    atol = [1e-14] * len(NEAR) + [1e-11 if name in ("clayton", "frank inverse") else 1e-14] * len(
        far
    )
    check(expr, symbols, points, bounds=bounds, atol=atol, digits=200, jit=True)


@pytest.mark.parametrize("name", ["box-cox", "frank", "clayton", "root"])
def test_other_arguments_may_be_data(name):
    expr, centre, others, _ = CASES[name]
    symbols = [t, u, v][: 1 + len(others)]
    points = [(centre + step, *others) for step in NEAR]
    check(expr, symbols, points, bounds={t: (-1, 1)}, atol=1e-14, digits=200)


def test_bateman_in_the_logarithms_of_its_rates():
    expr = CASES["bateman"][0].subs({t: sp.exp(t), u: sp.exp(u), v: 3}, simultaneous=True)
    check(expr, [t, u], [(0.5 + step, 0.5) for step in NEAR], bounds={t: (-3, 3), u: (-3, 3)})


def test_a_root_whose_leading_coefficient_is_a_product():
    expr = (-3 * u + sp.sqrt(9 * u**2 + 4 * t * v)) / (2 * t * v)
    points = [(0, 2, 0.5), (0.3, 2, 0), (0, 2, 0), (0.3, -2, 0.5)]
    check(expr, [t, u, v], points, bounds=dict.fromkeys([t, u, v], (-3, 3)), atol=1e-14)


SMOOTH = [
    *(t**u, u**t, t**t, (1 + t) ** -u, t**3, t**-2, t**40, sp.sqrt(t + u), sp.cbrt(t)),
    *(sp.exp(t * u) * t, sp.log(t + u), t / (u + t**2), (t + u) ** (t - 1), sp.Max(t, u / 9)),
    *(sp.log(sp.exp(t) * (t + u)), sp.sin(t * u), sp.loggamma(t), normal_cdf(t), sp.Abs(t)),
    *(FUNCTIONS[name](t - 1) for name in ("exprel", "expm1", "log1p", "logistic")),
    *(
        FUNCTIONS["box_cox"](u, t - 1),
        FUNCTIONS["box_cox"](t, u),
        sp.Piecewise((t, u > 1), (1, True)),
    ),
]


@pytest.mark.parametrize("function", SMOOTH, ids=str)
def test_a_difference_quotient_keeps_its_value_and_tends_to_the_derivative(function):
    written = (function - function.subs(t, 1)) / (t - 1)
    stable = remove_singularities(written, {t: (-2, 4)})
    points = np.array([(value, 3.0) for value in (1.0, -1.5, 0.2, 0.98, 1.01, 3.0)])
    expected, found = numeric.vectorize([t, u], [written, stable])(points).T
    expected[0] = numeric.jacobian([function], [t, u], points[0])[1][0, 0]
    finite = np.isfinite(expected)
    np.testing.assert_allclose(found[finite], expected[finite], 1e-11)


def test_a_patch_at_the_point_gains_its_derivatives():
    patched = sp.Piecewise((sp.log(u), sp.Eq(t, 0)), ((u**t - 1) / t, True))
    check(patched, [t, u], [(0.0, 2.5), (0.3, 2.5)], bounds={t: (-1, 1)})


@pytest.mark.parametrize("expr", [sp.exp(t) / t, u / (t - 1), sp.Abs(t) / t, (u**t - 2) / t])
def test_real_poles_and_jumps_stay(expr):
    assert remove_singularities(expr, {t: (-2, 2)}) == expr


def test_points_outside_the_bounds_are_left():
    assert remove_singularities(FRANK, {t: (1, 5)}) == FRANK


def timed(expressions, bounds):
    start = time.process_time()
    stable = numeric.stabilize(expressions, bounds)
    return stable, time.process_time() - start


def test_reference_models_keep_their_values_and_take_little_time():
    rng = np.random.default_rng(0)
    for model in structures().values():
        names = {name: sp.Symbol(name) for name in [*model["parameters"], *model["data"]]}
        bounds = {names[k]: tuple(map(float, ends)) for k, ends in model["parameters"].items()}
        written = [sp.sympify(text, {**FUNCTIONS, **names}) for text in model["expressions"]]
        stable, seconds = timed(written, bounds)
        assert seconds < 1, model["name"]
        assert not any(map(unsupported, stable)), model["name"]
        ranges = {**model.get("data_bounds", {}), **model["parameters"]}
        low, high = np.array([ranges.get(name, (0, 1)) for name in names], dtype=float).T
        points = rng.uniform(low, high, (20, len(names)))
        before, after = (numeric.vectorize([*names.values()], e)(points) for e in (written, stable))
        finite = np.isfinite(before)
        np.testing.assert_allclose(after[finite], before[finite], 1e-7, 1e-10, model["name"])


def test_a_heckman_model_with_many_regressors_takes_little_time():
    xs, betas, gammas = (sp.symbols(f"{name}:100") for name in ("x", "beta", "gamma"))
    y, d, rho, sigma = sp.symbols("y d rho sigma")
    mean, index = (sp.Add(*(c * x for c, x in zip(cs, xs, strict=True))) for cs in (betas, gammas))
    error = (y - mean) / sigma
    selected = normal_cdf((index + rho * error) / sp.sqrt(1 - rho**2)) * normal_pdf(error) / sigma
    loglik = d * sp.log(selected) + (1 - d) * sp.log(1 - normal_cdf(index))
    ratio = sp.sqrt(2 / sp.pi) * sp.exp(-(index**2) / 2) / sp.erfc(-index / sp.sqrt(2))
    moments = [d * x * (y - mean - rho * ratio) for x in xs]
    score = normal_pdf(index) * (d - normal_cdf(index))
    moments += [x * score / (normal_cdf(index) * (1 - normal_cdf(index))) for x in xs]
    bounds = {**dict.fromkeys(betas + gammas, (-5, 5)), rho: (-1, 1), sigma: (0, np.inf)}
    for expressions in ([loglik], moments):
        assert timed(expressions, bounds)[1] < 1
