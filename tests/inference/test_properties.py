"""What must hold for any model, data and function. The wide form is `pytest -m slow`."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

from tests.support.generated import FAMILIES, NUMPY, POSITIVE, generated

WIDE = 40  # seeds of each family
LEAPING = [("growth", 12), ("growth", 18), ("peak", 23), ("peak", 29)]  # see docs/methods.md
STANDARD = {"critical_value": "standard"}  # which leaves the search as the only source of error
MONOTONE = [sp.atan, sp.sinh, lambda r: r + r**3, lambda r: 3 - 2 * r, lambda r: sp.exp(r / 4)]


def same(ours, theirs):
    """Two statistics, of which any above 200 rejects at every level."""
    return min(ours, 200) == pytest.approx(min(theirs, 200), rel=2e-3, abs=2e-3)


def nulls(fit, function, rng, count=3):
    """Values around the estimate, at distances that the set suggests."""
    found = fit.confidence_set(function, **STANDARD)
    ends = np.ravel(found.intervals)
    reach = np.abs(ends[np.isfinite(ends)] - found.estimate)
    reach = reach[reach > 0].min() if reach.any() else abs(found.estimate) + 1
    return found.estimate + reach * rng.uniform(-2, 2, count)


def set_is_what_the_test_accepts(case, rng):
    fit, options = case.fit(), dict(STANDARD)
    if case.family.kind in ("moments", "link"):
        options["statistic"] = str(rng.choice(["qlr", "ar", "k", "clr"]))
    elif rng.random() < 0.2 and np.isfinite(fit.std_errors).all():
        options["statistic"] = "wald"
    found = fit.confidence_set(case.function, **options)
    ends = np.ravel(found.intervals)
    assert not np.isnan(ends).any()
    marks = np.unique([found.estimate, *ends[np.isfinite(ends)]])
    size = np.ptp(marks) or abs(found.estimate) + 1
    beside = np.add.outer(marks, size * np.array([-0.01, 0.01])).ravel()
    far = found.estimate + size * np.array([-1e5, -300, -7, 7, 300, 1e5])
    between = marks[0] + size * rng.uniform(-1, 2, 5)
    for value in [*beside, *far, *between, *(marks[1:] + marks[:-1]) / 2]:
        test = fit.test(case.function, value, **options)
        if test.statistic != pytest.approx(test.critical_value, rel=1e-4):
            assert (value in found) != test.reject, (value, test.statistic, found.intervals)


def calibrated_set_is_what_the_test_accepts(case, rng):
    """But for values whose statistic is within simulation error of the critical value."""
    fit = case.fit()
    found = fit.confidence_set(case.function)
    ends = np.ravel(found.intervals)
    assert not np.isnan(ends).any()
    marks = np.unique([found.estimate, *ends[np.isfinite(ends)]])
    size = np.ptp(marks) or abs(found.estimate) + 1
    for value in marks[0] + size * np.array([-30, *rng.uniform(-0.5, 1.5, 4), 30]):
        test = fit.test(case.function, value)
        assert test.critical_value > 2.7
        error = 3 * test.simulation_error
        if test.statistic != pytest.approx(test.critical_value, rel=0.07, abs=error):
            assert (value in found) != test.reject, (value, test, found.intervals)


def qlr_follows_a_monotone_change_of_the_function(case, rng):
    fit, t = case.fit(), sp.Symbol("t_")
    estimate = fit.confidence_set(case.function, **STANDARD).estimate
    change = MONOTONE[rng.integers(len(MONOTONE))](t / int(abs(estimate) + 1))
    for value in nulls(fit, case.function, rng):
        changed = fit.test(change.subs(t, case.function), float(change.subs(t, value)), **STANDARD)
        assert same(changed.statistic, fit.test(case.function, value, **STANDARD).statistic), value


def qlr_follows_a_monotone_change_of_a_parameter(case, rng):
    name = str(rng.choice(list(case.bounds)))
    p, (low, high) = sp.Symbol(name), case.bounds[name]
    if low > 0 or (low, high) == POSITIVE and name != "k":
        other = case.substituted(name, sp.exp(p), (np.log(low) if low else -np.inf, np.log(high)))
    else:
        other = case.substituted(name, sp.sinh(p), (np.arcsinh(low), np.arcsinh(high)))
    if not case.function.is_polynomial():  # a ratio's sandwich scale is that of its linear form
        other, case = (
            replace(c, options=c.options and {"covariance": "classical"}) for c in (other, case)
        )
    _compare(case, other, rng)


def results_follow_a_shifted_and_rescaled_parameter(case, rng):
    name = str(rng.choice(list(case.bounds)))
    unit, origin = [(1e-9, 0), (1e7, 0), (1, 1000), (-1e-3, 5)][rng.integers(4)]
    bounds = tuple(sorted((end - origin) / unit for end in case.bounds[name]))
    _compare(case, case.substituted(name, origin + unit * sp.Symbol(name), bounds), rng)


def results_follow_reordered_rows_and_parameters(case, rng):
    data = case.data
    if isinstance(data, dict):
        order = rng.permutation(len(data["y"]))
        data = {name: column[order] for name, column in data.items()}
    _compare(case, replace(case, data=data, bounds=dict(reversed(case.bounds.items()))), rng)


def results_follow_rescaled_columns(case, rng):
    units = case.family.units
    if not units:
        return
    x_unit, y_unit = 10.0 ** rng.choice([-20, -7, 0, 4, 20], 2)
    y_unit = y_unit if any(power for _, power in units.values()) else 1.0
    factors = {name: x_unit**i * y_unit**j for name, (i, j) in units.items()}
    other = replace(
        case,
        data={**case.data, "x": case.data["x"] * x_unit, "y": case.data["y"] * y_unit},
        bounds={name: tuple(np.multiply(case.bounds[name], f)) for name, f in factors.items()},
        function=case.function.subs({name: sp.Symbol(name) / f for name, f in factors.items()}),
    )
    _compare(case, other, rng)


def results_follow_a_shifted_column(case, rng):
    if not case.family.steady:
        return
    exponential = any(f.has(sp.exp) for f in case.formulas) and "s" not in case.bounds
    shift = 30 if exponential or "s" in case.bounds and "m" not in case.bounds else 2015
    case = replace(case, function=sp.Symbol(rng.choice(case.family.steady)))
    _compare(case, replace(case, data={**case.data, "x": case.data["x"] + shift}), rng)


def _compare(case, other, rng):
    first, second = case.fit(), other.fit()
    finite = np.isfinite([*first.std_errors, *second.std_errors]).all()
    if not finite and case.options.get("covariance") == "robust":
        # Where the search stops on its way to infinity decides the sandwich.
        case, other = (replace(c, options={"covariance": "classical"}) for c in (case, other))
        first, second = case.fit(), other.fit()
    for value in nulls(first, case.function, rng):
        ours, theirs = (
            second.test(other.function, value, **STANDARD),
            first.test(case.function, value, **STANDARD),
        )
        assert same(ours.statistic, theirs.statistic), (value, ours.statistic, theirs.statistic)
    if finite:
        ours, theirs = (
            second.confidence_set(other.function, **STANDARD),
            first.confidence_set(case.function, **STANDARD),
        )
        assert ours.estimate == pytest.approx(theirs.estimate, rel=1e-4, abs=1e-7)
        assert np.shape(ours.intervals) == np.shape(theirs.intervals), (ours, theirs)
        np.testing.assert_allclose(ours.intervals, theirs.intervals, rtol=5e-3, atol=1e-4)


def restricted_minimum_is_that_of_a_grid(case, rng):
    if case.family.kind == "moments":
        return
    box = {
        name: (max(low, -8.0) or 0.05, min(high, 8.0)) for name, (low, high) in case.bounds.items()
    }
    case = replace(case, bounds=box, options=case.options and {"covariance": "classical"})
    fit, names = case.fit(), list(box)
    deviance = _deviance(case)
    least = deviance(fit.params.to_numpy()[:, None])[0]
    scale = least / (fit.nobs - len(names)) if case.family.kind == "regression" else 1.0
    assert least <= _brute_force(deviance, list(box.values())) + 1e-6 * scale
    for value in nulls(fit, case.function, rng, 2):
        lowest = np.inf
        for solved in case.function.free_symbols:  # the null, solved for each of its parameters
            rest = [name for name in names if name != solved.name]
            for root in sp.solve(case.function - sp.Symbol("v_"), solved):
                whole = [
                    root.subs("v_", value) if n == solved.name else sp.Symbol(n) for n in names
                ]
                on_null = _inside(deviance, sp.lambdify(rest, whole), np.array(list(box.values())))
                lowest = min(lowest, _brute_force(on_null, [box[name] for name in rest]))
        assert same(
            fit.test(case.function, value, **STANDARD).statistic, (lowest - least) / scale
        ), value


def _deviance(case):
    """Twice n times the criterion at points [parameters, points], written out in NumPy."""
    names, kind, data = list(case.bounds), case.family.kind, case.data
    if kind == "link":
        link, weight = sp.lambdify(names, case.formulas), np.linalg.inv(data.covariance)

        def distance(points):
            gaps = np.array(link(*points)).T - data.estimates
            return ((gaps @ weight) * gaps).sum(axis=1)

        return distance
    formula = sp.lambdify([*names, "x", "y"], case.formulas[0], NUMPY)

    def deviance(points):
        value = formula(*points[:, :, None], data["x"], data["y"])
        if kind == "discrete":
            value = np.log(np.where(data["y"] > 0, value, 1 - value))
        return ((data["y"] - value) ** 2 if kind == "regression" else -2 * value).sum(axis=1)

    return deviance


def _inside(deviance, whole, box):
    def on_null(points):
        full = np.array(np.broadcast_arrays(*whole(*points)))
        inside = ((box[:, 0] <= full.T) & (box[:, 1] >= full.T)).all(axis=1)
        return np.where(inside, deviance(full), np.inf)

    return on_null


def _brute_force(function, box):
    """The least value on a grid over `box`, after SciPy's searches from its best nodes."""

    def finite(points):
        with np.errstate(all="ignore"):
            return np.nan_to_num(function(points), nan=1e300, posinf=1e300)

    axes = [np.linspace(*ends, {1: 2001, 2: 101, 3: 21}[len(box)]) for ends in box]
    grid = np.array(list(itertools.product(*axes))).T
    values = finite(grid)
    if values.min() >= 1e300:
        return np.inf
    # A simplex can collapse against a bound, where the quasi-Newton method does not.
    methods = {"Nelder-Mead": {"xatol": 1e-7, "fatol": 1e-8}, "L-BFGS-B": {}}
    polished = (
        optimize.minimize(
            lambda point: finite(point[:, None])[0], start, method=method, bounds=box,
            options=options,
        ).fun
        for start in grid.T[np.argsort(values)[:3]]
        for method, options in methods.items()
    )  # fmt: skip
    return min(values.min(), *polished)


