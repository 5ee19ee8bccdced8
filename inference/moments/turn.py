"""Combinations of nearly collinear moments that are far apart.

The moments of a year and of its square have a variance that is singular but for its last digits.
A turn is a matrix that takes them to orthogonal ones. It is applied row by row, before anything
is squared, and changes no statistic.
"""

import numpy as np

from reparam.criterion.families import criterion_for
from reparam.criterion.instruments import factored
from reparam.data.sample import Sample
from reparam.model.base import Model
from reparam.numerics.frame import frame_of

# With less of a moment left after the others, the floor on the eigenvalues of their correlations
# would show in a statistic's eighth digit.
_WORTHWHILE = 1e-2


def turn_of(model: Model, sample: Sample, theta: np.ndarray) -> np.ndarray:
    """Lower triangular [moments, moments]. Only moments that share a residual are combined."""
    if (form := factored(model)) is not None:
        rows, groups = form.instrument_rows(sample), form.group
    else:
        rows = _rows(model, sample, theta)
        groups = np.zeros(rows.shape[1], dtype=int)
    turn = np.eye(len(groups))
    for group in np.flatnonzero(np.bincount(groups) > 1):
        members = np.flatnonzero(groups == group)
        frame = frame_of(rows[:, members], np.arange(len(members)), _WORTHWHILE)
        if frame is not None:
            turn[np.ix_(members, members)] = frame.T
    return turn


def _rows(model: Model, sample: Sample, theta: np.ndarray) -> np.ndarray:
    """The moments [rows, moments]; or the outputs' derivatives, of which the scores are made."""
    criterion = criterion_for(model)
    programs = criterion.programs
    if criterion.has_moments:
        return np.asarray(programs.rows(theta, sample)[0].T)
    slopes = [np.asarray(programs.linear(theta, table))[2:] for table in sample.chunks[0]]
    return np.concatenate(slopes, axis=2).reshape(len(theta), -1).T
