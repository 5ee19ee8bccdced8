"""What every family of criteria offers to the later stages."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
import sympy as sp

from reparam.criterion.formulas import columns_beside, linear_parameters
from reparam.criterion.programs import Programs
from reparam.data.noise import Noise
from reparam.data.sample import Sample
from reparam.derivation.mirrors import Mirrors, mirrors
from reparam.model.base import Model
from reparam.model.rows import Rows, compile_rows, output_rows

_ROUNDING = 1e-14  # of the size of a residual's terms


class Criterion(ABC):
    """The function of the parameters that a fit minimizes. It is made from a mean over the rows.

    Each row gives some *terms*. Their mean is the criterion itself, or the vector g of g'Wg/2.
    The methods that take `Any` run inside a jax trace. A `table` is always [columns, rows].

    Attributes:
        title: The estimator's name, and `bread` that of the curvature which its design gives.
        has_moments: Whether the mean is g, so that the criterion needs weights.
        is_likelihood: Whether it is minus a log likelihood. That has a unit of its own, and may
            fall without limit.
        has_gauss_newton: Whether it is a sum of squares of residuals, one for each row.
        has_rows: Whether the data are observations, and not estimates with a given variance.
        linear_degree: The degree that the outputs may have in parameters that are solved for.
    """

    title: ClassVar[str]
    bread: ClassVar[str] = "Gauss-Newton matrix"
    has_moments: ClassVar[bool] = False
    is_likelihood: ClassVar[bool] = False
    has_gauss_newton: ClassVar[bool] = False
    has_rows: ClassVar[bool] = True
    linear_degree: ClassVar[int] = 1

    def __init__(self, model: Model) -> None:
        self.model = model
        self.smooth: bool = getattr(model, "smooth", True)
        self.has_formulas = bool(model.outputs)

    @cached_property
    def programs(self) -> Programs:
        """The compiled programs, which all fits of the model share."""
        return Programs(self)

    @property
    def needed(self) -> tuple[sp.Expr, ...]:
        """The formulas from which the terms are made."""
        return self.model.stable_outputs

    @property
    def term_count(self) -> int:
        """The number of terms on a row; 0 if that shows only when a function is traced."""
        return len(self.model.outputs) if self.has_moments else 1

    @cached_property
    def _needed_rows(self) -> Rows:
        if self.needed is self.model.stable_outputs:
            return output_rows(self.model)
        return compile_rows(self.model, self.needed)

    def observed(self, theta: Any, table: Any) -> Any:
        """What the model's outputs are compared with [outputs, rows]."""
        return jnp.zeros((1, 1), theta.dtype)

    @abstractmethod
    def terms_from(self, outputs: Any, observed: Any) -> Any:
        """The terms [terms, rows] from the values of `needed`."""

    def terms(self, theta: Any, table: Any) -> Any:
        """The terms [terms, rows] at theta."""
        return self.terms_from(self._needed_rows(theta, table), self.observed(theta, table))

    def heights_from(self, outputs: Any, observed: Any) -> Any:
        """What places each row on the model's surface [1, rows], from the values of `needed`."""
        return -self.terms_from(outputs, observed)

    def heights(self, theta: Any, table: Any) -> Any:
        """The heights [1, rows] at theta."""
        return self.heights_from(self._needed_rows(theta, table), self.observed(theta, table))

    def on_surface(self, rise: np.ndarray) -> tuple[np.ndarray, np.ndarray | float]:
        """How far each row's coordinate moves when its height rises by `rise`, and the slope."""
        return rise, 1.0

    def own_noise(self, heights: np.ndarray) -> np.ndarray:
        """From the surface's point with these `heights` to the data."""
        return -heights

    def residuals(self, theta: np.ndarray, table: np.ndarray) -> np.ndarray | float:
        """What the outputs' derivatives are multiplied by to give scores [outputs, rows]."""
        return 1.0

    def precision(self, theta: np.ndarray, table: np.ndarray) -> np.ndarray | float:
        """The weight of each output in the curvature and in the scores [outputs, rows]."""
        return 1.0

    def unit(self, value: np.ndarray, nobs: np.ndarray) -> np.ndarray:
        """About the change in the criterion that one standard error of a parameter causes."""
        return np.asarray(1 / nobs)

    def dispersion(self, value: float, noise: Noise) -> float:
        """The variance of the gradient over the curvature, under a classical covariance."""
        return 1.0

    def loglik(self, value: float, nobs: float) -> float | None:
        """The log likelihood summed over the observations, if there is one."""
        return -nobs * value if self.is_likelihood else None

    def deviance(self, value: float, nobs: float) -> float | None:
        """Minus twice the log likelihood, for an information criterion."""
        return 2 * nobs * value if self.is_likelihood else None

    def check(self, sample: Sample) -> None:  # noqa: B027
        """Refuse a sample on which the model is not well formed."""

    def defined(self, theta: np.ndarray, sample: Sample) -> np.ndarray:
        """For each row, whether its terms are finite."""
        return np.asarray(np.isfinite(self.programs.rows(theta, sample)).all(axis=(0, 1)))

    def fits_exactly(self, theta: np.ndarray, sample: Sample) -> bool:
        """Whether every residual or moment is zero on every row, but for rounding."""
        if self.is_likelihood or not (self.has_rows and self.smooth):
            return False
        for table in sample.chunks[0]:
            parts = np.asarray(self.programs.linear(theta, table))
            with np.errstate(all="ignore"):
                sizes = np.abs(parts[1]) + np.tensordot(np.abs(theta), np.abs(parts[2:]), 1)
                if not (np.abs(parts[0] - parts[1]).sum(1) <= _ROUNDING * sizes.sum(1)).all():
                    return False
        return True

    @property
    def misfits(self) -> tuple[list[sp.Expr], list[sp.Symbol]]:
        """The formulas that a fit makes small, and the symbols of the table's rows."""
        return list(self.model.outputs), list(self.model.column_symbols)

    @cached_property
    def linear(self) -> np.ndarray:
        """A mask of parameters in which the criterion is quadratic, so that they can be solved."""
        return linear_parameters(self.model, self.linear_degree)

    @cached_property
    def mirrors(self) -> Mirrors:
        """Swaps and changes of sign that may leave the criterion as it is."""
        return mirrors(self.model)

    def columns_beside(self, names: list[str]) -> list[str]:
        """The data columns that directly multiply the parameters `names`."""
        return columns_beside(self.model, names)
