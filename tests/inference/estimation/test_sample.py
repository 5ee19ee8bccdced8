"""Counts, missing values, and data that do not suit the model."""

import numpy as np
import pandas as pd
import pytest

import reparam as rp
from tests.support import designs

FREE = dict.fromkeys("ab", (None, None))
LINE = rp.RegressionModel("y", "a + b*x", FREE)


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    x, e = rng.normal(size=(2, 60))
    return pd.DataFrame(
        {"x": x, "y": 1 + x + e, "w": rng.uniform(1, 2, 60), "g": np.arange(60) % 12}
    )


def same(a, b):
    np.testing.assert_allclose(a.params, b.params, rtol=1e-9)
    np.testing.assert_allclose(a.std_errors, b.std_errors, rtol=1e-9)
    assert a.nobs == b.nobs


@pytest.mark.parametrize(
    "options", [{}, {"weights": "w"}, {"cluster": "g"}, {"hac": 2}, {"covariance": "classical"}]
)
def test_counts_equal_expanded_rows(data, options):
    counted = data.assign(k=np.arange(60) % 3)
    expanded = counted.loc[counted.index.repeat(counted.k)]
    same(rp.fit(LINE, counted, counts="k", **options), rp.fit(LINE, expanded, **options))


@pytest.mark.slow
def test_counts_give_the_same_robust_set_as_shuffled_rows():
    table = designs.threshold_sample(0.15, 1000, 0)
    rows = table.loc[table.index.repeat(table["count"])].sample(frac=1, random_state=0)
    sets = [
        fit.confidence_set("pi2", statistic="wald").intervals
        for fit in (
            rp.fit(designs.threshold(), table, counts="count"),
            rp.fit(designs.threshold(), rows),
        )
    ]
    np.testing.assert_allclose(*sets, rtol=1e-6)


def test_dropping_rows_keeps_weights_and_clusters_aligned(data):
    holed = data.astype(float)
    for row, column in zip((3, 10, 20, 41), "xywg", strict=True):
        holed.loc[row, column] = np.nan
    fit = rp.fit(LINE, holed, weights="w", cluster="g")
    same(fit, rp.fit(LINE, holed.dropna(), weights="w", cluster="g"))
    assert fit.dropped == 4
    assert "4 dropped" in fit.summary()


@pytest.mark.parametrize(
    "term", ["d*(log(y) - a - b*x)**2", "Piecewise(((log(y) - a - b*x)**2, d > 0), (0, True))"]
)
def test_a_gap_whose_factor_is_zero_drops_nothing(data, term):
    frame = data.assign(d=1.0 * (data.g > 3), y=np.exp(data.y).where(data.g > 3))
    frame.loc[5, "y"] = np.nan  # a worker's wage
    fit = rp.fit(rp.LikelihoodModel(f"-{term}/2", FREE), frame)
    workers = frame.dropna()
    assert (fit.nobs, fit.dropped) == (59, 1)
    np.testing.assert_allclose(fit.params[::-1], np.polyfit(workers.x, np.log(workers.y), 1))


def test_the_users_data_are_not_changed(data):
    columns = {"x": data.x.to_numpy().copy(), "y": np.where(data.g > 0, data.y, np.nan)}
    before = {name: values.copy() for name, values in columns.items()}
    rp.fit(LINE, columns)
    np.testing.assert_equal(columns, before)


def test_collinear_regressors_are_named(data):
    model = rp.RegressionModel("y", "a + b*x + c*twice", dict.fromkeys("abc", (None, None)))
    with pytest.raises(rp.DataError, match=r"parameters b, c.*columns twice, x"):
        rp.fit(model, data.assign(twice=2 * data.x))


def test_collinear_moments_are_named(data):
    model = rp.MomentModel([f"{z}*(y - a - b*x)" for z in ("1", "x", "w", "v")], FREE)
    with pytest.raises(rp.DataError, match=r"numbered 3, 4.*w\*"):
        rp.fit(model, data.assign(v=3 * data.w))


def test_an_under_identified_model_still_estimates_what_it_identifies(data):
    model = rp.RegressionModel("y", "a + b*c*x", {"a": (None, None), "b": (0.1, 5), "c": (0.1, 5)})
    fit, line = rp.fit(model, data), rp.fit(LINE, data)
    assert np.isinf(fit.std_errors[["b", "c"]]).all()
    assert fit.std_errors["a"] == pytest.approx(line.std_errors["a"])
    np.testing.assert_allclose(
        fit.confidence_set("b*c", critical_value="standard").intervals,
        line.confidence_set("b", critical_value="standard").intervals,
        rtol=1e-4,
    )
    with pytest.raises(rp.AssumptionError, match="flat"):
        fit.test("b", 1, statistic="wald")


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d.drop(columns="x"), {}, "'x'"),
        (lambda d: d.assign(w=-d.w), {"weights": "w"}, "negative, but row 1"),
        (lambda d: d.assign(g=1), {"cluster": "g"}, "one cluster"),
        (lambda d: d.head(2), {}, "2 usable rows"),
        (lambda d: d, {"cluster": "g", "hac": 2}, "not both"),
        (lambda d: d, {"cluster": "g", "covariance": "classical"}, "robust"),
        (lambda d: d, {"weighting": "identity"}, "weights="),
        (lambda d: d, {"covariance": "robst"}, "Did you mean 'robust'"),
        (lambda d: d, {"hac": "triangle"}, "kernel"),
        (lambda d: d, {"start": {"aa": 1}}, "'aa' is not a parameter"),
        (lambda d: d, {"search": "local"}, "start="),
    ],
)
def test_a_mistake_is_named(data, change, options, message):
    with pytest.raises(rp.ReparamError, match=message):
        rp.fit(LINE, change(data), **options)


def test_a_row_on_which_the_model_is_undefined_is_named(data):
    frame = data.assign(x=np.where(data.index == 7, 0, np.exp(data.x)))
    with pytest.raises(rp.DataError, match="row 8"):
        rp.fit(rp.RegressionModel("y", "a + b*log(x)", FREE), frame)


@pytest.mark.parametrize(
    ("column", "message"), [("y", "not among the model's outcomes"), ("z", "declared binary")]
)
def test_values_outside_a_discrete_model_are_named(column, message):
    table = designs.threshold_sample(0.1, 1000, 0)
    with pytest.raises(rp.DataError, match=message):
        rp.fit(designs.threshold(), table.assign(**{column: table[column] + 1}), counts="count")
