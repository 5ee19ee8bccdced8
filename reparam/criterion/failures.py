"""Why there is no estimate, or no inference, in the user's terms."""

import numpy as np

from reparam.compiler import numeric
from reparam.criterion.base import Criterion
from reparam.data.sample import Sample
from reparam.errors import ConvergenceError, DataError, ReparamError
from reparam.model.base import Model
from reparam.symbolic import graph

MOST_SHOWN = 12  # values of a row or a point, so that a message stays readable

_CHECKED_ROWS = 1000


def why_undefined(criterion: Criterion, sample: Sample, points: np.ndarray) -> ReparamError:
    """Say why the criterion is finite at none of `points`: name the row, if one is to blame."""
    model = criterion.model
    with np.errstate(all="ignore"):
        defined = np.any([criterion.defined(point, sample) for point in points], axis=0)
    if defined.all() or not criterion.has_rows:
        return ConvergenceError(
            "The criterion or its derivatives are undefined at every starting point that was "
            "tried. Pass start=, or narrow the bounds."
        )
    row = np.flatnonzero(~defined)[sample.row_numbers[~defined].argmin()]
    values = sample.table[:, row - len(sample.mass)]
    cells = ", ".join(
        f"{name} = {v:g}" for name, v in zip(model.columns[:MOST_SHOWN], values, strict=False)
    )
    return DataError(
        f"The model is undefined on row {sample.row_numbers[row]} ({cells}) at every point "
        "tried, as with the log of zero. Correct the value or mark it as missing, or pass start=."
    )


def refuse_constant(model: Model, sample: Sample) -> None:
    """Refuse data that are fitted exactly because an outcome never changes."""
    observed = {symbol.name for symbol in graph.symbols_in(model.observed)}
    for name, column in zip(model.columns, sample.table, strict=True):
        is_outcome = name in observed if observed else column[0] != 1
        if is_outcome and not np.ptp(column):
            raise DataError(
                f"{name} is {column[0]:g} on every row, so all the residuals are zero and there "
                "is nothing to explain. Check that this is the right column."
            )


def quadrature_error(model: Model, sample: Sample, theta: np.ndarray) -> float:
    """The largest change in an output if the nodes are doubled, over that output's usual size."""
    if not model.finer_outputs:
        return 0.0
    rows = sample.table.T[:: 1 + sample.table.shape[1] // _CHECKED_ROWS, : len(model.columns)]
    points = np.hstack([np.tile(theta, (len(rows), 1)), rows])
    symbols = [*model.parameters, *model.column_symbols]
    ours, finer = (
        numeric.vectorize(symbols, outputs)(points)
        for outputs in (model.stable_outputs, model.finer_outputs)
    )
    with np.errstate(all="ignore"):
        return float(np.nan_to_num(np.abs(ours - finer) / np.nanmean(np.abs(finer), axis=0)).max())
