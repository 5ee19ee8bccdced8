"""A test of f(inner) = v, run as tests of inner = t for each t with f(t) = v."""

import itertools
from contextlib import AbstractContextManager

import numpy as np

from reparam.errors import AssumptionError
from reparam.inference.hypotheses.tester import Tester
from reparam.inference.restrictions.restriction import Restriction


class LayeredTester(Tester):
    """Rejects only if `inner`, which tests the inner functions, rejects every such t."""

    def __init__(self, restriction: Restriction, inner: Tester) -> None:
        self.restriction, self.inner = restriction, inner
        for name in ("name", "rule", "df", "margin", "resolution", "simulated"):
            setattr(self, name, getattr(inner, name))
        self.centre = restriction.outside(inner.centre)
        if not np.isfinite(self.centre).all():
            raise AssumptionError(f"{', '.join(restriction.labels)} is undefined at the estimate.")
        with np.errstate(all="ignore"):
            self.scale = np.abs(restriction.outside(inner.centre + inner.scale) - self.centre)
        self._last: tuple[bytes, np.ndarray, np.ndarray] | None = None

    @property
    def notes(self) -> tuple[str, ...]:  # type: ignore[override]
        """Those of the inner test."""
        return self.inner.notes

    def remembering(self) -> AbstractContextManager[None]:
        """That of the inner test."""
        return self.inner.remembering()

    def check(self) -> None:
        """That of the inner test."""
        self.inner.check()

    def statistics(
        self, values: np.ndarray, ceiling: float = np.inf, near: bool = False
    ) -> np.ndarray:
        """The least statistic over each null's branches; infinite if it has none."""
        branches = self.restriction.branches(values)
        real = np.isfinite(branches).all(axis=2)
        statistics = np.full(real.shape, np.inf)
        if real.any():
            statistics[real] = self.inner.statistics(branches[real], ceiling, near)
        if len(values) == 1:
            self._last = values.tobytes(), branches[real], statistics[real]
        least = np.fmin.reduce(statistics, axis=1)
        # A branch whose search failed leaves the null open, unless another one is accepted.
        undecided = np.isnan(statistics).any(axis=1) & ~(least <= self.floor(0.5))
        return np.where(undecided, np.nan, least)

    def _met(self, value: np.ndarray) -> list[tuple[np.ndarray, float]]:
        """The branches of one null that some parameters meet, and their statistics."""
        if self._last is None or self._last[0] != value.tobytes():
            self.statistics(value[None])
        assert self._last is not None
        pairs = zip(self._last[1], self._last[2], strict=True)
        return list(itertools.compress(pairs, np.isfinite(self._last[2])))

    def _leading(self, value: np.ndarray) -> np.ndarray:
        """The branch with the least statistic."""
        branches = self.restriction.branches(value[None])[0]
        branches = branches[np.isfinite(branches).all(axis=1)]
        if len(branches) > 1 and (met := self._met(value)):
            return min(met, key=lambda pair: pair[1])[0]
        return np.asarray(branches[0] if len(branches) else self.inner.centre)

    def degrees(self, value: np.ndarray) -> int:
        """`df` under this null."""
        return self.inner.degrees(self._leading(value))

    def floor(self, level: float) -> float:
        """That of the inner test."""
        return self.inner.floor(level)

    def critical(self, value: np.ndarray, level: float) -> float:
        """Above the least statistic exactly when some branch is accepted."""
        if self.restriction.branches(value[None]).shape[1] == 1 or not (met := self._met(value)):
            return self.inner.critical(self._leading(value), level)
        least = min(statistic for _, statistic in met)
        return max(self.inner.critical(t, level) - (statistic - least) for t, statistic in met)

    def simulation_error(self, value: np.ndarray, level: float) -> float:
        """The standard error of the critical value."""
        return self.inner.simulation_error(self._leading(value), level)

    def pvalue(self, value: np.ndarray, statistic: float) -> float:
        """The largest over the branches."""
        return max((self.inner.pvalue(*pair) for pair in self._met(value)), default=0.0)
