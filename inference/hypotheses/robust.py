"""Wald, t and QLR tests, with standard critical values or those of the limit experiment."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import special

from reparam.errors import AssumptionError, ReparamError
from reparam.inference.estimation.analysis import Analysis
from reparam.inference.hypotheses.options import Options
from reparam.inference.hypotheses.plain import PlainTester
from reparam.inference.hypotheses.statistics import QuasiLikelihoodRatio, SignedWald, Wald
from reparam.inference.limit.critical import RULES, LeastFavorable
from reparam.inference.limit.draws import BATCHES
from reparam.inference.limit.experiment import Experiment, limit_doubts
from reparam.inference.limit.law import Draws
from reparam.inference.limit.setting import Null, Setting
from reparam.inference.restrictions.restriction import Restriction

_KEPT = 6  # simulated nulls that a test remembers
# A confidence set rejects a value without simulating if its statistic exceeds this multiple of the
# largest critical value seen so far. These are tuned choices, not bounds: a larger one costs time,
# and a smaller one could drop a piece of the set. Wald's critical value varies more than QLR's.
_QLR_MARGIN, _WALD_MARGIN = 1.7, 4.0


class RobustTester(PlainTester):
    """`experiment` is called when the first simulated critical value is needed."""

    def __init__(
        self,
        analysis: Analysis,
        restriction: Restriction,
        experiment: Callable[[], Experiment],
        options: Options,
    ) -> None:
        statistic, rule = options.statistic, str(options.rule)
        self.sign = {"two-sided": 0, "greater": 1, "less": -1}[options.alternative]
        self._draws, self._seed = options.draws, options.seed
        self._rules: dict[bytes, LeastFavorable] = {}
        if statistic == "t" and len(restriction) > 1:
            raise ReparamError('A t test takes one function. For several, use statistic="wald".')
        if rule != "standard" and analysis.settings.covariance == "hessian":
            raise AssumptionError(
                "The observed Hessian has a term that does not vanish under weak identification, "
                'so covariance="hessian" serves critical_value="standard" only.'
            )
        found: Wald
        if statistic == "qlr":
            found = QuasiLikelihoodRatio(analysis, restriction)
            found.check_scale()
        elif self.sign:
            found = SignedWald(analysis, restriction)
            found.sign = self.sign
        else:
            found = Wald(analysis, restriction)
        super().__init__(found)
        self._experiment, self.name, self.rule = experiment, statistic, rule
        self.simulated = rule != "standard"
        if self.simulated:
            self.margin = _QLR_MARGIN if statistic == "qlr" else _WALD_MARGIN
        if analysis.rep is None:
            self.notes = ("This is standard inference, which assumes strong identification.",)
        elif self.simulated:
            self.notes = limit_doubts(analysis)

    def check(self) -> None:
        """Refuse a test that the theory does not cover, without simulating anything."""
        if not self._is_standard:
            self.setting.key(self.centre)

    @cached_property
    def _is_standard(self) -> bool:
        """Whether the critical value is the standard one, with nothing to simulate.

        Types 1 and 2 come down to it as the strength grows, whatever the weak law may be. So at a
        high strength they have a value even if the limit experiment gives the statistic no law.
        """
        if not self.simulated:
            return True
        high = {"type1": ("moderate", "strong"), "type2": ("strong",)}.get(self.rule, ())
        return self.analysis.grade in high and not self.setting.has_law

    def floor(self, level: float) -> float:
        """The standard critical value."""
        z = float(special.ndtri(level))
        return z * abs(z) if self.sign else super().floor(level)

    def standard_pvalue(self, statistic: float) -> float:
        """The p-value with the standard critical value."""
        if self.sign:
            return float(special.ndtr(-np.copysign(abs(statistic) ** 0.5, statistic)))
        return super().standard_pvalue(statistic)

    def shown(self, statistic: float) -> float:
        """A t statistic as t, not its square."""
        if self.name != "t":
            return statistic
        return float(np.copysign(abs(statistic) ** 0.5, statistic)) * (self.sign or 1)

    @cached_property
    def setting(self) -> Setting:
        """The restriction in the limit experiment. Building it checks the theory's assumptions."""
        statistic = "qlr" if self.name == "qlr" else "t" if self.sign else "wald"
        r = self.restriction.functions
        return Setting(self._experiment(), r, statistic, self._draws, self._seed, self.sign or 1)

    @cached_property
    def _observed(self) -> Draws:
        """The sample as one draw of the limit experiment."""
        analysis, orbit = self.analysis, self.setting.experiment.orbit
        rates = np.concatenate(
            [np.full(len(orbit.beta), analysis.nobs**0.5), np.ones(len(orbit.pi))]
        )
        theta = analysis.theta
        in_beta = orbit.space.gap_slopes(theta, analysis.model.failure)
        rows = np.vstack([in_beta, np.eye(len(theta))[orbit.pi]]) * rates[:, None]
        variance = analysis.information_form.of(rows) / analysis.nobs
        return Draws(
            np.zeros(1),
            np.array([analysis.strength]),
            (rates * np.concatenate([orbit.estimated_beta, theta[orbit.pi]]))[:, None],
            variance[..., None],
        )

    def rule_for(self, value: np.ndarray) -> LeastFavorable:
        """The simulated critical value under this null, as a function of the data and the level."""
        if (key := self.setting.key(value)) not in self._rules:
            if len(self._rules) >= _KEPT:
                del self._rules[next(iter(self._rules))]
            null = self.setting.null(value)
            if self.rule != "least-favorable" and self.analysis.grade == "strong":
                null = replace(null, nodes=self._near_estimate(null))
            # A null that fixes beta fixes b, and leaves no category to select.
            kind = RULES[self.rule] if null.free.size else LeastFavorable
            self._rules[key] = kind(null, self.floor, signed=bool(self.sign))
        return self._rules[key]

    def _near_estimate(self, null: Null) -> np.ndarray:
        """The pi0 within sqrt(log n) standard errors of the estimate, or else the nearest.

        Under strong identification pi is estimated consistently, so it is plugged in like zeta.
        """
        q, observed = null.law.q, self._observed
        errors = np.sqrt(np.diag(observed.variance[q:, q:, 0])) + 1e-300
        gaps = np.abs(null.law.table.pi[null.nodes] - observed.estimate[q:, 0])
        distance = (gaps / errors).max(axis=1)
        return np.asarray(null.nodes[distance <= max(self.analysis.kappa, distance.min())])

    def critical(self, value: np.ndarray, level: float) -> float:
        """The critical value for this null."""
        if self._is_standard:
            return self.floor(level)
        return float(self.rule_for(value)(self._observed, level)[0])

    def simulation_error(self, value: np.ndarray, level: float) -> float:
        """The standard error of the critical value, from independent batches of draws."""
        if self._is_standard:
            return 0.0
        batches = self.rule_for(value).by_batch(self._observed, level)
        return float(np.std(batches, ddof=1) / np.sqrt(BATCHES))
