"""A model given as a jax function."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, TypeVar

import sympy as sp

from reparam.errors import ModelError, ReparamError, ReparamWarning
from reparam.model import fields
from reparam.model.aliases import Beta, Constraints, Domains, Parameters, Quantities, Simulator
from reparam.model.base import Model
from reparam.model.snapshot import Snapshot

T = TypeVar("T")
RowFunction = Callable[[Any, Mapping[str, Any]], Any]
_PROBE_ROWS = 101
_FEW_ROWS = 20  # with fewer, lags may well take more than half of them


class FunctionModel(Model):
    """A model whose rows come from a jax function `f(theta, data)`.

    `theta` is an array in the declared order, and `data` maps column names to whole columns, in
    the order of the rows, so the function may take lags, run a filter or simulate. It may return
    fewer rows than it was given; they are matched with the last rows of the data.

    Each fit reads the function's global and enclosed values afresh, and keeps to them. So two
    models of one function may differ, and a `FunctionModel` is equal only to itself.

    Args:
        moments: Returns the moments [rows, moments], or a list of columns. Estimated by GMM.
        parameters: A list of names or symbols, which are then unbounded. Or a mapping from each to
            its bounds (low, high), in which None leaves an end open.
        loglik: In place of `moments`: returns the log likelihood of each row.
        smooth: Whether the function can be differentiated in theta. Say False for moments with
            indicators or simulated choices.
        beta: The parameters, or relations such as "a - b", at whose zero identification fails; or
            a mapping from them to other failure values. Without it, tests are calibrated.
        constraints: Inequalities among the parameters, such as "a + b <= 1".
        data: The range (low, high), "binary", "count" or set of values of each column whose domain
            matters. Any name that is not a parameter is a data column, declared or not.
        quantities: Functions of the parameters that tests may ask for by name. One that holds data
            columns stands for its average over the sample.
        simulator: A function (true values by name, n, NumPy generator) that returns data.
            `simulate` and `monte_carlo` need it.

    Raises:
        ModelError: There is not exactly one of `moments` and `loglik`, or a bound is not valid. A
            mistake inside the function shows only when the model is first used.

    Example:
        >>> def moments(theta, data):
        ...     now, before = data["y"][1:], data["y"][:-1]
        ...     return [before * (now - theta[0] * before)]
        >>> rp.FunctionModel(moments, {"phi": (-0.99, 0.99)})
        FunctionModel(parameters=[phi], columns=[y])
    """

    kind = "function"
    own_fields = ("moments", "loglik", "smooth")
    moments: RowFunction | None
    loglik: RowFunction | None
    smooth: bool
    _snapshots: dict[tuple[int, ...], Snapshot]  # by the shape of the table
    _successor: FunctionModel | None = None  # made when the function's values last changed

    def __init__(
        self,
        moments: RowFunction | None = None,
        parameters: Parameters | None = None,
        *,
        loglik: RowFunction | None = None,
        smooth: bool = True,
        beta: Beta | None = None,
        constraints: Constraints | None = None,
        data: Domains | None = None,
        quantities: Quantities | None = None,
        simulator: Simulator | None = None,
    ) -> None:
        own = {"moments": moments, "loglik": loglik, "smooth": smooth}
        super().__init__(
            own,
            parameters={} if parameters is None else parameters,
            beta=beta,
            constraints=constraints,
            data=data,
            quantities=quantities,
            simulator=simulator,
        )

    def _read(self, reader: fields.Reader, **own: Any) -> None:
        given = [f for f in (own["moments"], own["loglik"]) if f is not None]
        if len(given) != 1 or not callable(given[0]):
            raise ModelError("Give one function f(theta, data), as moments= or as loglik=.")
        self._set(**own, outputs=(), _snapshots={})

    @cached_property
    def _identity(self) -> tuple[Any, ...]:
        return (object(),)

    def _current(self) -> FunctionModel:
        """The model itself, or a copy if its function has changed since it was first traced."""
        for model in filter(None, (self, self._successor)):
            if model._is_unchanged():
                return model
        self._set(_successor=self.replace())
        return self._current()

    def _is_unchanged(self) -> bool:
        if "column_symbols" in vars(self) and self._asked_columns() != self.column_symbols:
            return False
        if not self._snapshots:
            return True
        shape = max(self._snapshots)  # the longest table reads the most of any outside array
        try:
            return self._snapshot(shape).digest == self._snapshots[shape].digest
        except ModelError:  # as when its outside arrays now have another length
            return False

    @cached_property
    def column_symbols(self) -> tuple[sp.Symbol, ...]:
        """The symbols of `columns`."""
        return self._asked_columns()

    def _asked_columns(self) -> tuple[sp.Symbol, ...]:
        """The declared columns, and those that the function asks for when it is traced."""
        import jax

        asked = _Recorder({s.name: None for s in self.data})

        def probe(theta: Any) -> Any:
            asked.update(dict.fromkeys(asked, asked.blank()))
            return self._function(theta, asked)

        try:
            with jax.enable_x64(True):
                jax.eval_shape(probe, self.space.typical[0])
        except Exception as error:
            # A function tied to one sample size fails here, so its columns must be declared.
            if not self.data:
                raise ModelError(
                    f"The model's function failed on trial columns ({type(error).__name__}: "
                    f"{str(error).splitlines()[0]}). Write it with jax.numpy, and if it needs a "
                    "particular number of rows, declare its columns with data=."
                ) from error
        named = {s.name for q in self.quantities.values() for s in q.free_symbols}
        declared = {s.name: s for s in self.data}
        names = sorted({*asked, *named} - set(self.names))
        return tuple(declared.get(name, sp.Symbol(name)) for name in names)

    @property
    def _function(self) -> RowFunction:
        function = self.moments or self.loglik
        assert function is not None
        return function

    @property
    def skips_missing(self) -> bool:
        """Whether the function takes NaN for a missing value, and is exact on the other rows."""
        return getattr(self._function, "skips_missing", False)

    def evaluate(self, theta: Any, columns: Any) -> Any:
        """The function's value as an array [rows, outputs], inside a jax trace."""
        shape = columns.shape
        if not all(isinstance(size, int) for size in shape):  # an export, which is traced at once
            return self._evaluate(theta, columns)
        return self._kept_snapshot(shape)(theta, columns)

    def iterates(self, shape: tuple[int, ...]) -> bool:
        """Whether the function runs a solver to some tolerance, on a table of this shape."""
        from reparam.model.solvers import iterates

        return iterates(self._kept_snapshot(shape).program)

    def _kept_snapshot(self, shape: tuple[int, ...]) -> Snapshot:
        if shape not in self._snapshots:
            snapshot = self._snapshot(shape)
            if snapshot.single_precision and not self._snapshots:
                warnings.warn(
                    "The model's function reads a float32 array, which keeps only 7 digits. A "
                    "jax array made outside the function is one by default: make it with NumPy, "
                    "in float64, or inside the function.",
                    ReparamWarning,
                    stacklevel=2,
                )
            self._snapshots[shape] = snapshot
        return self._snapshots[shape]

    def _snapshot(self, shape: tuple[int, ...]) -> Snapshot:
        return Snapshot.of(self._evaluate, (len(self.names),), shape)

    def _evaluate(self, theta: Any, columns: Any) -> Any:
        import jax.numpy as jnp

        count = columns[0].shape[0] if len(columns) else 0  # a symbol, in an export
        try:
            value = self._function(theta, dict(zip(self.columns, columns, strict=True)))
            several = isinstance(value, list | tuple)
            value = jnp.stack(jnp.broadcast_arrays(*value), -1) if several else jnp.asarray(value)
        except ReparamError:
            raise
        except Exception as error:
            raise ModelError(
                f"The model's function failed ({type(error).__name__}: "
                f"{str(error).splitlines()[0]}). It must be written with jax.numpy."
            ) from error
        if value.ndim == 1:
            value = value[None] if count == 0 else value[:, None]
        elif value.ndim == 2 and value.shape[1] == count != value.shape[0]:
            value = value.T
        if value.ndim != 2 or not _matches(value.shape[0], count):
            raise ModelError(
                f"The model's function returned shape {value.shape} for {count} rows of data. "
                "Return one row for each observation, not their mean."
            )
        if self.loglik is not None and value.shape[1] != 1:
            raise ModelError("loglik must return one number for each row.")
        return value.astype(jnp.float64)


