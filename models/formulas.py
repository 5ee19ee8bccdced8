"""Covariate formulas, translated into sympy expressions of the raw columns."""

import ast
import keyword
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import sympy as sp

from reparam.data.tables import categories, read_columns
from reparam.errors import DataError, ModelError
from reparam.models.sampling import evaluate
from reparam.parser.expressions import NUMBERS, Parsed, parse

Formula = str | Sequence[str] | None
Terms = dict[str, sp.Expr]

CONSTANT = "const"
_MAX_LEVELS = 500
_CATEGORICAL = re.compile(r"C\((`[^`]+`|[\w.]+)(?:, levels=(\[.*\]))?\)")
_NAME = re.compile(r"`([^`]+)`|[\w.]+")
_ATOM = r"(?:[\w.]*\( *\)|[\w.]+)"  # a name, a number, a call or a group, once it is masked
_OPERAND = re.compile(rf"(?P<base>{_ATOM})(?P<power>(?: *\*\* *-?{_ATOM})?)")
_SYNTAX = "Use columns, I(...), functions such as log(x), C(column), and the operators + - : *."


def read_terms(formula: Formula, where: str, data: Any = None) -> Terms:
    """The regressors of `formula` by name, with a constant unless the formula removes it."""
    return _expand(_parse(formula, where), where, data)


def excluded_terms(formula: Formula, where: str, beside: Formula, data: Any = None) -> Terms:
    """What `formula` adds to the regressors `beside`, so that no dummy is coded twice."""
    base = _parse(beside, "covariates")
    more = [term for term in _parse(formula, where) if term and term not in base]
    known = _expand(base, "covariates", data)
    return {k: v for k, v in _expand([*base, *more], where, data).items() if k not in known}


def variable(text: str, where: str) -> sp.Expr:
    """One column, or one transformed column such as "log(wage)"."""
    if not isinstance(text, str) or not text.strip():
        raise ModelError(f"{where}: expected the name of a column, not {text!r}.")
    return expression(text, where) if "(" in text or "`" in text else sp.Symbol(text)


def expression(code: str, where: str) -> sp.Expr:
    """Arithmetic as it is written inside a formula. It is parsed, never evaluated."""
    text = re.sub(r"\bI\(", "(", re.sub(r"\b(np|numpy)\.(?=\w+\()", "", code))
    columns = {name: Parsed(sp.Symbol(name)) for name in NUMBERS}
    try:
        value = parse(text, columns, where).value
    except ModelError as error:
        raise ModelError(f"{error} {_SYNTAX} Anything else must be made a column first.") from None
    return value if isinstance(value, sp.Expr) else sp.Piecewise((1, value), (0, True))


def identifier(text: str) -> str:
    """`text` as a name that can be typed in a hypothesis."""
    text = re.sub(r"\bI\(|\b(np|numpy)\.", "", text)
    for sign, word in ((">=", "ge"), ("<=", "le"), ("==", "eq"), ("!=", "ne")):
        text = text.replace(sign, f" {word} ")
    text = text.replace(">", " gt ").replace("<", " lt ").replace("/", " over ")
    name = "_".join(re.findall(r"\w+", text.replace("-", " minus "))) or "x"
    return f"{name}_" if keyword.iskeyword(name) else name


def observed(value: sp.Expr, data: Any) -> np.ndarray:
    """The values that an expression takes in `data`, without the missing ones."""
    with np.errstate(all="ignore"):
        values = evaluate(value, read_columns(data, [s.name for s in value.free_symbols]))
    values = values[np.isfinite(values)]
    if not len(values) or not np.ptp(values):
        raise ModelError(f"{value} does not vary in data=.")
    return np.asarray(values)


def _parse(formula: Formula, where: str) -> list[tuple[tuple[str, bool], ...]]:
    """Each term as its factors (text, whether it is a bare column). The constant has none."""
    if formula is None or formula == "":
        return [()]
    if not isinstance(formula, str):
        if not hasattr(formula, "__iter__") or not all(isinstance(c, str) for c in formula):
            raise ModelError(f"{where}: expected a formula or a list of columns, not {formula!r}.")
        return [(), *(((name, "(" not in name),) for name in dict.fromkeys(formula))]
    if formula.isidentifier():
        return [(), ((formula, True),)]
    # formulaic garbles some quoted names and fails on Python's keywords, so it sees stand-ins.
    stand_ins: dict[str, str] = {}

    def plain(match: re.Match[str]) -> str:
        name = match[1] or match[0]
        if match[1] is None and name in ("True", "False", "None"):
            return name
        if keyword.iskeyword(name) or (match[1] and not name.isidentifier()):
            return stand_ins.setdefault(name, f"quoted{len(stand_ins)}_column")
        return name

    text = _NAME.sub(plain, formula)
    names = {stand_in: name for name, stand_in in stand_ins.items()}

    def restored(factor: str, bare: bool) -> tuple[str, bool]:
        if bare:
            return names.get(factor, factor), True
        return _NAME.sub(lambda m: f"`{names[m[0]]}`" if m[0] in names else m[0], factor), False

    try:
        terms = _terms(_with_powers(text))
    except ModelError as error:
        raise ModelError(f"{where}: cannot read {formula!r}: {error}") from None
    return [tuple(restored(*factor) for factor in term) for term in terms]


