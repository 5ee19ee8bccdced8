"""A fitted model, and the inference that can be drawn from it."""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from reparam.caches import DropsCaches
from reparam.criterion.transformed import Transformed
from reparam.derivation.derive import derive
from reparam.derivation.result import Reparameterization
from reparam.errors import AssumptionError, ReparamError, check_choice, whole_number
from reparam.inference.estimation.active import active_limits
from reparam.inference.estimation.analysis import Analysis
from reparam.inference.hypotheses import local
from reparam.inference.hypotheses.inversion import invert
from reparam.inference.hypotheses.options import check_level, read_options
from reparam.inference.hypotheses.results import ConfidenceSet, TestResult, method
from reparam.inference.hypotheses.statistics import QuasiLikelihoodRatio, Wald
from reparam.inference.hypotheses.tester import decided_statistic, why_infinite
from reparam.inference.hypotheses.testers import Testers
from reparam.inference.limit.setting import Setting
from reparam.inference.output.covariance_form import covariance_form
from reparam.inference.output.summary import Row, Summary, summarize
from reparam.inference.restrictions.restriction import (
    split_equations,
)
from reparam.model import fields
from reparam.model.base import Model
from reparam.text.document import Document, Printable
from reparam.text.progress import progress

if TYPE_CHECKING:
    import pandas as pd

_LAW_DRAWS = 32768