def skips_missing(function: RowFunction) -> RowFunction:
    """Mark a function that is to be given NaN in the gaps of a series, as a Kalman filter is."""
    vars(function)["skips_missing"] = True
    return function


def up_to_date(subject: T) -> T:
    """A model, or what `derive` made of one, for the values that its function reads now.

    Every cache is keyed on the model, so a function whose values have changed gets a new model.
    """
    model = getattr(subject, "model", subject)
    if not isinstance(model, FunctionModel):
        return subject
    current: Any = model._current()
    if current is model:
        return subject
    if subject is not model:
        raise ModelError(
            "A value that the model's function reads has changed since these coordinates were "
            "derived. Call derive(model) again."
        )
    return current  # type: ignore[no-any-return]


def _matches(returned: Any, given: Any) -> bool:
    """Whether so many rows can be the last ones of the data."""
    if not isinstance(given, int):
        return not isinstance(returned, int)
    return bool(returned <= max(given, 1) and (given < _FEW_ROWS or returned >= given / 2))


class _Recorder(dict[str, Any]):
    """Data that have whatever column is asked for."""

    @staticmethod
    def blank() -> Any:
        import jax.numpy as jnp

        return jnp.ones(_PROBE_ROWS)

    def __missing__(self, name: str) -> Any:
        if not isinstance(name, str):
            raise TypeError("data is a mapping from column names to columns")
        return self.setdefault(name, self.blank())
