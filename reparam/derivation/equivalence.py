"""Whether two points of the parameters give the same model."""

from functools import lru_cache

import numpy as np

from reparam.derivation import holding
from reparam.derivation.jacobians import Probe
from reparam.numerics.floors import TINY

_ROWS = 512  # that are compared
_USUAL_POINTS = 15


class Comparison:
    """The gaps on `rows` between the outputs at any point and at one of the points `base`.

    They are relative to the outputs' size. For moments, a combination of those at the base is no
    gap, since it holds in all the same distributions.
    """

    def __init__(self, probe: Probe, base: np.ndarray, rows: np.ndarray) -> None:
        self._probe, self._rows = probe, rows
        values = probe.values(base, rows)
        self._defined = np.isfinite(values).all(axis=2, keepdims=True) & (np.abs(values) < 1e150)
        self._base = np.where(self._defined, values, 0)
        size = np.abs(self._base) + _usual_size(probe, rows.tobytes(), rows.shape) + TINY
        self._weights, self._bases = self._defined / size, np.zeros((*values.shape[:2], 0))
        if probe.holds:
            by_row, by_moment = holding.common_weights(size * self._defined)
            self._weights = by_row[:, :, None] * by_moment[:, None]
            self._bases = np.zeros_like(values)
            for p, moments in enumerate(self._base):
                basis = holding.span_of(moments * by_moment[p], by_row[p]).basis
                self._bases[p, :, : basis.shape[1]] = basis

    def gaps(self, theta: np.ndarray, owner: np.ndarray) -> np.ndarray:
        """[points, gaps] between theta[i] and base[owner[i]]; NaN where theta[i] is undefined."""
        change = self._probe.values(theta, self._rows) - self._base[owner]
        return self._seen(change[..., None], owner)[..., 0]

    def with_slopes(self, theta: np.ndarray, owner: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`gaps` and their derivatives [points, gaps, parameters]."""
        value, slopes, _ = self._probe.block(theta, self._rows)
        both = self._seen(
            np.concatenate([(value - self._base[owner])[..., None], slopes], 3), owner
        )
        return both[..., 0], both[..., 1:]

    def _seen(self, changes: np.ndarray, owner: np.ndarray) -> np.ndarray:
        count, rows, _, last = changes.shape
        changes = np.where(self._defined[owner, ..., None], changes, 0)
        flat = (changes * self._weights[owner, ..., None]).reshape(count, rows, -1)
        bases = self._bases[owner]
        if bases.size:
            flat = flat - bases @ (bases.mT @ np.nan_to_num(flat))
        return np.asarray(flat.reshape(count, -1, last))


class MeanComparison(Comparison):
    """The gaps between the mean moments, under one distribution in which those at the base hold.

    They are NaN for a base at which no distribution on the rows makes the moments hold.
    """

    def __init__(self, probe: Probe, base: np.ndarray, rows: np.ndarray) -> None:
        super().__init__(probe, base, rows)
        chances = np.array([holding.distribution(values) for values in self._base * self._weights])
        chances = np.where(chances.any(axis=1, keepdims=True), chances, np.nan)
        self._weights = self._weights * chances[:, :, None]

    def _seen(self, changes: np.ndarray, owner: np.ndarray) -> np.ndarray:
        changes = np.where(self._defined[owner, ..., None], changes, 0)
        return np.asarray((changes * self._weights[owner, ..., None]).sum(axis=1))


@lru_cache(maxsize=16)
def _usual_size(probe: Probe, content: bytes, shape: tuple[int, ...]) -> np.ndarray:
    """The median size of each output on each row, so that one that is near zero is not inflated."""
    points = probe.model.space.sample(np.random.default_rng(0), _USUAL_POINTS)
    sizes = np.abs(probe.values(points, np.frombuffer(content).reshape(shape)))
    return np.asarray(np.ma.median(np.ma.masked_invalid(sizes), axis=0).filled(0.0))


def difference(probe: Probe, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The largest gap between the models at each pair of points, where both are defined."""
    largest = np.zeros(len(first))
    for table in probe.tables if len(first) else ():
        rows = table[:_ROWS] if probe.model.outputs else table
        with np.errstate(all="ignore"):
            gaps = Comparison(probe, first, rows).gaps(second, np.arange(len(first)))
        largest = np.maximum(largest, np.abs(np.nan_to_num(gaps)).max(axis=1))
    return largest
