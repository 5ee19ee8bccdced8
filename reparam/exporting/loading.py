"""`load_compiled`: an export file, ready to run."""

import json
import os
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from reparam.criterion.families import criterion_for
from reparam.criterion.transformed import Functions, Transformed, program_names
from reparam.derivation.stored_chart import chart_from_json
from reparam.errors import ReparamError, ReparamWarning
from reparam.exporting import archive
from reparam.exporting.compiled import Compiled
from reparam.model.base import Model
from reparam.model.function import FunctionModel, skips_missing
from reparam.model.loading import read_model
from reparam.model.rows import in_float64

_MALFORMED = (ReparamError, LookupError, TypeError, ValueError, AttributeError, RecursionError)
_FORMAT_1_GAPS = (
    " This file has format 1, which does not say how the model's function treats a gap, so fit may "
    "keep more rows. Export the model again."
)


@in_float64
def load_compiled(path: str | os.PathLike[str]) -> Compiled:
    """Open a file that `export` wrote. Nothing is derived, and no text in it is executed.

    If this jax cannot run the stored programs, they are compiled again from the stored formulas,
    in the same coordinates, with a warning.

    Args:
        path: The file. jax runs the programs in it, so open files only from people you trust.

    Returns:
        What `compile` gave for the exported model.

    Raises:
        ReparamError: The file is damaged, foreign or of a newer format, or it holds a
            `FunctionModel` whose programs this jax cannot run.

    Example:
        >>> # help(rp) defines model
        >>> rp.export(model, "iv.reparam")
        >>> rp.load_compiled("iv.reparam").coordinates
        ('g', 't')
    """
    manifest, entries = archive.unpack(path)
    try:
        model = _model(manifest, entries)
        criterion = criterion_for(model)
        coordinates = list(map(str, manifest["reparameterization"]["coordinates"]))
        new, theta = (np.array(manifest["check"][key], float) for key in ("new", "theta"))
        stored = {name: entries[archive.program_entry(name)] for name in program_names(criterion)}
        least_rows, written_by = int(manifest["least_rows"]), str(manifest["jax"])[:30]
        knows_gaps = criterion.has_formulas or manifest["function"] is not None
        same = (list(model.names), list(model.columns)) == (
            manifest["parameters"],
            manifest["columns"],
        )
        if not same or not new.shape == theta.shape == (len(coordinates),) == (len(model.names),):
            raise ValueError
    except _MALFORMED:
        raise archive.damaged(path, "a part is missing, or does not fit the others") from None

    def checked(programs: Functions) -> Compiled:
        doubt = "" if knows_gaps else _FORMAT_1_GAPS
        compiled = Compiled(model, coordinates, programs, least_rows, doubt)
        if not np.allclose(compiled.to_original(new), theta, 1e-6, 1e-6 * model.space.width):
            raise ValueError("h does not give the stored value")
        if not criterion.has_formulas:
            compiled.model = None
        return compiled

    try:
        return checked({name: _program(content) for name, content in stored.items()})
    except Exception as error:  # what a later jax will raise cannot be known
        problem = (
            f"jax {jax.__version__} cannot run the programs in {path}, which jax {written_by} "
            f"wrote ({type(error).__name__})."
        )
    if not criterion.has_formulas:
        raise ReparamError(
            f"{problem} A FunctionModel has no formulas to compile again: export it again from "
            "its Python code."
        )
    try:
        chart = chart_from_json(json.loads(entries[archive.CHART]), model)
        compiled = checked(Transformed(criterion, chart).programs())
    except _MALFORMED:
        raise archive.damaged(path, "neither its programs nor its formulas can be read") from None
    warnings.warn(
        f"{problem} They were compiled again from its formulas, in the same coordinates.",
        ReparamWarning,
        stacklevel=3,
    )
    return compiled


def _model(manifest: dict[str, Any], entries: dict[str, bytes]) -> Model:
    """The stored model or, for a function, a blank one that reads data just as it does."""
    if manifest["kind"] != FunctionModel.kind:
        return read_model(entries[archive.MODEL].decode(), archive.MODEL)
    real = (-np.inf, np.inf)
    role = "moments" if archive.program_entry("moments") in entries else "loglik"
    names = manifest["parameters"]
    unknown = {"bounds": [real] * len(names), "constraints": [], "skips_missing": False}
    settings: dict[str, Any] = manifest["function"] or unknown

    def function(theta: Any, data: Any) -> None:
        """The stored programs stand in for it."""

    blank: dict[str, Any] = {
        role: skips_missing(function) if settings["skips_missing"] else function
    }
    return FunctionModel(
        parameters=dict(zip(names, settings["bounds"], strict=True)),
        constraints=settings["constraints"],
        data={
            name: "binary" if name in manifest["binary"] else real for name in manifest["columns"]
        },
        **blank,
    )


def _program(content: bytes) -> Callable[..., Any]:
    exported = jax.export.deserialize(bytearray(content))
    exported.mlir_module()  # fails now, not at the first call, if this jax cannot parse it
    call, device = jax.jit(exported.call), jax.devices("cpu")[0]

    def run(*arrays: Any) -> Any:
        with jax.default_device(device):
            return call(*arrays)

    return run
