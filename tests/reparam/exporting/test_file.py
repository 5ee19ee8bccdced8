import json
import subprocess
import sys
import zipfile
from functools import cache
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import reparam as rp
from reparam.derivation.stored_chart import chart_from_json, chart_to_json
from reparam.model.function import skips_missing
from tests.reparam.exporting.cases import SLOPE, assert_same, case, compiled, rows, slow
from tests.support.zoo import zoo_model

SAMPLE = Path(__file__).parents[2] / "samples" / "export-format-1.reparam"
FILTER = SAMPLE.with_name("export-format-2.reparam")  # of models.arma11()


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    @cache
    def path_of(name):
        path = tmp_path_factory.mktemp("export") / "model.reparam"
        rp.export(case(name).rep, path)
        return path

    return path_of


def edited(source, target, change):
    """A copy of the file with change(name, content) in each entry, or without it for None."""
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(target, "w") as new:
        for name in old.namelist():
            if (content := change(name, old.read(name))) is not None:
                new.writestr(name, content)
    return target


def unreadable_programs(name, content):
    return b"from another jax" if name.startswith("programs/") else content


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["given", "function", *slow("engel", "root", "flow")])
def test_a_file_gives_the_same_numbers(exported, name):
    loaded = rp.load_compiled(exported(name))
    assert_same(loaded, name)
    assert loaded.model == (None if name == "function" else case(name).rep.model)
    assert loaded.coordinates == compiled(name).coordinates


def test_any_number_of_rows(exported):
    loaded, new = rp.load_compiled(exported("given")), case("given").new
    scores = compiled("given").scores(new, rows())
    first = {name: column[:1] for name, column in rows().items()}
    np.testing.assert_allclose(loaded.scores(new, first), scores[:1], rtol=1e-12)
    lagged = rp.load_compiled(exported("function"))
    assert lagged.moments(new, rows(3)).shape == (1, 3)
    with pytest.raises(rp.DataError, match="at least 3"):
        lagged.moments(new, rows(2))


@pytest.mark.slow
def test_a_new_process_runs_it_without_deriving(exported):
    script = """
import sys, numpy as np, reparam as rp
from reparam.derivation.rank import Structure
Structure.__init__ = None
c = rp.load_compiled(sys.argv[1])
print(c.criterion(c.to_new([0.2, 1.2, 0.9]), rp.ReducedForm([4, 0.4, 0.3], np.eye(3), 99)))
"""
    command = [sys.executable, "-W", "error::UserWarning", "-c", script, exported("root")]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    expected = compiled("root").criterion(case("root").new, case("root").data)
    assert float(done.stdout) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("name", ["root", *slow("given", "flow")])
@pytest.mark.slow
def test_unreadable_programs_are_compiled_again_in_the_same_coordinates(exported, tmp_path, name):
    path = edited(exported(name), tmp_path / "old", unreadable_programs)
    with pytest.warns(rp.ReparamWarning, match="compiled again"):
        loaded = rp.load_compiled(path)
    assert_same(loaded, name, ["criterion"])


def test_a_function_cannot_be_compiled_again(exported, tmp_path):
    with pytest.raises(rp.ReparamError, match="export it again from its Python code"):
        rp.load_compiled(edited(exported("function"), tmp_path / "old", unreadable_programs))


def test_stored_formulas_keep_their_branches_and_special_functions():
    mean = "Piecewise((a*c, (c > 1) & (c < 1.5)), (a*Max(c, 0.7)*gamma(c), True)) + b*c*x"
    for model in (rp.RegressionModel("y", mean, SLOPE, beta="b"), zoo_model("lambert")):
        rep = rp.derive(model)
        chart = chart_from_json(json.loads(json.dumps(chart_to_json(rep))), model)
        theta = model.space.sample(np.random.default_rng(0), 30)
        np.testing.assert_array_equal(chart.to_new.evaluate(theta), new := rep.to_new(theta))
        np.testing.assert_array_equal(chart.to_original.evaluate(new), rep.to_original(new))


@pytest.mark.filterwarnings("ignore:.*compiled again")
def test_the_sample_of_format_1_opens_whole(tmp_path):
    loaded = rp.load_compiled(SAMPLE)
    data, theta = case("threshold").data, case("threshold").theta
    assert loaded.model == case("threshold").rep.model
    assert loaded.coordinates == ("beta", "zeta", "zeta1", "zeta2", "pi3")
    new = [0.1, 0.4, 0.18 / 0.901, 0.6 - 0.24 / 0.928, 0.3]
    np.testing.assert_allclose(loaded.to_new(theta), new, rtol=1e-13)
    assert_same(loaded, "threshold")
    again = rp.load_compiled(edited(SAMPLE, tmp_path / "old", unreadable_programs))
    assert again.criterion(new, data) == pytest.approx(loaded.criterion(new, data), rel=1e-13)


