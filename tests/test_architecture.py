"""The code is a stack of stages, each of which imports only from those before it."""

import ast
import graphlib
from collections import Counter, defaultdict
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
STAGES = {
    "numerics and text": "errors caches disk_cache numerics text",
    "symbolic": "symbolic parser compiler",
    "model": "model",
    "data": "data",
    "derivation": "derivation",
    "criterion": "criterion standalone inference.moments inference.restrictions",
    "estimation": "inference.estimation",
    "critical values and level sets": "inference.limit inference.calibration inference.diagnostics",
    "hypotheses": "inference.hypotheses",
    "surface": "inference.output inference.fits inference.result inference.comparison "
    "inference.fitting inference.simulation inference.plots "
    "exporting models testing input cli __main__",
}
RANK = {part: i for i, parts in enumerate(STAGES.values()) for part in parts.split()}
SIBLINGS = {"inference.limit", "inference.calibration", "inference.diagnostics"}
WRITE_MODELS = {"models", "testing"}  # these make and check formulas, as a user does
# The identity of a study records its model, and `load_compiled` rebuilds one.
STORE_MODELS = {"identity", "first_format", "saving", "loading"}


def _modules():
    """The name below `reparam`, and the syntax tree, of each source file."""
    for folder in ("reparam", "inference", "models"):
        for path in sorted((ROOT / folder).rglob("*.py")):
            name = ".".join(path.relative_to(ROOT).with_suffix("").parts).removeprefix("reparam.")
            if name not in ("__init__", "inference.__init__"):
                yield name, ast.parse(path.read_text(encoding="utf-8"))


MODULES = dict(_modules())


def _part(name):
    return next(part for part in RANK if f"{name}.".startswith(f"{part}."))


def _imports(tree):
    """Every module that is imported, inside functions and for type checking too."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "Imports are absolute."
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def _parts_used(name):
    own = (found for found in _imports(MODULES[name]) if found.split(".")[0] == "reparam")
    for found in own:
        if found in ("reparam", "reparam.__version__"):
            assert found != "reparam" or RANK[_part(name)] == len(STAGES) - 1, name
        else:
            yield _part(found.removeprefix("reparam."))


@pytest.mark.parametrize("stage", STAGES)
def test_a_stage_imports_only_from_earlier_ones(stage):
    for name in (name for name in MODULES if _part(name) in STAGES[stage].split()):
        own = _part(name)
        for used in _parts_used(name):
            assert RANK[used] <= RANK[own], f"{name} imports {used}"
            assert len({own, used} & SIBLINGS) < 2, f"{name} imports its sibling {used}"


def test_no_packages_import_each_other_in_a_circle():
    uses = defaultdict(set)
    for name in MODULES:
        uses[_part(name)] |= set(_parts_used(name)) - {_part(name)}
    assert len(list(graphlib.TopologicalSorter(uses).static_order())) == len(RANK)


def test_nothing_past_the_criterion_touches_sympy_or_asks_a_models_kind():
    for name, tree in MODULES.items():
        if RANK[_part(name)] <= RANK["criterion"] or _part(name) in WRITE_MODELS:
            continue
        symbolic = ("sympy", "reparam.symbolic", "reparam.compiler", "reparam.model.kinds")
        assert not [found for found in _imports(tree) if found.startswith(symbolic)], name
        if name.rpartition(".")[2] not in STORE_MODELS:
            read = {node.attr for node in ast.walk(tree) if isinstance(node, ast.Attribute)}
            assert not read & {"kind", "is_quadratic", "outputs", "stable_outputs"}, name


def test_the_optimizer_and_the_root_finder_know_only_arrays():
    for name in (name for name in MODULES if _part(name) == "numerics"):
        assert set(_parts_used(name)) <= {"numerics"}
        assert not [found for found in _imports(MODULES[name]) if found.startswith("sympy")]


def test_no_two_files_of_a_stage_share_a_name():
    names = Counter((RANK[_part(name)], name.rpartition(".")[2]) for name in MODULES)
    assert not [name for (_, name), count in names.items() if count > 1 and name != "__init__"]


def test_few_private_names_are_read_from_outside():
    reads = [
        f"{name}: {ast.unparse(node)}"
        for name, tree in MODULES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Attribute)
        and node.attr.startswith("_")
        and not node.attr.startswith("__")
        and node.attr not in ("_replace", "_asdict")  # public methods of a named tuple
        and ast.unparse(node.value) not in ("self", "cls", "super()")
    ]
    assert len(reads) <= 25, reads
