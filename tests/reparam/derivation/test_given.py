import numpy as np
import pytest
import sympy as sp

import reparam as rp
from tests.support.implicit import traced
from tests.support.orbits import assert_equivalent
from tests.support.zoo import engel, zoo_model

# Han and McCloskey's solution, at the end of their section 3.
PAPER = {
    "p1": "1/(1 + exp(pi))",
    "p2": "exp(zeta1)*(exp(-pi) + 1)",
    "p3": "zeta2*(1 + exp(pi)) - exp(zeta1)*(exp(-pi) + 1)",
}
PLAIN = {"p2": "u/(1 - p1)", "p3": "v/p1 - u/(1 - p1)"}


def test_the_papers_engel_solution():
    rep = rp.derive(engel(p2=(0.1, 2)), h=PAPER, pi="pi")
    assert [s.name for s in rep.coordinates] == ["b", "zeta1", "zeta2", "pi"]
    theta = b, p1, p2, p3 = 0.2, 0.3, 0.8, -0.5
    inverse = [b, np.log(p2 * (1 - p1)), p1 * (p2 + p3), np.log((1 - p1) / p1)]
    np.testing.assert_allclose(rep.to_new(theta), inverse, rtol=1e-13)
    assert_equivalent(rep, ["p1*(p2 + p3)", "p2*(1 - p1)"])
    assert rep.method == "symbolic"
    assert rep.verify().passed
    assert "d p1 / d pi" in rep.report()
    value, slopes, _ = traced(rep.to_original, np.array([inverse]))
    np.testing.assert_allclose(value[0], theta)
    np.testing.assert_allclose(slopes[0], rep.chart.dh(np.array(theta)), atol=1e-13)


def test_the_papers_solution_does_not_reach_negative_p2():
    with pytest.raises(rp.ModelError, match=r"not onto.*p2 = -"):
        rp.derive(engel(), h=PAPER, pi="pi")


def test_an_h_that_misses_a_sliver_fails_verification():
    rep = rp.derive(engel(p2=(-0.08, 2)), h=PAPER, pi="pi")
    assert not rep.regular
    assert not rep.verify().passed


def test_pi_is_found_and_parameters_that_stay_can_be_left_out():
    rep = rp.derive(engel(), h=PLAIN)
    assert rep.pi == (sp.Symbol("p1"),)
    assert rep.verify().passed


def test_a_derived_h_is_accepted_back():
    rep = rp.derive(zoo_model("weibull hazard"))
    assert_equivalent(rp.derive(rep.model, h=rep.h), ["k", "c", "a - k*log(s)"])


def test_an_h_whose_inverse_is_a_root():
    h = {key: value.replace("u", "(u + sin(u)/2)") for key, value in PLAIN.items()}
    rep = rp.derive(engel(), h=h)
    assert rep.method == "mixed"
    assert_equivalent(rep, ["p1*(p2 + p3)", "p2*(1 - p1)"])
    assert rep.verify().passed
    assert rep.report().to_latex()


@pytest.mark.parametrize(
    ("h", "pi", "message"),
    [
        ({**PLAIN, "p3": "v/p1 + u/(1 - p1)"}, "p1", "does not remove p1.* at b = 0, p1 ="),
        ({**PLAIN, "p3": "v/p1 - 1.000001*u/(1 - p1)"}, None, "removes 0"),
        (PLAIN, "u", "does not remove u"),
        ({}, None, "removes 0"),
        ({"p2": "u + v", "p3": "u + v"}, None, "not onto"),
        ({"p2": "u", "p3": "u"}, None, "must hold 3 new coordinates"),
        (PAPER, None, "pi is the number unless"),
        ({"p2": "p2/(1 - p1)"}, None, "p2 cannot be a new coordinate"),
        ({"p2": "y/(1 - p1)"}, None, "y cannot be a new coordinate"),
        ({"p4": "u"}, None, "'p4' is not a parameter"),
        (["u", "v"], None, "one expression for each"),
    ],
)
def test_a_wrong_h_is_refused(h, pi, message):
    with pytest.raises(rp.ModelError, match=message):
        rp.derive(engel(), h=h, pi=pi)
