"""Writing the TOML model file."""

import os
import re
from collections.abc import Mapping
from typing import Any

import sympy as sp
import tomli_w

from reparam.errors import ModelError
from reparam.model.base import Model
from reparam.model.failure import coordinate
from reparam.model.kinds import KINDS
from reparam.model.levels import Levels
from reparam.model.loading import MAX_BYTES, MAX_TOTAL_SIZE, assumptions_of
from reparam.model.space import is_relation
from reparam.parser import formulas, tokens
from reparam.symbolic import graph
from reparam.text.files import write_atomically

_SPREAD_PAIR = re.compile(r" = \[\n +([-\w.+]+),\n +([-\w.+]+),\n\]")  # bounds, one number a line
_MAX_TERMS = 10 * tokens.MAX_SIZE  # a loose limit, to refuse a huge formula before printing it


def save_model(model: Model, path: str | os.PathLike[str]) -> None:
    """Write `model` to `path`."""
    write_atomically(path, model_text(model).encode())


def model_text(model: Model) -> str:
    """The TOML text of `model`."""
    if model.kind not in KINDS:
        raise ModelError("A FunctionModel holds Python code, so it has no model file.")
    arguments = model.arguments()
    del arguments["simulator"]
    declared = (*model.parameters, *model.data, *arguments.get("outcomes", ()))
    names = frozenset(symbol.name for symbol in declared)
    total = 0

    def written(value: Any) -> Any:
        nonlocal total
        if isinstance(value, Mapping):
            return {_key(key): written(item) for key, item in value.items()}
        if isinstance(value, Levels):
            return {"levels": list(value.values)}
        if isinstance(value, tuple):
            return [written(item) for item in value]
        if not isinstance(value, sp.Basic):
            return value
        _check_limit(graph.size(value), _MAX_TERMS, "terms in one expression")
        text = formulas.text(value, names)
        total += tokens.measure(text, "This model is too large for a model file", {}).size
        _check_limit(total, MAX_TOTAL_SIZE, "terms")
        return text

    document = {key: written(value) for key, value in arguments.items() if value not in ((), {})}
    if model.beta and not any(model.beta.values()):
        document["beta"] = list(document["beta"])
    if model.cancelled:  # a name that the formulas never mention would be taken for a typo
        zeros = (f"0*{formulas.text(sp.Symbol(name), names)}" for name in model.cancelled)
        document["define"] = {"what cancels": " + ".join(zeros)}
    symbols = (*model.parameters, *model.column_symbols, *model.data)
    if assumed := {s.name: facts for s in symbols if (facts := assumptions_of(s))}:
        document["assumptions"] = assumed
    if "outcomes" in document:
        document["outcomes"] = [outcome.name for outcome in arguments["outcomes"]]
    version = 2 if assumed or _needs_format_2(model) else 1
    source = tomli_w.dumps({"format": version, "kind": model.kind, **document})
    source = _SPREAD_PAIR.sub(r" = [\1, \2]", source)
    _check_limit(len(source.encode()), MAX_BYTES, "bytes")
    return source


def _needs_format_2(model: Model) -> bool:
    """Any other file stays readable by a release that knows only format 1."""
    domains = (isinstance(domain, Levels) or domain == "count" for domain in model.data.values())
    return any(domains) or is_relation(model.failure) or bool(model.cancelled)


def _check_limit(size: int, limit: int, unit: str) -> None:
    """Refuse to write a file that could not be read back."""
    if size > limit:
        raise ModelError(
            f"This model is too large for a model file: it has over {limit:,} {unit}. "
            "Keep the Python code that builds it."
        )


def _key(key: Any) -> str:
    if isinstance(key, tuple):
        return ",".join(repr(value).removesuffix(".0") for value in key)
    return str(coordinate(key).name if isinstance(key, sp.Expr) else key)
