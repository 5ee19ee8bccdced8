import json
import pickle
from functools import cache

import numpy as np
import pytest

import reparam as rp
from tests.support.moments import FREE, linear_data, linear_model, linear_rows

pytestmark = pytest.mark.filterwarnings("error::reparam.errors.ReparamWarning")

DATA = linear_data()
QUICK = {"draws": 300, "sensitivity": ()}


@cache
def moving_average(bound, seed=0):
    e = np.random.default_rng(seed).normal(size=2002)
    y = e[1:] + 0.4 * e[:-1]
    moments = ["y^2 - s*(1 + t^2)", "y*lag - s*t"]
    model = rp.MomentModel(moments, {"t": (-bound, bound), "s": (0.02, 2)})
    return rp.quasi_jacobian(model, {"y": y[1:], "lag": y[:-1]}, hac=2)


def test_a_moving_average_with_both_roots_is_flagged_along_the_line_between_them():
    q = moving_average(4)
    (t, s), other = q.solutions.sort_values("t").to_numpy()
    np.testing.assert_allclose(other, [1 / t, s * t**2], rtol=1e-5)
    assert np.linalg.cond([[2 * s * t, 1 + t**2], [s, t]]) < 10  # the Jacobian has full rank
    assert q.cutoff == pytest.approx(np.sqrt(2 * np.log(2000) / 2000))
    assert q.singular_values[1] < q.cutoff / 10
    assert list(q.weak_directions) == ["t", "s"]
    assert len(q.weak_directions) == (q.singular_values <= q.cutoff).sum()
    joining = (other - [t, s]) / np.linalg.norm(other - [t, s])
    assert abs(q.weak_directions.iloc[0] @ joining) > 0.995
    assert (q.sensitivity[1] < q.cutoff).all() and len(q.sensitivity) == 3


def test_with_invertibility_imposed_it_is_not():
    q = moving_average(0.9)
    assert q.weak_directions.shape == (0, 2) and len(q.solutions) == 1
    assert q.singular_values.min() > 10 * q.cutoff
    assert (q.range_shares < 0.15).all()


def test_printing_and_plain_values():
    q = pickle.loads(pickle.dumps(moving_average(4)))
    assert "2 distinct solutions" in str(q) and "weak direction 1" in q._repr_html_()
    assert "no sign of weak" in " ".join(str(moving_average(0.9)).split())
    plain = json.loads(json.dumps(q.to_dict()))
    assert set(plain["weak_directions"][0]) == {"t", "s"}
    assert q.draws.shape == (1000, 2)
    assert q.draw_excess.max() <= 2 * np.log(np.log(2000)) + 1e-9


@pytest.mark.parametrize("kernel", ["uniform", "epanechnikov", "cosine"])
def test_in_a_linear_model_it_is_the_jacobian(kernel):
    q = rp.quasi_jacobian(linear_model(), DATA, kernel=kernel, **QUICK)
    slopes = [(linear_rows(DATA, *e) - linear_rows(DATA, 0, 0)).mean(axis=0) for e in np.eye(2)]
    np.testing.assert_allclose(q.matrix, np.transpose(slopes), atol=1e-10)
    np.testing.assert_allclose(q.std_errors, rp.fit(linear_model(), DATA).std_errors, rtol=0.05)
    assert (q.range_shares == 0).all() and not len(q.weak_directions)


def test_units_change_the_singular_values_as_their_square():
    model = linear_model(b=(-5, 5), c=(-5, 5))
    plain, *scaled = (
        rp.quasi_jacobian(model, DATA, scale=scale, **QUICK)
        for scale in (None, 10, "range", {"b": 10, "c": 10})
    )
    for q in scaled:
        np.testing.assert_allclose(q.singular_values, 100 * plain.singular_values)
        np.testing.assert_array_equal(q.matrix, plain.matrix)


def test_a_level_set_without_end_is_reported():
    q = rp.quasi_jacobian(linear_model(), linear_data(strength=0.0), **QUICK)
    assert len(q.weak_directions) and q.range_shares["b"] == 1
    assert any("no end in b" in note for note in q.notes)


def test_too_few_moments_and_a_singular_variance():
    model = rp.MomentModel(["y - a - 2*b", "2*(y - a - 2*b)"], {"a": (-1, 1), "b": (-1, 1)})
    q = rp.quasi_jacobian(model, DATA, counts="m", **QUICK)
    np.testing.assert_allclose(q.weak_directions, [np.array([2, -1]) / np.sqrt(5)], atol=1e-6)
    assert np.isinf(q.std_errors).all()


def test_scores_stand_in_for_moments():
    model = rp.RegressionModel("y", "b*x", {"b": FREE})
    q = rp.quasi_jacobian(model, DATA, cluster="g", **QUICK)
    np.testing.assert_allclose(q.matrix, [[np.mean(DATA["x"] ** 2)]])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kernel": "gaussian"}, "kernel"),
        ({"scale": "range"}, "finite bounds"),
        ({"scale": [1, 2, 3]}, "one value for each"),
        ({"scale": {"bb": 1}}, "bb"),
        ({"bandwidth": 0}, "bandwidth"),
        ({"sensitivity": [-1]}, "sensitivity"),
        ({"draws": 3}, "draws"),
    ],
)
def test_bad_requests(options, message):
    with pytest.raises(rp.ReparamError, match=message):
        rp.quasi_jacobian(linear_model(), DATA, **options)


def test_descents_span_a_set_that_is_thin_and_curved():
    """The set is a^2 + 10^8 (b - a^2)^2 + (c/100)^2 <= 2 log log n."""
    model = rp.LinkModel(["a", "b - a**2", "c"], dict.fromkeys("abc", (-5, 5)))
    form = rp.ReducedForm([0, 0, 0], np.diag([1, 1e-8, 1e4]), 1000)
    found = rp.quasi_jacobian(model, form, method="descent", draws=400, sensitivity=())
    width = 2 * np.log(np.log(1000))
    np.testing.assert_allclose(10 * found.range_shares, [2 * width**0.5, width, 10], rtol=0.1)
    assert found.draw_excess.max() <= width


@pytest.mark.parametrize("seed", range(5))
def test_two_roots_make_one_weak_direction_and_no_more(seed):
    data = two_roots().simulate({"theta": 0.5, "variance": 1.0}, 2000, seed)
    found = rp.quasi_jacobian(two_roots(), data, hac=True, sensitivity=())
    assert found.singular_values[0] > 10 * found.cutoff > 100 * found.singular_values[1]


@cache
def two_roots():
    return rp.models.ma1(invertible=False)