class Fit(DropsCaches, Printable):
    """What `fit` returns. Functions are named in the model's own parameters throughout."""

    def __init__(self, analysis: Analysis) -> None:
        self._analysis, self._testers = analysis, Testers(analysis)

    @property
    def model(self) -> Model:
        """The model that was fitted."""
        return self._analysis.model

    @property
    def reparameterization(self) -> Reparameterization:
        """The coordinates that separate what is identified from what is not."""
        return self._analysis.rep or derive(self.model)

    @property
    def params(self) -> "pd.Series":
        """The estimates."""
        return self._series(self._analysis.theta, "estimate")

    @property
    def std_errors(self) -> "pd.Series":
        """Their standard errors; infinite for a parameter in which the criterion is flat."""
        return self._series(self._errors, "std_error")

    @property
    def covariance(self) -> "pd.DataFrame":
        """The covariance of the estimates."""
        import pandas as pd

        matrix = self._analysis.covariance.of(np.eye(len(self._errors))) / self._analysis.nobs
        matrix[np.isinf(self._errors[:, None] + self._errors)] = np.inf
        return pd.DataFrame(matrix, list(self.model.names), list(self.model.names))

    @property
    def transformed(self) -> "pd.DataFrame":
        """The estimates of (beta, zeta, pi) and their standard errors."""
        import pandas as pd

        analysis, rep = self._analysis, self.reparameterization
        new, slopes = Transformed(analysis.criterion, rep.chart).coordinates(analysis.theta)
        if not (np.isfinite(new).all() and np.isfinite(slopes).all()):
            raise AssumptionError(
                "The coordinates (beta, zeta, pi) are undefined, or not smooth, at the estimate. "
                "Choose another pi in derive()."
            )
        errors = analysis.covariance.errors(slopes, analysis.nobs)
        return pd.DataFrame({"estimate": new, "std_error": errors}, rep.coordinate_names)

    @cached_property
    def _errors(self) -> np.ndarray:
        return self._analysis.covariance.errors(np.eye(len(self.model.names)), self._analysis.nobs)

    def _series(self, values: np.ndarray, name: str) -> "pd.Series":
        import pandas as pd

        return pd.Series(values.copy(), list(self.model.names), name=name)

    @property
    def criterion(self) -> float:
        """The mean negative log likelihood, half the mean squared residual, or g'Wg/2."""
        return self._analysis.value

    @property
    def loglik(self) -> float | None:
        """The log likelihood, summed over observations; None for the kinds that have none."""
        return self._analysis.loglik

    @property
    def nobs(self) -> int | float:
        """The number of observations used: a whole number, unless counts were fractional."""
        count = self._analysis.nobs
        return round(count) if abs(count - round(count)) < 1e-6 else count

    @property
    def dropped(self) -> int:
        """The number of observations left out for missing values."""
        return self._analysis.sample.dropped

    @property
    def converged(self) -> bool:
        """Whether the search, and any iterated weights, settled."""
        return self._analysis.converged

    @property
    def strength(self) -> float | None:
        """A_n: how many standard errors beta is from its failure value. None without a beta."""
        return self._analysis.strength

    def test(
        self,
        function: Any,
        value: Any = None,
        *,
        level: float = 0.95,
        statistic: str = "qlr",
        critical_value: str | None = None,
        alternative: str = "two-sided",
        projection: bool = False,
        draws: int | None = None,
        seed: int = 0,
    ) -> TestResult:
        """Test that `function` equals `value`.

        Args:
            function: A name, a string, a sympy expression, or a list of them for a joint test.
                Without `value`, an equation such as "a + b = 1"; a bare function is tested at 0.
            level: One minus the significance level.
            statistic: "qlr", "wald", "t", "ar", "k" or "clr".
            critical_value: "type2", "type1", "least-favorable", "bonferroni", "bonferroni-joint"
                or "standard". The default is "type2", or "standard" for a model with no beta.
            alternative: "two-sided", or for a t test "less" or "greater".
            projection: For "ar", spend no degrees of freedom on identified nuisance parameters.
            draws: Of the limit experiment.
        """
        if value is None:
            function, value = split_equations(function)
        options = read_options(
            bool(self.model.beta), statistic, critical_value, alternative, projection, draws, seed
        )
        tester, level = self._testers.tester(function, options), check_level(level)
        values = tester.restriction.values(value)
        found = decided_statistic(tester, values)
        critical = tester.critical(values, level)
        two_sided_t = statistic == "t" and alternative == "two-sided"
        notes = tester.notes
        if found == np.inf:
            notes += (why_infinite(tester.restriction, values),)
        return TestResult(
            functions=tester.restriction.labels,
            values=tuple(values.tolist()),
            statistic=tester.shown(found)
            * (-1 if two_sided_t and values[0] > tester.centre[0] else 1),
            critical_value=tester.shown(critical),
            reject=found > critical,
            level=level,
            df=tester.degrees(values),
            method=method(tester.name, tester.rule),
            notes=notes,
            _pvalue=lambda: tester.pvalue(values, found),
            _error=lambda: abs(
                tester.shown(critical + tester.simulation_error(values, level))
                - tester.shown(critical)
            ),
        )

    def confidence_set(
        self,
        function: Any,
        *,
        level: float = 0.95,
        statistic: str = "qlr",
        critical_value: str | None = None,
        alternative: str = "two-sided",
        projection: bool = False,
        draws: int | None = None,
        seed: int = 0,
        grid: int = 31,
    ) -> Any:
        """The values of `function` that `test`, with the same options, does not reject.

        One function gives a `ConfidenceSet`. A list of two gives a `ConfidenceRegion`, with
        `grid` points on each axis.
        """
        options = read_options(
            bool(self.model.beta), statistic, critical_value, alternative, projection, draws, seed
        )
        tester, level = self._testers.tester(function, options), check_level(level)
        if len(tester.restriction) == 1:
            return invert(tester, level)
        if len(tester.restriction) > 2:
            raise ReparamError("A confidence set takes one function or two. For more, use test().")
        from reparam.inference.hypotheses.region import invert_pair

        plain = replace(options, rule=options.rule and "standard", projection=statistic == "ar")
        marginals = [self._testers.tester(one, plain) for one in fields.as_list(function)]
        return invert_pair(tester, marginals, level, whole_number("grid", grid, 5))

    def j_test(self, *, modified: bool = True) -> Any:
        """Test the overidentifying restrictions by Ketz's statistic, or else Hansen's."""
        from reparam.inference.hypotheses.overidentification import j_test

        return j_test(self._analysis, modified)

    def limit_distribution(
        self,
        function: Any,
        b: Any,
        at: Any = None,
        *,
        statistic: str = "qlr",
        draws: int = _LAW_DRAWS,
        seed: int = 0,
    ) -> np.ndarray:
        """Draws from the limit law of a statistic that tests the true value of `function`.

        Args:
            b: sqrt(n) times beta's distance from its failure value; a sequence for a vector.
            at: The true values of unidentified parameters, by name. The default is the estimate.
            statistic: "qlr", "wald", "t", or "estimate" for the estimator of the function itself
                in a sample of this size.
        """
        check_choice("statistic", statistic, ("qlr", "wald", "t", "estimate"))
        restriction, experiment = self._testers.restriction(function), self._testers.experiment
        if len(restriction) > 1 and statistic in ("t", "estimate"):
            raise ReparamError(f"statistic={statistic!r} takes one function.")
        if statistic == "qlr":
            QuasiLikelihoodRatio(self._analysis, restriction)  # refuses one that has no scale
        options = read_options(True, draws=draws, seed=seed)
        law = "error" if statistic == "estimate" else statistic
        setting = Setting(experiment, restriction.functions, law, options.draws, options.seed)
        simulate = local.estimator_draws if statistic == "estimate" else local.statistic_draws
        return simulate(setting, local.true_place(experiment, at), local.local_beta(experiment, b))[
            : int(draws)
        ]

    def asymptotic_size(
        self,
        function: Any,
        *,
        statistic: str = "wald",
        level: float = 0.95,
        draws: int | None = None,
        seed: int = 0,
    ) -> local.AsymptoticSize:
        """How often the standard test can reject a true null, for this model and these data."""
        check_choice("statistic", statistic, ("qlr", "wald", "t"))
        options = read_options(True, statistic, "standard", draws=draws, seed=seed)
        return local.asymptotic_size(
            self._testers.robust(self._testers.restriction(function), options), check_level(level)
        )

    def local_power(
        self,
        function: Any,
        values: Any,
        b: Any,
        at: Any = None,
        *,
        level: float = 0.95,
        statistic: str = "qlr",
        critical_value: str | None = None,
        alternative: str = "two-sided",
        draws: int | None = None,
        seed: int = 0,
    ) -> np.ndarray:
        """The limit probability of rejecting each of `values`, when `b` and `at` are true."""
        check_choice("statistic", statistic, ("qlr", "wald", "t"))
        options = read_options(True, statistic, critical_value, alternative, draws=draws, seed=seed)
        tester, experiment = (
            self._testers.robust(self._testers.restriction(function), options),
            self._testers.experiment,
        )
        truth, b = local.true_place(experiment, at), local.local_beta(experiment, b)
        nulls = [tester.restriction.values(v) for v in fields.as_list(np.asarray(values).tolist())]
        powers = []
        with progress(len(nulls), "local power") as bar:
            for null in nulls:
                powers.append(local.local_power(tester, truth, b, null, check_level(level)))
                bar.update()
        return np.array(powers)

    def summary(self, functions: Any = None, *, level: float = 0.95, **options: Any) -> Summary:
        """Estimates with standard and robust intervals side by side, and what to make of them.

        `functions` defaults to the parameters and the model's named quantities. `options` are
        those of `confidence_set`.
        """
        everything = [*self.model.names, *self.model.quantities]
        wanted = everything if functions is None else fields.as_list(functions)
        rows, refusals = [], []
        with progress(len(wanted), "summary") as bar:
            for function in wanted:
                robust = None
                try:
                    if self.model.beta or options:
                        robust = self.confidence_set(function, level=level, **options)
                except AssumptionError as error:
                    refusals.append(f"No robust set: {error}")
                rows.append(self._row(function, check_level(level), robust))
                bar.update()
        return summarize(self._analysis, rows, level, refusals)

    def _row(self, function: Any, level: float, robust: ConfidenceSet | None = None) -> Row:
        wald = Wald(self._analysis, self._testers.restriction(function))
        centre, error = float(wald.centre[0]), float(wald.errors[0])
        reach = float(special.ndtri((1 + level) / 2)) * error
        return Row(
            wald.restriction.labels[0], centre, error, (centre - reach, centre + reach), robust
        )

    def to_dict(self) -> dict[str, Any]:
        """The estimates and the facts about them, as plain values."""
        names = self.model.names
        facts = ("nobs", "dropped", "criterion", "loglik", "strength", "converged")
        return {
            "params": dict(zip(names, self._analysis.theta.tolist(), strict=True)),
            "std_errors": dict(zip(names, self._errors.tolist(), strict=True)),
            **{fact: getattr(self, fact) for fact in facts},
            "active_bounds": active_limits(self._analysis),
            "covariance": self._analysis.settings.covariance,
            "covariance_form": covariance_form(self._analysis),
            "weighting": self._analysis.settings.scheme,
        }

    def _document(self) -> Document:
        hint = ["summary() adds the robust sets."] * bool(self.model.beta)
        return summarize(
            self._analysis, [self._row(name, 0.95) for name in self.model.names], 0.95, hint
        )


def testers_of(fit: Fit) -> Testers:
    """The workings of a fit, for plots and studies."""
    return fit._testers
