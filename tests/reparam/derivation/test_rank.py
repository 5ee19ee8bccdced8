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


@pytest.mark.parametrize(
    "terms",
    [
        ["Piecewise((1, Eq(year, 1999)), (0, True))"],
        ["Heaviside(age - 65)"],
        ["Piecewise((1, log(income) > 12), (0, True))"],
        ["x", "Abs(x - 500)"],
        [f"Max(x - {10 * i}, 0)" for i in range(1, 8)],
        [f"Max(x - 7 - {i}/1000, 0)" for i in range(4)],
        [f"Piecewise((1, Eq(group, {i})), (0, True))" for i in range(30)],
        ["Piecewise((1, Eq(group, 3) & Eq(year, 7) & (x > 5)), (0, True))"],
        ["d1*d2*d3*d4*d5*d6*d7*d8"],
    ],
    ids=lambda terms: terms[-1],
)
def test_terms_that_few_rows_switch_on_are_seen(terms):
    slopes = {f"c{i}": term for i, term in enumerate(["1", *terms])}
    mean = " + ".join(f"{c}*{term}" for c, term in slopes.items())
    data = {f"d{i}": "binary" for i in range(1, 9)}
    model = rp.RegressionModel("y", mean, dict.fromkeys(slopes, REAL), data=data)
    assert rp.derive(model).d_pi == 0


def test_a_branch_outside_the_declared_range_is_not():
    mean = "a + c*Piecewise((1, x > 5), (0, True))"
    model = rp.RegressionModel("y", mean, {"a": REAL, "c": REAL}, data={"x": (0, 5)})
    assert rp.derive(model).rank == 1


def test_a_rank_beyond_double_precision_is_refused():
    mean = " + ".join(f"c{i}*t^{i}" for i in range(7))
    bounds = {f"c{i}": REAL for i in range(7)}
    with pytest.raises(rp.ModelError, match="ill-conditioned"):
        rp.derive(rp.RegressionModel("y", mean, bounds, data={"t": (1990, 2020)}))


def test_a_root_of_beta_is_refused():
    model = rp.RegressionModel("y", "sqrt(b)*exp(c*x)", {"b": (0, 1), "c": REAL}, beta="b")
    with pytest.raises(rp.ModelError, match="make that root the parameter"):
        rp.derive(model)


def test_a_declared_domain_decides():
    model = rp.RegressionModel("y", "a*x + c*x^2", {"a": REAL, "c": REAL})
    assert rp.derive(model).rank == 2
    assert rp.derive(model.replace(data={"x": "binary"})).is_identified("a + c")
    assert rp.derive(model.replace(data={"x": "binary"})).rank == 1
