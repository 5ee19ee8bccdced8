"""The continuously updated minimum of one linear equation with a homoskedastic variance.

The criterion is a multiple of u'P_Z u / u'M_Z u, a ratio of quadratic forms in (1, theta). Its
minimum, LIML, is an eigenvector, and stays one under linear restrictions.
"""

import numpy as np

from reparam.criterion.instruments import homoskedastic_form
from reparam.inference.moments.moments import Moments
from reparam.inference.moments.polynomial import PolynomialMoments
from reparam.numerics.floors import ROOT_TINY, TINY

# Tuned choices, which no theory fixes.
_DEPENDENT = 1e-10  # a singular value of the scaled nuisance columns that counts as zero
_EXOGENOUS = 1e-9  # a direction with no more than this left unexplained does not move the variance


def residual_form(
    moments: Moments, whitening: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """Matrices P, M and T with g'V^-1 g = |Pb|^2 / |Mb|^2 for b = (1, T^-1 (theta - origin)).

    None unless the homoskedastic `moments` are those of one linear equation. `whitening` is that
    of V at the origin.
    """
    if not isinstance(moments, PolynomialMoments):
        return None
    form = homoskedastic_form(moments.model)
    if len(form.residuals) > 1 or moments.mean.shape[1] > 1 + len(moments.origin):
        return None
    # V is a fixed matrix times the residual's variance, which any one moment therefore shows.
    spread = moments.root[:, np.abs(moments.root[:, :, 0]).sum(axis=0).argmax()]
    return whitening @ moments.mean, spread / (np.linalg.norm(spread[:, 0]) + TINY), moments.frame


class Liml:
    """Minima under `slopes` (theta - origin) = gap, with no regard for bounds.

    Attributes:
        convex: Whether the variance is free of the nuisance parameters, as it is of the
            coefficients of exogenous regressors, so that the criterion is quadratic in them.
    """

    def __init__(
        self, explained: np.ndarray, unexplained: np.ndarray, frame: np.ndarray, slopes: np.ndarray
    ) -> None:
        rows, self._k = np.vstack([explained, unexplained]), len(explained)
        self._frame, slopes = frame, slopes @ frame
        scale, q = 1 / (np.linalg.norm(rows[:, 1:], axis=0) + ROOT_TINY), len(slopes)
        axes, triangle = np.linalg.qr((slopes * scale).T, mode="complete")
        axes *= scale[:, None]
        # Each column below is a b, and the matching column of `rows @` it is (Pb, Mb).
        basis, values, right = np.linalg.svd(rows[:, 1:] @ axes[:, q:], full_matrices=False)
        kept = values > _DEPENDENT
        _, shares, turn = np.linalg.svd(basis[self._k :, kept])
        free = (
            np.vstack([np.zeros(kept.sum()), axes[:, q:] @ right[kept].T / values[kept]]) @ turn.T
        )
        fixed = np.zeros((rows.shape[1], 1 + q))
        fixed[0, 0], fixed[1:, 1:] = 1, np.linalg.solve(triangle[:q], axes[:, :q].T).T
        fixed -= free @ ((rows @ free).T @ (rows @ fixed))
        self._fixed, self._free = fixed, free[:, : (shares > _EXOGENOUS).sum()]
        self._fixed_rows, self._free_rows = rows @ fixed, rows @ self._free
        self.convex = not self._free.size

    def __call__(self, gaps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """theta - origin and g'V^-1 g for gaps [nulls, restrictions]; not finite if unattained."""
        loadings = np.column_stack([np.ones(len(gaps)), gaps])
        b, rows = loadings @ self._fixed.T, loadings @ self._fixed_rows.T
        with np.errstate(all="ignore"):
            if not self.convex:
                length = np.linalg.norm(rows, axis=1, keepdims=True) + ROOT_TINY
                free = self._free_rows[None].repeat(len(gaps), axis=0)
                top = np.concatenate([(rows / length)[:, :, None], free], axis=2)[:, : self._k]
                lowest = np.linalg.eigh(top.mT @ top)[1][:, :, 0]
                weights = length * lowest[:, 1:] / lowest[:, :1]
                b, rows = b + weights @ self._free.T, rows + weights @ self._free_rows.T
            squares = rows**2
            explained, unexplained = squares[:, : self._k], squares[:, self._k :]
            return b[:, 1:] @ self._frame.T, explained.sum(axis=1) / unexplained.sum(axis=1)

    def interval(self, level: float) -> np.ndarray | None:
        """For one restriction, the gaps with g'V^-1 g <= `level`, if they form one interval."""
        rows = np.hstack([self._fixed_rows, self._free_rows])
        unit = 1 / (np.linalg.norm(rows[:, 1]) + ROOT_TINY)  # of the gap
        rows[:, 1] *= unit
        form = rows[: self._k].T @ rows[: self._k] - level * rows[self._k :].T @ rows[self._k :]
        if np.linalg.eigvalsh(form[1:, 1:])[0] <= 0:
            return None
        inverse = np.linalg.inv(form[1:, 1:])
        centre = -inverse @ form[1:, 0]
        depth = -(form[0, 0] + form[0, 1:] @ centre) * inverse[0, 0]
        return unit * (centre[0] + np.array([-1, 1]) * np.sqrt(depth)) if depth > 0 else None
