import json
import re
from xml.etree import ElementTree

import pytest
import sympy as sp

import reparam as rp
from tests.support.zoo import CASES, engel, zoo_model

b, p1, p2, p3, y = sp.symbols("b p1 p2 p3 y")


def test_the_jacobian_and_null_vector_are_the_papers():
    rep = rp.derive(engel())
    block = -sp.Matrix([[p2 + p3, p1, p1], [-p2, 1 - p1, 0]])
    assert (rep.jacobian[[0, 2], :] - block).expand().is_zero_matrix
    m = sp.Matrix([-p1 * (1 - p1), -p1 * p2, p2 + p3 * (1 - p1)])
    assert (rep.null_space - m / m[0]).applyfunc(sp.cancel).is_zero_matrix


def test_the_transformed_model_is_free_of_pi_at_the_failure_value():
    rep = rp.derive(engel())
    assert all(entry.has(p1) for entry in rep.transformed)
    assert not any(sp.cancel(entry.subs(b, 0)).has(p1) for entry in rep.transformed)


def test_the_steps_come_in_the_papers_order():
    text = rp.derive(engel()).report()
    steps = [
        "J =",
        "Null vectors",
        "d p2 / d p1 =",
        "zeta2 = p2*(1 - p1)",
        "p2 = zeta2/(1 - p1)",
        "g3 = w2 - zeta2",
        "det =",
    ]
    positions = [text.index(step) for step in steps]
    assert positions == sorted(positions)


def test_latex():
    latex = rp.derive(engel()).to_latex()
    assert r"\zeta_{2} &= p_{2} \left(1 - p_{1}\right)" in latex
    assert r"\begin{matrix}" in latex


@pytest.mark.parametrize("name", [name for name in CASES if "periodic" not in name])
def test_every_form_is_well_formed(name):
    rep = rp.derive(zoo_model(name))
    report = rep.report()
    latex = report.to_latex()
    assert latex.count("{") == latex.count("}")
    assert sorted(re.findall(r"\\begin(\S+?})", latex)) == sorted(
        re.findall(r"\\end(\S+?})", latex)
    )
    for shown in (rep, report):
        ElementTree.fromstring(f"<div>{shown._repr_html_().replace('<br>', '')}</div>")
    assert json.loads(json.dumps(rep.to_dict()))["rank"] == rep.rank


def test_new_names_avoid_the_users():
    rep = rp.derive(zoo_model("awkward names"))
    assert rep.to_dict()["zeta"]["zeta3"] == "pi*exp(e) + zeta1"
