"""The dummies of a categorical term in a covariate formula, as in C(region, base="West")."""

import ast
from typing import Any

import sympy as sp

from reparam.data.categories import levels_in
from reparam.errors import ModelError, suggest
from reparam.model.levels import Category, Levels, label_of, read_levels

_MAX_LEVELS = 500
_USAGE = 'Write C(column), C(column, base="level") or C(column, levels=[...]).'
_BASE_WORDS = ("base", "reference", "ref")
_TREATMENT = ("Treatment", "contr.treatment")  # as patsy and formulaic write a base level


def read_call(arguments: str, where: str) -> dict[str, Any]:
    """The options "levels" and "base" in what follows the column in C(column, ...)."""
    try:
        call = ast.parse(f"C({arguments})", mode="eval").body
        assert isinstance(call, ast.Call)
        options = {str(item.arg): item.value for item in call.keywords}
        for inner in call.args:
            if not isinstance(inner, ast.Call) or ast.unparse(inner.func) not in _TREATMENT:
                raise ValueError
            [options["base"]] = [*inner.args, *(item.value for item in inner.keywords)]
        found = {"base" if k in _BASE_WORDS else k: ast.literal_eval(v) for k, v in options.items()}
        if found.keys() - {"base", "levels"}:
            raise ValueError
    except (SyntaxError, ValueError, TypeError, AssertionError):
        raise ModelError(f"{where}: C(..., {arguments}) is not supported. {_USAGE}") from None
    return found


def dummies(
    name: str, where: str, data: Any, levels: Any = None, base: Any = None
) -> list[tuple[str, sp.Expr]]:
    """Each level of the column `name` as text, with its dummy. The base level comes first."""
    if levels is not None:
        known = read_levels(list(dict.fromkeys(levels)), f"{where}: C({name})")
    elif data is not None:
        known = levels_in(data, name)
    else:
        raise ModelError(
            f"{where}: the levels of C({name}) are unknown. Pass data=, or write "
            f"C({name}, levels=[...])."
        )
    if not 2 <= len(known.values) <= _MAX_LEVELS:
        advice = " Give it to fit as absorb= instead." if len(known.values) > 1 else ""
        raise ModelError(
            f"{where}: C({name}) needs 2 to {_MAX_LEVELS} levels, not {len(known.values)}.{advice}"
        )
    # Numbers that are listed by hand need not be all: any other joins the base level.
    is_open = levels is not None and not known.are_text
    column = sp.Symbol(name) if is_open else Category(name, known)
    pairs = [
        (label_of(level), sp.Piecewise((1, sp.Eq(column, _exact(code))), (0, True)))
        for level, code in zip(known.values, known.codes.tolist(), strict=True)
    ]
    if base is not None:
        pairs.insert(0, pairs.pop(_position(base, known, f"{where}: the base of C({name})")))
    return pairs


def _position(base: Any, levels: Levels, what: str) -> int:
    labels = [label_of(level) for level in levels.values]
    if label_of(base) not in labels:
        hint = suggest(label_of(base), labels)
        raise ModelError(f"{what}, {base!r}, is not among its levels, which are {levels}.{hint}")
    return labels.index(label_of(base))


def _exact(code: float) -> float:
    return int(code) if code.is_integer() else code
