"""Structure that was planted is recovered, and does not depend on how it is written."""

import numpy as np
import pytest

import reparam as rp
from reparam.derivation import verify
from tests.support.orbits import assert_equivalent, rescaled
from tests.support.planted import planted
from tests.support.shared import structure_model
from tests.support.zoo import CASES, REFERENCE, zoo_model

QUICK = [
    "engel",
    "tc_amh",
    "tc_clayton",
    "roy_k3",
    "ces_factor_augmenting",
    "normal mixture",
    "quartic trend",
    "gompertz",
    "kink",
]


def slow_unless(quick, value):
    return value if quick else pytest.param(value, marks=pytest.mark.slow)


def seeds(form, quick, count):
    marks = [() if seed < quick else pytest.mark.slow for seed in range(count)]
    return [pytest.param(seed, form, marks=mark) for seed, mark in enumerate(marks)]


@pytest.mark.parametrize(
    ("seed", "form"), [*seeds(None, 6, 210), *seeds("endogenous", 2, 40), *seeds("discrete", 2, 40)]
)
def test_planted_structure_is_recovered(seed, form):
    model, identified, lost, _ = planted(seed, form)
    rep = rp.derive(model)
    assert_equivalent(rep, identified)
    assert all(map(rep.is_identified, identified))
    assert not any(map(rep.is_identified, lost))
    theta = rep.structure.points(100, seed=8)
    assert not verify.changes_with_pi(rep, theta).any()
    assert not verify.round_trip_fails(rep, theta).any()


@pytest.mark.parametrize(("seed", "form"), seeds("signs", 2, 40))
def test_a_planted_sign_is_found_and_no_other_twin(seed, form):
    model, _, _, mirrored = planted(seed, form)
    assert rp.derive(model).identification == {
        name: "locally identified" if name == mirrored.name else "globally identified"
        for name in model.names
    }


def verdicts(model, functions):
    rep = rp.derive(model)
    returns = not verify.round_trip_fails(rep, rep.structure.points(100, seed=9)).any()
    return rep.rank, rep.method, rep.regular, returns, [rep.is_identified(f) for f in functions]


@pytest.mark.parametrize("seed", [slow_unless(seed < 1, seed) for seed in range(5)])
@pytest.mark.parametrize(
    "name", [slow_unless(name in QUICK, name) for name in (*REFERENCE, *CASES)]
)
def test_names_order_and_units_change_no_verdict(name, seed):
    model = zoo_model(name) if name in CASES else structure_model(name)
    rng, d = np.random.default_rng(seed), len(model.names)
    factors = [float(f"1e{power}") for power in rng.integers(-6, 7, d)]
    names = [f"q{i}" for i in rng.permutation(d)]
    other, back = rescaled(model, factors, names, rng.permutation(d))
    functions = [*model.parameters, *rp.derive(model).zeta]
    assert verdicts(other, [f.xreplace(back) for f in functions]) == verdicts(model, functions)


@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_units_do_not_change_a_refusal(factor):
    model = structure_model("data_dependent_null_space")
    with pytest.raises(rp.AssumptionError):
        rp.derive(rescaled(model, [factor, 1 / factor, factor])[0])
