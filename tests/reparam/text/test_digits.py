"""What is printed must read back as what was computed, to well within its error."""

import re

import numpy as np
import pytest

import reparam as rp
from reparam.cli.main import main
from reparam.text.digits import exact, number, told_apart

FREE = (None, None)


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ([0.123456789, 2.0], ["0.12346", "2"]),
        ([6556.18934, 6556.22712], ["6556.189", "6556.227"]),
        ([-1.7e9 - 0.25, -1.7e9], ["-1700000000.25", "-1700000000"]),
        ([1e-20, 1.0000012e-20], ["1e-20", "1.0000012e-20"]),
        ([1.0, np.nextafter(1, 2)], ["1", "1.0000000000000002"]),
        ([-np.inf, 1 / 3, 1 / 3, np.nan], ["-inf", "0.33333", "0.33333", "n/a"]),
    ],
)
def test_different_numbers_look_different(values, expected):
    assert told_apart(values) == expected


def test_zero_has_no_sign_and_an_error_of_zero_asks_for_no_digits():
    assert [number(-0.0, 1e-9), exact(-0.0), number(1 / 3, 0.0)] == ["0", "0", "0.33333"]


def shows(text, value, error):
    numbers = re.findall(r"\d+\.?\d*(?:e[+-]\d+)?", text)
    return any(abs(float(found) - value) < 0.06 * error for found in numbers)


@pytest.fixture(scope="module")
def sample():
    return 6556.2 + 0.01 * np.random.default_rng(0).normal(size=(2, 100))


@pytest.mark.parametrize("show", [str, lambda r: r.to_latex(), lambda r: r._repr_html_()])
def test_every_form_of_output_tells_the_ends_apart(sample, show):
    model = rp.MomentModel(["x - a", "y - b"], {"a": FREE, "b": FREE})
    fit = rp.fit(model, {"x": sample[0], "y": sample[1]})
    mean, error = sample[0].mean(), sample[0].std() / 10
    for result in (fit, fit.summary("a", statistic="ar"), fit.confidence_set("a")):
        assert shows(show(result), mean - 1.96 * error, error)
        assert shows(show(result), mean + 1.96 * error, error)
    assert shows(show(fit), mean, error)
    ray = fit.confidence_set("a", statistic="t", alternative="greater")
    assert shows(show(ray), mean - 1.645 * error, error)
    region = fit.confidence_set(["a", "b"], statistic="wald", grid=9)
    assert all(shows(show(region), end, 4 * error) for end in region.extent[0])
    assert "a = 6556.20123:" in show(fit.test("a", 6556.20123))


def test_the_command_line_tells_the_ends_apart(sample, tmp_path, capsys, monkeypatch):
    monkeypatch.setenv("REPARAM_CACHE", "off")
    model, data = tmp_path / "mean.toml", tmp_path / "y.csv"
    rp.MomentModel(["y - m"], {"m": FREE}).save(model)
    np.savetxt(data, sample[0], header="y", comments="")
    main(["fit", str(model), str(data), "--interval", "m"])
    mean, error = sample[0].mean(), sample[0].std() / 10
    assert shows(capsys.readouterr().out.split("confidence set")[1], mean + 1.96 * error, error)


def test_a_study_tells_its_true_values_and_nulls_apart():
    def simulate(truth, n, rng):
        return {"y": truth["m"] + rng.normal(size=n)}

    model = rp.MomentModel(["y - m"], {"m": FREE}, simulator=simulate)
    study = rp.monte_carlo(model, {"m": [1e-6, 2e-6]}, 20, "m", replications=2, nulls=[6556.201])
    assert all(text in str(study) for text in ("1e-06", "2e-06", "6556.201"))
