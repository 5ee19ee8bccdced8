import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import sympy as sp

import reparam as rp
from reparam.derivation import characteristics, inverse
from reparam.derivation import derive as module
from reparam.derivation.derive import derive_on
from reparam.derivation.jacobians import Probe
from tests.support.orbits import assert_equivalent
from tests.support.zoo import CASES, REAL, engel, zoo_model

ONLY_LOCAL = "circle"


@pytest.mark.parametrize("name", [name for name in CASES if name != ONLY_LOCAL])
def test_finds_what_was_worked_out_on_paper(name):
    rep = rp.derive(zoo_model(name))
    assert_equivalent(rep, CASES[name].identified, count=3)
    assert all(map(rep.is_identified, CASES[name].identified))
    assert rep.regular


def test_the_cases_cover_every_kind():
    kinds = {zoo_model(name).kind for name in CASES}
    assert kinds == {"moments", "link", "discrete", "likelihood", "regression"}


@pytest.mark.parametrize(
    ("name", "source", "method"),
    [
        ("emax", "a parameter", "symbolic"),
        ("garch", "read off the model", "symbolic"),
        ("lambert", "read off the model", "symbolic"),
        ("gaussian threshold", "read off the model", "mixed"),
        ("weibull hazard", "linear in logarithms", "symbolic"),
        ("cubic in disguise", "ansatz", "symbolic"),
        ("quotient in disguise", "ansatz", "symbolic"),
        ("phase", "where the data are zero", "symbolic"),
        ("log-periodic", "ODEs, integrated", "symbolic"),
        ("tangled log-periodic", "fixed values of the data", "mixed"),
    ],
)
def test_every_rung_is_reached(name, source, method):
    rep = rp.derive(zoo_model(name))
    assert source in rep.sources[-1]
    assert rep.method == method


@pytest.mark.slow
def test_two_flows_are_integrated_one_after_the_other():
    mean = "c*(sin(log(x) + a) + sin(log(x) - a))/k"
    rep = rp.derive(rp.RegressionModel("y", mean, {"a": (0.1, 1.2), "c": (1, 2), "k": (1, 2)}))
    assert rep.sources == ("the characteristic ODEs, integrated",)
    assert_equivalent(rep, ["c*cos(a)/k"])


def test_a_curve_that_turns_back_is_reported_as_local():
    rep = rp.derive(zoo_model(ONLY_LOCAL))
    assert not rep.regular
    assert "only local" in " ".join(str(rep).split())


def test_a_fully_identified_model_says_so():
    rep = rp.derive(zoo_model("tobit"))
    assert (rep.d_pi, rep.h, rep.zeta) == (0, rep.mu, rep.mu)
    assert "every parameter is locally identified" in str(rep)
    assert rep.to_new([1, 2, 3]).tolist() == [1, 2, 3]


def test_pi_can_be_chosen():
    rep = rp.derive(engel(p2=(0.5, 2)), pi="p2")
    assert rep.pi == (sp.Symbol("p2"),)
    assert_equivalent(rep, ["p1*(p2 + p3)", "p2*(1 - p1)"])


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("emax", {"pi": ["e0", "n"]}, "Choose 2 that move independently from ed50, n"),
        ("emax", {"pi": "n"}, "Choose 2"),
        ("emax", {"pi": ["n", "n"]}, "Choose 2"),
        ("emax", {"pi": ["emax", "n"]}, "Choose 2"),
        ("emax", {"pi": "ed5"}, "Did you mean 'ed50'"),
        ("tobit", {"pi": "s"}, "identifies all"),
        ("tobit", {"method": "numerical"}, "Did you mean 'numeric'"),
        ("emax", {"method": "numeric", "h": {}}, "not both"),
    ],
)
def test_bad_options_are_named(name, options, message):
    with pytest.raises(rp.ReparamError, match=message):
        rp.derive(zoo_model(name), **options)


def test_a_beta_at_which_nothing_fails_is_refused():
    with pytest.raises(rp.ModelError, match="Nothing fails at c = 0"):
        rp.derive(zoo_model("tobit").replace(beta="c"))


def test_a_model_that_is_undefined_at_its_beta_is_refused():
    with pytest.raises(rp.ModelError, match="undefined"):
        rp.derive(rp.RegressionModel("y", "a*x/b", {"a": REAL, "b": REAL}, beta="b"))


