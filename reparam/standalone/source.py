"""A model as a Python module that needs only jax, or only NumPy and SciPy.

The user's names appear only inside string literals: the code reads everything by position.
"""

from importlib import resources
from typing import Any

import sympy as sp

from reparam import __version__
from reparam.compiler import codegen, numeric
from reparam.compiler.chain import Chain, Formula, root_finder
from reparam.derivation.charts import FormulaChart
from reparam.derivation.result import Reparameterization
from reparam.errors import ModelError
from reparam.model.base import Model
from reparam.model.function import FunctionModel
from reparam.model.kinds import DiscreteModel
from reparam.model.levels import Levels
from reparam.parser import formulas
from reparam.standalone.partials import partials_source
from reparam.standalone.pruning import pruned

_WIDTH = 100
_HEADER = '''"""{criterion}, in the coordinates (beta, zeta, pi).

Written by reparam {version}. It needs only {needs}.

    criterion(new, data), gradient(new, data), hessian(new, data), {by_row}(new, data)
    to_original(new), to_new(theta)

`new` holds the COORDINATES and `theta` the PARAMETERS, in order or by name. Where beta is at its
FAILURE value, the criterion is free of PI. BOUNDS and CONSTRAINTS apply to `theta`, and are for
the caller to impose. ZETA and H show the change of coordinates, with None for a numerical part.

{data}
"""

'''
_ROWS = """\
`data` is a frame or a mapping that has the COLUMNS, with no missing values. `counts=` and
`weights=` name columns of it, or are columns."""
_CRITERIA = {
    "moments": "The GMM criterion g'Wg/2",
    "link": "The minimum-distance criterion g'Wg/2",
    "regression": "Half the mean squared residual",
    "likelihood": "The mean negative log likelihood",
    "discrete": "The mean negative log likelihood",
}
# The mean over rows of these terms is the criterion, or the g of g'Wg/2.
_TERMS = {
    "moments": "return _outputs(theta, x)",
    "link": "return [link - x[k] for k, link in enumerate(_outputs(theta, x))]",
    "regression": "[mean], [outcome] = _outputs(theta, x), _observed(x)\n"
    "return [(mean - outcome) ** 2 * 0.5]",
    "likelihood": "return [-_outputs(theta, x)[0]]",
    "discrete": "probability, outcomes = 0.0, xp.stack(_observed(x), axis=1)\n"
    "for cell, value in zip(_CELLS, _outputs(theta, x)):\n"
    "    probability = where((outcomes == xp.array(cell)).all(axis=1), value, probability)\n"
    "return [-log(probability)]",
}


def module_source(rep: Reparameterization, backend: str) -> str:
    """The text of the module, for the backend "jax" or "numpy"."""
    model, by_row = rep.model, "moments" if rep.model.is_quadratic else "scores"
    if isinstance(model, FunctionModel):
        raise ModelError(
            "A FunctionModel is Python code already, with no formulas to write out. Export it to "
            "a path that does not end in .py, and open that with load_compiled."
        )
    facts = _facts(rep)
    maps, expressions = _change_of_coordinates(rep)
    sections = {
        "What the model is": _assignments(facts),
        "The interface": _template("module_interface"),
        "The model, in its PARAMETERS theta and COLUMNS x": _model_source(model, backend),
        "The change of coordinates": maps,
        "Special functions": _special_functions(backend),
        "Numerical roots": root_finder(backend),
        "Derivatives": _template(f"module_{backend}"),
    }
    if backend == "numpy":
        calls = [*model.stable_outputs, *expressions, sp.log(sp.Dummy())]
        sections["Partials of the special functions"] = partials_source(calls, model.column_symbols)
    public = [name for name in facts if not name.startswith("_")]
    public += ["criterion", "gradient", "hessian", by_row, "to_original", "to_new"]
    data = "`data` is the vector of reduced-form estimates." if model.kind == "link" else _ROWS
    if model.is_quadratic:
        data += "\n`weighting=` is the matrix W, the identity by default."
    header = _HEADER.format(
        criterion=_CRITERIA[model.kind],
        version=__version__,
        needs="jax" if backend == "jax" else "NumPy and SciPy",
        by_row=by_row,
        data=data,
    )
    return header + pruned(sections, public)


def _text(package: str, module: str) -> str:
    return resources.files(package).joinpath(f"{module}.py").read_text(encoding="utf-8")


