"""The user's own rows, as few of them as show all that they identify."""

from typing import Any

import numpy as np
from scipy import linalg

from reparam.compiler import numeric
from reparam.data.observations import check_domain, model_columns, table_of
from reparam.data.periods import usable_rows
from reparam.data.tables import open_table
from reparam.errors import DataError
from reparam.model.base import Model
from reparam.model.domains import random_rows
from reparam.model.function import FunctionModel
from reparam.model.levels import Levels
from reparam.numerics.floors import TINY
from reparam.symbolic import graph

_ORDINARY = 128  # rows that are kept beside those that stand out
_CHUNK = 2048
_POINTS = 3


def own_rows(model: Model, data: Any) -> np.ndarray:
    """The complete rows [rows, columns] of `data`. A function gets all of them, in their order."""
    if not model.columns:
        raise DataError("This model reads no data column, so leave out data=.")
    if isinstance(model, FunctionModel):
        from reparam.data.sample import evaluator

        table, extras, _ = model_columns(model, data, {}, periods=True)
        rows = usable_rows(model, table, extras, evaluator(model)).table.T
    else:
        table = _formula_columns(model, data)
        complete = usable_rows(model, table, np.ones((3, table.shape[1])), np.multiply).table.T
        rows = np.unique(complete, axis=0)
        if len(rows) > 2 * _ORDINARY:
            ordinary = np.random.default_rng(0).choice(len(rows), _ORDINARY, replace=False)
            rows = rows[np.union1d(ordinary, telling(model, rows))]
    if not len(rows):
        raise DataError("Every row of the data has a missing value.")
    return rows


def _formula_columns(model: Model, data: Any) -> np.ndarray:
    """A design need not have the outcome, or any column that does not bear on identification."""
    used = graph.symbols_in(model.outputs)
    needed = [column for column in model.column_symbols if column in used]
    if not needed:
        raise DataError("No column bears on what this model identifies, so leave out data=.")
    domains = {column.name: model.data.get(column) for column in needed}
    worded = [name for name, d in domains.items() if isinstance(d, Levels) and d.are_text]
    source = open_table(data, [name for name in domains if name not in worded], worded)
    given = table_of(model, list(domains), source)
    table = random_rows(model, np.random.default_rng(0), 1).T.repeat(given.shape[1], axis=1)
    for column, values in zip(needed, given, strict=True):
        check_domain(model, column, values, np.arange(len(values)) + 1)
        table[model.column_symbols.index(column)] = values
    return table


def telling(model: Model, rows: np.ndarray) -> np.ndarray:
    """The numbers of a few `rows` whose values and derivatives span those of all."""
    rng, d = np.random.default_rng(0), len(model.names)
    theta = model.space.sample(rng, _POINTS)
    mixture = rng.normal(size=len(model.outputs))
    chosen = np.arange(0)
    for start in range(0, len(rows), _CHUNK):
        pool = np.concatenate([chosen, np.arange(start, min(start + _CHUNK, len(rows)))])
        values = dict(zip(model.parameters, theta.T[:, :, None], strict=True))
        values.update(zip(model.column_symbols, rows[pool].T[:, None], strict=True))
        duals = numeric.forward(model.stable_outputs, values, list(model.parameters))
        value, slopes, _ = numeric.stack(duals, model.stable_outputs, (_POINTS, len(pool)), d)
        assert slopes is not None
        with np.errstate(all="ignore"):
            features = np.nan_to_num(np.dstack([value, mixture @ slopes]), posinf=0, neginf=0)
            features /= np.abs(features).max(axis=1, keepdims=True) + TINY
        features = np.hstack(list(features))
        order = linalg.qr(features.T, mode="r", pivoting=True)[1]
        chosen = pool[order[: features.shape[1]]]
    return chosen
