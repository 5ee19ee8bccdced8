"""The options for panels, predictions and tables give what Python gives."""

import json

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import reparam as rp
from reparam.cli.main import main
from tests.support.panels import workers

IV = rp.models.linear_iv("y", "x", "z1 + z2 + z3", "w")
LINE = rp.RegressionModel("y", "a + b*x + c*w", ["a", "b", "c"])


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("REPARAM_CACHE", "off")
    monkeypatch.setenv("MPLBACKEND", "agg")
    workers().to_csv("panel.csv", index=False)
    workers().iloc[:2].to_csv("new.csv", index=False)
    IV.save("iv.toml")
    LINE.save("line.toml")

    def call(line):
        status, (out, err) = main([*line.split(), "--json"]), capsys.readouterr()
        return json.loads(out) if status == 0 else err

    return call


def test_effects_and_two_way_clusters(run):
    options = "--absorb firm --absorb year --cluster firm --cluster year --covariance hc1"
    found = run(f"fit iv.toml panel.csv {options} --weighting 2sls --small-sample --fitted out.csv")
    both = ["firm", "year"]
    fit = rp.fit(IV, workers(), absorb=both, cluster=both, covariance="hc1", weighting="2sls")
    assert_allclose(list(found["std_errors"].values()), fit.std_errors)
    assert found["absorbed"]["levels"] == {"firm": 25, "year": 8}
    assert_allclose(found["first_stage"]["x"]["F"], fit.first_stage().loc["x", "F"])
    assert_allclose(pd.read_csv("out.csv")["residual"], fit.residuals, atol=1e-9)


def test_predictions_margins_and_a_plot(run, tmp_path):
    asked = (
        "--predict new.csv --level 0.9 --margins x --statistic wald --plot a.png --plot-column x"
    )
    found, fit = run(f"fit line.toml panel.csv {asked}"), rp.fit(LINE, workers())
    assert_allclose(
        found["predictions"]["high"], fit.predict("new.csv", 0.9, statistic="wald")["high"]
    )
    assert_allclose(found["marginal_effects"]["x"]["estimate"], fit.params["b"])
    assert (tmp_path / "a.png").stat().st_size > 1000


def test_compare(run):
    found = run("compare line.toml iv.toml panel.csv --interval b --interval y_x --statistic wald")
    assert (list(found["line"]), list(found["iv"])) == (["b", "fit"], ["y_x", "fit"])


def test_an_input_is_never_overwritten(run):
    assert "one of the input files" in run("fit line.toml panel.csv --fitted panel.csv")
