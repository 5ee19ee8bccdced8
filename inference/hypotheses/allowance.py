"""Larger critical values, for a variance that is estimated too small or from few units."""

from contextlib import AbstractContextManager
from dataclasses import dataclass

import numpy as np
from scipy import special

from reparam.inference.calibration.flat import above
from reparam.inference.calibration.units import MANY
from reparam.inference.estimation.analysis import Analysis
from reparam.inference.estimation.corrections import counted_effects
from reparam.inference.hypotheses.tester import Tester
from reparam.inference.restrictions.restriction import Restriction

# A variance that is too small by this share makes a 5% test reject 5.6%, and is let pass.
NEGLIGIBLE = 0.05


@dataclass(frozen=True)
class Allowance:
    """A statistic that should be chi-squared is taken to be `factor` times df times F(df, spare).

    `unseen` is the part of the factor that the draws of a calibration do not reproduce.
    """

    factor: float = 1.0
    spare: float = np.inf
    unseen: float = 1.0

    def __bool__(self) -> bool:
        return self.factor != 1 or np.isfinite(self.spare).item()

    def widened(self, value: float, df: int) -> float:
        """The value that is as far in this law's tail as `value` is in the chi-squared one."""
        if np.isinf(self.spare) or not 0 < abs(value) < np.inf:
            return self.factor * value
        share = special.betaincinv(self.spare / 2, df / 2, special.chdtrc(df, abs(value)))
        with np.errstate(divide="ignore"):
            return float(np.copysign(self.factor * self.spare * (1 / share - 1), value))

    def narrowed(self, value: float, df: int) -> float:
        """The inverse of `widened`."""
        if np.isinf(self.spare) or not 0 < abs(value) < np.inf:
            return value / self.factor
        tail = special.fdtrc(df, self.spare, abs(value) / self.factor / df)
        return float(np.copysign(special.chdtri(df, tail), value))


def spare_units(analysis: Analysis) -> float:
    """The degrees of freedom of t and F: the clusters less one, or the rows less the parameters."""
    noise = analysis.sample.noise
    return noise.spare(len(analysis.theta)) if noise.clusters is None else int(noise.clusters.max())


def standard_allowance(analysis: Analysis) -> Allowance:
    """For a standard critical value, which is t or F if the user asked for that."""
    return Allowance(spare=spare_units(analysis)) if analysis.settings.small_sample else Allowance()


def shrinkage(analysis: Analysis, parameters: int) -> float:
    """By how much fitting the effects and so many `parameters` shrinks a robust variance."""
    sample = analysis.sample
    if analysis.settings.classical or not analysis.criterion.has_rows:
        return 1.0
    clusters = sample.noise.clusters
    if clusters is not None and clusters.max() + 1 < analysis.nobs:
        parameters = 0  # they may be dummies within the clusters, which shrink nothing
    spare = max(analysis.nobs - parameters - counted_effects(sample), 1)
    return above(1.0, analysis.nobs / spare, NEGLIGIBLE)


def robust_allowance(
    analysis: Analysis, restriction: Restriction, named: str | None, centred: int
) -> Allowance:
    """For a test that uses no corrected covariance of its own, under the rule that was `named`.

    It takes on the correction that the user chose, as that widens the tested functions' variance.
    Few two-way clusters get the F law, since no redrawing of one set of units stands for both.
    If the test estimates a variance for so many `centred` moments, that law is Hotelling's.
    """
    factor = unseen = 1.0
    if named == "standard":
        spare = standard_allowance(analysis).spare
    else:
        factor = shrinkage(analysis, len(analysis.theta))
        # The draws of a regression or a likelihood fit the parameters anew, but not the effects.
        unseen = factor if analysis.criterion.has_moments else shrinkage(analysis, 0)
        is_few = analysis.sample.noise.crossing is not None and spare_units(analysis) < MANY
        spare = spare_units(analysis) if is_few else np.inf
        if is_few and centred:
            clusters, spare = spare + 1, max(spare + 1 - centred, 1)
            factor = unseen = factor * clusters / spare
    if analysis.settings.correction is not None:
        slopes = np.nan_to_num(restriction.functions(analysis.theta[None])[1][0])
        with np.errstate(all="ignore"):
            ratios = np.diag(analysis.covariance.of(slopes) / analysis.uncorrected.of(slopes))
        factor = max([unseen, *ratios[np.isfinite(ratios)].tolist()])
    return Allowance(factor, spare, unseen)


