"""Fitted values, residuals and predictions."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from reparam.criterion.means import Mean, given_mean, mean_of
from reparam.errors import AssumptionError, ReparamError
from reparam.inference.estimation import predictions
from reparam.inference.fits.tests import Tests
from reparam.inference.hypotheses.options import check_level
from reparam.inference.hypotheses.results import ConfidenceSet
from reparam.model.aliases import Data, Function
from reparam.text.progress import progress

if TYPE_CHECKING:
    import pandas as pd


class Predicting(Tests):
    """The part of a `Fit` that evaluates the model's mean."""

    @property
    def fitted(self) -> pd.Series:
        """The fitted mean of each of your rows, with your index. An unused row has NaN."""
        return self._on_rows(0, "fitted")

    @property
    def residuals(self) -> pd.Series:
        """The outcome less `fitted`, for each of your rows."""
        return self._on_rows(1, "residual")

    def _on_rows(self, which: int, name: str) -> pd.Series:
        import pandas as pd

        self._mean(None)  # refuses a model that has none
        values = predictions.fitted_and_residuals(self._analysis)[which]
        return pd.Series(values, self._analysis.sample.index, name=name)

    def _mean(self, function: Function | None) -> Mean:
        if not self._analysis.criterion.has_rows:
            raise AssumptionError("A LinkModel has no rows to predict for. Use confidence_set.")
        return mean_of(self.model) if function is None else given_mean(self.model, function)

    def predict(
        self,
        data: Data | None = None,
        level: float | None = None,
        *,
        function: Function | None = None,
        **options: Any,
    ) -> pd.DataFrame:
        """The mean of the outcome on some rows, and with a `level` a robust band for it.

        Args:
            data: The rows, in any form that `fit` takes. They need no outcome. The default is the
                rows that were fitted.
            level: The coverage of the band at each row. Each distinct row costs one confidence set.
            function: A formula in the parameters and columns, or a named quantity, to evaluate in
                place of the mean. A model whose formulas do not show a mean needs it.
            **options: Those of `confidence_set`, such as `critical_value`.

        Returns:
            One row for each of `data`, with the column "estimate". With a level, "low" and "high"
            are the outer ends of the confidence set for the mean, and not for a new outcome. A row
            with a missing value has NaN.

        Raises:
            AssumptionError: The model shows no mean, or a band is asked for with absorbed effects.
            DataError: A column is missing, or has a level that the fit has not seen.

        Example:
            >>> line = rp.RegressionModel("y", "a + b*x", ["a", "b"])
            >>> found = rp.fit(line, {"x": [0, 1, 2, 3], "y": [1, 2, 5, 6]})
            >>> found.predict({"x": [4]}).round(2).to_dict("list")
            {'estimate': [8.0]}
        """
        import pandas as pd

        analysis, mean = self._analysis, self._mean(function)
        if level is None and options:
            raise ReparamError(
                f"{next(iter(options))}= is an option of the band. Give a level too."
            )
        if level is not None and analysis.absorbed and function is None:
            raise AssumptionError(
                "An absorbed effect rests on few rows, and has no confidence set. For a band "
                "without the effects give function=, or write them in the model as C(column)."
            )
        if data is None:
            rows = predictions.sample_rows(analysis, mean)
        else:
            rows = predictions.new_rows(analysis, mean, data)
        estimate = mean.values(analysis.theta, rows.table) + rows.effects
        estimate[np.isnan(rows.table).any(axis=0)] = np.nan  # a dummy would read it as the base
        frame = pd.DataFrame({"estimate": estimate}, rows.index)
        if level is not None:
            band = self._band(mean, rows.table, estimate, check_level(level), options)
            frame["low"], frame["high"] = band.T
        return frame

    def _band(
        self,
        mean: Mean,
        table: np.ndarray,
        estimate: np.ndarray,
        level: float,
        options: dict[str, Any],
    ) -> np.ndarray:
        """The ends [rows, 2] of the set for each row that has a finite `estimate`."""
        band, usable = np.full((len(estimate), 2), np.nan), np.isfinite(estimate)
        distinct, where = np.unique(table[:, usable], axis=1, return_inverse=True)
        ends = np.repeat(mean.values(self._analysis.theta, distinct)[:, None], 2, axis=1)
        with progress(len(ends), "band") as bar:
            for i, formula in enumerate(mean.on_rows(self._analysis.theta, distinct)):
                if formula.free_symbols:
                    found = self.confidence_set(formula, level=level, **options)
                    assert isinstance(found, ConfidenceSet)
                    pairs = found.intervals
                    ends[i] = (pairs[0][0], pairs[-1][1]) if pairs else np.nan
                bar.update()
        band[usable] = ends[where]
        return band
