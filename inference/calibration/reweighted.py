"""The surface of a moment model, whose draws are the sample with its units reweighted.

With S(a, b) the covariance of the moments at a and at b, and x a draw of them at the origin o,

    g*(theta) = g(theta) + S(theta, o) S(o, o)^-1 (x - g(o)).

This keeps the part of the Jacobian that is independent of the moments, as Andrews and Mikusheva
(2016) do. The residual is g* whitened by S(theta, theta), so QLR is the continuously updated one.
"""

import numpy as np
from scipy import sparse

from reparam.criterion.design import triangle
from reparam.inference.calibration import units
from reparam.inference.calibration.surface import squared
from reparam.inference.estimation.analysis import Analysis
from reparam.inference.estimation.landscape import Landscape
from reparam.inference.moments import cue
from reparam.inference.moments.anchor import anchors
from reparam.inference.moments.by_row import turned_rows

# The steps of differences, in standard errors. Moments with indicators have a slope only over a
# long step. Far from the estimate a step is at least a share of the parameter's own size.
_FINE, _COARSE, _LEAST_SHARE = 1e-4, 2.0, 1e-7

_LARGEST_UNITS, _PIECES = 256, 16  # beyond these, each direction of the rest is so many units


class Reweighted:
    """What the surfaces of one continuously updated criterion share, whatever the null."""

    def __init__(self, analysis: Analysis, landscape: Landscape) -> None:
        self.landscape = landscape
        self.robust = not analysis.settings.classical and analysis.criterion.has_rows
        self.errors = landscape.moments.anchor.units / np.sqrt(analysis.nobs)
        if not analysis.criterion.smooth:
            errors = analysis.covariance.errors(np.eye(len(analysis.theta)), analysis.nobs)
            self.errors = np.minimum(errors, analysis.scaling.space.width / 4)

    @property
    def linear(self) -> np.ndarray:
        """A mask of the controls. The variance follows any other parameter, and so bends it."""
        positions = [control.position for control in self.landscape.controls]
        return np.isin(np.arange(len(self.errors)), positions)

    @classmethod
    def of(cls, analysis: Analysis) -> "Reweighted":
        """For a fit's moments. A robust variance is uncentred, and sums over the units."""
        classical = analysis.settings.covariance == "classical"
        sample = units.in_blocks(analysis.design.sample, len(analysis.objective.roots[0]))  # type: ignore[index]
        [anchor] = anchors(analysis.objective, analysis.found.best)
        moments = cue.moments_of(
            analysis.model, sample, anchor, classical, centred=classical, even=True
        )
        return cls(analysis, Landscape(moments, analysis.found, classical))

    def effective_units(self, theta: np.ndarray, tested: np.ndarray) -> float:
        """How many equal units inform the variance of the moments."""
        noise = self.landscape.moments.sample.noise
        return units.effective_units(noise, noise.mass) if self.robust else np.inf

    def at(self, origin: np.ndarray, tested: np.ndarray) -> "MomentSurface":
        """The surface around `origin`."""
        # No one set of units carries the variance of two-way clusters, so their noise is normal.
        one_way = self.landscape.moments.sample.noise.crossing is None
        wild = one_way and self.effective_units(origin, tested) < units.MANY
        return MomentSurface(self.landscape, origin, self.errors, wild=wild)


