"""A model's criterion as a function of the new coordinates (beta, zeta, pi)."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from reparam.criterion.families import criterion_for
from reparam.criterion.transformed import Functions, Transformed, by_row_name
from reparam.data.observations import (
    check_reduced_form,
    check_values,
    given_weight,
    model_columns,
)
from reparam.data.periods import usable_rows
from reparam.data.reduced_form import ReducedForm
from reparam.derivation.derive import derive
from reparam.derivation.result import Reparameterization
from reparam.errors import (
    AssumptionError,
    ConvergenceError,
    DataError,
    ReparamError,
    ReparamWarning,
)
from reparam.model.aliases import Column, Data, Values
from reparam.model.base import Model, check_model
from reparam.model.function import up_to_date
from reparam.model.rows import in_float64
from reparam.model.space import describe_point


def compile(model: Model | Reparameterization) -> Compiled:
    """The criterion of `model` in the coordinates (beta, zeta, pi), compiled by jax.

    Args:
        model: A model, or what `derive` made of one if you chose its method or coordinates.

    Returns:
        The criterion, its derivatives and the maps between the coordinates, as functions of NumPy
        values. Bounds and constraints are not imposed.

    Raises:
        AssumptionError: The model has smooth=False, or `derive` refuses it.
        ModelError: `model` is not a model, or nothing fails at its beta.
        DataError: The model reads no data column, and is not a `LinkModel`.

    Example:
        >>> # help(rp) defines model
        >>> rp.compile(model)
        Compiled(coordinates=[g, t], columns=[])
    """
    rep = derived(model)
    programs = Transformed(criterion_for(rep.model), rep.chart).programs()
    return Compiled(rep.model, rep.coordinate_names, programs)


def derived(model: Model | Reparameterization) -> Reparameterization:
    """The reparameterization of a model whose criterion can be compiled."""
    model = up_to_date(model)
    plain = model.model if isinstance(model, Reparameterization) else model
    check_model(plain)
    if not criterion_for(plain).smooth:
        raise AssumptionError(
            "A model with smooth=False has no derivatives, so it has no transformed criterion."
        )
    if not plain.columns and criterion_for(plain).has_rows:
        raise DataError("This model reads no data column. Write a reduced form as a LinkModel.")
    return model if isinstance(model, Reparameterization) else derive(plain)


class Compiled:
    """What `compile` and `load_compiled` return. It takes and gives float64 NumPy values.

    Where the model is undefined the criterion is infinite, and its derivatives, the moments and the
    scores come with a `ReparamWarning`.

    Attributes:
        model: The model. It is None for a `FunctionModel` that came from a file, as the file holds
            no Python.
        coordinates: The names of (beta, zeta, pi), in order.
        parameters: The names of the original parameters.
        columns: The names of the data columns that are read.

    Example:
        >>> # help(rp) defines model and data
        >>> compiled = rp.compile(model)
        >>> compiled.criterion([0, 1], data) == compiled.criterion([0, 3], data)  # flat in pi
        True
    """

    def __init__(
        self,
        model: Model,
        coordinates: Sequence[str],
        programs: Functions,
        least_rows: int = 1,
        gap_doubt: str = "",
    ) -> None:
        self.model: Model | None = model
        self.coordinates = tuple(coordinates)
        self.parameters = model.names
        self.columns = model.columns
        self._model, self._programs, self._least_rows = model, programs, least_rows
        self._gap_doubt = gap_doubt  # said when a gap costs rows that are themselves complete
        self._criterion = criterion_for(model)
        self._term_count = self._criterion.term_count

    def criterion(
        self,
        new: Values,
        data: Data | ReducedForm,
        *,
        counts: Column | None = None,
        weights: Column | None = None,
        weighting: ArrayLike | None = None,
    ) -> float:
        """The mean negative log likelihood, half the mean squared residual, or g'Wg/2.

        Args:
            new: One point (beta, zeta, pi), in the order of `coordinates` or by name.
            data: Anything that `fit` takes. It is read at each call, so in a loop do not pass a
                path.
            counts: The column that says how many observations each row stands for.
            weights: The column of sampling weights.
            weighting: The matrix W of a moment or link model. The default is the identity.

        Returns:
            The value. It is infinite where the model or h is undefined, so that a minimizer turns
            back.

        Raises:
            DataError: The data cannot be read, or do not suit the model.
            ReparamError: `new` is not one finite point, or `weighting` does not suit the model.

        Example:
            >>> # help(rp) defines model and data
            >>> round(rp.compile(model).criterion([0, 1], data), 3)
            0.205
        """
        value = self._objective("criterion", new, data, counts, weights, weighting)
        return float(value) if np.isfinite(value) else np.inf

    def gradient(
        self,
        new: Values,
        data: Data | ReducedForm,
        *,
        counts: Column | None = None,
        weights: Column | None = None,
        weighting: ArrayLike | None = None,
    ) -> np.ndarray:
        """The gradient of the criterion in `new`.

        Args:
            new: One point (beta, zeta, pi), in the order of `coordinates` or by name.
            data: Anything that `fit` takes. It is read at each call, so in a loop do not pass a
                path.
            counts: The column that says how many observations each row stands for.
            weights: The column of sampling weights.
            weighting: The matrix W of a moment or link model. The default is the identity.

        Returns:
            The exact first derivatives, as an array [coordinates].

        Raises:
            DataError: The data cannot be read, or do not suit the model.
            ReparamError: `new` is not one finite point, or `weighting` does not suit the model.

        Example:
            >>> # help(rp) defines model and data
            >>> rp.compile(model).gradient([1, 1], data)
            array([1.1, 0.6])
        """
        return self._objective("gradient", new, data, counts, weights, weighting)

    def hessian(
        self,
        new: Values,
        data: Data | ReducedForm,
        *,
        counts: Column | None = None,
        weights: Column | None = None,
        weighting: ArrayLike | None = None,
    ) -> np.ndarray:
        """The Hessian of the criterion in `new`.

        Args:
            new: One point (beta, zeta, pi), in the order of `coordinates` or by name.
            data: Anything that `fit` takes. It is read at each call, so in a loop do not pass a
                path.
            counts: The column that says how many observations each row stands for.
            weights: The column of sampling weights.
            weighting: The matrix W of a moment or link model. The default is the identity.

        Returns:
            The exact second derivatives, as an array [coordinates, coordinates].

        Raises:
            DataError: The data cannot be read, or do not suit the model.
            ReparamError: `new` is not one finite point, or `weighting` does not suit the model.

        Example:
            >>> # help(rp) defines model and data
            >>> rp.compile(model).hessian([1, 1], data).tolist()
            [[2.0, 1.6], [1.6, 1.0]]
        """
        return self._objective("hessian", new, data, counts, weights, weighting)

    def moments(self, new: Values, data: Data | ReducedForm) -> np.ndarray:
        """The moments of each row, for a moment or link model.

        Args:
            new: One point (beta, zeta, pi), in the order of `coordinates` or by name.
            data: Anything that `fit` takes. It is read at each call, so in a loop do not pass a
                path.

        Returns:
            An array [rows, moments]. A link has one row, which is the link less the estimates.

        Raises:
            DataError: The data cannot be read, or do not suit the model.
            ReparamError: The model is a likelihood or a regression, or `new` is not one finite
                point.

        Example:
            >>> # help(rp) defines model and data
            >>> rp.compile(model).moments([1, 1], data)
            array([[0.5, 0.6]])
        """
        if not self._criterion.has_moments:
            raise ReparamError("A likelihood or a regression has no moments. Use scores().")
        return self._by_row("moments", new, data)

    def scores(self, new: Values, data: Data | ReducedForm) -> np.ndarray:
        """The scores of each row, for a likelihood or a regression.

        Args:
            new: One point (beta, zeta, pi), in the order of `coordinates` or by name.
            data: Anything that `fit` takes. It is read at each call, so in a loop do not pass a
                path.

        Returns:
            An array [rows, coordinates], whose mean is minus the gradient.

        Raises:
            DataError: The data cannot be read, or do not suit the model.
            ReparamError: The model is a moment or link model, or `new` is not one finite point.

        Example:
            >>> mean = rp.RegressionModel("y", "m", {"m": (0, 9)})
            >>> rp.compile(mean).scores([2], {"y": [1, 4]}).tolist()
            [[-1.0], [2.0]]
        """
        if self._criterion.has_moments:
            raise ReparamError("A moment or link model has no scores. Use moments().")
        return self._by_row("scores", new, data)

    def to_original(self, new: Values) -> np.ndarray:
        """Map (beta, zeta, pi) to the model's parameters.

        Args:
            new: An array [..., d] in the order of `coordinates`, or a mapping by name.

        Returns:
            An array [..., d] in the order of `parameters`.

        Raises:
            ReparamError: There is not one finite number for each coordinate.
            ConvergenceError: The change of coordinates is undefined at a point.

        Example:
            >>> # help(rp) defines model
            >>> rp.compile(model).to_original([0.5, 2])
            array([0.5, 2. ])
        """
        return self._map("to_original", _points(new, self.coordinates), self.coordinates)

    def to_new(self, theta: Values) -> np.ndarray:
        """Map the model's parameters to (beta, zeta, pi).

        Args:
            theta: An array [..., d] in the order of `parameters`, or a mapping by name.

        Returns:
            An array [..., d] in the order of `coordinates`.

        Raises:
            ReparamError: There is not one finite number for each parameter.
            ConvergenceError: The change of coordinates is undefined at a point.

        Example:
            >>> # help(rp) defines model
            >>> rp.compile(model).to_new({"g": 0.5, "t": 2})
            array([0.5, 2. ])
        """
        return self._map("to_new", _points(theta, self.parameters), self.parameters)

    def __repr__(self) -> str:
        return (
            f"Compiled(coordinates=[{', '.join(self.coordinates)}], "
            f"columns=[{', '.join(self.columns)}])"
        )

    @in_float64
    def _run(self, name: str, *arrays: np.ndarray) -> np.ndarray:
        return np.array(self._programs[name](*arrays))

    def _map(self, name: str, points: np.ndarray, names: Sequence[str]) -> np.ndarray:
        result = np.empty_like(points)
        for place in np.ndindex(points.shape[:-1]):
            result[place] = self._run(name, points[place])
            if not np.isfinite(result[place]).all():
                raise ConvergenceError(
                    "The change of coordinates is undefined at "
                    f"{describe_point(names, points[place])}. The range of pi depends on zeta."
                )
        return result

    def _objective(
        self, name: str, new: Any, data: Any, counts: Any, weights: Any, weighting: Any
    ) -> np.ndarray:
        point = self._point(new)
        table, mass = self._read(data, {"counts": counts, "weights": weights})
        if weighting is not None and not self._criterion.has_moments:
            raise ReparamError(
                "weighting= is for moment and link models. For sampling weights, use weights=."
            )
        if not self._term_count:  # that of a function shows only when it is traced
            shape = in_float64(jax.eval_shape)(self._programs["moments"], point, table).shape
            self._term_count = shape[1]
        count = self._term_count
        matrix = np.eye(count) if weighting is None else given_weight(weighting, count)
        value = self._run(name, point, table, mass, matrix)
        if name != "criterion":
            self._warn_if_undefined(value, point)
        return value

    def _by_row(self, name: str, new: Any, data: Any) -> np.ndarray:
        point = self._point(new)
        table, mass = self._read(data, {})
        value = self._run(name, point, table)
        value = value[mass[-len(value) :] > 0]
        self._warn_if_undefined(value, point)
        return value

    def _warn_if_undefined(self, value: np.ndarray, point: np.ndarray) -> None:
        if not np.isfinite(value).all():
            warnings.warn(
                f"The model is undefined at {describe_point(self.coordinates, point)}, so the "
                "result is not finite. Check that to_original puts this point within the bounds.",
                ReparamWarning,
                stacklevel=4,
            )

    def _point(self, new: Any) -> np.ndarray:
        point = _points(new, self.coordinates)
        if point.ndim != 1:
            raise ReparamError(f"Expected one point, not an array of shape {point.shape}.")
        return point

    def _read(self, data: Any, options: dict[str, Any]) -> tuple[np.ndarray, np.ndarray]:
        """The rows that `fit` would use, as a table [columns, rows], and their weights."""
        model = self._model
        given = {role: value for role, value in options.items() if value is not None}
        if not self._criterion.has_rows or isinstance(data, ReducedForm):
            check_reduced_form(model, data, list(given))
            return data.estimates[:, None], np.ones(1)
        periods = not self._criterion.has_formulas
        table, extras, _ = model_columns(model, data, given, periods=periods)
        try:
            rows = usable_rows(model, table, extras, self._rows_at)
        except DataError as error:
            raise DataError(f"{error}{self._gap_doubt}") from None
        mass = rows.extras[0] * rows.extras[1]
        if np.count_nonzero(mass) < self._least_rows:
            raise DataError(
                f"Only {np.count_nonzero(mass)} of {len(rows.lost)} rows are complete and have a "
                f"positive weight, and this model needs at least {self._least_rows}."
            )
        if rows.lost.any():
            incomplete = np.isnan(table).any(axis=0) | np.isnan(extras).any(axis=0)
            doubt = self._gap_doubt if (rows.lost & ~incomplete).any() else ""
            warnings.warn(
                f"{rows.lost.sum()} of {len(rows.lost)} rows were dropped for missing values, "
                f"starting with row {rows.lost.argmax() + 1}.{doubt}",
                ReparamWarning,
                stacklevel=4,
            )
        check_values(model, rows.table, rows.places + 1)
        return rows.table, mass

    def _rows_at(self, theta: np.ndarray, table: np.ndarray) -> np.ndarray:
        return self._run(by_row_name(self._criterion), self._run("to_new", theta), table).T


def _points(given: Any, names: Sequence[str]) -> np.ndarray:
    """An array [..., names], from one like it or from a mapping by name."""
    try:
        if hasattr(given, "keys") and set(names) <= set(map(str, given.keys())):
            by_name = {str(key): given[key] for key in given.keys()}  # noqa: SIM118
            given = np.stack(np.broadcast_arrays(*(by_name[name] for name in names)), axis=-1)
        elif hasattr(given, "keys") and set(names) & set(map(str, given.keys())):
            given = ()  # labelled, but as other coordinates
        points = np.asarray(given, dtype=float)
    except jax.errors.TracerArrayConversionError:
        raise ReparamError(
            "A compiled model cannot be called inside jax.jit, grad or vmap. Use its gradient and "
            'hessian, or the module that export(model, "name.py") writes.'
        ) from None
    except (TypeError, ValueError):
        points = np.empty(0)
    if points.shape[-1:] != (len(names),) or not np.isfinite(points).all():
        raise ReparamError(
            f"Expected one finite number for each of {', '.join(names)}, in that order."
        )
    return points