PROPERTIES = [
    set_is_what_the_test_accepts,
    calibrated_set_is_what_the_test_accepts,
    qlr_follows_a_monotone_change_of_the_function,
    qlr_follows_a_monotone_change_of_a_parameter,
    results_follow_a_shifted_and_rescaled_parameter,
    results_follow_reordered_rows_and_parameters,
    results_follow_rescaled_columns,
    results_follow_a_shifted_column,
    restricted_minimum_is_that_of_a_grid,
]


@pytest.mark.parametrize("check", PROPERTIES)
@settings(max_examples=2, derandomize=True, deadline=None, database=None)
@given(name=st.sampled_from(list(FAMILIES)), seed=st.integers(0, WIDE - 1))
def test_on_a_few_cases(check, name, seed):
    check(generated(name, seed), np.random.default_rng(seed))


@pytest.mark.slow
@pytest.mark.parametrize("check", PROPERTIES)
@pytest.mark.parametrize("seed", range(WIDE))
@pytest.mark.parametrize("name", FAMILIES)
def test_on_many_cases(name, seed, check, request):
    if check is calibrated_set_is_what_the_test_accepts and (name, seed) in LEAPING:
        reason = "The critical value leaps at far nulls, where a set does not simulate it."
        request.applymarker(pytest.mark.xfail(reason=reason))
    check(generated(name, seed), np.random.default_rng(seed))
