"""Why there is no estimate, or no inference, in the user's terms."""

import numpy as np

from reparam.errors import ConvergenceError, DataError, ReparamError
from reparam.inference.estimation.programs import programs_for
from reparam.inference.estimation.sample import Sample
from reparam.model.base import Model
from reparam.symbolic import graph

_ROUNDING = 1e-14  # of the size of a residual's terms


def why_undefined(model: Model, sample: Sample, points: np.ndarray) -> ReparamError:
    """Say why the criterion is finite at none of `points`: name the row, if one is to blame."""
    with np.errstate(all="ignore"):
        defined = np.zeros(len(sample.mass), dtype=bool)
        for point in points:
            fitted, observed = programs_for(model).rows(point, sample)
            possible = (fitted * observed).sum(axis=0) > 0 if model.kind == "discrete" else True
            defined |= np.isfinite(fitted + observed).all(axis=0) & possible
    if defined.all() or model.kind == "link":
        return ConvergenceError(
            "The criterion or its derivatives are undefined at every starting point that was "
            "tried. Pass start=, or narrow the bounds."
        )
    row = np.flatnonzero(~defined)[sample.row_numbers[~defined].argmin()]
    values = sample.table[:, row - len(sample.mass)]
    cells = ", ".join(
        f"{name} = {v:g}" for name, v in zip(model.columns[:12], values, strict=False)
    )
    return DataError(
        f"The model is undefined on row {sample.row_numbers[row]} ({cells}) at every point "
        "tried, as with the log of zero. Correct the value or mark it as missing, or pass start=."
    )


def refuse_constant(model: Model, sample: Sample) -> None:
    """Refuse data that are fitted exactly because an outcome never changes."""
    observed = {symbol.name for symbol in graph.symbols_in(model._observed)}
    for name, column in zip(model.columns, sample.table, strict=True):
        is_outcome = name in observed if observed else column[0] != 1
        if is_outcome and not np.ptp(column):
            raise DataError(
                f"{name} is {column[0]:g} on every row, so all the residuals are zero and there "
                "is nothing to explain. Check that this is the right column."
            )


def fits_exactly(model: Model, sample: Sample, theta: np.ndarray) -> bool:
    """Whether every residual or moment is zero on every row, but for rounding."""
    for table in sample.chunks[0]:
        parts = np.asarray(programs_for(model).linear(theta, table))
        with np.errstate(all="ignore"):
            sizes = np.abs(parts[1]) + np.tensordot(np.abs(theta), np.abs(parts[2:]), 1)
            if not (np.abs(parts[0] - parts[1]).sum(1) <= _ROUNDING * sizes.sum(1)).all():
                return False
    return True
