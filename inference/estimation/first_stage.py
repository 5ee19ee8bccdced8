"""How well the instruments of a linear equation explain its endogenous regressors."""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
from scipy import special

from reparam.criterion.instruments import Factored, factored
from reparam.criterion.partialled import LinearColumns
from reparam.data.noise import Noise, sums_by
from reparam.errors import AssumptionError
from reparam.inference.estimation.analysis import Analysis
from reparam.inference.estimation.corrections import hc1_factor

_SINGULAR = 1e-12  # an eigenvalue of a variance, relative to the largest, that counts as zero
# The tolerated bias and the test's size, in the effective F's usual table.
_BIAS, _SIZE = 0.10, 0.05


@dataclass(frozen=True)
class FirstStage:
    """The statistics of each endogenous regressor, by its name.

    Attributes:
        endogenous: The names of those regressors' parameters.
    """

    statistics: dict[str, dict[str, float]]
    endogenous: tuple[str, ...]


def is_linear_iv(analysis: Analysis) -> bool:
    """Whether every moment is an instrument times one residual that is linear in the parameters."""
    form = factored(analysis.model)
    return form is not None and form.slopes is not None


_known: WeakKeyDictionary[Analysis, FirstStage] = WeakKeyDictionary()


def first_stage(analysis: Analysis) -> FirstStage:
    """A regressor is endogenous if the instruments do not span it."""
    if analysis not in _known:
        _known[analysis] = _first_stage(analysis)
    return _known[analysis]


def _first_stage(analysis: Analysis) -> FirstStage:
    form, named = factored(analysis.model), factored(analysis.given[0])
    if form is None or named is None or not is_linear_iv(analysis):
        raise AssumptionError(
            "first_stage() is for linear IV, in which every moment is an instrument times one "
            "linear residual. For other models, fit.strengths measures identification."
        )
    regressions = _Regressions(analysis, form)
    places = regressions.endogenous
    statistics = {named.regressor_name(j): regressions.statistics(i) for i, j in enumerate(places)}
    return FirstStage(statistics, tuple(analysis.model.names[j] for j in places))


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
        columns = LinearColumns(form, self._sample)
        self.endogenous = np.flatnonzero(~columns.is_control).tolist()
        self._count = columns.z.shape[1]
        self._z, self._x = columns.without(columns.is_control, columns.x[:, self.endogenous])
        self._x /= np.linalg.norm(self._x, axis=0)
        self._excluded = self._z.shape[1]
        self._factor = hc1_factor(
            self._sample, self._count - _cluster_dummies(columns.z, self._sample.noise)
        )

    def statistics(self, i: int) -> dict[str, float]:
        """Of endogenous regressor number `i`."""
        x, others = self._x[:, i], np.delete(self._x, i, axis=1)
        slopes, classical, variance = self._fitted(x)
        # Sanderson and Windmeijer's F is that of what two-stage least squares on the others leaves.
        left = x - others @ np.linalg.lstsq(self._z.T @ others, slopes)[0]
        left_slopes, left_classical, left_variance = self._fitted(left)
        free = self._excluded - others.shape[1]
        return {
            "F": _wald(slopes, classical) / self._excluded,
            "robust_F": _wald(slopes, variance) / self._excluded,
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
        classical = np.eye(self._excluded) * (residuals @ residuals) / noise.spare(self._count)
        if self._classical:
            return slopes, classical, classical
        scores = self._z * (residuals / np.where(noise.mass > 0, noise.mass, 1))[:, None]
        return slopes, classical, self._factor * noise.covariance(scores) / noise.nobs


def _cluster_dummies(z: np.ndarray, noise: Noise) -> int:
    """If the orthonormal `z` hold a dummy for every cluster, all but one; otherwise none.

    Like effects that are absorbed within the clusters, they use up no degrees of freedom.
    """
    for labels in noise.ways:
        if (count := labels.max() + 1) <= z.shape[1]:
            overlap = sums_by(labels, z * np.sqrt(noise.mass)[:, None]) ** 2
            if np.allclose(overlap.sum(axis=1), np.bincount(labels, noise.mass), atol=0):
                return int(count - 1)
    return 0


def _wald(slopes: np.ndarray, variance: np.ndarray) -> float:
    """NaN if the variance is singular, as it is with fewer clusters than instruments."""
    values, axes = np.linalg.eigh(variance)
    if values[0] <= _SINGULAR * values[-1]:
        return np.nan
    return float((slopes @ axes) ** 2 @ (1 / values))
