"""Verdicts that depend on the data: moments that hold, the user's rows, and declared values."""

import numpy as np
import pytest
import sympy as sp

import reparam as rp
from tests.support.corpus import CORPUS

EMAX = rp.RegressionModel(
    "y",
    "e0 + top*x/(half + x)",
    {"e0": (-5, 5), "top": (-5, 5), "half": (0.1, 5)},
    data={"x": (0, 9)},
)


def test_first_stage_and_structural_equation_lose_the_slope():
    model = CORPUS["an irrelevant instrument"].build()
    assert [p.beta for p in rp.find_beta(model)] == [{"g": 0}]
    assert not rp.derive(model).is_identified("b")


@pytest.mark.parametrize("end", [np.inf, 1e6, 1e15])
@pytest.mark.parametrize("data", [{}, {"x": (1e6, 2e6), "y": (0, 1e-3)}, {"z": (1990, 2020)}])
def test_that_verdict_holds_on_any_scale(end, data):
    model = CORPUS["an irrelevant instrument"].build()
    model = model.replace(parameters=dict.fromkeys(model.names, (-end, end)), data=data)
    assert set(map(str, rp.derive(model).zeta)) == {"c", "a + b*c"}


def test_a_rank_that_depends_on_the_distribution_says_on_what():
    text = " ".join(str(rp.derive(CORPUS["instrumental variables"].build())).split())
    assert "-E[x*z] + E[x]*E[z] = 0" in text or "E[x*z] - E[x]*E[z] = 0" in text


def test_two_doses_do_not_identify_three_parameters():
    assert rp.derive(EMAX).d_pi == 0
    assert rp.derive(EMAX, data={"x": [0, 1, 4]}).d_pi == 0
    for rep in (
        rp.derive(EMAX, data={"x": [0, 2, 2, 0]}),
        rp.derive(EMAX.replace(data={"x": {0, 2}})),
    ):
        assert rep.rank == 2
        assert rep.is_identified("e0") and rep.is_identified("top/(half + 2)")


def test_collinear_columns_show_on_the_users_rows():
    rng = np.random.default_rng(0)
    rows = {"age": rng.integers(20, 60, 200), "year": rng.integers(1980, 2020, 200)}
    rows["born"] = rows["year"] - rows["age"]
    model = rp.RegressionModel("y", "m + a*age + p*year + c*born", ["m", "a", "p", "c"])
    rep = rp.derive(model, data=rows)
    assert rp.derive(model).d_pi == 0 and rep.d_pi == 1
    assert rep.is_identified("a + p") and not rep.is_identified("a - p")


def test_find_beta_reads_the_users_rows():
    model = rp.RegressionModel("y", "a*x + b*z^k", {"a": (-2, 2), "b": (-2, 2), "k": (0.5, 2)})
    x = np.linspace(1, 3, 30)
    assert [p.beta for p in rp.find_beta(model)] == [{"b": 0}]
    assert {"k": 1} in [p.beta for p in rp.find_beta(model, data={"x": x, "z": x})]


@pytest.mark.parametrize("declared", ["symbol", "count"])
def test_a_whole_column_hides_what_vanishes_on_whole_numbers(declared):
    t = sp.Symbol("t", integer=True) if declared == "symbol" else sp.Symbol("t")
    a, b = sp.symbols("a b")
    mean = a * t + b * sp.floor(t + sp.Rational(1, 2), evaluate=False)
    data = {"t": "count"} if declared == "count" else {}
    assert rp.derive(rp.RegressionModel("y", mean, [a, b], data=data)).d_pi == 1


def test_a_parameter_that_cancels_is_a_finding(tmp_path):
    model = rp.RegressionModel("y", "(a*s)*x/s", {"a": (-2, 2), "s": (1, 2)})
    assert rp.derive(model).identification == {"a": "globally identified", "s": "not identified"}
    model.save(tmp_path / "m.toml")
    assert rp.load_model(tmp_path / "m.toml") == model
    x = np.linspace(1, 2, 40)
    with pytest.warns(rp.ReparamWarning, match="s"):
        fit = rp.fit(model, {"x": x, "y": x + np.sin(40 * x) / 9})
    assert np.isinf(fit.std_errors["s"]) and np.isfinite(fit.std_errors["a"])


def test_the_command_line_takes_rows(tmp_path, capsys):
    from reparam.cli.main import main

    EMAX.save(tmp_path / "m.toml")
    (tmp_path / "d.csv").write_text("x\n0\n2\n2\n")
    assert main(["derive", str(tmp_path / "m.toml"), "--data", str(tmp_path / "d.csv")]) == 0
    assert "has rank 2" in " ".join(capsys.readouterr().out.split())


def test_an_instrument_with_one_value_is_named():
    model = rp.MomentModel(["y - a - t*x", "z*(y - a - t*x)"], ["a", "t"])
    x, y = np.random.default_rng(0).normal(size=(2, 50))
    with pytest.raises(rp.AssumptionError, match="one value of z"):
        rp.derive(model, data={"x": x, "y": y, "z": np.ones(50)})


@pytest.mark.slow
def test_a_random_intercept_probit_has_a_short_zeta():
    chance = "Integral(normal_cdf(a + b*x + s*u)*normal_pdf(u), (u, -oo, oo))"
    rep = rp.derive(rp.RegressionModel("y", chance, {"a": (-1, 1), "b": (-1, 1), "s": (0.1, 2)}))
    assert rep.is_identified("b/sqrt(1 + s^2)")
    assert max(len(str(zeta)) for zeta in rep.zeta) < 30
