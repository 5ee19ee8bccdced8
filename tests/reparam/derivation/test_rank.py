import pytest

import reparam as rp
from reparam.derivation.jacobians import Probe
from reparam.derivation.rank import SURE, Structure
from tests.support.zoo import REAL, zoo_model


def test_mpmath_confirms_a_small_singular_value():
    structure = Structure(Probe(zoo_model("quartic trend")), {})
    values = structure.singular_values(structure.jacobians(structure.points(16)).stacked)
    assert values[:, -1].max() < SURE
    assert structure.rank == 5


def test_mpmath_dismisses_rounding_error():
    # The second entry is u*v, computed so as to lose about five digits in its derivative.
    link = ["u*v", "u*v + u*(cosh(v)^2 - sinh(v)^2 - 1)*u"]
    structure = Structure(Probe(rp.LinkModel(link, {"u": (1, 2), "v": (4, 6)})), {})
    assert structure.rank == 1


def test_rounding_error_is_not_taken_for_a_faint_column():
    mean = "a*x + c*(logistic(x) + logistic(-x) - 1)"
    rep = rp.derive(rp.RegressionModel("y", mean, {"a": REAL, "c": REAL}))
    assert [s.name for s in rep.pi] == ["c"]


def test_a_faint_column_counts():
    assert rp.derive(rp.RegressionModel("y", "a + c*x/10^18", {"a": REAL, "c": REAL})).rank == 2


@pytest.mark.parametrize("bounds", [(-1e6, 1e6), (0, 1e9)])
def test_bounds_over_which_the_model_saturates(bounds):
    model = rp.LinkModel(["normal_cdf(a)", "normal_cdf(a + c*g)"], dict.fromkeys("acg", bounds))
    rep = rp.derive(model)
    assert rep.rank == 2
    assert rep.is_identified("c*g")
    assert "another scale" in rep.notes[0]


def test_a_branch_that_needs_a_particular_value_of_a_column_is_seen():
    mean = "a + Piecewise((c, Eq(year, 1999)), (0, True))"
    assert rp.derive(rp.RegressionModel("y", mean, {"a": REAL, "c": REAL})).rank == 2


def test_a_declared_domain_decides():
    model = rp.RegressionModel("y", "a*x + c*x^2", {"a": REAL, "c": REAL})
    assert rp.derive(model).rank == 2
    assert rp.derive(model.replace(data={"x": "binary"})).is_identified("a + c")
    assert rp.derive(model.replace(data={"x": "binary"})).rank == 1
