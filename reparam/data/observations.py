"""Data and weights, checked against the model that is to use them."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from reparam.data import columns
from reparam.data.alignment import aligned, in_one_order
from reparam.data.categories import positions_among, unseen
from reparam.data.reduced_form import ReducedForm
from reparam.data.source import Source, among
from reparam.data.tables import check_lengths, columns_of, open_table
from reparam.errors import DataError, ReparamError, ReparamWarning
from reparam.model.base import Model
from reparam.model.fields import is_whole
from reparam.model.kinds import DiscreteModel, LinkModel
from reparam.model.levels import Levels, label_of
from reparam.model.space import describe_point
from reparam.numerics.floors import ROOT_TINY
from reparam.parser.expressions import clash

_AMOUNTS = ("counts", "weights")

# Tuned choices, which no theory fixes.
_ASYMMETRY, _NEGATIVE = 1e-5, 1e-10  # put down to rounding in a weight scaled to a unit diagonal


class Given(NamedTuple):
    """The user's rows as numbers, with NaN for missing values.

    Attributes:
        table: The model's columns [columns, rows].
        extras: The counts, weights and clusters, and then the codes of any other groups.
        labels: For the role of each group, the label that each of its codes stands for.
    """

    table: np.ndarray
    extras: np.ndarray
    labels: dict[str, np.ndarray]


def model_columns(
    model: Model, data: Any, given: dict[str, Any], *, periods: bool = False
) -> Given:
    """The model's columns, and those that are `given` a role: by name, or as values.

    Any role but "counts" and "weights" is that of a group. If the rows may be `periods`, a blank
    row inside a file's table is kept, as a missing one.
    """
    named = {role: value for role, value in given.items() if isinstance(value, str)}
    worded = [name for name in model.columns if _worded_levels(model, name)]
    numbers = [name for name in model.columns if name not in worded]
    numbers += [name for role, name in named.items() if role in _AMOUNTS]
    groups = [name for role, name in named.items() if role not in _AMOUNTS]
    source = open_table(data, numbers, [*worded, *groups])
    _check_built_in_names(model, source, [*numbers, *worded, *groups])
    try:
        table = table_of(model, model.columns, source)
    except DataError as error:
        if "is missing from" in str(error) and "Did you mean" not in str(error):
            raise DataError(f"{error} If that name is a parameter, declare it.") from None
        raise
    beside = {role: value for role, value in given.items() if role not in named}
    if source.index is None:
        beside = in_one_order(beside)[1]
    else:
        beside = {role: aligned(value, source.index, role) for role, value in beside.items()}
    roles, labels = list(dict.fromkeys([*_AMOUNTS, "cluster", *given])), {}
    extras = np.ones((len(roles), table.shape[1]))
    for i, role in enumerate(roles):
        if role not in given:
            continue
        home = source if role in named else open_table({role: beside[role]})
        position = home.find(named.get(role, role))
        if role in _AMOUNTS:
            column = _amounts(home, position, role)
        else:
            codes, labels[role] = columns.as_labels(home, position)
            column = np.where(codes < 0, np.nan, codes)
        if len(column) != table.shape[1]:
            raise DataError(
                f"The values given as {role} number {len(column):,}, but the data have "
                f"{table.shape[1]:,} rows. Give the name of a column, or one value for each row."
            )
        extras[i] = column
    if periods and (blanks := source.blanks()):
        table, extras = (np.insert(part, blanks, np.nan, axis=1) for part in (table, extras))
    return Given(table, extras, labels)


def table_of(model: Model, names: Sequence[str], source: Source) -> np.ndarray:
    """The columns `names` [columns, rows] of `source`, as the model's formulas see them."""
    worded = {name: levels for name in names if (levels := _worded_levels(model, name))}
    read = columns_of(source, [name for name in names if name not in worded])
    for name, levels in worded.items():
        read[name] = positions_among(levels, source, source.find(name))
    check_lengths(read, source)
    return np.array([read[name] for name in names])


def _worded_levels(model: Model, name: str) -> Levels | None:
    """The column's levels, if they are text."""
    for symbol, domain in model.data.items():
        if symbol.name == name and isinstance(domain, Levels) and domain.are_text:
            return domain
    return None


def _amounts(source: Source, position: int, role: str) -> np.ndarray:
    column = columns.as_numbers(source, position)
    negative = np.flatnonzero(column < 0)
    if negative.size:
        row = negative[0]
        raise DataError(f"{role} must not be negative, but row {row + 1} has {column[row]:g}.")
    return column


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
        check_domain(model, symbol, column, numbers)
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


def check_domain(model: Model, symbol: Any, column: np.ndarray, numbers: np.ndarray) -> None:
    """Refuse a value that is not among those declared for the column `symbol`."""
    domain = model.data.get(symbol)
    if domain == (0, np.inf) and (negative := np.flatnonzero(column < 0)).size:
        warnings.warn(
            f"The model takes column {symbol.name!r} not to be negative, but row "
            f"{numbers[negative[0]]} has {column[negative[0]]:g}. Are these logarithms?",
            ReparamWarning,
            stacklevel=5,
        )
    if domain != "binary" and not isinstance(domain, Levels):
        if is_whole(symbol, domain):
            _check_whole(symbol.name, domain == "count", column, numbers)
        return
    allowed = domain.codes if isinstance(domain, Levels) else [0, 1]
    others = np.flatnonzero(~np.isin(column, allowed) & ~np.isnan(column))
    if not others.size:
        return
    row, shown = numbers[others[0]], label_of(column[others[0]])
    if isinstance(domain, Levels):
        raise DataError(f"Column {symbol.name!r}, row {row}: {unseen(shown, domain)}")
    raise DataError(
        f"Column {symbol.name!r} is declared binary, but row {row} has {shown}. "
        "Recode it as 0 and 1."
    )


def _check_whole(name: str, is_count: bool, column: np.ndarray, numbers: np.ndarray) -> None:
    others = np.flatnonzero((column % 1 > 0) | (is_count & (column < 0)))
    if others.size:
        raise DataError(
            f"Column {name!r} is declared to hold {'counts' if is_count else 'integers'}, but row "
            f"{numbers[others[0]]} has {label_of(column[others[0]])}. Correct the value or the "
            "declaration."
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
