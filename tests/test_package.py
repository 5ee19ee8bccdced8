"""The package as users install it."""

import ast
import re
import shutil
import subprocess
import sys
import tarfile
import zipfile
from pathlib import Path

import pytest

import reparam as rp

ROOT = Path(__file__).resolve().parents[1]
FOLDERS = {"reparam": "reparam", "inference": "reparam/inference", "models": "reparam/models"}
ONLY_IN_SOURCE = ("tests", "docs", "benchmarks", "notebooks")


def sources(folder):
    return [path for path in (ROOT / folder).rglob("*") if path.suffix in (".py", ".csv", ".toml")]


@pytest.fixture(scope="module")
def dist(tmp_path_factory):
    copy = tmp_path_factory.mktemp("source")
    for folder in (*FOLDERS, *ONLY_IN_SOURCE):
        shutil.copytree(ROOT / folder, copy / folder, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE", "MANIFEST.in"):
        shutil.copy(ROOT / name, copy)
    command = [sys.executable, "-m", "build", "--sdist", "--wheel", "--no-isolation"]
    subprocess.run(command, cwd=copy, check=True, capture_output=True)
    return copy / "dist"


@pytest.fixture(scope="module")
def wheel(dist):
    [built] = dist.glob("*.whl")
    return built


def test_the_sdist_holds_the_tests_and_the_manual(dist):
    [built] = dist.glob("*.tar.gz")
    with tarfile.open(built) as archive:
        held = {name.partition("/")[2] for name in archive.getnames()}
    files = (path for folder in ONLY_IN_SOURCE for path in (dist.parent / folder).rglob("*.*"))
    expected = {path.relative_to(dist.parent).as_posix() for path in files}
    assert {"tests/conftest.py", "docs/data.md"} <= expected <= held


@pytest.mark.slow
def test_help_needs_no_extra():
    extras = ["hypothesis", "matplotlib", "dask", "distributed", "openpyxl", "pyarrow"]
    script = (
        f"import pydoc, sys; sys.modules.update(dict.fromkeys({extras})); import reparam;"
        "assert 'monte_carlo' in pydoc.plain(pydoc.render_doc(reparam))"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


def test_the_wheel_holds_every_source_file(wheel):
    expected = {
        f"{target}/{path.relative_to(ROOT / folder).as_posix()}"
        for folder, target in FOLDERS.items()
        for path in sources(folder)
    }
    assert expected <= set(zipfile.ZipFile(wheel).namelist())


@pytest.mark.slow
def test_the_wheel_runs_the_demo_from_another_folder(wheel, tmp_path, monkeypatch):
    zipfile.ZipFile(wheel).extractall(tmp_path)
    monkeypatch.setenv("REPARAM_CACHE", "off")
    script = (
        "import reparam.inference as i, reparam.cli.main as m; print(i.__file__); m.main(['demo'])"
    )
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.stdout.startswith(str(tmp_path))
    assert "pi2 - pi1" in done.stdout


@pytest.mark.parametrize(
    ("folder", "above"), [("reparam", "inference|models"), ("inference", "models")]
)
def test_imports_run_one_way(folder, above):
    for path in sources(folder):
        if (
            path.suffix == ".py"
            and path != ROOT / "reparam/__init__.py"
            and path.parent.name != "cli"
        ):
            nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
            modules = [node.module or "" for node in nodes if isinstance(node, ast.ImportFrom)]
            assert not [name for name in modules if re.match(rf"reparam\.({above})\b", name)], path


def test_every_public_name_loads_and_is_documented():
    manual = (ROOT / "docs/interface.md").read_text(encoding="utf-8")
    for name in rp.__all__:
        assert getattr(rp, name).__doc__
        assert re.search(rf"`(rp\.)?{name}\b", manual), name


def test_every_public_name_is_in_the_reference():
    reference = (ROOT / "docs/reference.md").read_text(encoding="utf-8")
    assert set(rp.__all__) <= set(re.findall(r"^::: reparam\.(\w+)$", reference, re.M))


@pytest.mark.skipif(not (ROOT / ".git").exists(), reason="Only a checkout has the links.")
@pytest.mark.parametrize("folder", ["inference", "models"])
def test_type_checkers_have_a_link_to_each_mapped_folder(folder):
    assert (ROOT / ".links" / FOLDERS[folder]).resolve() == ROOT / folder


def test_importing_and_fitting_change_no_jax_setting():
    import jax.numpy as jnp

    rp.fit(rp.RegressionModel("y", "m", {"m": (0, 9)}), {"y": [1, 2, 4]})
    assert jnp.ones(1).dtype == jnp.float32