def _terms(formula: str) -> list[tuple[tuple[str, bool], ...]]:
    import formulaic

    try:
        parsed = formulaic.Formula(formula)
    except (formulaic.errors.FormulaicError, SyntaxError) as error:
        raise ModelError(f"{str(error).splitlines()[0]} {_SYNTAX}") from None
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise ModelError("give one right-hand side, without ~ or |.")
    return [
        tuple((f.expr, f.eval_method.value == "lookup") for f in term.factors if f.expr != "1")
        for term in parsed
    ]


def _with_powers(formula: str) -> str:
    """`formula` with ** for ^, and with I(...) around each power of a single variable.

    To formulaic, ^ inside a call is Python's exclusive or, and x**2 outside one is just x.
    """
    text = formula.replace("^", "**").replace("{", "I(").replace("}", ")")
    flat = _masked(text)
    pieces, end = [], 0
    for match in _OPERAND.finditer(flat):
        base, power = (text[slice(*match.span(part))] for part in ("base", "power"))
        if base.startswith("(") and (not power or _is_several(base)):
            written = f"({_with_powers(base[1:-1])}){power}"
        else:
            written = f"I({base}{power})" if power else base
        pieces += [text[end : match.start()], written]
        end = match.end()
    return "".join([*pieces, text[end:]])


def _masked(text: str) -> str:
    """`text` with blanks for whatever stands inside its outermost brackets."""
    depth, kept = 0, []
    for character in text:
        depth -= character == ")"
        kept.append(" " if depth else character)
        depth += character == "("
    return "".join(kept)


def _is_several(group: str) -> bool:
    """Whether a group has several variables, as (a + b) has, whose power is their interactions."""
    try:
        factors = {text for term in _terms(_with_powers(group[1:-1])) for text, _ in term}
    except ModelError:
        return False
    return sum(not re.fullmatch(r"[\d.]+", text) for text in factors) > 1


def _expand(terms: list[tuple[tuple[str, bool], ...]], where: str, data: Any) -> Terms:
    """One regressor for each column of the model matrix that formulaic would build."""
    factors = {factor: _factor(*factor, where, data) for term in terms for factor in term}
    result: Terms = {}
    for parts in _coding(terms, factors):
        name = "_".join(name for name, _ in parts) or CONSTANT
        if name in result:
            raise ModelError(f"{where}: two terms would both be named {name!r}. Rename a column.")
        result[name] = sp.Mul(*(value for _, value in parts))
    return result


def _coding(terms: list[Any], factors: dict[Any, Terms]) -> list[list[tuple[str, sp.Expr]]]:
    """The factors' entries in each regressor. formulaic decides which levels are left out."""
    entries = [list(choices.items()) for choices in factors.values()]
    place = {factor: i for i, factor in enumerate(factors)}
    if all(len(choices) == 1 for choices in entries):
        return [[entries[place[factor]][0] for factor in term] for term in terms]
    import formulaic
    import pandas as pd

    stand_in = {
        f"f{i}": pd.Categorical([0], range(len(choices))) if len(choices) > 1 else [1.0]
        for i, choices in enumerate(entries)
    }
    coded = [":".join(f"f{place[factor]}" for factor in term) or "1" for term in terms]
    matrix = formulaic.Formula(coded, _ordering="none").get_model_matrix(pd.DataFrame(stand_in))
    picks = (re.findall(r"f(\d+)(?:\[(?:T\.)?(\d+)\])?", label) for label in matrix.columns)
    return [[entries[int(i)][int(level or 0)] for i, level in pick] for pick in picks]


def _factor(text: str, bare: bool, where: str, data: Any) -> Terms:
    """One entry for a number, and one dummy for each level of a categorical column."""
    if bare or not text.startswith("C("):
        if bare and categories(data, text) is not None:
            return _dummies(text, None, where, data)
        return {identifier(text): sp.Symbol(text) if bare else expression(text, where)}
    if (match := _CATEGORICAL.fullmatch(text)) is None:
        raise ModelError(
            f"{where}: {text} is not supported. Write C(column), or C(column, levels=[...]) with "
            "the reference level first."
        )
    return _dummies(match[1].strip("`"), match[2], where, data)


def _dummies(name: str, listed: str | None, where: str, data: Any) -> Terms:
    if listed is None and data is None:
        raise ModelError(
            f"{where}: the levels of C({name}) are unknown. Pass data=, or write "
            f"C({name}, levels=[...])."
        )
    try:
        if listed is None:
            values = read_columns(data, [name])[name]
            levels = np.unique(values[~np.isnan(values)]).tolist()
            if order := categories(data, name):
                codes = read_columns({name: order}, [name])[name].tolist()
                levels = [code for code in dict.fromkeys(codes) if code in levels]
        else:
            levels = list(dict.fromkeys(map(float, ast.literal_eval(listed))))
    except (DataError, ValueError, TypeError) as error:
        raise ModelError(
            f"{where}: C({name}) needs numeric codes, such as pandas.factorize makes. {error}"
        ) from None
    if not 2 <= len(levels) <= _MAX_LEVELS:
        raise ModelError(f"{where}: C({name}) needs 2 to {_MAX_LEVELS} levels, not {len(levels)}.")
    exact = [int(level) if level.is_integer() else level for level in levels]
    return {
        identifier(f"{name} {level}"): sp.Piecewise((1, sp.Eq(sp.Symbol(name), level)), (0, True))
        for level in exact
    }
