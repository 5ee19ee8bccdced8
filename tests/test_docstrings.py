"""Every public name documents its arguments and its result, and has an example that runs."""

import doctest
import inspect
import pydoc
import re
from typing import Any

import jax
import matplotlib
import pytest
from jax.experimental.compilation_cache import compilation_cache
from matplotlib import pyplot

import reparam as rp
from reparam.derivation.verify import Verification
from reparam.inference.comparison import Comparison
from reparam.inference.hypotheses.local import AsymptoticSize
from reparam.inference.hypotheses.overidentification import JTest
from reparam.inference.output.summary import Summary
from reparam.text.document import Printable

matplotlib.use("Agg")

RESULTS = ["TestResult", "ConfidenceSet", "ConfidenceRegion", "QuasiJacobian", "Study"]
MADE_FOR_THE_USER = {"Fit", "Reparameterization", "Compiled", *RESULTS}  # nobody calls these
UNLISTED_RESULTS = {
    kind.__name__: kind for kind in (AsymptoticSize, Comparison, JTest, Summary, Verification)
}
MADE_FOR_THE_USER |= set(UNLISTED_RESULTS)
# Their other methods without an underscore serve later stages, and are not in the manual.
LISTED_METHODS = {"Model": ["fix", "replace", "save", "simulate"]}
MODULES = ["models", "plots", "testing"]


def _members(kind):
    """Those of the class itself, and of the parts that a `Fit` is made of."""
    parts = [part for part in kind.__mro__ if ".fits." in part.__module__]
    return {name: member for part in (*parts, kind) for name, member in vars(part).items()}


def _public():
    listed = {name: getattr(rp, name) for name in [*rp.__all__, "compile"]}
    for name, subject in (listed | UNLISTED_RESULTS).items():
        yield name, subject
        if name in MADE_FOR_THE_USER:
            for method, value in _members(subject).items():
                if inspect.isfunction(value) and not method.startswith("_"):
                    yield f"{name}.{method}", value
        for method in LISTED_METHODS.get(name, []):
            yield f"{name}.{method}", getattr(subject, method)
    yield "Printable.to_latex", Printable.to_latex
    yield "Fit.transformed", rp.Fit.transformed.fget
    yield "Fit.strengths", rp.Fit.strengths.fget
    for module in MODULES:
        for name in getattr(rp, module).__all__:
            yield f"{module}.{name}", getattr(getattr(rp, module), name)


PUBLIC = dict(_public())
# These have no signature for an Args section to match, so they name their arguments in prose.
SYMPY_FUNCTIONS = [name for name, subject in PUBLIC.items() if hasattr(subject, "precise")]


def _sections(subject):
    """The text under each heading of the subject's own docstring."""
    parts = re.split(r"^(\w+):\n", inspect.cleandoc(subject.__doc__), flags=re.MULTILINE)
    return dict(zip(parts[1::2], parts[2::2], strict=True))


def _arguments(name, subject):
    """The arguments that a caller passes, with their stars."""
    is_error = inspect.isclass(subject) and issubclass(subject, Exception)
    if is_error or name in MADE_FOR_THE_USER or name in SYMPY_FUNCTIONS:
        return []
    signature = inspect.signature(subject)
    stars = {inspect.Parameter.VAR_POSITIONAL: "*", inspect.Parameter.VAR_KEYWORD: "**"}
    given = signature.parameters.values()
    return [stars.get(p.kind, "") + p.name for p in given if p.name != "self"]


def _run(name, subject, names):
    """Run the examples of a docstring, and return the names that they leave behind."""
    test = doctest.DocTestParser().get_doctest(subject.__doc__, names, name, None, 0)
    report = []
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS)
    result = runner.run(test, out=report.append, clear_globs=False)
    assert result.attempted and not result.failed, "".join(report)
    return test.globs


@pytest.fixture(scope="module")
def shared():
    """What the example of the package's own docstring defines for all the others."""
    names = _run("reparam", rp, {})
    return {name: names[name] for name in ("np", "rp", "model", "data", "fit")}


@pytest.mark.parametrize("name", PUBLIC)
def test_the_docstring_has_each_argument_the_result_and_an_example(name):
    subject = PUBLIC[name]
    sections = _sections(subject)
    documented = re.findall(r"^    (\S+): ", sections.get("Args", ""), flags=re.MULTILINE)
    assert documented == _arguments(name, subject)
    if not inspect.isclass(subject):
        returns = inspect.signature(subject).return_annotation not in (None, "None")
        assert ("Returns" in sections) == returns
    assert ">>>" in sections.get("Example", "")


@pytest.mark.parametrize("name", SYMPY_FUNCTIONS)
def test_a_sympy_function_names_its_arguments(name):
    for argument in inspect.signature(PUBLIC[name].precise).parameters:
        assert f"`{argument}`" in PUBLIC[name].__doc__


def test_no_public_argument_is_typed_as_any():
    for name, subject in PUBLIC.items():
        named = [argument for argument in _arguments(name, subject) if "**" not in argument]
        for argument in named:
            signature = inspect.signature(subject)
            annotation = signature.parameters[argument.lstrip("*")].annotation
            assert annotation not in (Any, "Any"), f"{name}: {argument}"


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_runs(name, shared, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    points_to_them = "help(rp) defines" in PUBLIC[name].__doc__
    _run(name, PUBLIC[name], shared if points_to_them else {k: shared[k] for k in ("np", "rp")})
    pyplot.close("all")
    if name == "use_cache":  # it would hold for all later tests
        jax.config.update("jax_compilation_cache_dir", None)
        compilation_cache.reset_cache()


def test_no_signature_spells_out_the_internals_of_numpy():
    for name, subject in PUBLIC.items():
        if _arguments(name, subject):
            assert "numpy._typing" not in str(inspect.signature(subject)), name


def test_each_ready_made_model_cites_a_source():
    for name in rp.models.__all__:
        assert "References" in _sections(getattr(rp.models, name)), name


def test_help_explains_each_member_of_a_public_class():
    for kind in (rp.Model, rp.FunctionModel, rp.Fit, rp.Reparameterization, rp.Compiled):
        for name, member in _members(kind).items():
            if hasattr(member, "__get__") and not name.startswith("_"):
                assert member.__doc__, f"{kind.__name__}.{name}"


def test_help_on_each_kind_of_model_shows_beta():
    for kind in (PUBLIC[name] for name in rp.__all__ if name.endswith("Model")):
        assert "beta" in inspect.signature(kind).parameters
        assert "beta: The parameters" in pydoc.render_doc(kind)