class MomentSurface:
    """Noise is the whitened x: the units' moments with random signs if `wild`, or else normal."""

    def __init__(
        self, landscape: Landscape, origin: np.ndarray, errors: np.ndarray, *, wild: bool
    ) -> None:
        moments, objective = landscape.moments, landscape.objective
        self._moments, self._root_n, self._space = moments, np.sqrt(landscape.nobs), objective.space
        self.origin, self.frame, self.smooth = origin, objective.frame, objective.smooth
        self.solved, self.wild = moments.solved, units.SIGNS if wild else None
        self._steps = errors * (_FINE if self.smooth else _COARSE)
        mean, variance = moments.levels(origin[None])
        self._whitening = moments.whitening(variance)[0]
        self.own = self._root_n * self._whitening @ mean[0]
        self.mixing = _fewer(self._by_unit()) if wild else np.eye(len(self.own))

    def _by_unit(self) -> np.ndarray:
        """The whitened moments of each unit [units, moments]."""
        moments, noise = self._moments, self._moments.sample.noise
        rows = np.nan_to_num(turned_rows(moments, self.origin)) @ self._whitening.T
        rows *= self._root_n * noise.mass[:, None]
        if noise.clusters is None:
            counts = np.round(units.row_counts(noise)).astype(int)
            return np.asarray((rows / counts[:, None]).repeat(counts, axis=0))
        places = (noise.clusters, np.arange(len(rows)))
        return np.asarray(sparse.csr_array((np.ones(len(rows)), places)) @ rows)

    def _drawn(self, theta: np.ndarray, noise: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """sqrt(n) g* [points, moments] and its variance [points, moments, moments]."""
        mean, variance, cross = self._moments.beside(theta, self.origin)
        tilt = (-self.own if noise is None else noise - self.own) @ self._whitening
        return self._root_n * mean + (cross @ tilt[..., None])[..., 0], variance

    def residuals(self, theta: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """The whitened g*."""
        mean, variance = self._drawn(theta, noise)
        return np.asarray((self._moments.whitening(variance) @ mean[..., None])[..., 0])

    def linearized(
        self, theta: np.ndarray, noise: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The residuals, and slopes W (dg - dS S^-1 g / 2), which leave out any turning of W.

        A step goes backwards if it would pass a bound, or end where the model is undefined.
        """
        space = self._space
        steps = np.maximum(self._steps, _LEAST_SHARE * np.abs(theta))
        steps = np.minimum(steps, (space.high - space.low) / 2)
        steps = np.where(theta + steps > space.high, -steps, steps)
        residuals, slopes = self._differences(theta, noise, steps)
        undefined = ~np.isfinite(slopes).all(axis=2) & np.isfinite(residuals).all(axis=1)[:, None]
        if (again := undefined.any(axis=1)).any():
            steps = np.where(undefined, -steps, steps)[again]
            own_noise = None if noise is None else noise[again]
            slopes[again] = self._differences(theta[again], own_noise, steps)[1]
        return residuals, self._moments.anchor.inverse_frame.T @ slopes

    def _differences(
        self, theta: np.ndarray, noise: np.ndarray | None, steps: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The residuals, and their slopes along the frame over `steps` [points, parameters]."""
        (count, d), anchor = theta.shape, self._moments.anchor
        back = np.zeros_like(steps) if self.smooth else np.minimum(steps, theta - self._space.low)
        back = np.where(steps < 0, 0, back)
        shifts = [np.zeros((count, 1, d)), steps[:, :, None] * anchor.frame.T]
        if not self.smooth:
            shifts.append(-back[:, :, None] * anchor.frame.T)
        points = theta[:, None] + np.concatenate(shifts, axis=1)
        repeated = None if noise is None else noise.repeat(points.shape[1], axis=0)
        mean, variance = self._drawn(points.reshape(-1, d), repeated)
        mean = mean.reshape(*points.shape[:2], -1)
        variance = variance.reshape(*mean.shape, -1)
        whitening = self._moments.whitening(variance[:, 0])
        residuals = whitening @ mean[:, 0, :, None]
        pulled = mean - (variance @ (whitening.mT @ residuals)[:, None])[..., 0] / 2
        changes = pulled[:, 1 : 1 + d] - (pulled[:, :1] if self.smooth else pulled[:, 1 + d :])
        return residuals[..., 0], changes / (steps + back)[:, :, None] @ whitening.mT

    def response(self, theta: np.ndarray) -> np.ndarray:
        """The correlation [points, moments, moments] of the moments with those at the origin."""
        _, variance, cross = self._moments.beside(theta, self.origin)
        return np.asarray(self._moments.whitening(variance) @ cross @ self._whitening.T)

    def scales(self, theta: np.ndarray, noise: np.ndarray, tested: np.ndarray) -> np.ndarray:
        """One, since the criterion is efficient."""
        return np.ones(len(theta))


def _fewer(by_unit: np.ndarray) -> np.ndarray:
    """The largest units [units, moments], and equal ones with the variance of all the rest."""
    if len(by_unit) <= 2 * _LARGEST_UNITS:
        return by_unit
    largest, rest = np.split(by_unit[np.argsort(-squared(by_unit))], [_LARGEST_UNITS])
    return np.vstack([largest, triangle(rest).repeat(_PIECES, axis=0) / np.sqrt(_PIECES)])
