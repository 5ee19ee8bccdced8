import re
import subprocess
import sys
from dataclasses import replace

import pytest
from hypothesis import given, settings

import reparam as rp
from reparam import testing
from tests.support.zoo import engel, zoo_model

brief = settings(max_examples=40, deadline=None, database=None, derandomize=True)
TIGHT = rp.LinkModel(
    ["u*v", "b*v", "b"],
    {"b": (0, 2), "u": (0, 1e-6), "v": (1e6, float("inf"))},
    beta={"b": 1},
    constraints=["u*v >= 0.99", "u*v <= 1"],
)


@brief
@given(testing.points(TIGHT), testing.failure_points(TIGHT))
def test_points_meet_tight_constraints_on_any_scale(point, failure):
    for p in (point, failure):
        assert 0 < p["b"] < 2 and 0 < p["u"] < 1e-6 and p["v"] > 1e6
        assert 0.99 - 1e-9 <= p["u"] * p["v"] <= 1 + 1e-9
    assert failure["b"] == 1


@brief
@given(testing.curve_pairs(engel()))
def test_pairs_differ_and_share_what_the_paper_says_is_identified(pair):
    first, second = ([p["p1"] * (p["p2"] + p["p3"]), p["p2"] * (1 - p["p1"])] for p in pair)
    assert first == pytest.approx(second, abs=1e-12)
    assert pair[0]["p1"] != pair[1]["p1"]
    assert pair[0]["b"] == pair[1]["b"] == 0
    assert abs(pair[1]["p2"]) <= 2 + 1e-9 and abs(pair[1]["p3"]) <= 2 + 1e-9


def test_true_claims_pass():
    testing.assert_rank(engel(), 2)
    testing.assert_identified(engel(), "p2*(1 - p1)", "p2 + p1*p3")
    testing.assert_not_identified(engel(), "p1", "p2 - p3")


@pytest.mark.parametrize("name", ["garch", "smooth transition", "wide bounds", "tobit"])
def test_valid_derivations_pass(name):
    testing.assert_valid(zoo_model(name), examples=25)


def test_a_counterexample_is_true_and_shrunk():
    model = rp.RegressionModel("y", "a + c*exp(b*x)", dict.fromkeys("bac", (-5, 5)), beta="b")
    with pytest.raises(AssertionError, match="a is not identified") as caught:
        testing.assert_identified(model, "a + c", "a")
    found = re.findall(r"it is (\S+) at b = 0, a = (\S+), c = (\S+)", str(caught.value))
    assert [[float(x) for x in row] for row in found] == [[0, 0, 0], [-0.1, -0.1, 0.1]]


def test_false_claims_fail():
    with pytest.raises(AssertionError, match="The rank is 2, not 3"):
        testing.assert_rank(engel(), 3)
    with pytest.raises(AssertionError, match=r"p2 \+ p1\*p3 is identified"):
        testing.assert_not_identified(engel(), "p1", "p2 + p1*p3")
    with pytest.raises(AssertionError, match=r"h does not return to b = 0, u = -?0\.01, v = 0 "):
        testing.assert_valid(zoo_model("circle"))


def test_coordinates_that_change_the_model_fail():
    bounds = {"b": (-1, 1), "u": (1, 2), "v": (1, 2)}
    one, other = (rp.LinkModel([f, "b*v", "b"], bounds, beta="b") for f in ("u*v", "u + v"))
    with pytest.raises(AssertionError, match="which share one zeta"):
        testing.assert_valid(replace(rp.derive(one), chart=rp.derive(other).chart))


def test_mistakes_are_not_passed_as_tests():
    with pytest.raises(rp.ModelError, match="nothing is tested"):
        testing.assert_identified(engel())
    with pytest.raises(rp.ModelError, match="p4"):
        testing.assert_not_identified(engel(), "p4")
    with pytest.raises(rp.ModelError, match="no such curves"):
        testing.curve_pairs(zoo_model("tobit"))
    with pytest.raises(rp.ModelError, match="load_model"):
        testing.points("model.toml")


def test_the_extra_is_named_when_hypothesis_is_absent():
    script = "import sys; sys.modules['hypothesis'] = None; import reparam.testing"
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "reparam[testing]" in result.stderr.splitlines()[-1]