@pytest.mark.parametrize("step", ["Piecewise((1, x > c), (0, True))", "sign(x - c)"])
def test_a_threshold_is_not_called_unidentified(step):
    model = rp.RegressionModel("y", f"a + b*{step}", {"a": REAL, "b": REAL, "c": (-1, 1)})
    with pytest.raises(rp.AssumptionError, match="jumps as c changes"):
        rp.derive(model)


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("p2 + p1*p3", True),
        ("exp(p2*(1 - p1))", True),
        ("b*p1", True),
        ("3", True),
        ("sign(p2*(1 - p1))", True),
        ("p2", False),
        ("p2*(1 - p1) + p1/1000000", False),
        ("sign(p3)", False),
        ("Max(p3, 1.8)", False),
    ],
)
def test_is_identified(expression, expected):
    assert rp.derive(engel()).is_identified(expression) is expected


def test_is_identified_refuses_what_has_no_value():
    with pytest.raises(rp.ModelError, match="undefined at the failure value"):
        rp.derive(engel()).is_identified("p1/b")


def test_points_by_name_and_in_batches():
    rep = rp.derive(engel())
    new = rep.to_new({"b": 0.1, "p1": 0.25, "p2": 1, "p3": [1, 3]})
    np.testing.assert_allclose(new, [[0.1, 0.5, 0.75, 0.25], [0.1, 1, 0.75, 0.25]])
    with pytest.raises(rp.ReparamError, match="one number for each of b, p1, p2, p3"):
        rep.to_new([1, 2])


def test_a_pi_that_the_curve_never_reaches_is_an_error():
    with pytest.raises(rp.ConvergenceError, match="range of pi depends on zeta"):
        rp.derive(zoo_model("circle")).to_original([0, 0.25, 0.9])


@pytest.mark.parametrize(("bend", "zeta"), [("sqrt", -0.5), ("atan", 4.0), ("asin", 2.5)])
def test_a_closed_form_gives_no_number_beyond_the_end_of_its_curve(bend, zeta):
    rep = rp.derive(rp.LinkModel([f"{bend}(u) + v"], dict.fromkeys("uv", (0.1, 0.9))), pi="v")
    assert rep.method == "symbolic"
    with pytest.raises(rp.ConvergenceError):
        rep.to_original([zeta, 0.2])


@pytest.mark.slow
def test_a_long_recursion_is_never_written_out():
    a, w, g, b = sp.symbols("a w g b")
    variance, state = w, 0
    for y in sp.symbols("y:30"):
        gain = variance / (variance + a * g)
        state, variance = b * (state + gain * (y - state)), b**2 * variance * (1 - gain) + w
    rep = rp.derive(rp.RegressionModel("y", state, dict.fromkeys([a, w, g, b], (0.2, 0.9))))
    assert_equivalent(rep, [b, a * g / w])
    assert rep.jacobian is None
    assert "zeta1" in rep.report()


def test_a_symbolic_derivation_leaves_jax_alone():
    script = (
        "import sys, reparam as rp\n"
        "bounds = dict.fromkeys('buv', (-1, 1))\n"
        "model = rp.LinkModel(['u + v + sin(u*v)/2', 'b*v', 'b'], bounds, beta='b')\n"
        "rep = rp.derive(model)\n"
        "rep.to_original(rep.to_new([0, 0.1, 0.2])), rep.report(), rp.find_beta(model)\n"
        "assert rep.verify().passed and rep.method == 'mixed'\n"
        "assert not {'jax', 'pandas'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True, timeout=120)


def spin(*_):
    while True:
        pass


def test_solvers_that_hang_give_way_in_a_thread(monkeypatch):
    monkeypatch.setattr(module, "_SECONDS", 0.6)
    monkeypatch.setattr(characteristics, "integrate", spin)
    monkeypatch.setattr(inverse, "isolate", spin)
    start = time.monotonic()
    with ThreadPoolExecutor(1) as pool:
        rep = pool.submit(derive_on, Probe(zoo_model("log-periodic")), None, "symbolic").result()
    assert time.monotonic() - start < 15
    assert rep.method == "mixed"
    assert [note.count("ran out of time") for note in rep.notes] == [1, 1]
    assert_equivalent(rep, ["c*cos(a)"])


@pytest.mark.slow
def test_a_solver_that_hangs_gives_way_in_a_notebook():
    nbformat, nbclient = pytest.importorskip("nbformat"), pytest.importorskip("nbclient")
    source = (
        "import reparam as rp\n"
        "from reparam.derivation import inverse\n"
        "def spin(*_):\n    while True: pass\n"
        "inverse.isolate = spin\n"
        "rp.derive(rp.RegressionModel('y', 'a*c*x', {'a': (1, 2), 'c': (1, 2)}))"
    )
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(source)])
    nbclient.NotebookClient(notebook, timeout=60).execute()
    assert "ran out of time" in notebook.cells[0].outputs[-1]["data"]["text/html"]
