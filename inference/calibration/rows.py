"""The surface of a regression or a likelihood, which has one coordinate for each row."""

from dataclasses import replace

import numpy as np
from scipy import signal, sparse

from reparam.criterion.design import triangle
from reparam.criterion.programs import in_batches, lanes_for
from reparam.data.noise import Noise
from reparam.data.sample import Sample
from reparam.inference.calibration import units
from reparam.inference.calibration.surface import squared
from reparam.inference.estimation.analysis import Analysis
from reparam.numerics.floors import TINY
from reparam.numerics.region import finite, solve_gram

_MOST_ROWS, _ROWS_PER_PARAMETER = 1024, 16  # a larger sample is stood for by this many of its rows
_CELLS = 1 << 21  # of the largest array of derivatives, which bounds the memory


class Rows:
    """What the surfaces of one fit share, whatever the null.

    Attributes:
        sample: The rows that stand for the data.
        temper: A likelihood's ratio of the scores' variance to its curvature. It is one for a
            correct model. Dividing the log likelihood by it gives the surface its true size.
    """

    def __init__(self, analysis: Analysis) -> None:
        self.analysis, self.criterion = analysis, analysis.criterion
        self.linear = self.criterion.linear
        self.sample = _standing_for(analysis)
        self.robust, self.temper = not analysis.efficient, 1.0
        if self.robust and self.criterion.is_likelihood:
            scores = finite(self.heights(analysis.theta[None])[0, 1:].T)
            white = analysis.covariance.carried(scores, curvature=True)
            ratios = np.linalg.eigvalsh((white.T * self.sample.mass) @ white)
            self.temper = float(np.median(ratios)) or 1.0

    def heights(self, theta: np.ndarray) -> np.ndarray:
        """Each row's height and its derivatives [points, 1 + parameters, rows]."""
        return _heights(self.analysis, self.sample, theta)

    def effective_units(self, theta: np.ndarray, tested: np.ndarray) -> float:
        """How many equal units inform the variance of functions with derivatives `tested`."""
        noise = self.sample.noise
        if not self.robust:
            return noise.nobs
        slopes = finite(self.heights(theta[None])[:, 1:]) * np.sqrt(noise.mass)
        shares = np.square(_influence(slopes, tested[None])[0]).sum(axis=0)
        if self.criterion.is_likelihood:  # a score holds its row's noise, and so overstates a share
            shares = np.sqrt(shares * noise.mass)
        return units.effective_units(noise, shares)

    def at(self, origin: np.ndarray, tested: np.ndarray) -> "RowSurface":
        """The surface around `origin`, for a null whose equations have the derivatives `tested`."""
        few = self.effective_units(origin, tested) < units.MANY
        return RowSurface(self, origin, wild=self.robust and few)


