"""A fitted mean on the sample's rows and on new ones, with any absorbed effects added."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from reparam.criterion.means import Mean, mean_of
from reparam.data import columns
from reparam.data.effects import Effects, Grouping
from reparam.data.observations import check_domain, table_of
from reparam.data.source import Source
from reparam.data.tables import open_table
from reparam.errors import AssumptionError, DataError
from reparam.inference.estimation.analysis import Analysis
from reparam.model.levels import label_of

_UNDETERMINED = 1e-6  # a sum of effects that the data leave free by this much of a unit change


@dataclass(frozen=True, eq=False)
class NewRows:
    """The columns of a mean [columns, rows], the sum of each row's effects, and their index."""

    table: np.ndarray
    effects: np.ndarray
    index: Any


def fitted_and_residuals(analysis: Analysis) -> np.ndarray:
    """[2, rows] in the order of the user's rows, with NaN for any that was not used."""
    model, sample = analysis.given
    fitted, outcome = mean_of(model).on_sample(analysis.theta, sample.table)
    residuals = outcome - fitted
    if sample.effects is not None:
        residuals = sample.effects.within(residuals)
        fitted = outcome - residuals
    return sample.on_given_rows(np.array([fitted, residuals]))


def sample_rows(analysis: Analysis, mean: Mean) -> NewRows:
    """The user's own rows, with NaN for any that was not used."""
    model, sample = analysis.given
    if lacking := [c.name for c in mean.columns if c not in model.column_symbols]:
        raise DataError(f"{lacking[0]} is not a column of the model. Give the rows to predict for.")
    table = sample.table[[model.column_symbols.index(c) for c in mean.columns], -len(sample.mass) :]
    effects = np.zeros(len(sample.mass))
    if sample.effects is not None and mean.outcome is not None:
        effects = sample.effects.on_rows(_solved(analysis, sample.effects))
    return NewRows(sample.on_given_rows(table), sample.on_given_rows(effects), sample.index)


def new_rows(analysis: Analysis, mean: Mean, data: Any) -> NewRows:
    """What `mean` needs of `data`. A level that the fit has not seen is refused by name."""
    model, sample = analysis.given
    effects = sample.effects if mean.outcome is not None else None
    names = [column.name for column in mean.columns]
    groups = [name for g in (effects.groupings if effects else ()) for name in g.labels]
    source = open_table(_broadcast(data), names, groups)
    count = len(source.column(0))
    table = table_of(model, names, source) if names else np.empty((0, count))
    for symbol, column in zip(mean.columns, table, strict=True):
        check_domain(model, symbol, column, np.arange(len(column)) + 1)
    added = _effects_on(analysis, effects, source) if effects else np.zeros(table.shape[1])
    return NewRows(table, added, source.index)


def _broadcast(data: Any) -> Any:
    """In a mapping, a single value stands for every row."""
    if not isinstance(data, Mapping):
        return data
    count = max((len(column) for column in data.values() if np.ndim(column)), default=1)
    return {name: column if np.ndim(column) else [column] * count for name, column in data.items()}


def _solved(analysis: Analysis, effects: Effects) -> np.ndarray:
    model, sample = analysis.given
    fitted, outcome = mean_of(model).on_sample(analysis.theta, sample.table)
    return effects.solved(outcome - fitted)


def _effects_on(analysis: Analysis, effects: Effects, source: Source) -> np.ndarray:
    """The sum [rows] of each row's effects, or NaN if a label is missing."""
    levels = np.array([_levels(grouping, source) for grouping in effects.groupings]).T
    places, known = levels + effects.offsets[:-1], (levels >= 0).all(axis=1)
    # A change of the effects that leaves every row of the sample as it is must leave these too.
    change = np.random.default_rng(0).normal(size=effects.offsets[-1])
    free = (change - effects.solved(effects.on_rows(change)))[places].sum(axis=1)
    if (unknown := np.flatnonzero(known & (np.abs(free) > _UNDETERMINED))).size:
        raise DataError(
            f"Row {unknown[0] + 1} combines levels that no chain of fitted rows connects, so the "
            "sum of its effects is not identified."
        )
    return np.where(known, _solved(analysis, effects)[places].sum(axis=1), np.nan)


def _levels(grouping: Grouping, source: Source) -> np.ndarray:
    """Each row's level in one set of effects, or -1 if a label is missing."""
    if not grouping.labels:
        raise AssumptionError(
            f"The effects of {grouping.name} were given as values, so new rows cannot be matched "
            "to them. Give absorb= the name of a column."
        )
    fitted = zip(*(map(label_of, labels) for labels in grouping.labels.values()), strict=True)
    level_of = {key: level for level, key in enumerate(fitted)}
    read = [columns.as_labels(source, source.find(name)) for name in grouping.labels]
    cells, where = np.unique(np.array([codes for codes, _ in read]).T, axis=0, return_inverse=True)
    levels = np.full(len(cells), -1)
    for i in np.flatnonzero((cells >= 0).all(axis=1)):
        key = tuple(
            label_of(labels[code]) for code, (_, labels) in zip(cells[i], read, strict=True)
        )
        if key not in level_of:
            raise DataError(
                f"Row {(where == i).argmax() + 1} has {grouping.name} = {':'.join(key)}, a level "
                "for which the fit has no effect. Leave out its rows."
            )
        levels[i] = level_of[key]
    return np.asarray(levels[where])
