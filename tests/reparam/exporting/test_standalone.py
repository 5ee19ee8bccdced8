import ast
import json
import runpy
import subprocess
import sys
from types import SimpleNamespace

import jax
import numpy as np
import pytest
import sympy as sp

import reparam as rp
from reparam.compiler import codegen, numeric
from reparam.standalone import module_numpy
from reparam.standalone.partials import partials_source
from reparam.symbolic import special_numpy
from reparam.symbolic.functions import FUNCTIONS, unsupported
from tests.reparam.exporting.cases import WRITTEN, assert_same, case, rows

SLOW_IN_JAX = ("engel", "threshold", "root", "flow")
MINIMIZE = """
import json, sys
sys.modules.update(dict.fromkeys(sys.argv[1:]))  # importing any of them now fails
from scipy import optimize
import objective as m
data, start = [4, 0.4, 0.3], m.to_new([0.2, 1.2, 0.9])
slopes = {"jac": m.gradient, "hess": m.hessian}
found = optimize.minimize(m.criterion, start, (data,), "trust-exact", tol=1e-12, **slopes)
print(json.dumps(m.to_original(found.x).tolist()))
"""


def module(model, folder, backend):
    rp.export(model, folder / "objective.py", backend=backend)
    return SimpleNamespace(**runpy.run_path(folder / "objective.py"))


@pytest.mark.parametrize(
    ("name", "backend"),
    [
        *((name, "numpy") for name in WRITTEN),
        pytest.param("flow", "numpy", marks=pytest.mark.slow),
        ("given", "jax"),
        *(pytest.param(name, "jax", marks=pytest.mark.slow) for name in SLOW_IN_JAX),
    ],
)
def test_a_module_gives_the_same_numbers(tmp_path, name, backend):
    assert_same(module(case(name).rep, tmp_path, backend), name)
    assert not jax.config.jax_enable_x64


