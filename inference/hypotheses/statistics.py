"""The Wald, t and QLR statistics of a sample (Andrews and Cheng, (5.2), (5.3) and (6.3))."""

from functools import cached_property

import numpy as np

from reparam.errors import AssumptionError, ConvergenceError
from reparam.inference.estimation.analysis import Analysis
from reparam.inference.estimation.covariance import Covariance
from reparam.inference.estimation.restricted import RestrictedSearch
from reparam.inference.restrictions.restriction import Restriction
from reparam.numerics.newton import Solutions
from reparam.numerics.region import finite, solve_gram

LEAST_CRITICAL = 0.45  # of any two-sided test, at the lowest level that is allowed


class Wald:
    """n (r - v)' (R Sigma R')^-1 (r - v); infinite for a v that no parameters give."""

    def __init__(self, analysis: Analysis, restriction: Restriction) -> None:
        self.analysis, self.restriction = analysis, restriction
        self.centre, self._slopes = (
            part[0] for part in restriction.functions(analysis.theta[None])
        )
        labels = ", ".join(restriction.labels)
        if not np.isfinite(self.centre).all() or not np.isfinite(self._slopes).all():
            raise AssumptionError(f"{labels} is undefined, or not smooth, at the estimate.")
        scaled = self._slopes * analysis.scaling.space.width
        unit = scaled / (np.abs(scaled).max(axis=1, keepdims=True) + 1e-300)
        if len(unit) > 1 and np.linalg.matrix_rank(unit, 1e-10) < len(unit):
            raise AssumptionError(f"The restrictions {labels} repeat each other. Leave one out.")

    @cached_property
    def errors(self) -> np.ndarray:
        """The standard error of each function; infinite where the criterion is flat in it."""
        return self.analysis.covariance.errors(self._slopes, self.analysis.nobs)

    @cached_property
    def _whitening(self) -> np.ndarray:
        """W with W'W = n (R Sigma R')^-1."""
        if not (np.isfinite(self.errors) & (self.errors > 0)).all():
            raise AssumptionError(
                f"{', '.join(self.restriction.labels)} has no positive, finite standard error at "
                "the estimate, since the criterion or the function is flat there. "
                'statistic="qlr" needs none.'
            )
        roots = self.analysis.covariance.carried(self._slopes) / self.errors[:, None]
        axes, lengths, _ = np.linalg.svd(roots / np.sqrt(self.analysis.nobs), full_matrices=False)
        if len(lengths) < len(roots) or lengths[-1] < 1e-7:
            raise AssumptionError(
                f"The covariance of {', '.join(self.restriction.labels)} is singular, as with "
                "fewer clusters than restrictions. Test fewer at once."
            )
        return np.asarray((axes / lengths).T / self.errors)

    def __call__(
        self, values: np.ndarray, ceiling: float = np.inf, near: bool = False
    ) -> np.ndarray:
        """The statistic at each of `values` [nulls, functions]."""
        with np.errstate(over="ignore"):
            statistic = np.square((self.centre - values) @ self._whitening.T).sum(axis=1)
        return np.where(self.restriction.possible(values), statistic, np.inf)


class SignedWald(Wald):
    """t |t|, times `sign`, so that large values speak against a one-sided null."""

    sign = 1.0

    def __call__(
        self, values: np.ndarray, ceiling: float = np.inf, near: bool = False
    ) -> np.ndarray:
        """The statistic at each of `values` [nulls, 1]."""
        squared = super().__call__(values)
        signed = np.copysign(squared, self.sign * (self.centre - values)[:, 0])
        return np.where(np.isinf(squared), np.inf, signed)


