import json
import math
import os
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import reparam as rp
from reparam import disk_cache as cache
from reparam.cli import commands, strict_json, values
from reparam.cli.demo import meaning
from reparam.cli.main import main

FILES = {
    "slope.toml": 'kind = "regression"\noutcome = "y"\nmean = "a*c + b*(x + c*z)"\nbeta = ["b"]\n'
    "[parameters]\nb = [-1, 1]\na = [0.5, 2]\nc = [0.5, 2]\n",
    "iv.toml": 'kind = "moments"\nmoments = ["z*(y - a*x)", "w*(y - a*x)"]\n'
    "[parameters]\na = [-inf, inf]\n",
    "link.toml": 'kind = "link"\nlink = ["a", "a + c"]\n'
    "[parameters]\na = [-inf, inf]\nc = [-inf, inf]\n",
    "form.json": '{"estimates": [1, 3], "covariance": [[0.04, 0], [0, 0.05]], "nobs": 100}',
    "form.toml": "estimates = [1, 3]\ncovariance = [[0.04, 0], [0, 0.05]]\nnobs = 100\n",
    "typo.json": '{"estimate": [1, 3]}',
    "weights.json": "[[1, 0], [0, 2]]",
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("REPARAM_CACHE", "off")
    for name, text in FILES.items():
        Path(name).write_text(text)
    z, w, u, v = np.random.default_rng(0).normal(size=(4, 64))
    x = 4 * (z + w) + u + v
    columns = {"z": z, "w": w, "x": x, "y": 0.5 * x + u, "n": 1 + np.arange(64) % 2}
    pd.DataFrame({**columns, "g": np.arange(64) // 4}).to_csv("iv.csv", index=False)


@pytest.fixture
def run(capsys):
    def call(line, *more):
        status = main([*line.split(), *more])
        out, err = capsys.readouterr()
        assert (status, err) == (0, "")
        return json.loads(out, parse_constant=pytest.fail) if "--json" in line else out

    return call


def test_the_demo(run):
    out = run("demo")
    assert "Angrist and Evans" in out and "zeta1 = " in out
    table = [line for line in out.splitlines() if line.startswith(("standard (", "robust ("))]
    standard, robust = (line.split()[-2:] for line in table[:2])
    np.testing.assert_allclose(np.array(standard, float), [-0.6093, 0.2288], atol=1e-3)
    np.testing.assert_allclose(np.array(robust, float), [-0.42845, 0.07875], atol=1e-3)
    assert "come from the bounds of pi3" in out and "calibrated" in table[-1]
    assert out.endswith("rejects every one of those values.\n")
    assert "rejects 25% of those" in meaning((0.2, 0.6), [(0.1, 0.3), (0.4, np.inf)])


def test_derive(run):
    assert "rank 1" in run("derive slope.toml")
    assert "Null vectors" in run("derive slope.toml --steps --verify")
    assert "\\begin{align*}" in run("derive slope.toml --latex")
    found = run("derive slope.toml --pi a --verify --json")
    assert (found["pi"], found["zeta"], found["verification"]["passed"]) == (
        ["a"],
        {"zeta1": "a*c"},
        True,
    )


def test_a_failed_check_has_status_1(capsys):
    Path("flat.toml").write_text(FILES["slope.toml"].replace("(x + c*z)", "c*x"))
    assert main(["derive", "flat.toml", "--verify"]) == 1
    assert "FAILED" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--counts n --weighting iterated", {"counts": "n", "weighting": "iterated"}),
        ("--weights n --cluster g", {"weights": "n", "cluster": "g"}),
        ("--hac parzen,3 --start a=1/2", {"hac": ("parzen", 3), "start": [0.5]}),
        ("--weighting weights.json", {"weighting": np.diag([1, 2])}),
    ],
)
def test_fit_passes_its_options_on(run, flags, options):
    found = run(f"fit iv.toml iv.csv --json {flags}")
    expected = rp.fit(rp.load_model("iv.toml"), "iv.csv", **options).to_dict()
    assert {key: found[key] for key in expected} == expected
    assert found["confidence_sets"] == {}


def test_answers_are_keyed_as_typed(run):
    line = "fit link.toml form.json --json --statistic wald --level 0.9"
    found = run(line, "--interval", " c  *2", "--interval=-a", "--test", "a = 1; c = 2.3")
    assert (found["params"], found["nobs"]) == (pytest.approx({"a": 1, "c": 2}), 100)
    assert list(found["confidence_sets"]) == [" c  *2", "-a"]
    np.testing.assert_allclose(found["confidence_sets"][" c  *2"], [[3.013088, 4.986912]], 1e-5)
    assert found["tests"]["a = 1; c = 2.3"]["statistic"] == pytest.approx(0.3**2 / 0.05)


def test_an_infinite_end_is_a_number(run):
    line = "fit link.toml form.toml --json --interval a --statistic t --alternative greater"
    [[low, high]] = run(line)["confidence_sets"]["a"]
    assert (low, high) == (pytest.approx(1 - 0.2 * 1.644854, rel=1e-5), math.inf)
    value = {'NaN "Infinity': [-math.inf, math.nan, np.int64(1), np.array([np.inf])]}
    again = json.loads(strict_json.dumps(value), parse_constant=pytest.fail)
    assert again == {'NaN "Infinity': [-math.inf, None, 1, [math.inf]]}


def test_fit_as_text(run):
    assert "standard 90%" in run("fit link.toml form.toml --level 0.9")
    out = run("fit link.toml form.toml --interval a+c --test a=0")
    assert "confidence set for a+c" in out and "a = 0: rejected" in out
    assert "\\begin{tabular}" in run("fit link.toml form.toml --latex")


def test_fully_robust_tests(run):
    found = run("fit iv.toml iv.csv --json --statistic ar --test a=0.5 --j-test hansen")
    fit = rp.fit(rp.load_model("iv.toml"), "iv.csv")
    assert found["tests"]["a=0.5"] == fit.test("a", 0.5, statistic="ar").to_dict()
    assert found["j_test"]["statistic"] == fit.j_test(modified=False).statistic


def test_diagnose(run):
    found = run("diagnose iv.toml iv.csv --counts n --scale a=2 --draws 100 --json")
    expected = rp.quasi_jacobian(rp.load_model("iv.toml"), "iv.csv", counts="n", scale=2, draws=100)
    assert found["singular_values"] == expected.to_dict()["singular_values"]


def test_export(run):
    assert run("export slope.toml objective.py --backend numpy --pi a") == "Wrote objective.py.\n"
    assert "PI = ('a',)" in Path("objective.py").read_text()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "COMMAND"),
        ("fit iv.toml", "required: DATA. See `reparam fit --help`"),
        ("fit iv.toml iv.csv --level high", "invalid float value"),
        ("derive slop.toml", "Did you mean 'slope.toml'"),
        ("derive iv.csv", "not valid TOML"),
        ("derive slope.toml --json --latex", "not allowed with"),
        ("derive slope.toml --pi b", "--pi [b] cannot index"),
        ("fit iv.toml absent.csv", "does not exist"),
        ("fit iv.toml iv.csv --counts count", "Column 'count' is missing"),
        ("fit iv.toml iv.csv --interval b", "unknown name 'b'"),
        ("fit iv.toml iv.csv --search local", "--search local needs --start."),
        ("fit iv.toml iv.csv --start 1", "NAME=VALUE"),
        ("fit iv.toml iv.csv --hac parzen,many", "--hac takes"),
        ("fit iv.toml iv.csv --weighting form.json", "must hold a matrix"),
        ("fit iv.toml iv.csv --json --seed 0", "--seed needs an --interval"),
        ("fit link.toml iv.csv", "JSON or TOML file"),
        ("fit link.toml typo.json", "Did you mean 'estimates'"),
        ("fit link.toml form.json --test a=0 --alternative less", "needs --statistic t."),
        ("export slope.toml slope.toml", "the model file itself"),
        ("export slope.toml absent/objective.py", "folder does not exist"),
    ],
)
def test_a_mistake_is_one_line_and_status_2(capsys, line, message):
    assert main(line.split()) == 2
    out, err = capsys.readouterr()
    assert (out, err.count("\n")) == ("", 1)
    assert err.startswith("reparam: error: ") and message in err