class RowSurface:
    """Under a robust variance, noise is the restricted residuals times one multiplier a unit."""

    solved: tuple[int, ...] = ()
    smooth = True

    def __init__(self, rows: Rows, origin: np.ndarray, *, wild: bool) -> None:
        self._rows, self._noise, self.origin = rows, rows.sample.noise, origin
        self.frame, self.wild = rows.analysis.scaling.frame, units.WEBB if wild else None
        self._base = rows.heights(origin[None])[0, 0]
        self._weights = np.sqrt(self._noise.nobs * self._noise.mass)
        own = finite(self._weights * rows.criterion.own_noise(self._base))
        if rows.robust:
            size = self._typical_noise(own)
            self.mixing = _mixing(self._noise, own / size)
        else:
            mean_square = own @ own / self._noise.nobs
            size = np.sqrt(rows.criterion.dispersion(mean_square / 2, self._noise.nobs)) + TINY
            self.mixing = sparse.diags_array(1.0 * (self._weights > 0), format="csr")
        self._weights, self.own = self._weights / size, own / size

    def _typical_noise(self, own: np.ndarray) -> float:
        """The root mean square of the noise along the directions that the parameters can follow."""
        slopes = finite(self.linearized(self.origin[None], None)[1][0])
        basis = np.linalg.qr(slopes[slopes.any(axis=1)].T).Q
        along = _mixing(self._noise, own) @ basis
        return float(np.sqrt(np.square(along).sum() / max(basis.shape[1], 1))) or 1.0

    def linearized(
        self, theta: np.ndarray, noise: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The residuals [points, rows] and their slopes [points, parameters, rows]."""
        heights, temper = self._rows.heights(theta), self._rows.temper
        move, rate = self._rows.criterion.on_surface((heights[:, 0] - self._base) / temper)
        residuals = -self._weights * move
        slopes = heights[:, 1:] * (-self._weights / temper * rate)[..., None, :]
        return residuals if noise is None else residuals + noise, slopes

    def residuals(self, theta: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """The residuals alone."""
        return self.linearized(theta, noise)[0]

    def response(self, theta: np.ndarray) -> None:
        """Noise is simply added."""

    def scales(self, theta: np.ndarray, noise: np.ndarray, tested: np.ndarray) -> np.ndarray:
        """The sandwich over the inverse curvature, or the residual variance, found again."""
        if self._rows.criterion.is_likelihood and not self._rows.robust:
            return np.ones(len(theta))
        parts = np.array_split(np.arange(len(theta)), 1 + noise.size * theta.shape[1] // _CELLS)
        return np.concatenate([self._scales(theta[i], noise[i], tested[i]) for i in parts])

    def _scales(self, theta: np.ndarray, noise: np.ndarray, tested: np.ndarray) -> np.ndarray:
        residuals, slopes = self.linearized(theta, noise)
        nobs = self._noise.nobs
        if not self._rows.robust:
            total = squared(residuals) + nobs - np.count_nonzero(self._weights)
            return np.asarray(total / max(nobs - theta.shape[1], 1))
        influence = _influence(finite(slopes), tested)
        curvature = influence @ influence.mT
        sandwich = self._variance(influence, residuals)
        lengths = np.sqrt(np.diagonal(curvature, axis1=1, axis2=2))[:, :, None] + TINY
        ratio = solve_gram(influence / lengths, sandwich / lengths / lengths.mT)
        return np.asarray(np.trace(ratio, axis1=1, axis2=2) / tested.shape[1])

    def _variance(self, influence: np.ndarray, residuals: np.ndarray) -> np.ndarray:
        """Of `influence` [points, restrictions, rows] times the noise, as the fit estimates it."""
        noise, scores = self._noise, influence * residuals[:, None]
        if noise.hac is not None:
            lags = noise.hac.weights(scores.shape[2])
            kernel = np.concatenate([lags[:0:-1], lags])[None, None]
            return np.asarray(scores @ signal.fftconvolve(scores, kernel, "same", axes=2).mT)
        if noise.clusters is not None:
            sums = scores.reshape(-1, scores.shape[2]) @ _mixing(noise, np.ones(len(noise.mass))).T
            sums = sums.reshape(*scores.shape[:2], -1)
            return np.asarray(sums @ sums.mT)
        # The observations that one row stands for also scatter around their own mean.
        counts = units.row_counts(noise)
        squares = (residuals**2 + self.own**2 * (1 - 1 / counts)) / counts
        return np.asarray((influence * squares[:, None]) @ influence.mT)


def _mixing(noise: Noise, own: np.ndarray) -> sparse.csr_array:
    """Each unit's part [units, rows] of `own`."""
    labels, rows = units.unit_labels(noise), np.arange(len(own))
    if labels is None:
        return sparse.diags_array(own / np.sqrt(units.row_counts(noise)), format="csr")
    return sparse.csr_array((own, (labels, rows)))


def _influence(slopes: np.ndarray, tested: np.ndarray) -> np.ndarray:
    """How each row's noise moves the tested functions [points, restrictions, rows]."""
    lengths = np.sqrt(squared(slopes))[:, :, None]
    inverse = np.divide(1, lengths, out=np.zeros_like(lengths), where=lengths > 0)
    unit = slopes * inverse
    return np.asarray(solve_gram(unit, finite(tested).mT * inverse).mT @ unit)


def _heights(analysis: Analysis, sample: Sample, theta: np.ndarray) -> np.ndarray:
    program, lanes = analysis.criterion.programs.heights, lanes_for(sample.padded_rows)
    parts = [
        in_batches(lambda points, table=table: program(points, table), lanes, theta)
        for table in sample.chunks[0]
    ]
    heights = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=2)
    return heights[:, :, : len(sample.mass)]


def _standing_for(analysis: Analysis) -> Sample:
    """The fit's sample; or if it has many independent rows, some of them with larger weights.

    A row's chance is half its mass and half its leverage, so that a rare category is not lost.
    """
    sample = analysis.design.sample
    noise, count = sample.noise, max(_MOST_ROWS, _ROWS_PER_PARAMETER * len(analysis.theta))
    if sample.whole or len(sample.mass) <= count or units.unit_labels(noise) is not None:
        return sample
    programs, theta = analysis.criterion.programs, analysis.theta
    slopes = [np.asarray(programs.linear(theta, table))[2:, 0] for table in sample.chunks[0]]
    slopes = finite(np.hstack(slopes)[:, : len(noise.mass)]) * np.sqrt(noise.mass)
    slopes /= np.linalg.norm(slopes, axis=1, keepdims=True) + TINY
    leverage = np.square(np.linalg.pinv(triangle(slopes.T)).T @ slopes).sum(axis=0)
    chance = noise.mass + leverage / (leverage.sum() + TINY)
    chance /= chance.sum()
    picks = np.searchsorted(np.cumsum(chance), (np.arange(count) + 0.5) / count)
    kept, times = np.unique(picks, return_counts=True)
    factor = times / chance[kept]
    factor /= factor @ noise.mass[kept]
    thin = replace(
        noise, mass=factor * noise.mass[kept], square_mass=factor * noise.square_mass[kept]
    )
    return Sample(sample.table[:, kept], thin, sample.row_numbers[kept])
