"""The sampling variance of a mean: independent rows, clusters, or a HAC kernel."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
from scipy import linalg

from reparam.data.effects import crossed
from reparam.errors import ReparamError, check_choice
from reparam.numerics.floors import TINY

# The constant and the order q of each kernel in Andrews' (1991) plug-in bandwidth.
_PLUG_IN = {"bartlett": (1.1447, 1), "parzen": (2.6614, 2), "quadratic-spectral": (1.3221, 2)}
_SPELLINGS = {"qs": "quadratic-spectral", "newey-west": "bartlett", "auto": "bartlett"}


@dataclass(frozen=True)
class Hac:
    """A kernel, and its bandwidth unless that is still to be chosen.

    For Bartlett and Parzen the bandwidth is the last lag with a weight, as in statsmodels.
    """

    kernel: str
    bandwidth: float | None

    def weights(self, count: int) -> np.ndarray:
        """The weight of lags 0 to count - 1."""
        assert self.bandwidth is not None
        lags = np.arange(count)
        if self.kernel == "quadratic-spectral":
            z = 6 * np.pi / 5 * lags[1:] / max(self.bandwidth, 1e-12)
            return np.concatenate([[1.0], 3 / z**2 * (np.sin(z) / z - np.cos(z))])
        x = np.minimum(lags / (self.bandwidth + 1), 1)
        if self.kernel == "bartlett":
            return np.asarray(1 - x)
        return np.where(x <= 0.5, 1 - 6 * x**2 + 6 * x**3, 2 * (1 - x) ** 3)


def read_hac(given: Any) -> Hac | None:
    """Read `hac=`: True, a number of lags, a kernel's name, a pair of the two, or a mapping."""
    if given is None or given is False:
        return None
    if isinstance(given, Mapping) and set(given) <= {"kernel", "bandwidth", "lags"}:
        given = (given.get("kernel", "bartlett"), given.get("bandwidth", given.get("lags")))
    elif not isinstance(given, tuple | list):
        given = (given, None) if isinstance(given, str) else ("bartlett", given)
    if len(given) == 2:
        kernel = str(given[0]).lower().replace("_", "-").replace(" ", "-")
        check_choice("The hac kernel", kernel := _SPELLINGS.get(kernel, kernel), _PLUG_IN)
        if given[1] is None or given[1] is True or given[1] == "auto":
            return Hac(kernel, None)
        if isinstance(given[1], Real) and 0 <= float(given[1]) < np.inf:
            return Hac(kernel, float(given[1]))
    raise ReparamError(
        'hac must be True, a number of lags, a kernel, or a pair such as ("parzen", 8).'
    )


@dataclass(frozen=True, eq=False)
class Noise:
    """The matrix K for which Var(sqrt(n) mean of v) is estimated by v'Kv.

    `mass` is each row's weight in a mean. `square_mass` is n times the sum of the squared weights
    of the observations that the row stands for.

    With two-way clusters, `clusters` are those of which there are fewer, and `crossing` the others.
    `absorbed` is the number of parameters that fixed effects amount to.
    """

    nobs: float
    mass: np.ndarray
    square_mass: np.ndarray
    clusters: np.ndarray | None = None
    hac: Hac | None = None
    crossing: np.ndarray | None = None
    absorbed: int = 0

    @property
    def ways(self) -> list[np.ndarray]:
        """The clusters of each way of clustering: none, one or two."""
        return [labels for labels in (self.clusters, self.crossing) if labels is not None]

    @cached_property
    def partitions(self) -> list[tuple[float, np.ndarray]]:
        """Sets of clusters whose variances, with these signs, add up to the whole.

        For two ways this is the formula of Cameron, Gelbach and Miller (2011).
        """
        each = [(1.0, labels) for labels in self.ways]
        return each if self.crossing is None else [*each, (-1.0, crossed(*self.ways))]

    def spare(self, parameters: int) -> float:
        """The observations less the `parameters` and any absorbed effects; at least one."""
        return max(self.nobs - parameters - self.absorbed, 1)

    def apply(self, values: np.ndarray) -> np.ndarray:
        """K values, for values [rows, columns]."""
        if self.clusters is None and self.hac is None:
            return np.asarray(self.square_mass[:, None] * values)
        weighted = self.mass[:, None] * values
        if self.hac is not None:
            lags = self.hac.weights(len(values))
            pooled = np.stack([linalg.matmul_toeplitz(lags, v) for v in weighted.T], axis=1)
        else:
            parts = [sign * sums_by(labels, weighted)[labels] for sign, labels in self.partitions]
            pooled = np.sum(parts, axis=0)
        return np.asarray(self.nobs * self.mass[:, None] * pooled)

    def covariance(self, values: np.ndarray) -> np.ndarray:
        """values' K values, uncentred and with no small-sample correction."""
        if self.clusters is not None:
            weighted = self.mass[:, None] * values
            parts = ((sign, sums_by(labels, weighted)) for sign, labels in self.partitions)
            return np.asarray(self.nobs * sum(sign * sums.T @ sums for sign, sums in parts))
        product = values.T @ self.apply(values)
        return np.asarray((product + product.T) / 2)

    def tuned(self, series: np.ndarray) -> "Noise":
        """A copy with any automatic bandwidth set from AR(1) fits to the standardized `series`."""
        if self.hac is None or self.hac.bandwidth is not None:
            return self
        centred = (series - series.mean(axis=0))[:, series.std(axis=0) > 0]
        rho = np.clip((centred[1:] * centred[:-1]).sum(0) / (centred**2).sum(0), -0.97, 0.97)
        constant, order = _PLUG_IN[self.hac.kernel]
        spectrum = ((1 + rho) / (1 - rho)) ** 2
        bend = 2 * rho / (1 - rho**2) if order == 1 else 2 * rho / (1 - rho) ** 2
        alpha = (spectrum * bend**2).sum() / max(spectrum.sum(), TINY)
        width = min(constant * (alpha * len(series)) ** (1 / (2 * order + 1)), len(series) / 2)
        truncated = self.hac.kernel != "quadratic-spectral"
        return replace(self, hac=Hac(self.hac.kernel, float(max(width - truncated, 0))))


def rows_by(labels: np.ndarray) -> list[np.ndarray]:
    """For each label in order, the positions of its rows."""
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)


def sums_by(labels: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The sums [labels, columns] of `values` [rows, columns] over the rows with each label."""
    return np.stack([np.bincount(labels, column) for column in values.T], axis=1)
