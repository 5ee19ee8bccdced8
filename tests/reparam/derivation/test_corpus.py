"""Verdicts on models from the literature. benchmarks/derivation.py times them."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import reparam as rp
from tests.support.corpus import CORPUS

QUICK = [
    "recoveries by age class",
    "two tests, two populations",
    "two compartments, two leaks",
    "an oral dose, partly absorbed",
    "an irrelevant instrument",
    "ARMA(1,1) with a common root",
]
NAMES = [name if name in QUICK else pytest.param(name, marks=pytest.mark.slow) for name in CORPUS]
ABOUT_COORDINATES = ("full rank of dh", "round trip")


@cache
def derived(name):
    return rp.derive(CORPUS[name].build())


@pytest.mark.parametrize("name", NAMES)
def test_the_verdict_is_the_published_one(name):
    known, rep = CORPUS[name], derived(name)
    functions = known.functions(rep.model)
    assert rep.rank == len(functions) and rep.sure
    assert all(map(rep.is_identified, functions))
    local = {n for n, verdict in rep.identification.items() if verdict == "locally identified"}
    assert local == set(known.local.split())


@pytest.mark.parametrize("name", NAMES)
def test_verify_fails_only_on_coordinates_that_are_said_to_be_local(name):
    rep = derived(name)
    failed = {check.name for check in rep.verify(points=40).checks if not check.passed}
    assert not failed or (failed <= set(ABOUT_COORDINATES) and "only local" in str(rep))


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name, known in CORPUS.items() if known.zeta])
def test_verify_rejects_a_wrong_zeta(name):
    rep = derived(name)
    first = len(rep.model.beta)

    class Tilted:
        """The chart of zeta + pi/10, which moves with pi."""

        def dh(self, theta):
            slopes = rep.chart.dh(theta)
            slopes[..., -1] -= slopes[..., first] / 10
            return slopes

        to_new, to_original = rep.chart.to_new, rep.chart.to_original

    checks = {c.name: c.passed for c in replace(rep, chart=Tilted()).verify(points=20).checks}
    assert not checks["Assumption Jac"]


@pytest.mark.slow
def test_most_answers_are_about_as_short_as_the_published_ones():
    lost = [name for name, known in CORPUS.items() if known.zeta]
    assert len(CORPUS) >= 60
    assert np.mean([CORPUS[name].length_ratio(derived(name)) <= 1.5 for name in lost]) >= 0.85


def test_two_compartments_give_the_textbook_sums():
    assert set(map(str, derived("two compartments, two leaks").zeta)) == {
        "k01 + k21",
        "k02 + k12",
        "k12*k21",
    }


def test_hui_and_walters_h_is_rational_and_short():
    h = derived("two tests, one population").h
    assert all(entry.is_rational_function() for entry in h) and len(str(h)) < 500
