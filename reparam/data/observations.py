"""Data and weights, checked against the model that is to use them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from reparam.data.alignment import aligned, in_one_order
from reparam.data.reduced_form import ReducedForm
from reparam.data.source import Source, among
from reparam.data.tables import columns_of, open_table, read_columns
from reparam.errors import DataError, ReparamError
from reparam.model.base import Model
from reparam.model.kinds import DiscreteModel, LinkModel
from reparam.model.space import describe_point
from reparam.numerics.floors import ROOT_TINY
from reparam.parser.expressions import clash

# Tuned choices, which no theory fixes.
_ASYMMETRY, _NEGATIVE = 1e-5, 1e-10  # put down to rounding in a weight scaled to a unit diagonal


def model_columns(
    model: Model, data: Any, given: dict[str, Any], *, periods: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """The model's columns [columns, rows], and the rows' counts, weights and clusters [3, rows].

    If the rows may be `periods`, a blank row inside a file's table is kept, as a missing one.
    """
    named = {role: value for role, value in given.items() if isinstance(value, str)}
    numbers = [*model.columns, *(name for role, name in named.items() if role != "cluster")]
    labels = [named["cluster"]] if "cluster" in named else []
    source = open_table(data, numbers, labels)
    _check_built_in_names(model, source, [*numbers, *labels])
    columns = columns_of(source, list(dict.fromkeys(numbers)), labels)
    table = np.array([columns[name] for name in model.columns])
    beside = {role: value for role, value in given.items() if role not in named}
    if source.index is None:
        beside = in_one_order(beside)[1]
    else:
        beside = {role: aligned(value, source.index, role) for role, value in beside.items()}
    extras = np.ones((3, table.shape[1]))
    for i, role in enumerate(("counts", "weights", "cluster")):
        if role in named:
            extras[i] = columns[named[role]]
        elif role in beside:
            wanted = ([], [role]) if role == "cluster" else ([role], [])
            column = read_columns({role: beside[role]}, *wanted)[role]
            if len(column) != table.shape[1]:
                raise DataError(f"{role} has {len(column)} entries for {table.shape[1]} rows.")
            extras[i] = column
        negative = np.flatnonzero(extras[i] < 0)
        if role != "cluster" and negative.size:
            row = negative[0]
            raise DataError(
                f"{role} must not be negative, but row {row + 1} has {extras[i, row]:g}."
            )
    if periods and (blanks := source.blanks()):
        return np.insert(table, blanks, np.nan, axis=1), np.insert(extras, blanks, np.nan, axis=1)
    return table, extras


def _check_built_in_names(model: Model, source: Source, read: Sequence[str]) -> None:
    """Refuse a column such as pi that a formula seems to name, but took for the number."""
    for name in model.number_names:
        for column in among(source.header, [name]):
            if column == name or column not in read:
                raise DataError(
                    f"The model's formulas take {name} for the built-in number, but "
                    f"{column!r} is also a column of {source.origin}. {clash(name)}"
                )


def check_values(model: Model, table: np.ndarray, numbers: np.ndarray) -> None:
    """Refuse a value that the model rules out. `numbers` name the rows."""
    for symbol, column in zip(model.column_symbols, table, strict=True):
        if model.data.get(symbol) == "binary":
            others = np.flatnonzero((column != 0) & (column != 1))
            if others.size:
                row = others[0]
                raise DataError(
                    f"Column {symbol.name!r} is declared binary, but row {numbers[row]} has "
                    f"{column[row]:g}. Recode it as 0 and 1."
                )
    if isinstance(model, DiscreteModel):
        outcomes = table[[model.column_symbols.index(s) for s in model.outcomes]]
        listed = sum(np.equal(cell, outcomes.T).all(axis=1) for cell in model.probabilities)
        unlisted = np.flatnonzero(listed == 0)
        if unlisted.size:
            row = unlisted[0]
            raise DataError(
                f"Row {numbers[row]} has {describe_point(model.outcomes, outcomes[:, row])}, "
                "which is not among the model's outcomes."
            )


def check_reduced_form(model: Model, data: Any, options: list[str]) -> None:
    """Refuse a reduced form that is not the link's, or that comes with `options` for rows."""
    if not isinstance(model, LinkModel) or not isinstance(data, ReducedForm):
        raise DataError(
            "A LinkModel, and only a LinkModel, takes ReducedForm(estimates, covariance, nobs)."
        )
    if options:
        raise ReparamError(f"{options[0]}= has no use here: a ReducedForm has its own covariance.")
    if len(data.estimates) != len(model.link):
        raise DataError(
            f"The link has {len(model.link)} entries, and the data {len(data.estimates)} estimates."
        )


def given_weight(matrix: Any, moments: int, schemes: Sequence[str] = ()) -> np.ndarray:
    """The user's weighting matrix, checked. `schemes` are the names that would also do."""
    try:
        weight = np.array(matrix, dtype=float)
    except (TypeError, ValueError):
        weight = np.empty(0)
    if weight.shape != (moments, moments) or not np.isfinite(weight).all():
        others = f"one of {', '.join(schemes)}, or " if schemes else ""
        raise ReparamError(f"weighting must be {others}a {moments} by {moments} matrix.")
    spread = np.sqrt(np.abs(np.diag(weight))) + ROOT_TINY
    unit = weight / np.outer(spread, spread)
    asymmetric = np.abs(unit - unit.T).max() > _ASYMMETRY
    if asymmetric or np.linalg.eigvalsh(unit)[0] < -_NEGATIVE or not unit.any():
        raise ReparamError("The weighting matrix must be symmetric and positive semidefinite.")
    return np.asarray((weight + weight.T) / 2)
