from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose

import reparam as rp
from reparam import plots
from tests.inference.plots.drawn import artist, legend, line
from tests.support.designs import linear_iv

TESTS = {"_wald $\\{$": {"statistic": "wald", "critical_value": "standard"}}
TESTS["qlr"] = {"critical_value": "standard"}


@cache
def study(functions=("t",), nulls=None, first=(0.5, 0.1)):
    truth = {"g1": list(first), "g2": 0.0, "t": 0.5}
    return rp.monte_carlo(
        linear_iv(2), truth, 100, list(functions), nulls=nulls, replications=12, tests=TESTS
    )


def curve(ax, label):
    return artist(ax, label).lines[0].get_xydata().T


def test_coverage_against_the_true_value_that_varies():
    ax = plots.coverage(study())
    rows = study().table.query("test == 'qlr'").sort_values("g1")
    assert_allclose(curve(ax, "qlr"), rows[["g1", "coverage"]].T)
    bars = np.array(artist(ax, "qlr").lines[2][0].get_segments())[..., 1]
    assert_allclose(bars[:, 0], rows["coverage"] - 2 * rows["error"])
    assert bars.max() <= 1 and ax.get_xlabel() == "true g1"
    assert_allclose(line(ax, "nominal")[1], 0.95)
    assert r" _wald \$\{\$" in legend(ax)


def test_power_has_a_curve_for_each_test_and_true_value():
    found = study(nulls=(2.0, 0.5, -1.0))
    ax = plots.power(found)
    rows = found.table.query("test == 'qlr' and g1 == 0.5").sort_values("null")
    assert_allclose(curve(ax, "qlr; g1 = 0.5"), rows[["null", "rejection"]].T.astype(float))
    assert len(ax.containers) == 4 and len(plots.power(found, "g1").containers) == 6


def test_a_single_cell_is_drawn_by_function():
    found = study(functions=("t", ("g1", "g2")), first=(0.5,))
    assert [tick.get_text() for tick in plots.coverage(found).get_xticklabels()] == ["t", "g1, g2"]
    assert (
        plots.coverage(found, function=["g1", "g2"]).get_title().startswith("Coverage for g1, g2")
    )


def test_a_sample_size_that_moves_with_the_true_value_does_not_split_the_curves():
    table = study().table
    ax = plots.coverage(replace(study(), table=table.assign(n=(1 / table["g1"] ** 2).round())), "n")
    assert_allclose(curve(ax, "qlr")[0], [4, 100])


def test_failed_replications_are_in_the_title():
    ax = plots.coverage(replace(study(), table=study().table.assign(failed=3)))
    assert "25% failed" in ax.get_title()


def test_a_study_of_the_other_kind_is_refused():
    with pytest.raises(rp.ReparamError, match="with nulls="):
        plots.power(study())
    with pytest.raises(rp.ReparamError, match="without nulls="):
        plots.coverage(study(nulls=(2.0, 0.5, -1.0)))
    with pytest.raises(rp.ReparamError, match="x must be one of 'g1', 'n'"):
        plots.coverage(study(), "g2")
