from dataclasses import replace

import numpy as np
import pytest

import reparam as rp
from reparam.inference.hypotheses.results import Trace
from reparam.inference.output.summary import summarize

FREE = (None, None)


def ratio(g, bounds):
    """The summary of estimates g and g*t = g/2, each with a standard error of 0.1."""
    model = rp.LinkModel(["g", "g*t"], {"g": FREE, "t": bounds})
    fit = rp.fit(model, rp.ReducedForm([g, g / 2], 0.01 * np.eye(2), 100))
    return fit.summary(critical_value="standard")


@pytest.mark.parametrize(
    ("g", "bounds", "expected"),
    [
        (2, FREE, "identified"),
        (0.21, FREE, "weak"),  # an interval, but its source is weak
        (0.19, FREE, "weak"),  # two rays
        (0.05, FREE, "weak"),  # the whole line
        (0.05, (0, 1), "weak"),
        (2, (0.48, 5), "one-sided"),
        (2, (0.48, 0.52), "decided by the bounds"),
    ],
)
def test_the_verdict_on_a_ratio(g, bounds, expected):
    summary = ratio(g, bounds)
    assert summary.to_pandas()["verdict"].to_dict() == {"g": "identified", "t": expected}
    assert list(summary.to_dict()["table"]["t"])[-1] == "verdict"
    assert f"& {expected}" in summary.to_latex()


def test_a_set_that_another_bound_shortens_is_decided_by_it():
    model = rp.LinkModel(["a + b", "b", "c"], {"a": FREE, "b": (-0.1, 0.1), "c": FREE})
    fit = rp.fit(model, rp.ReducedForm([1, 0.3, 1], np.diag([0.01, 1, 1]), 100))
    verdicts = fit.summary(["a", "c"], critical_value="standard").to_pandas()["verdict"]
    assert verdicts.to_dict() == {"a": "decided by the bounds", "c": "identified"}


@pytest.fixture(scope="module")
def means():
    model = rp.LinkModel(list("abcd"), dict.fromkeys("abcd", FREE))
    fit = rp.fit(model, rp.ReducedForm([0, 0, 0, 0], np.eye(4), 100))
    return fit._analysis, fit.summary(critical_value="standard").rows


@pytest.mark.parametrize(
    ("critical", "nobs", "expected"),
    [(3.84, 100, "weak"), (25.0, 100, "identified"), (3.84, 12, "identified")],
)
def test_a_set_that_few_units_widen_is_not_weak(means, critical, nobs, expected):
    analysis, [row, *_] = means
    analysis = rp.fit(analysis.model, rp.ReducedForm([0, 0, 0, 0], np.eye(4), nobs))._analysis
    trace = Trace(np.array([-6.0, 6.0]), np.full(2, 36.0), np.full(2, critical))
    wide = replace(row, robust=replace(row.robust, intervals=[(-5.0, 5.0)], _trace=trace))
    assert summarize(analysis, [wide], 0.95, []).rows[0].verdict == expected


def test_rows_are_told_apart_by_method_and_like_notes_are_said_once(means):
    analysis, rows = means
    changed = [replace(rows[0], robust=replace(rows[0].robust, method="One", notes=("Alone.",)))]
    for count, row in enumerate(rows[1:], 7):
        note = f"There are {count}.5 clusters for {row.name}."
        changed.append(replace(row, robust=replace(row.robust, method="Two", notes=(note,))))
    found = summarize(analysis, changed, 0.95, []).to_dict()
    assert found["methods"] == {"a": "One", "b": "Two", "c": "Two", "d": "Two"}
    assert any("Robust: One for a; Two for b, c, d." in remark for remark in found["remarks"])
    assert "For a: Alone." in found["remarks"]
    assert [remark for remark in found["remarks"] if "clusters" in remark] == [
        "For b: There are 7.5 clusters for b. The sets for c, d have notes like this one."
    ]


def test_the_verdict_stays_last_when_the_first_row_has_no_set(means):
    analysis, rows = means
    table = summarize(analysis, [replace(rows[0], robust=None), rows[1]], 0.95, []).to_pandas()
    assert list(table)[-2:] == ["robust", "verdict"]
