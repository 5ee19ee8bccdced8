"""The surface of a regression or a likelihood, which has one coordinate for each row."""

import numpy as np
from scipy import sparse

from reparam.criterion.batches import in_batches, lanes_for
from reparam.data.noise import Noise
from reparam.data.sample import Sample
from reparam.inference.calibration import units
from reparam.inference.calibration.subsample import Subsample, size_for, subsample
from reparam.inference.calibration.surface import squared
from reparam.inference.estimation.analysis import Analysis
from reparam.numerics.floors import TINY
from reparam.numerics.region import finite, solve_gram

_CELLS = 1 << 21  # of the largest array of derivatives, which bounds the memory


class Rows:
    """What the surfaces of one fit share, whatever the null.

    Attributes:
        noise: The weights and units of the rows that stand for the data.
        temper: A likelihood's ratio of the scores' variance to its curvature. It is one for a
            correct model. Dividing the log likelihood by it gives the surface its true size.
    """

    def __init__(self, analysis: Analysis) -> None:
        self.analysis, self.criterion = analysis, analysis.criterion
        self.linear, self.robust, self.temper = self.criterion.linear, not analysis.efficient, 1.0
        self._all = self._evaluated = analysis.design.sample
        self._kept: np.ndarray | slice = slice(None)
        self.noise = self._all.noise
        self._subsample: Subsample | None = None
        if len(self._all.mass) > size_for(self.noise, len(analysis.theta)):
            self._thin_out()
        if self.robust and self.criterion.is_likelihood:
            scores = finite(self.heights(analysis.theta[None])[0, 1:].T)
            white = analysis.covariance.carried(scores, curvature=True)
            ratios = np.linalg.eigvalsh((white.T * self.noise.mass) @ white)
            self.temper = float(np.median(ratios)) or 1.0

    def _thin_out(self) -> None:
        sample, heights = self._all, self._on_all_rows(self.analysis.theta)
        self._subsample = subsample(sample.noise, heights[1:], self.criterion.own_noise(heights[0]))
        self.noise, kept = self._subsample.noise, self._subsample.kept
        if sample.whole:  # a function of whole columns must be evaluated on all of them
            self._kept = kept
        else:
            self._evaluated = Sample(sample.table[:, kept], self.noise, sample.row_numbers[kept])

    def _on_all_rows(self, theta: np.ndarray) -> np.ndarray:
        return finite(_heights(self.analysis, self._all, theta[None], slice(None))[0])

    def heights(self, theta: np.ndarray) -> np.ndarray:
        """Each row's height and its derivatives [points, 1 + parameters, rows]."""
        return _heights(self.analysis, self._evaluated, theta, self._kept)

    @property
    def _are_clusters_thinned(self) -> bool:
        return self._subsample is not None and self._subsample.groups is not None

    def own_noise(self, origin: np.ndarray, heights: np.ndarray) -> np.ndarray:
        """From the surface's point at `origin`, whose rows have these `heights`, to the data."""
        noise = self._all.noise if self._are_clusters_thinned else self.noise
        weights = np.sqrt(noise.nobs * noise.mass)
        if self._subsample is None or not self._are_clusters_thinned:
            return finite(weights * self.criterion.own_noise(heights))
        full = self._on_all_rows(origin)
        features = np.vstack([weights, weights * full[1:]])
        return self._subsample.matched(weights * self.criterion.own_noise(full[0]), features)

    def effective_units(self, theta: np.ndarray, tested: np.ndarray) -> float:
        """How many equal units inform the variance of functions with derivatives `tested`."""
        if not self.robust:
            return self.noise.nobs
        if self._are_clusters_thinned:
            noise, heights = self._all.noise, self._on_all_rows(theta)[None]
        else:
            noise, heights = self.noise, finite(self.heights(theta[None]))
        slopes = heights[:, 1:] * np.sqrt(noise.mass)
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
        self._rows, self._noise, self.origin = rows, rows.noise, origin
        self.frame, self.wild = rows.analysis.scaling.frame, units.WEBB if wild else None
        self._base = rows.heights(origin[None])[0, 0]
        self._weights = np.sqrt(self._noise.nobs * self._noise.mass)
        own = rows.own_noise(origin, self._base)
        if rows.robust:
            size = self._typical_noise(own)
            self.mixing = _mixing(self._noise, own / size)
        else:
            mean_square = own @ own / self._noise.nobs
            size = (
                np.sqrt(rows.criterion.dispersion(mean_square / 2, rows.analysis.sample.noise))
                + TINY
            )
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
            from scipy import signal  # which takes half a second to import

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


def _heights(
    analysis: Analysis, sample: Sample, theta: np.ndarray, kept: np.ndarray | slice
) -> np.ndarray:
    """The heights and their derivatives [points, 1 + parameters, rows] on some rows of `sample`."""
    program, tables = analysis.criterion.programs.heights, sample.chunks[0]
    lanes = lanes_for(sample.padded_rows // 2)  # these rows cost about half as much as a Hessian's

    def on(table: np.ndarray) -> np.ndarray:
        return in_batches(lambda points: program(points, table), lanes, theta)

    parts = [on(table) for table in tables]
    heights = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=2)
    return heights[:, :, : len(sample.mass)][:, :, kept]
