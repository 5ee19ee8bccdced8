"""What the limit experiment says of a fit's statistics."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from reparam.errors import ReparamError, check_choice
from reparam.inference.fits.estimates import Estimates
from reparam.inference.hypotheses import local
from reparam.inference.hypotheses.options import check_level, read_options
from reparam.inference.hypotheses.statistics import QuasiLikelihoodRatio
from reparam.inference.limit.setting import Setting
from reparam.model import fields
from reparam.model.aliases import Functions, Values
from reparam.text.progress import progress

if TYPE_CHECKING:
    pass


_LAW_DRAWS = 32768


class Laws(Estimates):
    """The part of a `Fit` that simulates the limit experiment."""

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
