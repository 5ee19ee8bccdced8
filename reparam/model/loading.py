"""Reading the TOML model file."""

import os
from collections.abc import Callable
from graphlib import CycleError, TopologicalSorter
from typing import Any

import sympy as sp

from reparam.errors import ModelError, ReparamError, suggest
from reparam.model import fields
from reparam.model.base import Model, _rebuild
from reparam.model.kinds import KINDS
from reparam.model.toml import line_of, read_document
from reparam.parser import tokens
from reparam.parser.expressions import NUMBERS, Parsed, outcome_columns, parse
from reparam.text.decoding import decode, read_bytes

FORMAT = 2
MAX_BYTES = 5_000_000
MAX_TOTAL_SIZE = 1_000_000
_TABLES = ("parameters", "data", "define", "quantities", "assumptions", "probabilities")
_COMMON = ("format", "kind", "beta", "constraints", *_TABLES[:-1])
_ASSUMPTIONS = (
    *("positive", "negative", "nonnegative", "nonpositive", "nonzero"),
    *("even", "odd", "integer", "rational", "real", "complex", "finite"),
)
_FORMULAS = (
    *("moments", "link", "loglik", "outcome", "mean", "probabilities"),
    *("constraints", "quantities"),
)


def load_model(path: str | os.PathLike[str]) -> Model:
    """Read a model from a TOML file. Its expressions are parsed, never evaluated.

    Args:
        path: A model file, written by hand or by `Model.save`.

    Returns:
        A model of the kind that the file names. It has no simulator.

    Raises:
        ModelError: The file cannot be read, is larger than 5 MB, or does not describe a valid
            model. The message gives the line where it can.

    Example:
        >>> # help(rp) defines model
        >>> model.save("iv.toml")
        >>> rp.load_model("iv.toml")
        LinkModel(parameters=[g, t], beta=[g])
    """
    try:
        raw = read_bytes(path, "model file", MAX_BYTES + 1)
        if len(raw) > MAX_BYTES:
            raise ModelError(f"{path} is larger than 5 MB, the limit for a model file.")
        source = decode(raw, path)
    except ReparamError as error:
        raise ModelError(str(error)) from None
    return read_model(source, str(path))


def read_model(source: str, origin: str) -> Model:
    """The model that the TOML text `source` describes."""
    source = source.replace("\r\n", "\n").replace("\r", "\n")
    try:
        document = read_document(source)
        kind = _kind(document)
        _check_keys(document, kind)
        model = _rebuild(KINDS[kind], *_arguments(document))
        own = [document[key] for key in KINDS[kind].own_fields]
        model.check_mentioned(fields.names_in_text([own, document.get("define")]))
    except ModelError as error:
        line = line_of(str(error), source)
        raise ModelError(f"{origin}{f', line {line}' if line else ''}: {error}") from None
    return model


def _kind(document: dict[str, Any]) -> str:
    version = document.get("format", FORMAT)
    if type(version) is not int or not 1 <= version <= FORMAT:
        newer = type(version) is int and version > FORMAT
        advice = "Upgrade reparam to read it." if newer else f"Write format = {FORMAT}."
        raise ModelError(
            f"format: this version reads formats 1 to {FORMAT}, not {version!r}. {advice}"
        )
    if "kind" not in document:
        for key in document:
            if suggest(key, ["kind"]) and key != "link":
                raise ModelError(f"{key}: a model has no such key. Did you mean 'kind'?")
        raise ModelError(
            f"The key 'kind' is missing. Put it above the first [table] heading, as one of "
            f"{', '.join(KINDS)}."
        )
    kind = str(document["kind"]).strip().lower()
    if kind not in KINDS:
        raise ModelError(
            f"kind: expected one of {', '.join(KINDS)}, not {kind!r}.{suggest(kind, KINDS)}"
        )
    return kind


def _check_keys(document: dict[str, Any], kind: str) -> None:
    own = KINDS[kind].own_fields
    allowed = [*_COMMON, *own]
    for key in document:
        if key not in allowed:
            hint = suggest(key, allowed) or f" Its keys are {', '.join(allowed)}."
            raise ModelError(f"{key}: a {kind} model has no such key.{hint}")
    for table in _TABLES:
        is_listed = table == "parameters" and isinstance(document.get(table), list)
        if not isinstance(document.get(table, {}), dict) and not is_listed:
            raise ModelError(f"{table}: expected a table, headed [{table}].")
    for table in _TABLES:
        for key in (*own, "beta", "constraints"):
            if key in document.get(table, {}) and _is_astray(document, table, key):
                raise ModelError(f"{table}.{key}: move {key} above the first [table] heading.")
    for key in ("parameters", *own):
        if key not in document:
            raise ModelError(f"A {kind} model needs the key {key!r}.")


def _is_astray(document: dict[str, Any], table: str, key: str) -> bool:
    """Whether a top-level key has fallen under the heading of `table`, as TOML has it."""
    if key in document or not isinstance(document[table], dict):
        return False
    items = fields.as_list(document[table][key])
    if key == "beta":
        parameters = document.get("parameters", {})
        if not items or not all(isinstance(item, str) and item in parameters for item in items):
            return False
        if table != "define":
            return True
        texts = [*map(str, document["define"].values()), *(text for _, text in _formulas(document))]
        return not any("beta" in tokens.words_in(text) for text in texts)
    return key != "constraints" or any(set(str(item)) & set("<>≤≥") for item in items)


