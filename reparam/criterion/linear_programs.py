"""The programs of instruments times one linear residual, in NumPy, with nothing to compile."""

from typing import TYPE_CHECKING

import numpy as np

from reparam.criterion.instruments import Factored
from reparam.criterion.programs import Programs

if TYPE_CHECKING:
    from reparam.criterion.base import Criterion


class LinearPrograms(Programs):
    """The moments are z (y + x'theta). Arguments and results are those of `Programs`."""

    def __init__(self, criterion: "Criterion", form: Factored) -> None:
        super().__init__(criterion)
        self._columns = form.linear_columns
        self.mean, self.slopes = self._mean_of, self._slopes_of
        self.slopes_along = self._slopes_of_along
        self.values, self.linear, self.along = self._values_of, self._linear_of, self._along_of

    def _parts(self, theta: np.ndarray, table: np.ndarray) -> tuple[np.ndarray, ...]:
        """z [..., moments, rows], the residuals [..., 1, rows], and x [..., parameters, rows]."""
        z, y, x = self._columns(table)
        return z, y + theta[..., None, :] @ x, x

    @np.errstate(all="ignore")
    def _mean_of(self, theta: np.ndarray, table: np.ndarray, mass: np.ndarray) -> np.ndarray:
        z, residuals, _ = self._parts(theta, table)
        return np.asarray((residuals * mass[:, None]) @ z.mT)[:, 0]

    def _slopes_of(self, theta: np.ndarray, *others: np.ndarray) -> np.ndarray:
        return self._slopes_of_along(np.eye(theta.shape[1]), theta, *others)

    @np.errstate(all="ignore")
    def _slopes_of_along(
        self, frame: np.ndarray, theta: np.ndarray, *others: np.ndarray
    ) -> np.ndarray:
        *_, table, mass = others  # linear moments have no second derivatives to weigh
        z, residuals, x = self._parts(theta, table)
        means = (z * mass[:, None]) @ np.concatenate([residuals, frame.T @ x], axis=1).mT
        jacobian, hessian = means[:, :, 1:].reshape(len(z), -1), np.zeros((len(z), frame.size))
        return np.hstack([means[:, :, 0], jacobian, hessian])

    @np.errstate(all="ignore")
    def _values_of(self, theta: np.ndarray, table: np.ndarray) -> np.ndarray:
        z, residuals, _ = self._parts(theta, table)
        return np.stack([z * residuals, np.zeros_like(z)])

    @np.errstate(all="ignore")
    def _linear_of(self, theta: np.ndarray, table: np.ndarray) -> np.ndarray:
        z, residuals, x = self._parts(theta, table)
        return np.asarray(np.vstack([residuals, np.zeros_like(residuals), x])[:, None] * z)

    @np.errstate(all="ignore")
    def _along_of(self, theta: np.ndarray, directions: np.ndarray, table: np.ndarray) -> np.ndarray:
        z, _, x = self._parts(theta, table)
        return np.asarray((directions.T @ x)[:, None] * z)
