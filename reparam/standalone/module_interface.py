"""The functions that users of a standalone module call.

The text after the marker is pasted into the module, which supplies the names declared here.
"""

import warnings
from typing import Any

import numpy as np

KIND: Any = None
PARAMETERS: Any = None
COORDINATES: Any = None
COLUMNS: Any = None
LEVELS: Any = None
_TERMS: Any = None
_BINARY: Any = None
_OUTCOMES: Any = None
_CELLS: Any = None
_to_original: Any = None
_to_new: Any = None
_numbers: Any = None
_mapped: Any = None
_objective: Any = None
_moment_rows: Any = None
_score_rows: Any = None

# ---


def criterion(
    new: Any, data: Any, *, counts: Any = None, weights: Any = None, weighting: Any = None
) -> Any:
    """The criterion at `new`; infinite where the model is undefined."""
    value = _objective(0, _point(new), *_sample(data, counts, weights), _matrix(weighting))
    if isinstance(value, np.ndarray):
        return float(value) if np.isfinite(value) else np.inf
    return value


def gradient(
    new: Any, data: Any, *, counts: Any = None, weights: Any = None, weighting: Any = None
) -> Any:
    """The gradient of the criterion in `new`."""
    return _checked(_objective(1, _point(new), *_sample(data, counts, weights), _matrix(weighting)))


def hessian(
    new: Any, data: Any, *, counts: Any = None, weights: Any = None, weighting: Any = None
) -> Any:
    """The Hessian of the criterion in `new`."""
    return _checked(_objective(2, _point(new), *_sample(data, counts, weights), _matrix(weighting)))


def moments(new: Any, data: Any) -> Any:
    """The moments [rows, moments]. A link has one row: the link less the estimates."""
    return _checked(_moment_rows(_point(new), _sample(data)[0]))


def scores(new: Any, data: Any) -> Any:
    """The scores [rows, coordinates], whose mean is minus the gradient."""
    return _checked(_score_rows(_point(new), _sample(data)[0]))


def to_original(new: Any) -> Any:
    """The PARAMETERS from the COORDINATES [..., d]."""
    return _defined(_mapped(_to_original, _points(new, COORDINATES)))


def to_new(theta: Any) -> Any:
    """The COORDINATES from the PARAMETERS [..., d]."""
    return _defined(_mapped(_to_new, _points(theta, PARAMETERS)))


def _points(given: Any, names: Any) -> Any:
    by_name = hasattr(given, "keys") and all(name in given for name in names)
    points = _numbers([given[name] for name in names] if by_name else given)
    if by_name:
        points = points.transpose(*range(1, points.ndim), 0)
    if points.shape[-1:] != (len(names),) or not _finite(points):
        raise ValueError(f"Expected one finite number for each of {names}, in that order.")
    return points


def _point(new: Any) -> Any:
    point = _points(new, COORDINATES)
    if point.ndim != 1:
        raise ValueError(f"Expected one point, not an array of shape {point.shape}.")
    return point


def _finite(value: Any) -> bool:
    return not isinstance(value, np.ndarray) or bool(np.isfinite(value).all())


def _checked(value: Any) -> Any:
    if not _finite(value):
        warnings.warn("The model is undefined at this point.", RuntimeWarning, stacklevel=3)
    return value


def _defined(points: Any) -> Any:
    if not _finite(points):
        raise ValueError("The change of coordinates is undefined at this point.")
    return points


def _column(name: str, values: Any) -> np.ndarray:
    column = np.asarray(values, dtype=float)
    if column.ndim != 1 or not len(column):
        raise ValueError(f"{name!r} must be a vector of numbers, not of shape {column.shape}.")
    for row in np.flatnonzero(~np.isfinite(column)):
        raise ValueError(f"{name!r} is missing or infinite in row {row + 1}. Drop or fill it.")
    return column


def _coded(name: str, values: Any) -> Any:
    """A column of LEVELS as the formulas see it: numbers as they are, and text by position."""
    if name not in LEVELS:
        return values
    is_text = isinstance(LEVELS[name][0], str)
    codes = {level: i if is_text else level for i, level in enumerate(LEVELS[name])}
    cells = [str(cell).strip() if is_text else cell for cell in values]
    for row, cell in enumerate(cells):
        if cell not in codes:
            raise ValueError(f"{name!r} is {cell!r} in row {row + 1}, which is not in LEVELS.")
    return [codes[cell] for cell in cells]


def _sample(data: Any, counts: Any = None, weights: Any = None) -> tuple[np.ndarray, np.ndarray]:
    """The table [columns, rows], and each row's weight in a mean."""
    if KIND == "link":
        estimates = _column("estimates", getattr(data, "estimates", data))
        if len(estimates) != _TERMS or counts is not None or weights is not None:
            raise ValueError(
                f"A link's data are its {_TERMS} estimates, with no counts or weights."
            )
        return estimates[:, None], np.ones(1)
    columns = {name: _column(name, _coded(name, data[name])) for name in COLUMNS}
    factors = [
        _column(role, data[given] if isinstance(given, str) else given)
        for role, given in (("counts", counts), ("weights", weights))
        if given is not None
    ]
    if len({len(column) for column in (*columns.values(), *factors)}) > 1:
        raise ValueError("The columns, counts and weights differ in length.")
    given_columns = (*(data[name] for name in COLUMNS), counts, weights)
    indexes = [column.index for column in given_columns if hasattr(column, "iloc")]
    if not all(index.equals(indexes[0]) for index in indexes):
        raise ValueError("The Series differ in their index. Put them in one frame, or pass arrays.")
    table = np.array(list(columns.values()))
    mass = np.prod([np.ones(table.shape[1]), *factors], axis=0)
    if not mass.any() or any((factor < 0).any() for factor in factors):
        raise ValueError("Counts and weights must not be negative, or all zero.")
    used = mass > 0
    for name in _BINARY:
        for row in np.flatnonzero(used & (columns[name] != 0) & (columns[name] != 1)):
            raise ValueError(f"{name!r} is declared binary, but is not 0 or 1 in row {row + 1}.")
    if KIND == "discrete":
        outcomes = np.stack([columns[name] for name in _OUTCOMES], axis=1)
        listed = np.any([(outcomes == cell).all(axis=1) for cell in _CELLS], axis=0)
        for row in np.flatnonzero(used & ~listed):
            raise ValueError(f"Row {row + 1} has none of the outcomes {_CELLS} of {_OUTCOMES}.")
    return table[:, used], mass[used] / mass.sum()


def _matrix(weighting: Any) -> np.ndarray | None:
    """The W of g'Wg/2, or None for a criterion that is a plain mean."""
    if KIND not in ("moments", "link"):
        if weighting is not None:
            raise ValueError("weighting= is for moment and link models.")
        return None
    matrix = np.eye(_TERMS) if weighting is None else np.asarray(weighting, dtype=float)
    if matrix.shape != (_TERMS, _TERMS) or not np.isfinite(matrix).all():
        raise ValueError(f"weighting must be a {_TERMS} by {_TERMS} matrix.")
    return (matrix + matrix.T) / 2