def test_hac_values():
    assert [values.hac(text) for text in ("auto", "4")] == [("auto", None), ("bartlett", 4)]


def test_warnings_are_plain_and_an_interrupt_is_quiet(capsys, monkeypatch):
    def command(arguments):
        for _ in range(2):
            warnings.warn("Take\ncare.", rp.ReparamWarning, stacklevel=1)
        raise KeyboardInterrupt

    monkeypatch.setattr(commands, "demo", command)
    assert main(["demo"]) == 130
    assert capsys.readouterr().err == "reparam: warning: Take care.\n"


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX pipes")
def test_a_closed_pipe_is_quiet():
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "reparam", "--help"]
    done = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE, env=buffered())
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, b"")


def buffered():
    return {key: value for key, value in os.environ.items() if key != "PYTHONUNBUFFERED"}


def test_help_and_derive_leave_the_heavy_libraries_alone():
    script = """
import sys
from reparam.cli.main import main
for command in ([], ["demo"], ["derive"], ["fit"], ["diagnose"], ["export"]):
    assert main([*command, "--help"]) == 0
assert not {"numpy", "sympy"} & set(sys.modules)
assert main(["derive", "slope.toml", "--steps", "--verify"]) == 0
assert not {"jax", "pandas"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True, capture_output=True)


def test_the_cache_folder(monkeypatch, tmp_path):
    def used():
        with monkeypatch.context() as fresh:
            fresh.delitem(sys.modules, "jax", raising=False)
            with cache.compilation_cache():
                return os.environ.get("JAX_COMPILATION_CACHE_DIR")

    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    assert used() is None
    monkeypatch.setenv("REPARAM_CACHE", "iv.csv/cannot be a folder")
    assert used() is None
    monkeypatch.setenv("REPARAM_CACHE", "kept")
    programs = Path(used())
    assert programs.samefile(tmp_path / "kept" / "programs")
    assert "JAX_COMPILATION_CACHE_DIR" not in os.environ
    for age, name in enumerate(("jit_new-cache", "jit_old-cache", "other")):
        (programs / name).write_bytes(bytes(10))
        os.utime(programs / name, (100 - age, 100 - age))
    monkeypatch.setattr(cache, "_MAX_BYTES", 15)
    used()
    assert {path.name for path in programs.iterdir()} == {"jit_new-cache", "other"}


@pytest.mark.slow
def test_a_second_run_reads_the_cache_even_if_it_is_damaged(monkeypatch):
    monkeypatch.setenv("REPARAM_CACHE", "kept")

    def fit():
        command = [sys.executable, "-m", "reparam", "fit", "link.toml", "form.json", "--json"]
        done = subprocess.run(command, capture_output=True, check=True)
        assert not done.stderr
        return done.stdout

    first, entries = fit(), set(Path("kept/programs").iterdir())
    assert entries and fit() == first and set(Path("kept/programs").iterdir()) == entries
    for entry in entries:
        entry.write_bytes(entry.read_bytes()[:20])
    assert fit() == first
