"""A fitted model, and the inference that can be drawn from it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, overload

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from reparam.caches import DropsCaches
from reparam.criterion.transformed import Transformed
from reparam.derivation.derive import derive
from reparam.derivation.result import Reparameterization
from reparam.errors import AssumptionError, ReparamError, check_choice, whole_number
from reparam.inference.estimation.active import active_limits
from reparam.inference.estimation.analysis import Analysis
from reparam.inference.estimation.sources import sources
from reparam.inference.hypotheses import local
from reparam.inference.hypotheses.inversion import invert
from reparam.inference.hypotheses.options import check_level, read_options
from reparam.inference.hypotheses.results import ConfidenceRegion, ConfidenceSet, TestResult, method
from reparam.inference.hypotheses.statistics import QuasiLikelihoodRatio, Wald
from reparam.inference.hypotheses.tester import Tester, decided_statistic, why_infinite
from reparam.inference.hypotheses.testers import Testers
from reparam.inference.limit.setting import Setting
from reparam.inference.output.covariance_form import covariance_form
from reparam.inference.output.summary import Row, Summary, summarize
from reparam.inference.restrictions.restriction import (
    split_equations,
)
from reparam.model import fields
from reparam.model.aliases import Functions, Values
from reparam.model.base import Model
from reparam.text.document import Document, Printable
from reparam.text.progress import progress

if TYPE_CHECKING:
    import pandas as pd

    from reparam.inference.hypotheses.overidentification import JTest

_LAW_DRAWS = 32768


class Fit(DropsCaches, Printable):
    """What `fit` returns. Functions are named in the model's own parameters throughout.

    Print it for the estimates and standard intervals. `summary` adds the robust sets.

    Example:
        >>> # help(rp) defines fit
        >>> fit.std_errors.round(3).to_dict()
        {'g': 0.1, 't': 0.256}
        >>> fit.nobs, fit.converged, round(fit.strength, 1)
        (100, True, 5.0)
    """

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
    def params(self) -> pd.Series:
        """The estimates."""
        return self._series(self._analysis.theta, "estimate")

    @property
    def std_errors(self) -> pd.Series:
        """The standard error of each estimate; infinite where the criterion is flat in it."""
        return self._series(self._errors, "std_error")

    @property
    def covariance(self) -> pd.DataFrame:
        """The covariance of the estimates."""
        import pandas as pd

        matrix = self._analysis.covariance.of(np.eye(len(self._errors))) / self._analysis.nobs
        matrix[np.isinf(self._errors[:, None] + self._errors)] = np.inf
        return pd.DataFrame(matrix, list(self.model.names), list(self.model.names))

    @property
    def transformed(self) -> pd.DataFrame:
        """The estimates of (beta, zeta, pi) and their standard errors.

        Returns:
            One row for each coordinate, with the columns "estimate" and "std_error".

        Raises:
            AssumptionError: The coordinates are undefined, or not smooth, at the estimate.

        Example:
            >>> # help(rp) defines fit
            >>> fit.transformed["estimate"].round(3).to_dict()
            {'g': 0.5, 't': 0.8}
        """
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

    def _series(self, values: np.ndarray, name: str) -> pd.Series:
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
        """How many standard errors beta is from its failure value. None without a beta."""
        return self._analysis.strength

    @property
    def strengths(self) -> pd.Series:
        """The strength of each source of failure, whether it was declared or not.

        The sources are the model's beta, each smallest block of parameters at which others lose
        identification, and the Jacobian of any moments that are noisy, as with instruments. The
        summary says what each one affects.

        Returns:
            One entry for each source, and none if there is no source. A block is named by its
            parameters, as "b1, b2", and has the statistic A_n. The entry "Jacobian" is the square
            root of an effective first-stage F statistic. Up to sqrt(log n), either is weak.

        References:
            Andrews and Cheng, (5.29).

        Example:
            >>> # help(rp) defines fit
            >>> fit.strengths.round(1).to_dict()
            {'g': 5.0}
        """
        import pandas as pd

        found = sources(self._analysis)
        names = [source.name for source in found]
        return pd.Series([source.strength for source in found], names, float, "strength")

    def test(
        self,
        function: Functions,
        value: ArrayLike | None = None,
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

        The default test allows for weak identification, bounds, and few rows or clusters. It needs
        no beta. Its result names the rule for the critical value, and its notes say why.

        Args:
            function: A parameter, a named quantity, or a formula in them such as "b*k". A list of
                them is tested jointly.
            value: The null value, or one for each function. Without it, `function` may be an
                equation such as "a + b = 1", and a bare function is tested at 0.
            level: The confidence level, from 0.5 up to but not including 1. A test at 0.95 rejects
                a true null at most 5% of the time.
            statistic: "qlr", "wald", "t", "ar", "k" or "clr".
            critical_value: "calibrated", "standard", or one that needs a beta: "type2", "type1",
                "least-favorable", "bonferroni" or "bonferroni-joint". For QLR the default is
                "type2" where its assumptions hold, and otherwise "calibrated". Wald and t take
                "type2", or "standard" with no beta. AR, K and CLR take "calibrated" if clusters,
                periods or rows are few, and otherwise "standard".
            alternative: "two-sided", or for a t test "less" or "greater".
            projection: For "ar", whether to keep the degrees of freedom of identified nuisance
                parameters. That is always valid, but has less power.
            draws: The number of simulated draws: by default 8192, or as few as 1024 to calibrate on
                many rows. Raise it if the simulation error is too large.
            seed: The same seed gives the same draws.

        Returns:
            The statistic, its critical value, the p-value and the verdict. A null that no
            parameters within the bounds meet is rejected, with an infinite statistic.

        Raises:
            ModelError: A function cannot be read, or holds an unknown name.
            AssumptionError: The rule that was named does not cover the request.
            ConvergenceError: The search under the null failed.
            ReparamError: An option is not valid, or does not go with the others.

        References:
            Andrews and Cheng, sections 5 and 6, and Han and McCloskey, sections 5 and 6. The
            statistic "ar" is from Andrews and Guggenberger and from Forneron, "k" from Kleibergen,
            and "clr" from Moreira and Kleibergen. The manual's page on methods says which parts are
            ours.

        Example:
            >>> # help(rp) defines fit
            >>> fit.test("t = -1", draws=256).reject
            True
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
        shown = tester.shown(found)
        if statistic == "t" and alternative == "two-sided" and values[0] > tester.centre[0]:
            shown = -shown
        notes = tester.notes
        if found == np.inf:
            notes += (why_infinite(tester.restriction, values),)
        return TestResult(
            functions=tester.restriction.labels,
            values=tuple(values.tolist()),
            statistic=shown,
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

    @overload
    def confidence_set(
        self,
        function: str,
        *,
        level: float = ...,
        statistic: str = ...,
        critical_value: str | None = ...,
        alternative: str = ...,
        projection: bool = ...,
        draws: int | None = ...,
        seed: int = ...,
        grid: int = ...,
    ) -> ConfidenceSet: ...

    @overload
    def confidence_set(
        self,
        function: Functions,
        *,
        level: float = ...,
        statistic: str = ...,
        critical_value: str | None = ...,
        alternative: str = ...,
        projection: bool = ...,
        draws: int | None = ...,
        seed: int = ...,
        grid: int = ...,
    ) -> ConfidenceSet | ConfidenceRegion: ...

    def confidence_set(
        self,
        function: Functions,
        *,
        level: float = 0.95,
        statistic: str = "qlr",
        critical_value: str | None = None,
        alternative: str = "two-sided",
        projection: bool = False,
        draws: int | None = None,
        seed: int = 0,
        grid: int = 31,
    ) -> ConfidenceSet | ConfidenceRegion:
        """The values of `function` that `test`, with the same options, does not reject.

        The default set allows for weak identification, bounds, and few rows or clusters. It needs
        no beta. Its result names the rule for the critical value, and its notes say why.

        Args:
            function: A parameter, a named quantity, or a formula in them such as "b*k". A list of
                two gives a region.
            level: The coverage, from 0.5 up to but not including 1.
            statistic: "qlr", "wald", "t", "ar", "k" or "clr".
            critical_value: "calibrated", "standard", or one that needs a beta: "type2", "type1",
                "least-favorable", "bonferroni" or "bonferroni-joint". For QLR the default is
                "type2" where its assumptions hold, and otherwise "calibrated". Wald and t take
                "type2", or "standard" with no beta. AR, K and CLR take "calibrated" if clusters,
                periods or rows are few, and otherwise "standard".
            alternative: "two-sided", or for a t test "less" or "greater".
            projection: For "ar", whether to keep the degrees of freedom of identified nuisance
                parameters. That is always valid, but has less power.
            draws: The number of simulated draws: by default 8192, or as few as 1024 to calibrate on
                many rows. Raise it if the simulation error is too large.
            seed: The same seed gives the same draws.
            grid: For a region, the number of points on each axis, at least 5.

        Returns:
            For one function a `ConfidenceSet`, which is a union of intervals and may be unbounded
            or empty. For two, a `ConfidenceRegion`. If `touches_bound` is true, your bounds set an
            end, and not the data.

        Raises:
            ModelError: A function cannot be read, or holds an unknown name.
            AssumptionError: The rule that was named does not cover the request.
            ConvergenceError: A restricted fit beat the estimate.
            ReparamError: An option is not valid, or there are more than two functions.

        References:
            Andrews and Cheng, (5.28) to (5.32) and section 6. Han and McCloskey, section 6.

        Example:
            >>> # help(rp) defines fit
            >>> 1.0 in fit.confidence_set("t", draws=256)
            True
        """
        options = read_options(
            bool(self.model.beta), statistic, critical_value, alternative, projection, draws, seed
        )
        tester, level = self._testers.tester(function, options), check_level(level)
        if len(tester.restriction) == 1:
            return _beside_estimate(invert(tester, level), tester, self._analysis)
        if len(tester.restriction) > 2:
            raise ReparamError("A confidence set takes one function or two. For more, use test().")
        from reparam.inference.hypotheses.region import invert_pair

        # Only the marginal statistics are used, so they take the cheapest rule that has the same.
        plain = replace(options.standard(), projection=statistic == "ar")
        if tester.rule == "calibrated":
            plain = replace(plain, rule=plain.rule and "calibrated", named="calibrated")
        marginals = [self._testers.tester(one, plain) for one in fields.as_list(function)]
        return invert_pair(tester, marginals, level, whole_number("grid", grid, 5))

    def j_test(self, *, modified: bool = True) -> JTest:
        """Test the overidentifying restrictions. The test assumes strong identification.

        Args:
            modified: True gives Ketz's statistic, which stays chi-squared when a true value lies on
                its bound. False gives Hansen's. The two are equal at an interior estimate.

        Returns:
            A result with the attributes `statistic`, `df`, `pvalue`, `modified` and `notes`.

        Raises:
            AssumptionError: The model has no more moments than parameters, or the weights are not
                efficient.

        References:
            Ketz, "Testing overidentifying restrictions with a restricted parameter space".

        Example:
            >>> # help(rp) defines data
            >>> equal = rp.LinkModel(["m", "m"], {"m": (-2, 2)})
            >>> round(rp.fit(equal, data).j_test().statistic, 3)
            0.5
        """
        from reparam.inference.hypotheses.overidentification import j_test

        return j_test(self._analysis, modified)

    def limit_distribution(
        self,
        function: Functions,
        b: Values,
        at: Mapping[Any, float] | None = None,
        *,
        statistic: str = "qlr",
        draws: int = _LAW_DRAWS,
        seed: int = 0,
    ) -> np.ndarray:
        """Draws from the limit law of a statistic that tests the true value of `function`.

        Args:
            function: A parameter, a named quantity, or a formula in them such as "b*k". A list of
                them is tested jointly.
            b: sqrt(n) times the true distance of beta from its failure value. A vector beta takes
                one value for each entry.
            at: The true values of unidentified parameters, by name. The default is the estimate.
            statistic: "qlr", "wald", "t", or "estimate" for the estimator of the function itself in
                a sample of this size.
            draws: The number of draws.
            seed: The same seed gives the same draws.

        Returns:
            An array [draws].

        Raises:
            AssumptionError: The model has no beta, or the theory does not cover the request.
            ReparamError: `b`, `at` or an option is not valid.

        References:
            Andrews and Cheng, sections 4 and 5. Han and McCloskey, sections 4 and 5.

        Example:
            >>> # help(rp) defines fit
            >>> fit.limit_distribution("t", b=2, at={"t": 1}, draws=256).shape
            (256,)
        """
        check_choice("statistic", statistic, ("qlr", "wald", "t", "estimate"))
        restriction, experiment = self._testers.restriction(function), self._testers.experiment
        if len(restriction) > 1 and statistic in ("t", "estimate"):
            raise ReparamError(f"statistic={statistic!r} takes one function.")
        if statistic == "qlr":
            QuasiLikelihoodRatio(self._analysis, restriction).check_scale()
        options = read_options(True, draws=draws, seed=seed)
        law = "error" if statistic == "estimate" else statistic
        setting = Setting(experiment, restriction.functions, law, options.draws, options.seed)
        simulate = local.estimator_draws if statistic == "estimate" else local.statistic_draws
        return simulate(setting, local.true_place(experiment, at), local.local_beta(experiment, b))[
            : int(draws)
        ]

    def asymptotic_size(
        self,
        function: Functions,
        *,
        statistic: str = "wald",
        level: float = 0.95,
        draws: int | None = None,
        seed: int = 0,
    ) -> local.AsymptoticSize:
        """How often the standard test can reject a true null, for this model and these data.

        Args:
            function: A parameter, a named quantity, or a formula in them such as "b*k". A list of
                them is tested jointly.
            statistic: "qlr", "wald" or "t". It is compared with its standard critical value.
            level: The nominal confidence level of the standard test.
            draws: The number of draws of the limit experiment, 8192 by default. Raise it if the
                simulation error is too large.
            seed: The same seed gives the same draws.

        Returns:
            A result whose `size` is the largest rejection rate over all strengths of identification
            and all true pi, and whose `coverage` is one minus that. `b` and `at` say where it is
            reached, and `simulation_error` how precise it is.

        Raises:
            AssumptionError: The model has no beta, or the theory does not cover the request.
            ReparamError: An option is not valid, or does not go with the others.

        References:
            Andrews and Cheng, Theorem 5.3.

        Example:
            >>> # help(rp) defines fit
            >>> fit.asymptotic_size("t", draws=256).size > 0.05
            True
        """
        check_choice("statistic", statistic, ("qlr", "wald", "t"))
        options = read_options(True, statistic, "standard", draws=draws, seed=seed)
        return local.asymptotic_size(
            self._testers.robust(self._testers.restriction(function), options), check_level(level)
        )

    def local_power(
        self,
        function: Functions,
        values: ArrayLike,
        b: Values,
        at: Mapping[Any, float] | None = None,
        *,
        level: float = 0.95,
        statistic: str = "qlr",
        critical_value: str | None = None,
        alternative: str = "two-sided",
        draws: int | None = None,
        seed: int = 0,
    ) -> np.ndarray:
        """The limit probability of rejecting each of `values`, when `b` and `at` are true.

        Args:
            function: A parameter, a named quantity, or a formula in them such as "b*k". A list of
                them is tested jointly.
            values: The null values to test.
            b: sqrt(n) times the true distance of beta from its failure value. A vector beta takes
                one value for each entry.
            at: The true values of unidentified parameters, by name. The default is the estimate.
            level: The confidence level, from 0.5 up to but not including 1. A test at 0.95 rejects
                a true null at most 5% of the time.
            statistic: "qlr", "wald" or "t".
            critical_value: As for `test`. The default is "type2".
            alternative: "two-sided", or for a t test "less" or "greater".
            draws: The number of draws of the limit experiment, 8192 by default. Raise it if the
                simulation error is too large.
            seed: The same seed gives the same draws.

        Returns:
            An array with one probability for each of `values`.

        Raises:
            AssumptionError: The model has no beta, or the theory does not cover the request.
            ReparamError: `b`, `at` or an option is not valid.

        References:
            Andrews and Cheng, section 5.6.

        Example:
            >>> # help(rp) defines fit
            >>> fit.local_power("t", [-1], b=20, at={"t": 1}, draws=256).round(1)
            array([1.])
        """
        check_choice("statistic", statistic, ("qlr", "wald", "t"))
        if critical_value == "calibrated":
            raise ReparamError("The calibrated value has no limit law. Use monte_carlo for power.")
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

    def summary(
        self, functions: Functions | None = None, *, level: float = 0.95, **options: Any
    ) -> Summary:
        """Estimates with standard and robust intervals side by side, and what to make of them.

        Args:
            functions: One function for each row. The default is the parameters and the model's
                named quantities.
            level: The coverage, from 0.5 up to but not including 1.
            **options: Those of `confidence_set`, such as `statistic` and `draws`.

        Returns:
            Text to print, which also has `to_pandas()`, `to_dict()` and `to_latex()`. Where the
            theory gives no robust set, a remark says why.

        Raises:
            ModelError: A function cannot be read, or holds an unknown name.
            ReparamError: An option is not valid, or does not go with the others.

        Example:
            >>> # help(rp) defines fit
            >>> list(fit.summary("t", draws=256).to_dict()["table"]["t"])[:4]
            ['estimate', 'std_error', 'standard', 'robust']
        """
        everything = [*self.model.names, *self.model.quantities]
        wanted = everything if functions is None else fields.as_list(functions)
        rows, refusals = [], []
        with progress(len(wanted), "summary") as bar:
            for function in wanted:
                robust = None
                try:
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
        """The estimates and the facts about them, as plain values.

        Returns:
            A dictionary with "params", "std_errors" and "strengths" by name, the numbers that
            describe the fit, the bounds that are active, and the covariance and weighting that
            were used.

        Example:
            >>> # help(rp) defines fit
            >>> fit.to_dict()["nobs"]
            100
        """
        names = self.model.names
        facts = ("nobs", "dropped", "criterion", "loglik", "strength", "converged")
        return {
            "params": dict(zip(names, self._analysis.theta.tolist(), strict=True)),
            "std_errors": dict(zip(names, self._errors.tolist(), strict=True)),
            **{fact: getattr(self, fact) for fact in facts},
            "strengths": self.strengths.to_dict(),
            "active_bounds": active_limits(self._analysis),
            "covariance": self._analysis.settings.covariance,
            "covariance_form": covariance_form(self._analysis),
            "weighting": self._analysis.settings.scheme,
        }

    def _document(self) -> Document:
        hint = ["summary() adds the robust sets."]
        return summarize(
            self._analysis, [self._row(name, 0.95) for name in self.model.names], 0.95, hint
        )


def _beside_estimate(found: ConfidenceSet, tester: Tester, analysis: Analysis) -> ConfidenceSet:
    """`found`, with a note if it is calibrated and leaves out the fit's own estimate."""
    estimate = float(tester.restriction.functions(analysis.theta[None])[0][0, 0])
    if (tester.name, tester.rule) != ("qlr", "calibrated") or estimate in found:
        return found
    if not analysis.criterion.has_moments:
        return found
    note = (
        f"The {analysis.settings.scheme} estimate of {found.function}, {estimate:.5g}, lies "
        "outside its own set, which surrounds the continuously updated estimate, "
        f"{found.estimate:.5g}. "
        'Weak moments bias it; weighting="cue" gives the latter.'
    )
    return replace(found, notes=(*found.notes, note))


def testers_of(fit: Fit) -> Testers:
    """The workings of a fit, for plots and studies."""
    return fit._testers
