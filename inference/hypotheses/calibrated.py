"""The QLR test whose critical value is simulated on the model's own surface."""

import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import cached_property

import numpy as np
from scipy import special

from reparam.errors import ReparamWarning
from reparam.inference.calibration import flat
from reparam.inference.calibration.calibrate import Calibration, Question
from reparam.inference.calibration.reweighted import Reweighted
from reparam.inference.calibration.rows import Rows
from reparam.inference.calibration.units import FEW
from reparam.inference.estimation.analysis import Analysis
from reparam.inference.hypotheses.few_units import unit_name
from reparam.inference.hypotheses.options import Options
from reparam.inference.hypotheses.plain import PlainRatio
from reparam.inference.hypotheses.statistics import QuasiLikelihoodRatio
from reparam.inference.hypotheses.tester import Tester
from reparam.inference.hypotheses.updated import UpdatedRatio
from reparam.inference.restrictions.restriction import Restriction

_KEPT = 4  # calibrations whose draws are remembered
_RIVAL = 25.0  # another minimum within this much of the best, in units of QLR, may win a draw
_DOUBTFUL = (1.0, 12.0)  # statistics for one restriction whose p-values are 0.3 and 0.0005
_MARGIN = 1.7  # a set rejects, unsimulated, a statistic this many times any critical value so far

_WILD_MARGIN = 4.0  # the same with few units, whose estimated scale varies much more
_MANY_FAILURES = 0.005  # of the draws, which would lower the level of a 5% test by a tenth
_ROWS_PER_PARAMETER = 10  # the usual rule for a logit; `small_logit` in the level study has five
_SMALL_LIKELIHOOD = (
    f"The likelihood has fewer than {_ROWS_PER_PARAMETER} observations for each parameter. The "
    "calibration draws normal noise, which such a sample may not resemble, so a 5% test can reject "
    "a true null as much as 8% of the time."
)
_FAR_IN_TAIL = 2.0  # times the flat critical value; `cycle` in the level study has three or four
_SHORT_SERIES = (
    "The series has few independent blocks of time, and the critical value lies far out in the "
    "tail, which they estimate poorly. A 5% test can reject a true null as much as 9% of the time."
)
_UPDATED = "For moments, the calibrated QLR is that of the continuously updated criterion."
_FEW_UNITS = (
    "Its variance rests on only {count} {units}, which can make the test conservative. "
    'statistic="ar" or "clr" can give a shorter set.'
)
_LOPSIDED = (
    "At some values only a few rows carry the moments, so that no test has power there. The model "
    "counts as undefined at those values, and they are rejected."
)
_FAILED = (
    "The search failed in some draws of the calibration. They count against rejecting, so the "
    "critical value may be too large. Finite bounds may help."
)


