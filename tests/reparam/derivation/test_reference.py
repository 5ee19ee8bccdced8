"""The reference structures, whose ranks and identified functions were worked out elsewhere."""

import numpy as np
import pytest
import sympy as sp

import reparam as rp
from reparam.derivation import verify
from tests.support.orbits import assert_equivalent, in_mpmath, moved_along_curves
from tests.support.shared import structure_model, structures
from tests.support.zoo import REFERENCE


def test_the_list_is_complete():
    assert set(REFERENCE) == {name for name, entry in structures().items() if not entry["refuse"]}


@pytest.mark.parametrize("name", REFERENCE)
def test_rank_and_zeta(name):
    entry, rep = structures()[name], rp.derive(structure_model(name))
    assert (rep.rank, rep.d_pi) == (entry["rank"], entry["d_pi"])
    assert_equivalent(rep, entry["identified_functions"])
    assert all(map(rep.is_identified, entry["identified_functions"]))
    assert not any(map(rep.is_identified, rep.pi))
    assert not verify.round_trip_fails(rep, rep.structure.points(300, seed=1)).any()


@pytest.mark.slow
@pytest.mark.parametrize("name", REFERENCE)
def test_verifies(name):
    assert rp.derive(structure_model(name)).verify().passed


@pytest.mark.parametrize("name", ["tc_amh", "tc_clayton", "tc_frank", "svar3_heteroskedastic"])
def test_the_link_itself_is_constant_along_curves(name):
    model = structure_model(name)
    theta, moved = moved_along_curves(rp.derive(model), 5)
    link = in_mpmath(model, model.link)
    np.testing.assert_allclose(link(moved), link(theta), rtol=0, atol=1e-8)


def test_most_have_a_closed_form():
    roots = {name for name in REFERENCE if None in rp.derive(structure_model(name)).h}
    assert roots == {"tc_clayton", "tc_gumbel", "no_closed_form"}


def test_ces_is_readable():
    tfp, w, ak, al, r = sp.symbols("tfp w ak al r")
    expected = {r, w * tfp**r * ak**r, (1 - w) * tfp**r * al**r}
    assert set(rp.derive(structure_model("ces_factor_augmenting")).zeta) == expected


def test_zero_columns_leave_h_the_identity():
    rep = rp.derive(structure_model("lstar_zero_columns"))
    assert rep.h == rep.mu


@pytest.mark.parametrize("method", ["symbolic", "numeric"])
def test_a_null_space_that_depends_on_the_data_is_refused(method):
    with pytest.raises(rp.AssumptionError, match="Assumption Jac"):
        rp.derive(structure_model("data_dependent_null_space"), method=method)
