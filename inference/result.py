"""A fitted model, and the inference that can be drawn from it."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from reparam.criterion.margins import marginal_effects
from reparam.errors import (
    AssumptionError,
    ConvergenceError,
    ModelError,
)
from reparam.inference.estimation.active import active_limits
from reparam.inference.estimation.first_stage import first_stage, is_linear_iv
from reparam.inference.fits.laws import Laws
from reparam.inference.fits.predicting import Predicting
from reparam.inference.hypotheses.options import check_level
from reparam.inference.hypotheses.testers import Testers
from reparam.inference.output.controls import controls
from reparam.inference.output.covariance_form import covariance_form
from reparam.inference.output.heading import absorbed_facts
from reparam.inference.output.row import Row, standard_row
from reparam.inference.output.summary import Summary, summarize, summarize_all
from reparam.inference.restrictions.restriction import (
    averaged_restrictions,
)
from reparam.model import fields
from reparam.model.aliases import Function, Functions, Names
from reparam.numerics.threads import one_blas_thread
from reparam.text.document import Document, Printable
from reparam.text.progress import progress

if TYPE_CHECKING:
    pass


class Fit(Predicting, Laws, Printable):
    """What `fit` returns. Functions are named in the model's own parameters throughout.

    Print it for the estimates and standard intervals. `summary` adds the robust sets.

    Example:
        >>> # help(rp) defines fit
        >>> fit.std_errors.round(3).to_dict()
        {'g': 0.1, 't': 0.256}
        >>> fit.nobs, fit.converged, round(fit.strength, 1)
        (100, True, 5.0)
    """

    def summary(
        self, functions: Functions | None = None, *, level: float = 0.95, **options: Any
    ) -> Summary:
        """Estimates with standard and robust intervals side by side, and what to make of them.

        Args:
            functions: One function for each row. The default is the parameters and the model's
                named quantities, with the weak ones first. Many controls are printed apart, and
                get robust sets only in `to_pandas()` and `to_dict()`.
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
        analysis, level = self._analysis, check_level(level)
        everything = [*self.model.names, *self.model.quantities]
        if functions is not None:
            rows = self._rows(fields.as_list(functions), level, options)
            return summarize(analysis, rows, level)
        aside = controls(analysis)
        rows = self._rows([name for name in everything if name not in aside], level, options)
        later = partial(self._rows, aside, level, options)
        return summarize_all(analysis, rows, self._rows(aside, level), later, level)

    def marginal_effects(
        self,
        columns: Names | None = None,
        *,
        function: Function | None = None,
        level: float = 0.95,
        **options: Any,
    ) -> Summary:
        """The average effect of each column on the outcome's mean, with robust sets.

        An effect is a derivative. For a column of 0 and 1 it is the change between them, and for a
        categorical one the change from its base level. The average is over the rows of the sample,
        whose columns are taken as given.

        Args:
            columns: The columns whose effects are wanted. The default is all that the mean reads.
            function: A formula in the parameters and columns, or a named quantity, to use in place
                of the mean.
            level: The coverage, from 0.5 up to but not including 1.
            **options: Those of `confidence_set`, such as `statistic` and `draws`.

        Returns:
            A table like that of `summary`, with one row for each effect.

        Raises:
            AssumptionError: The model shows no mean, and no `function` is given.
            ModelError: The mean does not depend on one of the `columns`.

        Example:
            >>> curve = rp.RegressionModel("y", "a + b*x^2", ["a", "b"])
            >>> found = rp.fit(curve, {"x": [0, 1, 2, 3], "y": [1, 1, 5, 9]})
            >>> effects = found.marginal_effects(critical_value="standard")
            >>> effects.to_pandas()["estimate"].round(2).to_dict()
            {'x': 2.82}
        """
        analysis, mean = self._analysis, self._mean(function)
        names = None if columns is None else [str(name) for name in fields.as_list(columns)]
        model, sample = analysis.given
        if not (effects := marginal_effects(mean, sample, names)):
            raise ModelError(f"The mean of {mean.name} changes smoothly with no column.")
        wanted = averaged_restrictions(model, effects, sample, analysis.scaling)
        rows = self._rows(wanted, check_level(level), options)
        return summarize(analysis, rows, level, title=f"Average marginal effects on {mean.name}")

    def _rows(
        self, wanted: list[Any], level: float, options: dict[str, Any] | None = None
    ) -> list[Row]:
        """One for each function. With any `options`, even none, they get sets and tests."""
        rows = [standard_row(self._analysis, self._testers.restriction(f), level) for f in wanted]
        if options is None:
            return rows
        with progress(len(wanted), "summary") as bar, one_blas_thread():
            for i, function in enumerate(wanted):
                rows[i] = self._with_set(rows[i], function, level, options)
                bar.update()
        return rows

    def _with_set(self, row: Row, function: Any, level: float, options: dict[str, Any]) -> Row:
        try:
            found = self.confidence_set(function, level=level, **options)
        except AssumptionError as error:
            return replace(row, refusal=f"No robust set: {error}", pvalue=np.nan)
        row = replace(row, robust=found)
        if np.isnan(row.pvalue):
            return row
        try:
            of_test = {name: value for name, value in options.items() if name != "grid"}
            return replace(row, pvalue=self.test(function, 0, level=level, **of_test).pvalue)
        except (AssumptionError, ConvergenceError):
            return replace(row, pvalue=np.nan)

    def to_dict(self) -> dict[str, Any]:
        """The estimates and the facts about them, as plain values.

        Returns:
            A dictionary with "params", "std_errors" and "strengths" by name, the numbers that
            describe the fit, the bounds that are active, any absorbed effects and first stage, and
            the covariance and weighting that were used.

        Example:
            >>> # help(rp) defines fit
            >>> fit.to_dict()["nobs"]
            100
        """
        names = self.model.names
        facts = ("nobs", "dropped", "criterion", "loglik", "aic", "bic", "strength", "converged")
        return {
            "params": dict(zip(names, self._analysis.theta.tolist(), strict=True)),
            "std_errors": dict(zip(names, self._errors.tolist(), strict=True)),
            **{fact: getattr(self, fact) for fact in facts},
            "strengths": self.strengths.to_dict(),
            "active_bounds": active_limits(self._analysis),
            "covariance": self._analysis.settings.covariance_name,
            "covariance_form": covariance_form(self._analysis),
            "absorbed": absorbed_facts(self._analysis),
            "first_stage": first_stage(self._analysis).statistics
            if is_linear_iv(self._analysis)
            else None,
            "weighting": self._analysis.settings.scheme,
        }

    def _document(self) -> Document:
        analysis, aside = self._analysis, controls(self._analysis)
        rows = self._rows([name for name in self.model.names if name not in aside], 0.95)
        hint = "summary() adds the robust sets."
        return summarize_all(analysis, rows, self._rows(aside, 0.95), None, 0.95, [hint])


def testers_of(fit: Fit) -> Testers:
    """The workings of a fit, for plots and studies."""
    return fit._testers
