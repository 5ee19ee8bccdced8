import pytest

import reparam as rp
from reparam.derivation import propose
from tests.support.zoo import REAL, engel, zoo_model


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("amh threshold", [{"beta": 0}]),
        ("normal mixture", [{"delta": 0}]),
        ("power at one", [{"k": 1}]),
        ("nelson-siegel", [{"b1": 0, "b2": 0}]),
        ("smooth transition", [{"gamma": 0}, {"d0": 0, "d1": 0}]),
        ("gompertz", [{"a": 0}, {"c": 0}]),
        ("tobit", []),
    ],
)
def test_proposals(name, expected):
    assert [p.beta for p in rp.find_beta(zoo_model(name).replace(beta=None))] == expected


def test_a_proposal_can_be_used():
    model = engel().replace(beta=None)
    [proposal] = rp.find_beta(model)
    assert (proposal.d_pi, proposal.unidentified) == (1, ("p1", "p2", "p3"))
    assert model.replace(beta=proposal.beta) == engel()


def test_a_value_is_read_off_the_model():
    model = rp.RegressionModel("y", "(2*b - 5)*exp(c*x)", {"b": REAL, "c": (0.1, 1)})
    assert [p.beta for p in rp.find_beta(model)] == [{"b": 2.5}]


def test_many_instruments_fail_together():
    slopes = [f"b{i}" for i in range(5)]
    link = [*slopes, *(f"{b}*effect" for b in slopes)]
    [proposal] = rp.find_beta(rp.LinkModel(link, dict.fromkeys([*slopes, "effect"], REAL)))
    assert proposal.beta == dict.fromkeys(slopes, 0)


def test_slopes_that_fail_only_all_together_are_found():
    model = rp.models.bivariate_probit(covariates="x")
    assert [set(p.beta) for p in rp.find_beta(model)] == [{"d_x", "d_z", "y_x"}]


def test_the_quick_search_restores_the_slopes_that_it_left_out():
    instruments, controls = [f"z{j}" for j in range(6)], [f"w{j}" for j in range(20)]
    model = rp.models.iv_probit(instruments=instruments, covariates=controls).replace(beta=None)
    [found] = propose.failures(model)
    assert found.beta == {f"x_{z}": 0 for z in instruments}
    assert {"effect", *(f"y_{w}" for w in controls)} <= set(found.unidentified)


def test_a_control_that_enters_twice_is_not_left_out():
    slopes = {f"c{j}": REAL for j in range(8)}
    mean = " + ".join(f"c{j}*w{j}" for j in range(8)) + " + b*w7^k"
    model = rp.RegressionModel("y", mean, slopes | {"b": REAL, "k": (0.5, 2)})
    assert [p.beta for p in propose.failures(model)] == [{"b": 0}, {"k": 1}]


def test_the_quick_search_looks_within_a_beta():
    bounds = {"a": REAL, "b": REAL, "p": (1, 2), "q": (1, 2)}
    model = rp.LinkModel(["a", "b", "p*tanh(a)", "q*tanh(b)"], bounds, beta={"a": 0, "b": 0})
    assert [p.beta for p in propose.failures(model)] == [{"a": 0}, {"b": 0}]


def test_the_quick_search_stops_at_its_cap(monkeypatch):
    monkeypatch.setattr(propose, "_QUICK_RATION", 0)
    assert propose.failures.__wrapped__(engel()) == ()


def test_a_power_fails_where_it_repeats_another():
    bounds = {"a": (-3, 3), "b": (-3, 3), "c": (-3, 3), "l": (-3, 3)}
    model = rp.RegressionModel("y", "a + b*x^l + c*x^2", bounds, data={"x": (0.1, 5)})
    assert {"l": 2.0} in [proposal.beta for proposal in rp.find_beta(model)]


def test_a_mixture_fails_where_its_components_coincide():
    density = "w*normal_pdf((y - m1)/s1)/s1 + (1 - w)*normal_pdf((y - m2)/s2)/s2"
    bounds = {"w": (0.05, 0.95), "m1": (-3, 3), "m2": (-3, 3), "s1": (0.5, 2), "s2": (0.5, 2)}
    [found] = rp.find_beta(rp.LikelihoodModel(f"log({density})", bounds))
    assert (found.beta, found.unidentified) == ({"m1 - m2": 0, "s1 - s2": 0}, ("w",))