class CalibratedTester(Tester):
    """`shared` makes the surfaces, and `notes` say why this rule was chosen."""

    name, rule, simulated, gradual = "qlr", "calibrated", True, True

    def __init__(
        self,
        analysis: Analysis,
        shared: Rows | Reweighted,
        restriction: Restriction,
        options: Options,
        notes: tuple[str, ...] = (),
    ) -> None:
        self.analysis, self.restriction, self.df = analysis, restriction, len(restriction)
        self._draws, self._seed = options.given_draws, options.seed
        self._notes, self._failed = notes, False
        self.plain: PlainRatio | UpdatedRatio
        self.family: Rows | Reweighted
        nobs, spare = analysis.nobs, analysis.sample.noise.spare(len(analysis.theta))
        self.margin, self._reference = _MARGIN, flat.Reference(self.df)
        if isinstance(shared, Rows):
            self.plain = PlainRatio(QuasiLikelihoodRatio(analysis, restriction, corrected=False))
            self.family = shared
            if analysis.criterion.is_likelihood:
                self._reference = flat.Reference(self.df, spare, nobs)
                if nobs < _ROWS_PER_PARAMETER * len(analysis.theta):
                    self._warn(_SMALL_LIKELIHOOD, stacklevel=8)
            elif analysis.efficient:
                self._reference = flat.Reference(self.df, spare)
        else:
            landscape = shared.landscape
            if shared.robust:
                landscape = landscape.for_test(restriction.functions.involved)
            landscape.check_clusters()
            self.plain = UpdatedRatio(landscape, restriction)
            self.family, self._notes = Reweighted(analysis, landscape), (*self._notes, _UPDATED)
            clusters = landscape.moments.sample.noise.clusters
            if shared.robust and clusters is not None and (count := clusters.max() + 1) < FEW:
                units = unit_name(analysis.sample.noise)
                self._notes += (_FEW_UNITS.format(count=count, units=units),)
            most = self.df + max(landscape.rank - len(analysis.theta), 0)  # as for AR
            self.margin = max(_MARGIN, float(special.chdtri(most, 0.05)) / self._floor(0.95))
        self.centre, self.scale = self.plain.centre, self.plain.scale
        self.resolution = self.plain.resolution
        self._calibrations: dict[bytes, Calibration] = {}
        self._clear: set[bytes] = set()  # the nulls whose statistic is far from any usual verdict
        self._is_wild = self.at_estimate.surface.wild is not None
        self.margin = self.plain.margin = max(self.margin, _WILD_MARGIN * self._is_wild)
        self._critical: dict[tuple[bytes, float], tuple[float, float]] = {}

    @property
    def notes(self) -> tuple[str, ...]:  # type: ignore[override]
        """Why this rule was chosen, and what its searches and draws have met so far."""
        lopsided = isinstance(self.plain, UpdatedRatio) and self.plain.met_lopsided
        met = {_LOPSIDED: lopsided, _FAILED: self._failed}
        return (*self._notes, *(note for note, applies in met.items() if applies))

    def _warn(self, note: str, stacklevel: int) -> None:
        if note not in self._notes:
            self._notes += (note,)
            warnings.warn(note, ReparamWarning, stacklevel=stacklevel)

    @property
    def _is_short_series(self) -> bool:
        return self._is_wild and isinstance(self.family, Rows) and self.family.noise.hac is not None

    def statistics(
        self, values: np.ndarray, ceiling: float = np.inf, near: bool = False
    ) -> np.ndarray:
        """At each of `values` [nulls, functions]. One above `ceiling` may be overstated."""
        statistics = self.plain.statistics(values, ceiling, near)
        is_clear = (statistics < _DOUBTFUL[0]) | (statistics > _DOUBTFUL[1])
        self._clear.update(value.tobytes() for value in values[is_clear])
        return statistics

    def remembering(self) -> AbstractContextManager[None]:
        """Within this, the restricted fit for one null is a start for its neighbours."""
        return self.plain.remembering()

    def ends(self, critical: np.ndarray) -> np.ndarray | None:
        """Those of the statistic, unless few units make the critical value climb with it."""
        return None if self._is_wild else self.plain.ends(critical)

    def landmarks(self) -> np.ndarray:
        """Values at which the statistic may be small."""
        return self.plain.landmarks()

    def bounds_met(self, values: np.ndarray) -> tuple[str, ...]:
        """The parameters that a bound holds back under these nulls, which are remembered."""
        return self.plain.bounds_met(values)

    @cached_property
    def at_estimate(self) -> Calibration:
        """The calibration of the null that the estimate meets."""
        best = self.plain.minima[self.plain.heights.argmin()]
        return self._calibrated(self.centre, best, lambda: np.zeros(len(best), dtype=bool), None)

    @cached_property
    def _bowl_errors(self) -> np.ndarray | None:
        """The standard errors in the plane at the estimate, if the criterion is one plain bowl."""
        if self.df > 1 or self._is_wild or not self.plain.is_bowl(self._floor(0.95)):
            return None
        return self.at_estimate.errors

    def _calibrated(
        self,
        value: np.ndarray,
        origin: np.ndarray,
        curved: Callable[[], np.ndarray],
        bowl_errors: np.ndarray | None,
    ) -> Calibration:
        analysis, equations, plain = self.analysis, self.restriction.equations, self.plain

        def tested(theta: np.ndarray) -> np.ndarray:
            values = np.tile(value, (len(theta), 1))
            return equations.gaps_of(theta, np.arange(len(theta)), values)[1]

        question = Question(
            whole=analysis.objective.region(1),
            null=equations.region(value[None]),
            tested=tested,
            rivals=plain.minima[plain.heights < plain.heights.min() + _RIVAL],
            linear=self.family.linear,
            curved=curved,
            reference=self._reference,
            own_bounds=self._tested_parameter,
            bowl_errors=bowl_errors,
            is_clear=value.tobytes() in self._clear,
        )
        with np.errstate(all="ignore"):
            surface = self.family.at(origin, tested(origin[None])[0])
        return Calibration(surface, question, self._draws, self._seed)

    @cached_property
    def _tested_parameter(self) -> int | None:
        """Its position, if the null fixes one parameter and that has a bound."""
        places = self.restriction.equations.coordinates
        return places[0] if places and self.df == 1 and self.restriction.is_bounded else None

    def calibration(self, value: np.ndarray) -> Calibration | None:
        """Around the restricted fit. None if no parameters were found that meet the null."""
        if (key := value.tobytes()) not in self._calibrations:
            if key not in self.plain.fits:
                self.statistics(value[None])
            if (origin := self.plain.fits[key]) is None:
                return None
            if len(self._calibrations) >= _KEPT:
                del self._calibrations[next(iter(self._calibrations))]
            self._calibrations[key] = self._calibrated(
                value, origin, lambda: self.at_estimate.curved, self._bowl_errors
            )
        return self._calibrations[key]

    def _floor(self, level: float) -> float:
        return self._reference.quantile(level)

    def floor(self, level: float) -> float:
        """The critical value of a flat surface, on the tested parameter's bound if it has one."""
        if self._tested_parameter is None or not self.at_estimate.is_flat:
            return self._floor(level)
        return self._floor(level) * flat.on_one_bound(level) / super().floor(level)

    def _with_error(self, value: np.ndarray, level: float) -> tuple[float, float]:
        if (key := (value.tobytes(), level)) not in self._critical:
            critical, error = self._floor(level), 0.0
            if (calibration := self.calibration(value)) is not None:
                critical, error = calibration.critical(level)
                self._failed |= calibration.failures > _MANY_FAILURES
            if critical > _FAR_IN_TAIL * self._floor(level) and self._is_short_series:
                self._warn(_SHORT_SERIES, stacklevel=5)
            if critical < self._floor(level):  # only then can the costly floor matter
                critical = max(critical, self.floor(level))
            self._critical[key] = critical, error
        return self._critical[key]

    def critical(self, value: np.ndarray, level: float) -> float:
        """The critical value for this null."""
        return self._with_error(value, level)[0]

    def simulation_error(self, value: np.ndarray, level: float) -> float:
        """The standard error of that critical value."""
        return self._with_error(value, level)[1]

    def pvalue(self, value: np.ndarray, statistic: float) -> float:
        """The smallest significance level at which the test rejects."""
        calibration = self.calibration(value) if np.isfinite(statistic) else None
        return calibration.pvalue(statistic) if calibration else 0.0
