"""Covariate formulas, translated into sympy expressions of the raw columns."""

import itertools
import keyword
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import sympy as sp

from reparam.data.categories import holds_categories
from reparam.data.tables import read_columns
from reparam.errors import ModelError
from reparam.models.categorical import dummies, read_call
from reparam.models.sampling import evaluate
from reparam.parser.expressions import NUMBERS, Parsed, parse

Formula = str | Sequence[str] | None
Terms = dict[str, sp.Expr]

CONSTANT = "const"
_CATEGORICAL = re.compile(r"C\((`[^`]+`|[\w.]+)(?:, *(.*))?\)")
_NAME = re.compile(r"""`([^`]+)`|[\w.]+|"[^"]*"|'[^']*'""")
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
    # Those for the text of a level keep its punctuation from being read as operators.
    stand_ins: dict[str, str] = {}

    def plain(match: re.Match[str]) -> str:
        name = match[1] or match[0]
        if match[1] is None and name in ("True", "False", "None"):
            return name
        if match[0][0] in "\"'":
            return stand_ins.setdefault(name, f"quoted{len(stand_ins)}_text")
        if keyword.iskeyword(name) or (match[1] and not name.isidentifier()):
            return stand_ins.setdefault(f"`{name}`", f"quoted{len(stand_ins)}_column")
        return name

    text = _NAME.sub(plain, formula)
    names = {stand_in: name for name, stand_in in stand_ins.items()}

    def restored(factor: str, bare: bool) -> tuple[str, bool]:
        if bare:
            return names[factor][1:-1] if factor in names else factor, True
        return _NAME.sub(lambda match: names.get(match[0], match[0]), factor), False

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
    options = {}
    if bare and data is not None and holds_categories(data, text):
        name = text
    elif not bare and (match := _CATEGORICAL.fullmatch(text)):
        name, options = match[1].strip("`"), read_call(match[2] or "", where)
    elif not bare and text.startswith("C("):
        raise ModelError(f"{where}: {text} is not supported. C takes the name of a column.")
    else:
        return {identifier(text): sp.Symbol(text) if bare else expression(text, where)}
    terms: Terms = {}
    for level, dummy in dummies(name, where, data, **options):
        plain = identifier(f"{name} {level}")
        # Levels that differ only in punctuation, as "A" and "A+" do, are numbered.
        names = itertools.chain([plain], (f"{plain}_{number}" for number in itertools.count(2)))
        terms[next(name for name in names if name not in terms)] = dummy
    return terms
