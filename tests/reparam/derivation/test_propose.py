import pytest

import reparam as rp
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
