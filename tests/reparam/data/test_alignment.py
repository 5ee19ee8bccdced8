"""A Series is matched by its index."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import reparam as rp
from reparam.data.observations import model_columns

LINE = rp.RegressionModel("y", "a + b*x", dict.fromkeys("ab", (None, None)))
FRAME = pd.DataFrame({"x": [1.0, 2, 3, 4], "y": [5.0, 6, 7, 8], "w": [3, 1, 1, 2]}, list("abcd"))
REPEATED = FRAME.set_axis(list("aabb"))


@pytest.mark.parametrize("role", ["counts", "weights", "cluster"])
@pytest.mark.parametrize("rows", ["dcab", "cb", "ddab"])
def test_a_series_beside_the_data(role, rows):
    frame = FRAME.loc[list(rows)]
    expected = model_columns(LINE, frame, {role: "w"})[1]
    for data in (frame, dict(frame.items())):
        for column in (FRAME.w, FRAME[["w"]]):
            assert_array_equal(model_columns(LINE, data, {role: column})[1], expected)


def test_a_mapping_of_series():
    data = {"y": FRAME.y, "x": FRAME.x[::-1], "unused": REPEATED.w}
    assert_array_equal(model_columns(LINE, data, {})[0], FRAME[["x", "y"]].T)


def test_repeated_labels_in_the_same_order_are_matched():
    assert_array_equal(model_columns(LINE, REPEATED, {"weights": REPEATED.w})[1][1], FRAME.w)


@pytest.mark.parametrize(
    ("data", "given", "message"),
    [
        (REPEATED[::-1], {"weights": REPEATED.w}, "more than once"),
        (FRAME, {"weights": FRAME.w.reset_index(drop=True)}, "lacks the label a"),
        ({"y": FRAME.y[1:], "x": FRAME.y[:-1]}, {}, "lacks the label"),
        ({"y": FRAME.y, "x": FRAME.x[::-1], "w": np.ones(4)}, {"weights": "w"}, "one frame"),
    ],
)
def test_rows_that_cannot_be_matched_are_refused(data, given, message):
    with pytest.raises(rp.DataError, match=message):
        model_columns(LINE, data, given)


def test_a_covariance_follows_the_labels_of_its_estimates():
    covariance = pd.DataFrame(np.diag([1.0, 4.0]), list("ab"), list("ab"))
    form = rp.ReducedForm(pd.Series({"b": 0.2, "a": 0.1}), covariance, 100)
    assert_array_equal(form.covariance, np.diag([4.0, 1.0]))
