import json
from dataclasses import replace

import pytest

import reparam as rp
from reparam.derivation.verify import PROVED, SAMPLED
from tests.support.zoo import REAL, engel, zoo_model


def failures(report):
    assert not report.passed
    return {c.name: c.counterexample for c in report.checks if not c.passed}


def test_each_check_says_how_it_was_made():
    report = rp.derive(engel()).verify()
    assert report.passed
    assert {c.name: c.how for c in report.checks} == {
        "rank": PROVED,
        "Assumption ID": SAMPLED,
        "Assumption Jac": PROVED,
        "invariance in pi": PROVED,
        "full rank of dh": SAMPLED,
        "round trip": PROVED,
    }
    assert json.loads(json.dumps(report.to_dict()))["passed"]


@pytest.mark.parametrize(
    "name",
    ["gaussian threshold", "emax", "tobit", "quartic trend", "wide bounds", "nothing identified"],
)
def test_passes(name):
    assert rp.derive(zoo_model(name)).verify().passed


def test_a_full_rank_at_a_point_is_not_called_a_proof():
    assert {c.how for c in rp.derive(zoo_model("tobit")).verify().checks} == {SAMPLED}


def test_a_model_that_is_never_identified_fails_assumption_id():
    model = rp.RegressionModel("y", "b*exp(a + c*x)", dict.fromkeys("bac", REAL), beta="b")
    assert list(failures(rp.derive(model).verify())) == ["Assumption ID"]


def test_a_fold_gives_counterexamples():
    rep = rp.derive(zoo_model("circle"))
    report = rep.verify()
    found = failures(report)
    assert list(found) == ["full rank of dh", "round trip"]
    point = found["round trip"]
    assert rep.to_original(rep.to_new(point))[1] == pytest.approx(-point["u"])
    assert "it is not true that h returns" in str(report)


def test_another_models_coordinates_fail():
    def derived(first):
        return rp.derive(rp.LinkModel([first, "b*v", "b"], bounds, beta="b"), pi="v")

    bounds = {"b": (-1, 1), "u": (1, 2), "v": (1, 2)}
    wrong = replace(derived("u*v"), chart=derived("u*v^1.00001").chart)
    assert list(failures(wrong.verify())) == ["Assumption Jac", "invariance in pi"]


def test_a_rank_that_is_too_low_fails():
    rep = rp.derive(engel())
    assert "rank" in failures(replace(rep, zeta=rep.zeta[:1], method="numeric").verify())


@pytest.mark.parametrize("options", [{"points": 0}, {"points": 2.5}, {"seed": -1}])
def test_bad_options(options):
    with pytest.raises(rp.ReparamError, match="whole number"):
        rp.derive(engel()).verify(**options)
