"""Every example in the README and the manual runs, and every link leads somewhere."""

import re
import shlex
from pathlib import Path

import pytest

from reparam.cli.main import main

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    """A block whose first line is a comment with a file's name is saved under that name."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    monkeypatch.setenv("REPARAM_CACHE", "off")
    namespace = {"__name__": "example"}
    for language, code in re.findall(r"^```(\w+)\n(.*?)^```", page.read_text("utf-8"), re.M | re.S):
        if named := re.match(r"# (\w+\.(?:toml|csv))\n", code):
            Path(named[1]).write_text(code if language == "toml" else code[named.end() :], "utf-8")
        elif language == "python":
            exec(compile(code, page.name, "exec"), namespace)
        else:
            for line in re.findall(r"^reparam (.*)", code.replace("\\\n", ""), re.M):
                assert main(shlex.split(line, comments=True)) in (0, None)
    for name, function in namespace.items():
        if name.startswith("test_"):
            function()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"^```.*?^```", "", page.read_text("utf-8"), flags=re.M | re.S)
    for target in re.findall(r"\]\((?!http)([^)#]+)", prose):
        assert (page.parent / target).exists(), target


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_source_paths_that_a_page_names_exist(page):
    pattern = r"`((?:reparam|inference|models|tests|benchmarks)/[\w/.-]*)`"
    for path in re.findall(pattern, page.read_text("utf-8")):
        assert (ROOT / path).exists(), path
