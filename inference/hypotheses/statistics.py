"""The Wald, t and QLR statistics of a sample (Andrews and Cheng, (5.2), (5.3) and (6.3))."""

import warnings
from dataclasses import replace
from functools import cached_property

import numpy as np

from reparam.errors import AssumptionError, ConvergenceError, ReparamWarning
from reparam.inference.estimation.estimate import Estimate
from reparam.inference.estimation.newton import Solutions
from reparam.inference.estimation.restricted import restricted_minimum
from reparam.inference.hypotheses.restriction import Restriction


class Wald:
    """n (r - v)' (R Sigma R')^-1 (r - v)."""

    def __init__(self, estimate: Estimate, restriction: Restriction) -> None:
        self.estimate, self.restriction = estimate, restriction
        self.centre, self._slopes = (
            part[0] for part in restriction.functions(estimate.theta[None])
        )
        labels = ", ".join(restriction.labels)
        if not np.isfinite(self.centre).all() or not np.isfinite(self._slopes).all():
            raise AssumptionError(f"{labels} is undefined, or not smooth, at the estimate.")
        scaled = self._slopes * estimate.model._space.width
        unit = scaled / (np.linalg.norm(scaled, axis=1, keepdims=True) + 1e-300)
        if len(unit) > 1 and np.linalg.matrix_rank(unit, 1e-10) < len(unit):
            raise AssumptionError(f"The restrictions {labels} repeat each other. Leave one out.")

    @cached_property
    def errors(self) -> np.ndarray:
        """The standard error of each function; infinite where the criterion is flat in it."""
        return self.estimate.covariance.errors(self._slopes, self.estimate.nobs)

    @cached_property
    def variance(self) -> np.ndarray:
        """R Sigma R'."""
        if not (np.isfinite(self.errors) & (self.errors > 0)).all():
            raise AssumptionError(
                f"{', '.join(self.restriction.labels)} has no positive, finite standard error at "
                "the estimate, since the criterion or the function is flat there. For moments, "
                'statistic="ar" needs none.'
            )
        return self.estimate.covariance.of(self._slopes)

    def __call__(
        self, values: np.ndarray, ceiling: float = np.inf, near: bool = False
    ) -> np.ndarray:
        """The statistic at each of `values` [nulls, functions]."""
        gap = self.centre - values
        return np.asarray(
            self.estimate.nobs * (gap * np.linalg.solve(self.variance, gap.T).T).sum(axis=1)
        )


class SignedWald(Wald):
    """t |t|, times `sign`, so that large values speak against a one-sided null."""

    sign = 1.0

    def __call__(
        self, values: np.ndarray, ceiling: float = np.inf, near: bool = False
    ) -> np.ndarray:
        """The statistic at each of `values` [nulls, 1]."""
        return np.copysign(super().__call__(values), self.sign * (self.centre - values)[:, 0])


class QuasiLikelihoodRatio(Wald):
    """2 n (the least criterion with r = v, less the least of all) / s."""

    def __init__(self, estimate: Estimate, restriction: Restriction) -> None:
        super().__init__(estimate, restriction)
        self.unit = self._unit()
        self._solved: Solutions | None = None

    def _unit(self) -> float:
        """The rise in the criterion that makes the statistic 1: s / 2n."""
        estimate = self.estimate
        if estimate.efficient:
            return max(estimate.sigma2, 1e-300) / (2 * estimate.nobs)
        if len(self.restriction) > 1:
            raise AssumptionError(
                "A joint QLR test needs an efficient criterion: two-step weights, or "
                'covariance="classical". With this one, use statistic="wald".'
            )
        curvature = estimate.covariance.of(self._slopes, curvature=True)
        return float(self.variance[0, 0] / curvature[0, 0] / (2 * estimate.nobs))

    def __call__(
        self, values: np.ndarray, ceiling: float = np.inf, near: bool = False
    ) -> np.ndarray:
        """The statistic at each of `values` [nulls, functions]; infinite if no theta has r = v."""
        estimate, found = self.estimate, self.estimate.found
        if near and self._solved is not None:
            found = replace(found, optima=found.best, profile=self._solved)
        limit = np.full(len(values), estimate.criterion + ceiling * self.unit)
        owner, r = np.zeros(len(values), dtype=int), self.restriction.functions
        solved = restricted_minimum(estimate.objective, found, r, values, owner, limit, near=near)
        self._solved = solved if self._solved is None else self._solved + solved
        return self.of(solved, ceiling)

    def solution_near(self, values: np.ndarray) -> np.ndarray:
        """For each value of one function, the known restricted minimum that comes closest."""
        assert self._solved is not None
        known = self._solved.x[np.isfinite(self._solved.value)]
        gaps = np.abs(self.restriction.functions(known)[0] - values)
        return np.asarray(known[gaps.argmin(axis=0)])

    def of(self, solved: Solutions, ceiling: float = np.inf) -> np.ndarray:
        """The statistic for restricted minima that are already known."""
        statistic = (solved.value - self.estimate.criterion) / self.unit
        if (statistic < (-0.01 if self.estimate.objective.smooth else -1)).any():
            better = dict(
                zip(self.estimate.model.names, solved.x[statistic.argmin()].tolist(), strict=True)
            )
            raise ConvergenceError(
                f"A restricted fit beat the estimate, which is therefore only a local minimum. "
                f"Fit again with start={better}."
            )
        if (~solved.converged & (statistic < min(ceiling, 30))).any():
            warnings.warn(
                "A restricted fit did not converge, so its QLR statistic may be too large.",
                ReparamWarning,
                stacklevel=2,
            )
        return np.asarray(np.maximum(statistic, 0))
