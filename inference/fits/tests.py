"""The tests and confidence sets of a fit."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, overload

import numpy as np
from numpy.typing import ArrayLike

from reparam.errors import ReparamError, whole_number
from reparam.inference.estimation.analysis import Analysis
from reparam.inference.fits.estimates import Estimates
from reparam.inference.hypotheses.inversion import invert
from reparam.inference.hypotheses.options import check_level, read_options
from reparam.inference.hypotheses.results import ConfidenceRegion, ConfidenceSet, TestResult, method
from reparam.inference.hypotheses.tester import Tester, decided_statistic, why_infinite
from reparam.inference.restrictions.restriction import (
    split_equations,
)
from reparam.model import fields
from reparam.model.aliases import Functions
from reparam.numerics.threads import one_blas_thread

if TYPE_CHECKING:
    from reparam.inference.hypotheses.overidentification import JTest


class Tests(Estimates):
    """The part of a `Fit` that tests hypotheses."""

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
        with one_blas_thread():
            tester, level = self._testers.tester(function, options), check_level(level)
            values = tester.restriction.values(value)
            found = decided_statistic(tester, values)
            critical = float(tester.critical(values, level))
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
            reject=bool(found > critical),
            level=level,
            df=tester.degrees(values),
            method=method(tester.name, tester.rule),
            notes=notes,
            _pvalue=lambda: _on_side(tester.pvalue(values, found), 1 - level, found > critical),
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
        with one_blas_thread():
            tester, level = self._testers.tester(function, options), check_level(level)
            if len(tester.restriction) == 1:
                restriction = self._testers.restriction(function)
                estimate = float(restriction.functions(self._analysis.theta[None])[0][0, 0])
                return _beside_estimate(invert(tester, level), estimate, tester, self._analysis)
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


def _on_side(pvalue: float, size: float, reject: bool) -> float:
    """`pvalue`, unless simulation error has put it on the other side of `size` than the verdict."""
    size = round(size, 12)
    return min(pvalue, float(np.nextafter(size, 0))) if reject else max(pvalue, size)


def _beside_estimate(
    found: ConfidenceSet, estimate: float, tester: Tester, analysis: Analysis
) -> ConfidenceSet:
    """`found`, with a note if it is calibrated and leaves out the fit's own estimate."""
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