def test_a_module_follows_flows_as_the_closed_form_does(tmp_path):
    given = case("flow")
    flow = module(given.rep, tmp_path, "numpy")
    closed = module(rp.derive(given.rep.model, h={"a": "1.25*u/c"}, pi="c"), tmp_path, "numpy")
    assert (flow.PI, flow.H["a"]) == (("c",), None)
    np.testing.assert_allclose(flow.to_new(given.theta), new := closed.to_new(given.theta), 1e-12)
    np.testing.assert_allclose(flow.hessian(new, rows()), closed.hessian(new, rows()), 1e-10, 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(("backend", "absent"), [("numpy", ["jax"]), ("jax", ["diffrax"])])
def test_scipy_minimizes_it_without_reparam_or_sympy(tmp_path, backend, absent):
    assert case("root").rep.method == "mixed"
    rp.export(case("root").rep, tmp_path / "objective.py", backend=backend)
    command = [sys.executable, "-c", MINIMIZE, "reparam", "sympy", "pandas", *absent]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    b, a, c = json.loads(done.stdout)
    link = [a + c + np.exp(a * c) / 2 + np.sin(a * c) / 4, b * c, b]
    np.testing.assert_allclose(link, [4, 0.4, 0.3], rtol=1e-9)


@pytest.mark.parametrize("backend", ["numpy", "jax"])
def test_names_stay_text(tmp_path, monkeypatch, backend):
    monkeypatch.chdir(tmp_path)
    names = ['"""\nopen("marker", "w")#', "inf'); open('marker', 'w')\\", "xp", "{0}\r\u2028__to_"]
    b, a, c, x = map(sp.Symbol, names)
    bounds = {b: (-1, 1), a: (0.5, np.inf), c: (0.5, 2)}
    model = rp.RegressionModel("y", a * c + b * c * x, bounds, beta=b, constraints=[a >= b])
    loaded = module(model, tmp_path, backend)
    assert (list(loaded.PARAMETERS), loaded.COLUMNS) == (names[:3], ("y", names[3]))
    assert loaded.BOUNDS[1] == (0.5, np.inf)
    assert loaded.criterion(loaded.to_new([0.5, 1, 2]), {"y": [5.0], names[3]: [1.0]}) == 2
    tree = ast.parse((tmp_path / "objective.py").read_text(encoding="utf-8"))
    assert "open" not in {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}
    assert not (tmp_path / "marker").exists()


def test_names_survive_the_compiled_file(tmp_path):
    a, x = sp.Symbol('a"`\n[x]'), sp.Symbol("__import__('os') \\")
    rp.export(rp.MomentModel([x - a], {a: (0, 1)}), tmp_path / "model.reparam")
    loaded = rp.load_compiled(tmp_path / "model.reparam")
    assert loaded.criterion({a.name: 0.5}, {x.name: [1.5]}) == 0.5


def test_only_the_helpers_that_are_needed(tmp_path):
    plain = vars(module(case("engel").rep, tmp_path, "numpy"))
    assert "log" in plain
    assert not {"bounded_root", "special", "normal_cdf", "scores", "jax"} & set(plain)


def test_the_jax_module_can_be_traced_in_double_precision(tmp_path):
    given = case("engel")
    loaded = module(given.rep, tmp_path, "jax")
    slope = jax.grad(lambda new: loaded.criterion(new, given.data))
    with jax.enable_x64(True):
        traced = slope(given.new)
    np.testing.assert_allclose(traced, loaded.gradient(given.new, given.data), rtol=1e-12)
    with pytest.raises(TypeError, match="Single precision"):
        slope(given.new)


def test_bad_data_are_refused(tmp_path):
    given = case("threshold")
    loaded, data = module(given.rep, tmp_path, "numpy"), given.data
    for changed, message in [
        ({"y": np.nan}, "missing"),
        ({"y": 2}, "outcomes"),
        ({"z": 2}, "binary"),
    ]:
        with pytest.raises(ValueError, match=message):
            loaded.criterion(given.new, data.assign(**changed))
    with pytest.raises(ValueError, match="differ in their index"):
        loaded.criterion(given.new, data[::-1], counts=data["count"])
    assert loaded.criterion([0.1, 0.4, -0.2, 0.3, 0.0], data) == np.inf
    with pytest.warns(RuntimeWarning, match="undefined"):
        loaded.gradient([0.1, 0.4, -0.2, 0.3, 0.0], data)


def test_many_rows_are_taken_in_parts(tmp_path):
    given = case("given")
    loaded = module(given.rep, tmp_path, "numpy")
    repeated = {name: np.tile(column, 3000) for name, column in rows().items()}
    expected = loaded.hessian(given.new, rows())
    np.testing.assert_allclose(loaded.hessian(given.new, repeated), expected, rtol=1e-11)


def test_a_function_model_has_no_module(tmp_path):
    with pytest.raises(rp.ModelError, match="Python code already"):
        rp.export(case("function").rep, tmp_path / "objective.py")


def supported_calls():
    x, y, z = sp.symbols("x y z")
    shapes = [(x,), (x, y), (x, y, z), (2, x), (1, x, y), (1, 1, x, y)]
    for function in {f: None for f in FUNCTIONS.values() if isinstance(f, type)}:
        for arguments in shapes:
            try:
                call = function(*map(sp.S, arguments), evaluate=False)
            except (TypeError, ValueError):
                continue
            if len(call.args) < 2 and function is sp.beta:  # sympy would make it beta(x, x)
                continue
            if isinstance(call, function) and unsupported(call) is None:
                yield call
                if function not in (sp.Min, sp.Max):
                    break


@pytest.mark.parametrize("call", [*supported_calls(), sp.S("x**y"), sp.S("x**-0.5")], ids=str)
def test_numpy_derivatives_of_every_function(call):
    symbols = sp.symbols("x y z")
    namespace = {**vars(special_numpy), **vars(module_numpy)}
    exec(
        partials_source([call], ()) + "\n" + codegen.generate("f", {"x": symbols}, [call]),
        namespace,
    )
    values = numeric.vectorize(symbols, [call])
    point = next(p for p in np.array([[0.3, 0.7, 0.4], [1.3, 0.7, 0.4]]) if np.isfinite(values(p)))

    def jet(at):
        return module_numpy._jet(namespace["f"](module_numpy._variables(at, 2))[0])

    def along(j, function):  # a five-point difference
        at = [function(point + k * 5e-4 * np.eye(3)[j]) for k in (-2, -1, 1, 2)]
        return np.dot([1, -8, 8, -1], at) / (12 * 5e-4)

    here = jet(point)
    for j in range(3):
        slope = along(j, lambda at: values(at)[0])
        assert here.first.get(j, 0) == pytest.approx(slope, rel=1e-7, abs=1e-9)
        for i in range(j + 1):
            bend = along(j, lambda at, i=i: jet(at).first.get(i, 0))
            assert here.second.get((i, j), 0) == pytest.approx(bend, rel=1e-7, abs=1e-9)