def _special_functions(backend: str) -> str:
    shared = _text("reparam.symbolic", "special_shared").split("# ---\n")[1]
    own = _text("reparam.symbolic", f"special_{backend}")
    return own.replace("define_in(globals())\n", shared)


def _template(module: str) -> str:
    """The imports of one of this package's module_*.py, and its text after the marker."""
    declarations, body = _text("reparam.standalone", module).split("# ---\n")
    imports = [line for line in declarations.split("\n") if line.startswith(("import ", "from "))]
    return "\n".join([*imports, body])


def _facts(rep: Reparameterization) -> dict[str, Any]:
    model, described = rep.model, rep.to_dict()
    discrete = model if isinstance(model, DiscreteModel) else None
    binary = {s.name for s, domain in model.data.items() if domain == "binary"}
    return {
        "KIND": model.kind,
        "PARAMETERS": model.names,
        "BOUNDS": tuple(model.parameters.values()),
        "CONSTRAINTS": tuple(formulas.text(c, frozenset(model.names)) for c in model.constraints),
        "COLUMNS": model.columns,
        "COORDINATES": tuple(described["coordinates"]),
        "FAILURE": described["beta"],
        "PI": tuple(described["pi"]),
        "ZETA": described["zeta"],
        "H": described["h"],
        "_TERMS": len(model.outputs) if model.is_quadratic else 1,
        "_BINARY": tuple(name for name in model.columns if name in binary),
        "LEVELS": {s.name: d.values for s, d in model.data.items() if isinstance(d, Levels)},
        "_OUTCOMES": tuple(s.name for s in discrete.outcomes) if discrete else (),
        "_CELLS": tuple(discrete.probabilities) if discrete else (),
    }


def _model_source(model: Model, backend: str) -> str:
    columns = model.column_symbols
    inputs: dict[str, Any] = {"theta": list(model.parameters), "x": columns}
    observed = numeric.stabilize(model.observed, model.parameters)
    terms = "".join(f"    {line}\n" for line in _TERMS[model.kind].split("\n"))
    return (
        codegen.generate("_outputs", inputs, model.stable_outputs, indexes=backend == "jax")
        + codegen.generate("_observed", {"x": columns}, observed)
        + f'def _terms(theta, x):\n    """Their mean over rows gives the criterion."""\n{terms}'
    )


def _change_of_coordinates(rep: Reparameterization) -> tuple[str, list[sp.Expr]]:
    """Source that defines `_to_original` and `_to_new`, and the expressions that it computes."""
    chart: Any = rep.chart
    if isinstance(chart, FormulaChart):
        maps = {"to_original": chart.to_original, "to_new": chart.to_new}
    elif (flow := chart.description())["carried"]:
        return _assignments({"_FLOW": flow}) + _template("module_flow"), []
    else:
        theta = list(rep.model.parameters)
        new = [theta[i] for i in flow["order"]]
        maps = {"to_original": Chain(new, [], theta), "to_new": Chain(theta, [], new)}
    source = "".join(chain.source(f"_{name}") for name, chain in maps.items())
    steps = maps["to_original"].steps
    parts = ([step.value] if isinstance(step, Formula) else step.residuals for step in steps)
    return source.replace("__to_", "_to_"), [expression for part in parts for expression in part]


def _assignments(values: dict[str, Any]) -> str:
    return "".join(f"{name} = {_literal(value, len(name) + 3)}\n" for name, value in values.items())


def _literal(value: Any, used: int = 0, indent: str = "") -> str:
    """Python for nested plain values, on several lines if `used` columns leave too little room."""
    if isinstance(value, float):
        return repr(float(value)).replace("inf", "np.inf")
    if not isinstance(value, dict | list | tuple):
        return repr(value)
    inner = indent + "    "
    if isinstance(value, dict):
        ends = "{}"
        items = [f"{k!r}: {_literal(v, len(inner + k) + 4, inner)}" for k, v in value.items()]
    else:
        ends = "[]" if isinstance(value, list) else "()"
        items = [_literal(item, len(inner), inner) for item in value]
    line = ends[0] + ", ".join(items) + "," * (ends == "()" and len(items) == 1) + ends[1]
    if used + len(line) < _WIDTH:
        return line
    rows = [inner]
    for item in items:
        if rows[-1] != inner and (ends == "{}" or len(rows[-1] + item) >= _WIDTH):
            rows.append(inner)
        rows[-1] += item + ", "
    return "\n".join([ends[0], *(row.rstrip() for row in rows), indent + ends[1]])