def test_the_sample_of_format_2_keeps_its_filter_running_through_a_gap(tmp_path):
    y = np.random.default_rng(0).normal(size=60)
    y[20] = np.nan
    seen, lags = ~np.isnan(y), np.abs(np.subtract.outer(*[np.arange(60)] * 2))
    phi, theta, new = 0.3, 0.2, [0.5, 0, 1, 0.2]
    first = (1 + phi * theta) * (phi + theta) * phi ** (lags - 1.0)
    covariance = np.where(lags, first, 1 + 2 * phi * theta + theta**2) / (1 - phi**2)
    exact = -stats.multivariate_normal(cov=covariance[seen][:, seen]).logpdf(y[seen]) / 59
    with pytest.warns(rp.ReparamWarning, match=r"^1 of 60 rows were dropped.*row 21\.$"):
        assert rp.load_compiled(FILTER).criterion(new, {"y": y}) == pytest.approx(exact, rel=1e-12)

    def as_format_1(name, content):
        if name != "reparam.json":
            return content
        manifest = json.loads(content) | {"format": 1}
        del manifest["function"]
        return json.dumps(manifest)

    old = rp.load_compiled(edited(FILTER, tmp_path / "old", as_format_1))
    assert old.criterion(new, {"y": y[:20]}) == rp.load_compiled(FILTER).criterion(
        new, {"y": y[:20]}
    )
    with pytest.raises(rp.DataError, match="format 1.*Export the model again"):
        old.criterion(new, {"y": y})
    long = np.random.default_rng(0).normal(size=300)
    long[50] = np.nan
    with pytest.warns(rp.ReparamWarning, match="format 1.*Export the model again"):
        old.criterion(new, {"y": long})


@pytest.mark.parametrize("skips", [False, True])
def test_a_gap_costs_a_stored_function_the_same_rows(tmp_path, skips):
    def moments(theta, data):
        """It is defined only within the bounds and the constraint."""
        y = jnp.nan_to_num(data["y"]) if skips else data["y"]
        error = y[1:] - theta[0] * y[:-1] - jnp.log(theta[1] - theta[0] - 198)
        return [error, error * y[:-1]]

    bounds = {"a": (0, None), "c": (190, 210)}
    function = skips_missing(moments) if skips else moments
    model = rp.FunctionModel(function, bounds, constraints="c - a >= 199.5")
    rp.export(model, tmp_path / "model")
    data = {"y": np.where(np.arange(40) == 9, np.nan, rows()["y"])}
    with pytest.warns(rp.ReparamWarning, match=f"^{1 if skips else 2} of 40 rows"):
        found = rp.load_compiled(tmp_path / "model").moments([0.2, 200], data)
    expected = np.asarray(moments([0.2, 200], data)[0])
    expected = np.delete(expected, [8] if skips else [8, 9])
    np.testing.assert_allclose(found[:, 0], expected, atol=1e-6)


def test_no_path_of_the_author_is_stored(exported):
    for path in (SAMPLE, FILTER, exported("function"), exported("root")):
        with zipfile.ZipFile(path) as archive:
            assert not any(b".py" in archive.read(name) for name in archive.namelist())


def test_bad_files_are_refused_in_words(tmp_path):
    whole, path = SAMPLE.read_bytes(), tmp_path / "bad"
    middle = len(whole) // 2
    contents = [
        (b"", "not a compiled model"),
        (b"y,d,z\n1,0,1\n", "not a compiled model"),
        *((whole[:size], "damaged") for size in (10, middle, len(whole) - 5)),
        (whole[:middle] + bytes(40) + whole[middle + 40 :], "damaged"),
    ]
    for content, message in contents:
        path.write_bytes(content)
        with pytest.raises(rp.ReparamError, match=message):
            rp.load_compiled(path)
    changes = [
        (lambda n, c: None if n == "reparam.json" else c, "not a compiled model"),
        (lambda n, c: None if "hessian" in n else c, "a part is missing"),
        (lambda n, c: b"[]" if n == "reparam.json" else c, "damaged"),
        (lambda n, c: c.replace(b'"format": 1', b'"format": 3'), "format 3.*Upgrade"),
        (lambda n, c: c.replace(b"pi3", b"rho") if n == "model.toml" else c, "does not fit"),
    ]
    for change, message in changes:
        with pytest.raises(rp.ReparamError, match=message):
            rp.load_compiled(edited(SAMPLE, path, change))
    with pytest.raises(rp.ReparamError, match="does not exist"):
        rp.load_compiled(tmp_path / "absent")


@pytest.mark.parametrize(("entry", "word"), [("chart.json", b"Mul"), ("model.toml", b"binary")])
def test_text_in_a_file_is_never_run(tmp_path, monkeypatch, entry, word):
    monkeypatch.chdir(tmp_path)

    def change(name, content):
        code = b"open('marker', 'w')"
        return content.replace(word, code) if name == entry else unreadable_programs(name, content)

    with pytest.raises(rp.ReparamError, match="damaged"):
        rp.load_compiled(edited(SAMPLE, tmp_path / "bad", change))
    assert not (tmp_path / "marker").exists()


def test_a_refused_export_leaves_the_old_file(tmp_path):
    path = tmp_path / "model.reparam"
    path.write_text("old")

    def calls_back(theta, data):
        x = jax.pure_callback(np.sin, jax.ShapeDtypeStruct(data["x"].shape, float), data["x"])
        return x - theta[0]

    refusals = [
        (lambda theta, data: data["x"] - theta[0] / len(data["x"]), "any number of rows"),
        (calls_back, "cannot export"),
    ]
    for function, message in refusals:
        with pytest.raises(rp.ModelError, match=message):
            rp.export(rp.FunctionModel(function, {"a": (0, 1)}), path)
    with pytest.raises(rp.ReparamError, match="end the path in .py"):
        rp.export(case("engel").rep, path, backend="numpy")
    assert [p.read_text() for p in tmp_path.iterdir()] == ["old"]
