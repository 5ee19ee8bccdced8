"""Simulated rejection of true nulls."""

import pytest

import reparam as rp
from benchmarks.studies import coverage, size
from tests.support import designs
from tests.support.catalogue import CATALOGUE


@pytest.mark.slow
def test_robust_tests_hold_their_size_where_the_standard_wald_test_does_not():
    tests = {
        "qlr": {},
        "wald": {"statistic": "wald"},
        "standard": {"statistic": "wald", "critical_value": "standard"},
    }
    truth = {**designs.THRESHOLD_TRUTH, "beta": 0.1}
    study = rp.monte_carlo(
        designs.threshold(), truth, 1000, ["pi2", "pi3"], tests=tests, counts="count"
    )
    table = study.table.set_index(["test", "function"])
    print(table.rejection)
    assert not table.failed.any()
    assert (table.rejection[["qlr", "wald"]] <= 0.065).all()
    standard = table.loc["standard", "pi3"]
    assert standard.rejection == pytest.approx(0.17, abs=3 * standard.error)


@pytest.mark.slow
@pytest.mark.parametrize("name", size.DESIGNS)
def test_the_default_test_holds_its_size(name):
    table = size.study(name, {"default": {}}).table
    assert (table.rejection + table.failed / table.replications <= 0.065).all()


WITH_BETA = [name for name, entry in CATALOGUE.items() if entry.model.beta]


@pytest.mark.slow
@pytest.mark.parametrize("name", WITH_BETA)
def test_the_default_set_covers_in_every_ready_made_model(name):
    assert (coverage.coverage(CATALOGUE[name], 2000).table.coverage[::2] >= 0.935).all()


@pytest.mark.slow
@pytest.mark.parametrize(("n", "covariance"), [(500, "classical"), (4000, "robust")])
def test_leverage_is_why_standard_sets_miss_the_rate_of_an_exponential_term(n, covariance):
    entry = CATALOGUE["own_term"]
    options = {"tests": [{"critical_value": "standard"}], "covariance": covariance}
    study = rp.monte_carlo(entry.model, entry.truth, n, "rate", replications=2000, **options)
    print("chi-squared QLR covers", study.table.coverage[0])
    assert study.table.coverage[0] >= 0.935
