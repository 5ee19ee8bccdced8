"""The notebooks are stored with clean output, and still run."""

import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

FOLDER = Path(__file__).resolve().parents[1] / "notebooks"
NOTEBOOKS = sorted(FOLDER.glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def outputs(notebook):
    return [output for cell in code_cells(notebook) for output in cell.outputs]


def text(output):
    return output.get("text") or output.get("data", {}).get("text/plain", "")


def showing(notebook):
    """For each cell, whether it shows a result."""
    return [any(o.get("name") != "stderr" for o in cell.outputs) for cell in code_cells(notebook)]


@each_notebook
def test_it_is_stored_with_the_output_of_one_clean_run(path):
    notebook = nbformat.read(path, 4)
    nbformat.validate(notebook)
    counts = [cell.execution_count for cell in code_cells(notebook)]
    assert counts == list(range(1, len(counts) + 1)) and any(showing(notebook))
    for output in outputs(notebook):
        assert output.output_type != "error" and output.get("name") != "stderr"
        assert not re.search(r"(?<![\w)])/\w+/\w+|\b[A-Z]:\\|https?://", text(output))


def test_links_lead_somewhere():
    cells = [cell for path in NOTEBOOKS for cell in nbformat.read(path, 4).cells]
    prose = "\n".join(cell.source for cell in cells if cell.cell_type == "markdown")
    targets = re.findall(r"\]\((?!http)([^)#]+)", prose)
    assert targets and all((FOLDER / target).exists() for target in targets)


@pytest.mark.slow
@each_notebook
def test_it_runs_without_warnings(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    stored, fresh = nbformat.read(path, 4), nbformat.read(path, 4)
    NotebookClient(fresh, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    assert showing(fresh) == showing(stored)
    assert not [text(output) for output in outputs(fresh) if "Warning" in text(output)]
