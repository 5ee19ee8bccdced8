"""The user's data as arrays: checked, without incomplete rows, with repeated rows collapsed."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import jax
import numpy as np

from reparam.caches import DropsCaches
from reparam.data.alignment import has_index
from reparam.data.effects import Effects, singletons
from reparam.data.missing import spoiled_rows
from reparam.data.noise import Hac, Noise
from reparam.data.observations import check_reduced_form, check_values, model_columns
from reparam.data.periods import Evaluate, usable_rows
from reparam.data.reduced_form import ReducedForm
from reparam.data.roles import Roles, read_roles
from reparam.errors import DataError, ReparamError
from reparam.model.base import Model
from reparam.model.function import FunctionModel
from reparam.model.kinds import LinkModel
from reparam.model.rows import in_float64, output_rows

_CHUNK = 8192  # rows in one call of a compiled program, so that its arrays fit the cache
_ROUNDING = 1e-6  # by which shares that were stored in single precision may sum to more than one
_EXTREME_WEIGHT = 1e-3  # a tuned choice: a thinned sample barely counts its extreme rows


@dataclass(frozen=True, eq=False)
class Sample(DropsCaches):
    """Rows of data, each with its weight in a mean.

    A `FunctionModel` needs its table `whole` and in order; the weights belong to its last rows.
    Where order matters, a row that was dropped holds its place in time, with a weight of zero.
    """

    table: np.ndarray  # [columns, rows]
    noise: Noise
    row_numbers: np.ndarray  # where each row first stands in the user's data, from 1
    dropped: int = 0
    whole: bool = False
    given_variance: np.ndarray | None = None  # n times the covariance of a reduced form
    places: np.ndarray | None = None  # for each of the user's rows, its row here, or -1
    index: Any = None  # the labels of the user's rows, if they had any
    effects: Effects | None = None

    @property
    def mass(self) -> np.ndarray:
        """Each row's weight in a mean."""
        return self.noise.mass

    @property
    def nobs(self) -> float:
        """The number of observations."""
        return self.noise.nobs

    def on_given_rows(self, values: np.ndarray) -> np.ndarray:
        """`values` [..., rows] in the order of the user's rows, with NaN for any not used."""
        assert self.places is not None
        return np.where(self.places >= 0, values[..., self.places], np.nan)

    @property
    def padded_rows(self) -> int:
        """The rows of one chunk. Nearby sample sizes share it, and so share compiled programs."""
        rows = self.table.shape[1]
        if self.whole or rows == 1:
            return rows
        step = max(8, 1 << max(rows.bit_length() - 3, 0))
        return min(_CHUNK, -(-rows // step) * step)

    def chunked(self, rows: int, count: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """Tables [chunks, columns, rows] and masses [chunks, rows], padded with weightless rows."""
        if self.whole:
            return self.table[None], self.mass[None]
        count = count or -(-len(self.mass) // rows)
        extra = count * rows - len(self.mass)
        table = np.concatenate([self.table, self.table[:, :1].repeat(extra, axis=1)], axis=1)
        tables = np.ascontiguousarray(table.reshape(-1, count, rows).swapaxes(0, 1))
        return tables, np.concatenate([self.mass, np.zeros(extra)]).reshape(count, rows)

    @cached_property
    def chunks(self) -> tuple[np.ndarray, np.ndarray]:
        """`chunked`, at this sample's own size."""
        return self.chunked(self.padded_rows)

    def thinned(self, rows: int) -> "Sample":
        """About `rows` rows that stand for all, with the extremes of every column among them."""
        if self.whole or len(self.mass) <= rows:
            return self
        spaced = np.searchsorted(np.cumsum(self.mass), (np.arange(rows) + 0.5) / rows)
        picks = np.concatenate([spaced, self.table.argmin(axis=1), self.table.argmax(axis=1)])
        weights = np.concatenate([np.ones(rows), np.full(2 * len(self.table), _EXTREME_WEIGHT)])
        kept, where = np.unique(picks, return_inverse=True)
        mass = np.bincount(where, weights) / weights.sum()
        noise = Noise(len(kept), mass, mass)
        return Sample(self.table[:, kept], noise, self.row_numbers[kept])

    def tuned(self, series: np.ndarray) -> "Sample":
        """This sample, with any automatic HAC bandwidth chosen from `series` [rows, columns]."""
        counted = self.mass > 0
        noise = self.noise.tuned(np.where(counted[:, None], series, series[counted].mean(axis=0)))
        return self if noise is self.noise else replace(self, noise=noise)


def read_sample(
    model: Model,
    data: Any,
    counts: Any = None,
    weights: Any = None,
    cluster: Any = None,
    hac: Hac | None = None,
    absorb: Any = None,
) -> Sample:
    """The sample for `model`. The options but `hac` name columns, or are columns."""
    roles = read_roles(counts, weights, cluster, absorb)
    if isinstance(model, LinkModel) or isinstance(data, ReducedForm):
        return _reduced_form(model, data, [*roles.options, "hac"] if hac else roles.options)
    if not model.columns:
        raise DataError("This model reads no data column. Write a reduced form as a LinkModel.")
    if hac and roles.clusters:
        raise ReparamError("Give cluster= or hac=, not both.")
    whole = isinstance(model, FunctionModel)
    table, extras, labels = model_columns(model, data, roles.columns, periods=whole or bool(hac))
    numbers, places = np.arange(table.shape[1]) + 1, np.full(table.shape[1], -1)
    if hac and counts is not None:
        repeated = (numbers - 1).repeat(_whole_numbers(np.nan_to_num(extras[0], nan=1)))
        table, extras, numbers = table[:, repeated], extras[:, repeated], numbers[repeated]
        extras[0] = np.sign(extras[0])
    alone = _leave_out_singletons(model, table, extras, roles)
    usable = usable_rows(model, table, extras, evaluator(model), hac=bool(hac))
    dropped = round(np.nan_to_num(extras[0, usable.lost], nan=1).sum())
    table, extras, numbers = usable.table, usable.extras, numbers[usable.places]
    _check_size(extras[0], len(model.names), dropped)
    check_values(model, table, numbers)
    if whole:
        used = in_float64(jax.eval_shape)(output_rows(model), model.space.typical[0], table)
        extras, numbers = extras[:, -used.shape[1] :], numbers[-used.shape[1] :]
        if dropped and not extras[0].all():  # gaps were kept, and may have taken the rest
            _check_size(extras[0], len(model.names), dropped)
    frequency, weight, groups = extras[0], extras[1], extras[2:]
    nobs = float(frequency.sum())
    weight = weight * (nobs / (frequency @ weight))
    mass, square_mass = frequency * weight / nobs, frequency * weight**2 / nobs
    counted = np.flatnonzero(mass > 0)
    places[numbers[counted] - 1] = counted
    if not whole and not hac and not roles.effects:
        first, label = _distinct(np.vstack([table, groups]) if roles.clusters else table)
        places[places >= 0] = label[places[places >= 0]]
        table, numbers, groups = table[:, first], numbers[first], groups[:, first]
        mass, square_mass = np.bincount(label, mass), np.bincount(label, square_mass)
    codes = roles.codes(groups)
    effects = Effects(roles.groupings(codes, labels), mass, alone) if roles.effects else None
    clusters, crossing = roles.clusterings(codes)
    noise = Noise(nobs, mass, square_mass, clusters, hac, crossing, effects.rank if effects else 0)
    if effects and nobs <= effects.rank + len(model.names):
        raise DataError(
            f"There are {nobs:,.0f} usable rows for {len(model.names)} parameters and "
            f"{effects.rank:,} absorbed effects. Absorb fewer effects."
        )
    index = data.index if has_index(data) else None
    return Sample(table, noise, numbers, dropped, whole, None, places, index, effects)


def _leave_out_singletons(model: Model, table: np.ndarray, extras: np.ndarray, roles: Roles) -> int:
    """Set the counts of the rows that an absorbed effect fits exactly to zero, and number them."""
    if not roles.effects:
        return 0
    complete = ~spoiled_rows(model, table) & ~np.isnan(extras).any(axis=0) & (extras[1] > 0)
    if not complete.any():
        return 0
    codes = roles.effect_codes(roles.codes(extras[2:, complete]))
    alone = np.flatnonzero(complete)[singletons(codes, extras[0, complete])]
    if len(alone) == complete.sum():
        raise DataError(
            f"The effects of {' and '.join(roles.effects)} fit every row exactly, since no level "
            "has two rows left. Absorb a column whose values repeat."
        )
    extras[0, alone] = 0
    return len(alone)


@lru_cache(maxsize=32)
def evaluator(model: Model) -> Evaluate:
    """The model's outputs on a table, compiled only if they are asked for."""
    program = in_float64(jax.jit(lambda theta, table: output_rows(model)(theta, table)))
    return lambda theta, table: np.asarray(program(theta, table))


def _check_size(counts: np.ndarray, parameters: int, dropped: int) -> None:
    """Refuse a sample with no more observations than parameters."""
    if counts.sum() > parameters + _ROUNDING:
        return
    if (counts != np.round(counts)).any():
        raise DataError(
            f"The counts sum to {counts.sum():.3g}, which is too few observations for {parameters} "
            "parameters. Counts are frequencies: multiply shares by the size of the sample, or "
            "pass them as weights= if each row is one observation."
        )
    raise DataError(
        f"There are {counts.sum():.0f} usable rows for {parameters} parameters"
        + (f", after {dropped} with missing values were dropped." if dropped else ".")
    )


def _reduced_form(model: Model, data: Any, options: list[str]) -> Sample:
    check_reduced_form(model, data, options)
    noise, variance = Noise(float(data.nobs), np.ones(1), np.ones(1)), data.nobs * data.covariance
    return Sample(data.estimates[:, None], noise, np.ones(1, int), given_variance=variance)


def _whole_numbers(counts: np.ndarray) -> np.ndarray:
    if (counts != np.round(counts)).any():
        raise DataError("With hac=, counts must be whole numbers: each repeats its row in time.")
    return counts.astype(int)


def _distinct(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One of each distinct row, in an order independent of theirs, and each row's group."""
    key = np.zeros(table.shape[1])
    for factor, column in zip(np.sqrt(np.arange(len(table)) + np.pi), table, strict=True):
        key += column * (factor / (np.abs(column).max() or 1.0))
    order = np.argsort(key)
    new = np.concatenate([[True], np.diff(key[order]) != 0])
    ties = np.flatnonzero(~new)
    new[ties] = (table[:, order[ties]] != table[:, order[ties - 1]]).any(axis=0)
    label = np.empty_like(order)
    label[order] = np.cumsum(new) - 1
    return np.minimum.reduceat(order, np.flatnonzero(new)), label
