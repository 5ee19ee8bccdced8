"""The continuously updated minimum of one linear equation with a homoskedastic variance.

The criterion rises with u'P_Z u / u'u, a ratio of quadratic forms in (1, theta). Its minimum,
LIML, is an eigenvector, and stays one under linear restrictions.
"""

import numpy as np

from reparam.inference.estimation.instruments import homoskedastic_form
from reparam.inference.estimation.moments import Moments, span
from reparam.inference.estimation.polynomial import PolynomialMoments


def residual_form(moments: Moments) -> tuple[np.ndarray, np.ndarray] | None:
    """Matrices that take (1, theta - origin) to P_Z u and to a multiple of M_Z u, in few rows.

    None unless the homoskedastic `moments` are those of one linear equation.
    """
    if not isinstance(moments, PolynomialMoments):
        return None
    form = homoskedastic_form(moments.model)
    if len(form.residuals) > 1 or moments.mean.shape[1] > 1 + len(moments.origin):
        return None
    variance = moments.levels(moments.origin[None])[1]
    whitening = moments.whitening(variance)[0]
    spread = np.tensordot(whitening, moments.root, (1, 1)).reshape(-1, moments.mean.shape[1])
    return whitening @ moments.mean, np.linalg.qr(spread, mode="r") / np.sqrt(len(whitening))


class Liml:
    """Minima under `slopes` (theta - origin) = gap, with no regard for bounds."""

    def __init__(self, explained: np.ndarray, unexplained: np.ndarray, slopes: np.ndarray) -> None:
        self._rows, self._explained = np.vstack([explained, unexplained]), len(explained)
        scale = 1 / (np.linalg.norm(self._rows[:, 1:], axis=0) + 1e-150)
        q = len(slopes)
        axes, triangle = np.linalg.qr((slopes * scale).T, mode="complete")
        axes *= scale[:, None]
        self._across = np.linalg.solve(triangle[:q], axes[:, :q].T)
        free = self._rows[:, 1:] @ axes[:, q:]
        self._basis = span(free)
        self._along = axes[:, q:] @ np.linalg.lstsq(free, self._basis)[0]

    def __call__(self, gaps: np.ndarray) -> np.ndarray:
        """theta - origin for each of gaps [nulls, restrictions]; not finite if there is no minimum."""
        start = gaps @ self._across
        residual = self._rows[:, 0] + start @ self._rows[:, 1:].T
        loadings = residual @ self._basis
        residual -= loadings @ self._basis.T
        length = np.linalg.norm(residual, axis=1, keepdims=True) + 1e-150
        top = self._basis[None, : self._explained].repeat(len(gaps), axis=0)
        top = np.concatenate([(residual / length)[:, : self._explained, None], top], axis=2)
        lowest = np.linalg.eigh(top.mT @ top)[1][:, :, 0]
        with np.errstate(all="ignore"):
            weights = length * lowest[:, 1:] / lowest[:, :1] - loadings
            return np.asarray(start + weights @ self._along.T)
