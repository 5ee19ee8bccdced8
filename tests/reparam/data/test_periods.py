"""Dropping a row never joins two periods."""

import jax
import jax.numpy as jnp
import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal, stats

import reparam as rp
from reparam.data.noise import read_hac
from reparam.data.sample import read_sample
from reparam.model.rows import in_float64, output_rows

_RNG = np.random.default_rng(0)
FULL = signal.lfilter([1], [1, -0.8], _RNG.normal(size=120))
GAPS = np.isin(np.arange(120), [0, 5, 6, 40, 42, 77, 119])
Y = np.where(GAPS, np.nan, FULL)
PAIRS = ~(GAPS[1:] | GAPS[:-1])
BOUNDS = {"c": (-5, 5), "phi": (-0.99, 0.99)}
MEAN = rp.RegressionModel("y", "m", {"m": (None, None)})


def autoregression(theta, data):
    error = data["y"][1:] - theta[0] - theta[1] * data["y"][:-1]
    return [error, error * data["y"][:-1]]


def filtered(theta, data):
    return jax.lax.scan(lambda last, y: (y - theta[1] * last,) * 2, theta[0], data["y"])[1]


AR1 = rp.FunctionModel(autoregression, BOUNDS)


def counted_rows(model, data, **options):
    sample = read_sample(model, data, **options)
    return sample.row_numbers[sample.mass > 0] - 1


def test_lags_use_the_complete_pairs():
    fit = rp.fit(AR1, {"y": Y})
    assert_allclose(fit.params[::-1], np.polyfit(Y[:-1][PAIRS], Y[1:][PAIRS], 1), rtol=1e-6)
    assert fit.nobs == PAIRS.sum()
    compiled = rp.compile(AR1)
    with pytest.warns(rp.ReparamWarning, match="dropped"):
        moments = compiled.moments(compiled.to_new([0, 0.5]), {"y": Y})
    assert_allclose(moments[:, 0], (Y[1:] - 0.5 * Y[:-1])[PAIRS])


def test_a_lag_that_is_only_compared_is_found():
    def signs(theta, data):
        return data["y"] - jnp.where(jnp.roll(data["y"], 1) > 0, theta[0], theta[1])

    rows = counted_rows(rp.FunctionModel(signs, BOUNDS), {"y": Y})
    assert_array_equal(rows[1:], np.flatnonzero(PAIRS) + 1)


@pytest.mark.parametrize("weight", [0, np.nan])
def test_a_row_without_weight_still_gives_its_lag(weight):
    weights = np.where(np.arange(120) == 50, weight, 1.0)
    assert_array_equal(counted_rows(AR1, {"y": FULL}, weights=weights), np.r_[1:50, 51:120])


def test_a_function_that_ignores_order_only_loses_the_incomplete_rows():
    model = rp.FunctionModel(lambda t, d: (d["y"] - d["y"].mean()) ** 2 - t[0], {"v": (0, 9)})
    assert_array_equal(read_sample(model, {"y": Y}).table, [FULL[~GAPS]])


def test_a_filter_refuses_a_gap_but_not_missing_ends():
    model = rp.FunctionModel(filtered, BOUNDS)
    with pytest.raises(rp.DataError, match="Row 6 .* join two periods"):
        read_sample(model, {"y": Y})
    assert_array_equal(read_sample(model, {"y": Y[5:41]}).table, [FULL[7:40]])


def test_arma_has_the_exact_likelihood_of_the_observed_periods():
    model, phi, theta, sigma = rp.models.arma11(), 0.6, 0.3, 1.2
    sample = read_sample(model, {"y": Y})
    point = np.array([phi + theta, theta, 0.1, sigma])
    rows = np.asarray(in_float64(output_rows(model))(point, sample.table))[0]
    lags = np.abs(np.subtract.outer(*[np.flatnonzero(~GAPS)] * 2))
    first = (phi + theta) * (1 + phi * theta) * phi ** (lags - 1.0)
    covariance = np.where(lags, first, 1 + 2 * phi * theta + theta**2) * sigma**2 / (1 - phi**2)
    exact = stats.multivariate_normal(cov=covariance).logpdf(FULL[~GAPS] - 0.1)
    assert sample.nobs * sample.mass @ rows == pytest.approx(exact)


def test_hac_counts_lags_in_periods():
    errors = np.nan_to_num(Y - np.nanmean(Y))
    kernel = np.maximum(1 - np.abs(np.subtract.outer(*[np.arange(120)] * 2)) / 4, 0)
    fit = rp.fit(MEAN, {"y": Y}, hac=3)
    assert fit.std_errors["m"] == pytest.approx(np.sqrt(errors @ kernel @ errors) / (~GAPS).sum())
    assert (fit.nobs, fit.dropped) == (113, 7)


@pytest.mark.parametrize("columns", [["y"], ["y", "x"]])
def test_a_blank_row_of_a_file_is_a_missing_period(columns, tmp_path):
    frame, book = pd.DataFrame(dict.fromkeys(columns, Y)), openpyxl.Workbook()
    frame.to_csv(tmp_path / "a.csv", index=False)
    for row in [columns, *frame.astype(object).where(frame.notna(), None).to_numpy().tolist()]:
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    for name in ("a.csv", "a.xlsx"):
        sample = read_sample(MEAN, tmp_path / name, hac=read_hac(3))
        assert_array_equal(sample.mass > 0, ~GAPS[1:-1])


@pytest.mark.parametrize("total", [0.5, 1.0])
def test_shares_are_not_counts(total):
    with pytest.raises(rp.DataError, match="weights="):
        rp.fit(MEAN, {"y": FULL}, counts=np.full(120, total / 120))
