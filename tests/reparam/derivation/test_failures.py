"""beta as a relation or an irrational value, and the complete search for it."""

from pathlib import Path

import numpy as np
import pytest
import sympy as sp

import reparam as rp

SAMPLE = Path(__file__).parents[2] / "samples" / "model-format-2-relation.toml"
BOUNDS = {"bottom": (-5, 5), "top": (-5, 5), "mid": (-1.5, 1.5)}
CURVE = rp.RegressionModel(
    "y", "bottom + (top - bottom)*logistic(3*(x - mid))", BOUNDS, beta="top - bottom"
)


def test_a_relation_is_found_and_derived():
    assert [list(p.beta) for p in rp.find_beta(CURVE)] == [["-bottom + top"]]
    rep = rp.derive(CURVE)
    assert rep.is_identified("top") and not rep.is_identified("mid") and rep.verify(points=20)
    np.testing.assert_allclose(rep.to_new([1, 3, 0.5]), [2, 1, 0.5])
    np.testing.assert_allclose(rep.to_original([2, 1, 0.5]), [1, 3, 0.5])


def test_a_relation_gives_the_inference_of_the_rewritten_model():
    rng = np.random.default_rng(1)
    x = rng.normal(size=400)
    data = {"x": x, "y": 1 + 0.4 / (1 + np.exp(-3 * x)) + rng.normal(size=400)}
    bounds = {"bottom": (-5, 5), "rise": (-5, 5), "mid": (-1.5, 1.5)}
    plain = rp.RegressionModel("y", "bottom + rise*logistic(3*(x - mid))", bounds, beta="rise")
    ours, theirs = rp.fit(CURVE, data), rp.fit(plain, data)
    assert ours.strength == pytest.approx(theirs.strength, rel=1e-6)
    for statistic in ("qlr", "wald"):
        options = {"statistic": statistic, "critical_value": "type2", "draws": 2048}
        found = ours.test("top - bottom", 0.1, **options)
        wanted = theirs.test("rise", 0.1, **options)
        assert found.statistic == pytest.approx(wanted.statistic, rel=1e-5)
        assert found.critical_value == pytest.approx(wanted.critical_value, rel=0.02)
    assert list(ours.strengths.index) == ["-bottom + top"]


def test_a_relation_survives_a_model_file_and_an_export(tmp_path):
    CURVE.save(tmp_path / "m.toml")
    assert rp.load_model(tmp_path / "m.toml") == CURVE
    rp.export(CURVE, tmp_path / "m.reparam")
    loaded = rp.load_compiled(tmp_path / "m.reparam")
    np.testing.assert_allclose(loaded.to_original([2, 1, 0.5]), [1, 3, 0.5])


def test_the_sample_with_a_relation_opens_whole():
    model = rp.load_model(SAMPLE)
    assert model.data[sp.Symbol("x")] == "count"
    assert [s.is_positive for s in model.parameters] == [None, None, True]
    assert rp.derive(model).pi == (sp.Symbol("k", positive=True),)


def test_an_irrational_value():
    model = rp.RegressionModel("y", "a + cos(k)*exp(r*x)", {"a": (-1, 1), "k": (1, 2), "r": (1, 2)})
    assert [p.beta for p in rp.find_beta(model)] == [{"k": pytest.approx(np.pi / 2)}]
    assert not rp.derive(model.replace(beta={"k": sp.pi / 2})).is_identified("r")


def test_a_beta_that_changes_nothing_is_refused():
    model = rp.RegressionModel("y", "a*c*x + b*z", dict.fromkeys("abc", (-2, 2)), beta="b")
    with pytest.raises(rp.ModelError, match="Nothing fails"):
        rp.derive(model)


def test_a_triple_is_found_among_many_controls_and_unions_are_offered():
    controls = " + ".join(f"c{j}*w{j}" for j in range(25))
    mean = f"(b1*x1 + b2*x2 + b3*x3)*exp(k*t) + g*z^p + {controls}"
    bounds = dict.fromkeys([*(f"c{j}" for j in range(25)), "b1", "b2", "b3", "g"], (-2, 2))
    model = rp.RegressionModel("y", mean, bounds | {"k": (1, 2), "p": (1, 2)}, data={"z": (1, 3)})
    found = rp.find_beta(model)
    assert found.complete
    assert [list(p.beta) for p in found] == [["g"], ["b1", "b2", "b3"], ["b1", "b2", "b3", "g"]]


def test_a_search_that_stops_early_says_so(monkeypatch):
    monkeypatch.setattr("reparam.derivation.propose._RATION", 1e6)
    with pytest.warns(rp.ReparamWarning, match="stopped early"):
        assert not rp.find_beta(CURVE).complete


def test_the_coordinate_of_a_relation_is_what_its_name_says():
    bounds = {"a": (0.2, 3), "b": (0.2, 3), "k": (0.1, 1)}
    rep = rp.derive(rp.LinkModel(["a", "b", "(a*b - 1)*k"], bounds, beta="a*b - 1"))
    assert rep.coordinates[0].name == "a - 1/b"
    assert rep.to_new([2, 3, 0.5])[0] == pytest.approx(2 - 1 / 3)