class QuasiLikelihoodRatio(Wald):
    """2 n (the least criterion with r = v, less the least of all) / s.

    Unless s is to be `corrected`, it ignores any correction of the covariance for small samples.
    """

    def __init__(
        self, analysis: Analysis, restriction: Restriction, corrected: bool = True
    ) -> None:
        super().__init__(analysis, restriction)
        self._corrected = corrected
        self.fits: dict[bytes, np.ndarray | None] = {}  # the restricted fit of each null so far

    def check_scale(self) -> None:
        """Refuse a joint null whose statistic no single scale makes chi-squared."""
        if len(self.restriction) > 1 and not self.analysis.efficient:
            raise AssumptionError(
                "With this critical value, a joint QLR test needs an efficient criterion: two-step "
                'weights, or covariance="classical". Use critical_value="calibrated", or '
                'statistic="wald".'
            )

    @property
    def _covariance(self) -> Covariance:
        return self.analysis.covariance if self._corrected else self.analysis.uncorrected

    @cached_property
    def search(self) -> RestrictedSearch:
        """For the restricted minima."""
        objective, found = self.analysis.objective, self.analysis.found
        equations, scattered = self.restriction.equations, objective.scaling.starts[:48]
        return RestrictedSearch(
            objective, found.optima, found.profile, equations, scattered, bowl=self.analysis.bowl
        )

    def scales(self, values: np.ndarray) -> np.ndarray:
        """s under each null: the sandwich variance of its equation over the inverse curvature.

        A ratio's equation is top - v bottom, which makes its set Fieller's. Where the estimate
        gives an equation no variance to go by, the largest s of any direction stands in. Several
        equations take the mean over their directions, as Rao and Scott (1981) do.
        """
        analysis = self.analysis
        if analysis.efficient and not (self._corrected and analysis.settings.correction):
            return np.full(len(values), max(analysis.dispersion, 1e-300))
        covariance, source = self._covariance, np.zeros(len(values), dtype=int)
        slopes = self.restriction.equations.gaps_of(analysis.theta[None], source, values)[1]
        with np.errstate(all="ignore"):
            sandwich, curvature = (covariance.carried(slopes, curvature=c) for c in (False, True))
            lengths = np.hypot.reduce(curvature, axis=2, initial=0)[:, :, None]
            sandwich, curvature = finite(sandwich / lengths), finite(curvature / lengths)
            ratios = solve_gram(curvature, sandwich @ sandwich.mT)
            scales = np.trace(ratios, axis1=1, axis2=2) / values.shape[1]
            is_finite = covariance.is_finite(slopes.reshape(-1, slopes.shape[2]))
            usable = is_finite.reshape(values.shape).all(axis=1)
            usable &= scales > 1e-12 * self._largest_scale
        return np.where(usable, scales, self._largest_scale)

    @cached_property
    def _largest_scale(self) -> float:
        covariance = self._covariance
        roots = covariance.curvature_root, covariance.root
        relative = np.linalg.lstsq(*(root / covariance.scale[:, None] for root in roots))[0]
        largest = np.linalg.svd(relative, compute_uv=False).max(initial=0) ** 2
        # Under separation the scores vanish, and with them the sandwich.
        separated = self.analysis.criterion.is_likelihood and self.analysis.estimate.infinite.any()
        return float(max(largest, 1.0 if separated else 1e-300))

    def __call__(
        self, values: np.ndarray, ceiling: float = np.inf, near: bool = False
    ) -> np.ndarray:
        """The statistic at each of `values` [nulls, functions], as `Tester.statistics` has it."""
        least, unit = self.analysis.value, self.scales(values) / (2 * self.analysis.nobs)
        solved = self.search(values, least + LEAST_CRITICAL * unit, least + ceiling * unit, near)
        statistic = self.of(solved, values)
        statistic[self.restriction.only_at_pole(solved.x, values)] = np.inf
        for value, point, height in zip(values, solved.x, statistic, strict=True):
            self.fits[value.tobytes()] = point if np.isfinite(height) else None
        return np.where(solved.converged, statistic, np.nan)

    def ends(self, critical: np.ndarray, margin: float) -> np.ndarray | None:
        """As `Tester.ends` has them, if the criterion is a bowl up to `margin` times as high."""
        analysis, restriction = self.analysis, self.restriction
        # A ratio's scale changes with the null, and needs the search that follows it.
        if restriction.equations.bottom is not None and not analysis.efficient:
            return None
        rises = critical * self.scales(self.centre[None])[0] / (2 * analysis.nobs)
        if (points := analysis.bowl.ends(restriction.functions, rises, margin)) is None:
            return None
        values = restriction.functions(points)[0]
        self.fits.update(zip((value.tobytes() for value in values), points, strict=True))
        return np.asarray(values[:, 0])

    def of(self, solved: Solutions, values: np.ndarray) -> np.ndarray:
        """The statistic for restricted minima that are already known."""
        analysis = self.analysis
        with np.errstate(over="ignore"):
            statistic = 2 * analysis.nobs * (solved.value - analysis.value) / self.scales(values)
        if (statistic < (-0.01 if analysis.criterion.smooth else -1)).any():
            point = solved.x[statistic.argmin()].tolist()
            raise ConvergenceError(
                f"A restricted fit beat the estimate, which is therefore only a local minimum. "
                f"Fit again with start={dict(zip(analysis.model.names, point, strict=True))}."
            )
        return np.asarray(np.maximum(statistic, 0))
