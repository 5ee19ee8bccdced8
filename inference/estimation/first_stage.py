"""How well the instruments of a linear equation explain its endogenous regressors."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from reparam.criterion.instruments import Factored, factored
from reparam.errors import AssumptionError
from reparam.inference.estimation.analysis import Analysis
from reparam.inference.estimation.corrections import hc1_factor
from reparam.numerics.floors import TINY

_EXPLAINED = 1e-9  # a column of which no more than this share is left counts as explained
_BIAS, _SIZE = (
    0.10,
    0.05,
)  # the tolerated bias and the test's size, in the effective F's usual table


@dataclass(frozen=True)
class FirstStage:
    """The statistics of each endogenous regressor, by its name.

    Attributes:
        excluded: The number of instruments that are not regressors.
        endogenous: The names of those regressors' parameters.
    """

    statistics: dict[str, dict[str, float]]
    excluded: int
    endogenous: tuple[str, ...]


def is_linear_iv(analysis: Analysis) -> bool:
    """Whether every moment is an instrument times one residual that is linear in the parameters."""
    form = factored(analysis.model)
    return form is not None and form.regressors is not None


def first_stage(analysis: Analysis) -> FirstStage:
    """A regressor is endogenous if the instruments do not span it."""
    form, named = factored(analysis.model), factored(analysis.given[0])
    if form is None or named is None or not is_linear_iv(analysis):
        raise AssumptionError(
            "first_stage() is for linear IV, in which every moment is an instrument times one "
            "linear residual. For other models, fit.strengths measures identification."
        )
    regressions = _Regressions(analysis, form)
    places = regressions.endogenous
    statistics = {named.regressor_names[j]: regressions.statistics(i) for i, j in enumerate(places)}
    return FirstStage(
        statistics, regressions.excluded, tuple(analysis.model.names[j] for j in places)
    )


def effective_f(slopes: np.ndarray, variance: np.ndarray) -> float:
    """Montiel Olea and Pflueger's statistic, for the slopes on orthonormal instruments."""
    return float(slopes @ slopes / np.trace(variance))


def effective_f_critical_value(variance: np.ndarray) -> float:
    """Their simplified critical value, by Patnaik's approximation."""
    x, trace = 1 / _BIAS, np.trace(variance)
    spread = np.trace(variance @ variance) + 2 * x * trace * np.linalg.eigvalsh(variance)[-1]
    degrees = trace**2 * (1 + 2 * x) / spread
    return float(special.chndtrix(1 - _SIZE, degrees, x * degrees) / degrees)


class _Regressions:
    """The endogenous regressors on the excluded instruments, with the controls partialled out.

    All columns are weighted by the root of the rows' masses, and the instruments are orthonormal.
    """

    def __init__(self, analysis: Analysis, form: Factored) -> None:
        self._sample, self._classical = analysis.design.sample, analysis.settings.classical
        root = np.sqrt(self._sample.mass)[:, None]
        x, z = (
            form.regressor_rows(self._sample) * root,
            _basis(form.instrument_rows(self._sample) * root),
        )
        x /= np.linalg.norm(x, axis=0) + TINY
        inside = z.T @ x
        is_control = np.linalg.norm(x - z @ inside, axis=0) <= _EXPLAINED
        self.endogenous, self._count = np.flatnonzero(~is_control).tolist(), z.shape[1]
        controls = _basis(inside[:, is_control])
        self._z = z @ linalg.null_space(controls.T) if controls.size else z
        self._x = x[:, ~is_control] - z @ (controls @ (controls.T @ inside[:, ~is_control]))
        self.excluded = self._z.shape[1]

    def statistics(self, i: int) -> dict[str, float]:
        """Of endogenous regressor number `i`."""
        x, others = self._x[:, i], np.delete(self._x, i, axis=1)
        slopes, classical, variance = self._fitted(x)
        # Sanderson and Windmeijer's F is that of what two-stage least squares on the others leaves.
        left = x - others @ np.linalg.lstsq(self._z.T @ others, slopes)[0]
        left_slopes, left_classical, left_variance = self._fitted(left)
        free = self.excluded - others.shape[1]
        return {
            "F": _wald(slopes, classical) / self.excluded,
            "robust_F": _wald(slopes, variance) / self.excluded,
            "effective_F": effective_f(slopes, variance),
            "critical_value": effective_f_critical_value(variance),
            "partial_r2": float(slopes @ slopes / (x @ x)),
            "conditional_F": _wald(left_slopes, left_classical) / free,
            "robust_conditional_F": _wald(left_slopes, left_variance) / free,
        }

    def _fitted(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The slopes of `x`, their classical variance, and that of the fit's own kind."""
        noise, slopes = self._sample.noise, self._z.T @ x
        residuals = x - self._z @ slopes
        classical = np.eye(self.excluded) * (residuals @ residuals) / noise.spare(self._count)
        if self._classical:
            return slopes, classical, classical
        scores = self._z * (residuals / np.where(noise.mass > 0, noise.mass, 1))[:, None]
        factor = hc1_factor(self._sample, self._count) / noise.nobs
        return slopes, classical, factor * noise.covariance(scores)


def _basis(columns: np.ndarray) -> np.ndarray:
    """Orthonormal columns with the same span."""
    unit = columns / (np.linalg.norm(columns, axis=0) + TINY)
    left, values, _ = np.linalg.svd(unit, full_matrices=False)
    return np.asarray(left[:, values > _EXPLAINED])


def _wald(slopes: np.ndarray, variance: np.ndarray) -> float:
    """NaN if the variance is singular, as it is with fewer clusters than instruments."""
    values, axes = np.linalg.eigh(variance)
    if values[0] <= _EXPLAINED * values[-1]:
        return np.nan
    return float((slopes @ axes) ** 2 @ (1 / values))