def _each(key: str, entry: Any, action: Callable[[Any, str], Any]) -> Any:
    """`entry` with `action(formula, where)` in place of each formula."""
    if isinstance(entry, dict):
        if key not in _TABLES:
            raise ModelError(f"{key}: write {key} = ... above the tables, not a [{key}] table.")
        return {name: action(item, f"{key}.{name}") for name, item in entry.items()}
    if isinstance(entry, list):
        if key not in ("moments", "link", "constraints"):
            raise ModelError(f"{key}: expected one formula, not a list.")
        return [action(item, f"{key}[{i + 1}]") for i, item in enumerate(entry)]
    return action(entry, key)


def _formulas(document: dict[str, Any]) -> list[tuple[str, str]]:
    """The place and the text of each formula outside [define]."""
    found: list[tuple[str, str]] = []
    for key in _FORMULAS:
        if key in document:
            _each(key, document[key], lambda item, where: found.append((where, _text(item, where))))
    return found


def _text(formula: object, where: str) -> str:
    if isinstance(formula, bool) or not isinstance(formula, str | int | float):
        raise ModelError(f"{where}: expected a formula in quotes.")
    return str(formula)


def _arguments(document: dict[str, Any]) -> tuple[dict[str, Any], dict[str, set[str]]]:
    """The model's arguments, with formulas parsed and definitions written in.

    With them come, for each argument, the names such as pi that were read as numbers.
    """
    formulas = _formulas(document)
    fields.check_count(len(formulas) + len(document.get("define", {})))
    declared = [*fields.parameters(document["parameters"]), *document.get("data", {})]
    declared += fields.as_list(document.get("outcomes"))
    if "outcome" in document:
        built_in = outcome_columns(str(document["outcome"]))
        declared += [name for name in built_in if name not in document.get("define", {})]
    symbols = [fields.symbol(name, "outcomes") for name in declared]
    assumed = {
        name: _assumed(name, facts) for name, facts in document.get("assumptions", {}).items()
    }
    names = {symbol.name: Parsed(symbol) for symbol in (*symbols, *assumed.values())}
    definitions = _definitions(document.get("define", {}), names)
    _check_size(definitions, formulas)

    numbers: dict[str, set[str]] = {}

    def expression(formula: object, where: str) -> sp.Basic:
        parsed = parse(str(formula), names, where)
        numbers.setdefault(fields.argument_at(where), set()).update(parsed.numbers)
        return parsed.value

    for name, text in definitions.items():
        names[name] = parse(text, names, f"define.{name}")
    arguments = {
        key: _each(key, entry, expression) if key in _FORMULAS else entry
        for key, entry in document.items()
        if key not in ("format", "kind", "define", "assumptions")
    }
    for key in {"parameters", "data", "outcomes"} & arguments.keys() if assumed else ():
        if isinstance(entry := arguments[key], dict):
            arguments[key] = {assumed.get(name, name): value for name, value in entry.items()}
        else:
            arguments[key] = [assumed.get(str(name), name) for name in fields.as_list(entry)]
    # A file that has both `pi` and pi, as model.save writes them, has told the two apart.
    texts = [*definitions.values(), *(text for _, text in formulas)]
    quoted = {name for name in NUMBERS if any(f"`{name}`" in text for text in texts)}
    return arguments, {argument: found - quoted for argument, found in numbers.items()}


def assumptions_of(symbol: sp.Symbol) -> list[str]:
    """The fewest facts from which sympy infers what it assumes of `symbol`."""
    facts: list[str] = []
    for fact in _ASSUMPTIONS:
        if symbol.assumptions0.get(fact) and not _assumed("x", facts).assumptions0.get(fact):
            facts.append(fact)
    return facts


def _assumed(name: str, facts: Any) -> sp.Symbol:
    for fact in fields.as_list(facts):
        if fact not in _ASSUMPTIONS:
            raise ModelError(f"assumptions.{name}: {fact!r} is none of {', '.join(_ASSUMPTIONS)}.")
    try:
        return sp.Symbol(name, **dict.fromkeys(fields.as_list(facts), True))
    except ValueError:
        raise ModelError(f"assumptions.{name}: these contradict each other.") from None


def _definitions(table: dict[str, Any], declared: dict[str, Parsed]) -> dict[str, str]:
    """Each definition after those it uses, in whatever order they are written."""
    texts = {name: _text(formula, f"define.{name}") for name, formula in table.items()}
    for name in texts:
        if name in declared:
            raise ModelError(f"define.{name}: {name} is already a parameter or a data column.")
    uses = {
        name: sorted(word for word in tokens.words_in(text) if word in texts)
        for name, text in texts.items()
    }
    try:
        return {name: texts[name] for name in TopologicalSorter(uses).static_order()}
    except CycleError as error:
        cycle = error.args[1][::-1]
        path = " -> ".join(cycle[: tokens.MOST_NAMES])
        raise ModelError(f"define.{cycle[0]}: it is defined in a circle, {path}.") from None


def _check_size(definitions: dict[str, str], formulas: list[tuple[str, str]]) -> None:
    """Refuse text that expands too far, before sympy spends any time on it."""
    extents: dict[str, tokens.Extent] = {}
    total = 0

    def measured(text: str, where: str) -> tokens.Extent:
        nonlocal total
        extent = tokens.measure(text, where, extents)
        total += extent.size
        if total > MAX_TOTAL_SIZE:
            raise ModelError(f"{where}: the model expands to more than {MAX_TOTAL_SIZE:,} terms.")
        return extent

    for name, text in definitions.items():
        extents[name] = measured(text, f"define.{name}")
    for where, text in formulas:
        measured(text, where)