class AllowingTester(Tester):
    """`inner` with an `allowance`.

    A calibrated QLR already follows the sample's own noise. There only the unseen factor applies
    in full, and the rest raises the floor.
    """

    def __init__(self, inner: Tester, allowance: Allowance) -> None:
        self.inner, self._allowance = inner, allowance
        shared = (
            "restriction name rule df centre scale margin resolution simulated gradual searches"
        )
        for name in shared.split():
            setattr(self, name, getattr(inner, name))
        self._only_floor = (inner.name, inner.rule) == ("qlr", "calibrated")

    @property
    def notes(self) -> tuple[str, ...]:  # type: ignore[override]
        """Those of the inner test, and what the allowance is."""
        factor, spare, words = self._allowance.factor, self._allowance.spare, []
        if np.isfinite(spare):
            words.append(f"t or F with {spare:,.0f} degrees of freedom")
        if round(factor, 2) != 1:
            words.append(f"a variance that is {factor:.2f} times the uncorrected one")
        if not words:
            return self.inner.notes
        return (*self.inner.notes, f"The critical value allows for {', and for '.join(words)}.")

    def statistics(
        self, values: np.ndarray, ceiling: float = np.inf, near: bool = False
    ) -> np.ndarray:
        """Those of the inner test."""
        return self.inner.statistics(values, ceiling, near)

    def remembering(self) -> AbstractContextManager[None]:
        """That of the inner test."""
        return self.inner.remembering()

    def check(self) -> None:
        """That of the inner test."""
        self.inner.check()

    def landmarks(self) -> np.ndarray:
        """Those of the inner test."""
        return self.inner.landmarks()

    def ends(self, critical: np.ndarray) -> np.ndarray | None:
        """Those of the inner test."""
        return self.inner.ends(critical)

    def bounds_met(self, values: np.ndarray) -> tuple[str, ...]:
        """Those of the inner test."""
        return self.inner.bounds_met(values)

    def degrees(self, value: np.ndarray) -> int:
        """Those of the inner test."""
        return self.inner.degrees(value)

    def shown(self, statistic: float) -> float:
        """As the inner test shows it."""
        return self.inner.shown(statistic)

    def _raised(self, critical: float, level: float, df: int) -> float:
        allowance = self._allowance
        if not self._only_floor:
            return allowance.widened(critical, df)
        standard = float(special.chdtri(df, 1 - level))
        return max(allowance.unseen * critical, allowance.widened(min(critical, standard), df))

    def floor(self, level: float) -> float:
        """A number that no critical value is below."""
        return self._raised(self.inner.floor(level), level, self.df)

    def critical(self, value: np.ndarray, level: float) -> float:
        """The critical value for this null."""
        return self._raised(self.inner.critical(value, level), level, self.degrees(value))

    def simulation_error(self, value: np.ndarray, level: float) -> float:
        """That of the inner test, as far as it moves the critical value."""
        moved = self.inner.critical(value, level) + self.inner.simulation_error(value, level)
        return self._raised(moved, level, self.degrees(value)) - self.critical(value, level)

    def pvalue(self, value: np.ndarray, statistic: float) -> float:
        """The smallest significance level at which the test rejects."""
        narrowed = self._allowance.narrowed(statistic, self.degrees(value))
        if not self._only_floor:
            return self.inner.pvalue(value, narrowed)
        at_floor = min(self.inner.pvalue(value, narrowed), self.standard_pvalue(narrowed))
        return max(self.inner.pvalue(value, statistic / self._allowance.unseen), at_floor)


def allowing(tester: Tester, allowance: Allowance) -> Tester:
    """`tester` itself, unless there is something to allow for."""
    return AllowingTester(tester, allowance) if allowance else tester
