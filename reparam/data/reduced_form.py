"""The data of a minimum-distance model."""

from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from reparam.data.alignment import aligned, has_index
from reparam.errors import DataError


@dataclass(frozen=True, eq=False)
class ReducedForm:
    """First-stage estimates for a `LinkModel`.

    Args:
        estimates: One number for each entry of the model's link, in order.
        covariance: The covariance of the estimates themselves, with their squared standard errors
            on its diagonal. Do not multiply it by the sample size.
        nobs: The size of the sample behind them.

    Raises:
        DataError: A number is missing or infinite, the covariance has the wrong shape or is not
            symmetric and positive semidefinite, or `nobs` is not above 1.

    Example:
        >>> rp.ReducedForm([0.5, 0.4], [[0.01, 0], [0, 0.01]], nobs=100).estimates
        array([0.5, 0.4])
    """

    estimates: np.ndarray
    covariance: np.ndarray
    nobs: float

    if TYPE_CHECKING:  # the arguments may be lists, although the attributes are arrays

        def __init__(self, estimates: ArrayLike, covariance: ArrayLike, nobs: float) -> None: ...

    def __post_init__(self) -> None:
        try:
            estimates = np.array(self.estimates, dtype=float).reshape(-1)
            covariance = np.atleast_2d(
                np.array(_in_order(self.covariance, self.estimates), dtype=float)
            )
        except (TypeError, ValueError):
            raise DataError("ReducedForm: estimates and covariance must hold numbers.") from None
        k = len(estimates)
        if covariance.shape != (k, k):
            raise DataError(
                f"ReducedForm: {k} estimates need a {k} by {k} covariance, not {covariance.shape}."
            )
        if not (np.isfinite(estimates).all() and np.isfinite(covariance).all()):
            raise DataError("ReducedForm: an estimate or a covariance is missing or infinite.")
        spread = np.sqrt(np.abs(np.diag(covariance)))
        correlation = covariance / np.maximum(np.outer(spread, spread), np.finfo(float).tiny)
        if np.abs(correlation - correlation.T).max() > 1e-6:
            raise DataError("ReducedForm: the covariance is not symmetric.")
        if np.linalg.eigvalsh(correlation)[0] < -1e-8:
            raise DataError("ReducedForm: the covariance is not positive semidefinite.")
        if not isinstance(self.nobs, Real) or not 1 < self.nobs < np.inf:
            raise DataError(f"ReducedForm: nobs must be a number above 1, not {self.nobs!r}.")
        object.__setattr__(self, "estimates", estimates)
        object.__setattr__(self, "covariance", (covariance + covariance.T) / 2)


def _in_order(covariance: Any, estimates: Any) -> Any:
    """A pandas `covariance` that has the labels of `estimates`, in their order."""
    if not (hasattr(covariance, "columns") and has_index(covariance) and has_index(estimates)):
        return covariance
    if not set(covariance.index) == set(covariance.columns) == set(estimates.index):
        return covariance
    by_row = aligned(covariance, estimates.index, "covariance")
    return aligned(by_row.T, estimates.index, "covariance").T
