"""The estimates of a fit, and the numbers that describe them."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from reparam.caches import DropsCaches
from reparam.criterion.transformed import Transformed
from reparam.derivation.derive import derive
from reparam.derivation.result import Reparameterization
from reparam.errors import AssumptionError
from reparam.inference.estimation.analysis import Analysis
from reparam.inference.estimation.first_stage import first_stage
from reparam.inference.estimation.sources import sources
from reparam.inference.hypotheses.testers import Testers
from reparam.model.base import Model

if TYPE_CHECKING:
    import pandas as pd


class Estimates(DropsCaches):
    """The part of a `Fit` that all its other methods build on."""

    def __init__(self, analysis: Analysis) -> None:
        self._analysis, self._testers = analysis, Testers(analysis)

    @property
    def model(self) -> Model:
        """The model that was fitted, without any parameter that absorbed effects replace."""
        return self._analysis.given[0]

    @property
    def reparameterization(self) -> Reparameterization:
        """The coordinates that separate what is identified from what is not."""
        return self._analysis.rep or derive(self._analysis.model)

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

    @property
    def twins(self) -> pd.DataFrame:
        """Distant points that fit as well as the estimate, one to a row. Sets take them in."""
        import pandas as pd

        return pd.DataFrame(self._analysis.twins, columns=list(self.model.names))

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
    def aic(self) -> float | None:
        """Akaike's criterion, -2 log likelihood + 2 k. None for GMM, and with weights.

        As in R, a regression is given normal errors, and their variance counts among the k
        parameters. So do absorbed effects.
        """
        return self._analysis.aic

    @property
    def bic(self) -> float | None:
        """Schwarz's criterion, which is `aic` with log n in place of 2 for each parameter."""
        return self._analysis.bic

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

    def first_stage(self) -> pd.DataFrame:
        """How well the instruments of a linear IV model explain each endogenous regressor.

        Returns:
            One row for each endogenous regressor. "F" is the classical test of the excluded
            instruments, and "partial_r2" their share of what the controls leave. "robust_F" and
            "effective_F" use the fit's kind of variance, with the factor of HC1. With one
            endogenous regressor, an effective F above "critical_value" shows at the 5% level that
            the bias is under 10% of its worst case. With several, read "conditional_F" and
            "robust_conditional_F", which hold the other regressors fixed.

        Raises:
            AssumptionError: The model is not one linear equation with an endogenous regressor.

        References:
            Montiel Olea and Pflueger (2013) for the effective F, and Sanderson and Windmeijer
            (2016) for the conditional one.

        Example:
            >>> iv = rp.models.linear_iv("y", "x", "z")
            >>> rows = iv.simulate({"y_x": 1, "y_const": 0}, 200)
            >>> bool(rp.fit(iv, rows).first_stage().loc["x", "effective_F"] > 23.1)
            True
        """
        import pandas as pd

        if not (statistics := first_stage(self._analysis).statistics):
            raise AssumptionError("Every regressor is an instrument, so there is no first stage.")
        return pd.DataFrame.from_dict(statistics, orient="index")
