"""`export`: a model, its coordinates and its compiled criterion in one file."""

import os
from typing import Any

import jax
import numpy as np

from reparam import __version__
from reparam.criterion.base import Criterion
from reparam.criterion.families import criterion_for
from reparam.criterion.transformed import MAPS, OBJECTIVES, Transformed
from reparam.derivation.result import Reparameterization
from reparam.derivation.stored_chart import chart_to_json
from reparam.errors import ModelError, ReparamError, check_choice
from reparam.exporting import archive
from reparam.exporting.compiled import derived
from reparam.model.base import Model
from reparam.model.function import FunctionModel
from reparam.model.rows import in_float64, output_rows
from reparam.model.saving import model_text
from reparam.parser import formulas
from reparam.standalone.source import module_source
from reparam.text.files import write_atomically

_MOST_LAGS = 64


def export(
    model: Model | Reparameterization, path: str | os.PathLike[str], *, backend: str = "jax"
) -> None:
    """Write the transformed criterion of `model`, its derivatives, h and the inverse of h.

    Args:
        model: A model, or what `derive` made of one if you chose its method or coordinates.
        path: The file to write, whole or not at all. A path that ends in .py gets a standalone
            Python module. Any other gets a file for `load_compiled`.
        backend: What a module may import: "jax", or "numpy" for NumPy and SciPy.

    Raises:
        ModelError: The function of a `FunctionModel` cannot be stored.
        AssumptionError: The model has smooth=False, or `derive` refuses it.
        ReparamError: The backend does not suit the path, or the file cannot be written.

    Example:
        >>> # help(rp) defines model
        >>> import runpy
        >>> rp.export(model, "iv.py", backend="numpy")
        >>> list(runpy.run_path("iv.py")["COORDINATES"])
        ['g', 't']
    """
    check_choice("backend", backend, ("jax", "numpy"))
    if not isinstance(path, str | os.PathLike):
        raise ReparamError(f"Expected the path to write, not a {type(path).__name__}.")
    standalone = os.fspath(path).lower().endswith(".py")
    if backend != "jax" and not standalone:
        raise ReparamError(f"The {backend} backend writes a module, so end the path in .py.")
    rep = derived(model)
    write_atomically(path, module_source(rep, backend).encode() if standalone else _packed(rep))


@in_float64
def _packed(rep: Reparameterization) -> bytes:
    model, criterion = rep.model, criterion_for(rep.model)
    manifest = {
        "reparam": __version__,
        "jax": jax.__version__,
        "kind": model.kind,
        "parameters": model.names,
        "columns": model.columns,
        "binary": [s.name for s, domain in model.data.items() if domain == "binary"],
        "reparameterization": rep.to_dict(),
        "check": _known_point(rep),
        "function": _function_settings(model) if isinstance(model, FunctionModel) else None,
    }
    entries = {}
    if criterion.has_formulas:
        entries[archive.MODEL] = model_text(model).encode()
        entries[archive.CHART] = archive.as_json(chart_to_json(rep))
    least_rows, table, outputs = _table_shape(criterion)
    point, moments = _array(len(model.names)), outputs if criterion.has_moments else 1
    for name, program in Transformed(criterion, rep.chart).programs().items():
        arguments = [point] if name in MAPS else [point, table]
        if name in OBJECTIVES:
            arguments += [_array(table.shape[1]), _array(moments, moments)]
        entries[archive.program_entry(name)] = _serialized(program, arguments)
    return archive.pack({**manifest, "least_rows": least_rows}, entries)


def _function_settings(model: FunctionModel) -> dict[str, Any]:
    """What decides which rows a gap costs. The function is tried at a point of its space."""
    bounds = model.parameters.values()
    return {
        "bounds": [[end if np.isfinite(end) else None for end in pair] for pair in bounds],
        "constraints": [formulas.text(c, frozenset(model.names)) for c in model.constraints],
        "skips_missing": model.skips_missing,
    }


def _array(*shape: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, np.float64)


def _known_point(rep: Reparameterization) -> dict[str, list[float]]:
    """A point in both coordinates, by which a reader can tell that it has the same ones."""
    space = rep.model.space
    theta = space.sample(np.random.default_rng(0), 16)
    new = rep.chart.to_new.evaluate(theta)
    error = np.abs(rep.chart.to_original.evaluate(new) - theta) / space.width
    best = np.nan_to_num(error, nan=np.inf).max(axis=1).argmin()
    return {"new": new[best].tolist(), "theta": rep.to_original(new[best]).tolist()}


def _table_shape(criterion: Criterion) -> tuple[int, jax.ShapeDtypeStruct, int]:
    """The fewest rows that the model takes, its table with any number more, and its outputs."""
    model = criterion.model
    if not criterion.has_rows:
        return 1, _array(criterion.term_count, 1), criterion.term_count
    reason = "it does not return one row for each row of data"
    for least in range(1, _MOST_LAGS + 2):
        [rows] = jax.export.symbolic_shape("rows", constraints=[f"rows >= {least}"])
        table = _array(len(model.columns), rows)
        try:
            outputs, used = jax.eval_shape(
                output_rows(model), _array(len(model.names)), table
            ).shape
            if used >= 1 and isinstance(outputs, int):
                return least, table, outputs
        except (ModelError, jax.errors.InconclusiveDimensionOperation) as error:
            reason = _first_line(error.__cause__ or error)
    raise ModelError(
        f"The model's function cannot be exported for any number of rows ({reason}). Use "
        "x.shape[0] in place of len(x), jax.lax.scan in place of a loop over rows, and pass "
        "simulation draws as data columns. compile(model) has no such limits."
    )


def _serialized(program: Any, arguments: list[jax.ShapeDtypeStruct]) -> bytes:
    try:
        from jax._src import config

        # jax would otherwise store the paths of the author's source files in each program.
        with config.traceback_in_locations_limit(0):
            return bytes(jax.export.export(program, platforms=["cpu"])(*arguments).serialize())
    except ReparamError:
        raise
    except Exception as error:
        raise ModelError(
            f"jax cannot export this model ({_first_line(error)}). A function that calls back "
            "into Python cannot be stored. compile(model) has no such limit."
        ) from error


def _first_line(error: BaseException) -> str:
    return f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0][:200]}"
