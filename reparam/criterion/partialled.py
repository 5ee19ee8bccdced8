"""Linear IV with its controls partialled out of the data, by the Frisch-Waugh-Lovell theorem."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np
import sympy as sp
from scipy import linalg

from reparam.criterion.instruments import Factored
from reparam.data.sample import Sample
from reparam.model.base import Model
from reparam.model.kinds import MomentModel
from reparam.numerics.floors import TINY
from reparam.symbolic import graph

_EXPLAINED = 1e-9  # a column of which no more than this share is left counts as explained


class LinearColumns:
    """The columns of one linear equation u = y + X theta with instruments Z, on a sample.

    They are weighted by the root of each row's mass.

    Attributes:
        x: [rows, parameters].
        z: [rows, instruments], made orthonormal.
        is_control: For each parameter, whether the instruments span its regressor.
    """

    def __init__(self, form: Factored, sample: Sample) -> None:
        self._form, self._sample, self._root = form, sample, np.sqrt(sample.mass)[:, None]
        self.x = form.slope_rows(sample) * self._root
        self.z = _basis(form.instrument_rows(sample) * self._root)
        self._inside = self.z.T @ self.x
        left = np.linalg.norm(self.x - self.z @ self._inside, axis=0)
        self.is_control = left <= _EXPLAINED * np.linalg.norm(self.x, axis=0)

    def without(self, controls: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Orthonormal instruments, and `columns`, with those `controls` partialled out of both."""
        used = _basis(self._inside[:, controls])
        others = self.z @ linalg.null_space(used.T) if used.size else self.z
        return others, columns - self.z @ (used @ (used.T @ (self.z.T @ columns)))

    def reduced(self, controls: np.ndarray) -> tuple[Model, Sample]:
        """The model of the other parameters, and its sample. `controls` is a mask."""
        model, sample = self._form.model, self._sample
        y = self._form.residual_rows(np.zeros(len(controls)), sample) * self._root
        z, left = self.without(controls, np.hstack([y, self.x[:, ~controls]]))
        smaller, symbols = _reduced_model(model, tuple(np.flatnonzero(~controls)), z.shape[1])
        columns = np.hstack([left, z]) / np.where(self._root > 0, self._root, 1)
        table = columns.T[[symbols.index(symbol) for symbol in smaller.column_symbols]]
        return smaller, replace(sample, table=table)


def free_parameters(model: Model, expressions: Sequence[sp.Expr]) -> np.ndarray:
    """A mask of the parameters that have no bound, and are in no constraint or expression."""
    held = graph.symbols_in([*model.constraints, *expressions, *model.beta])
    unbounded = np.isinf(model.space.low) & np.isinf(model.space.high)
    return np.asarray(unbounded & [symbol not in held for symbol in model.parameters])


@lru_cache(maxsize=64)
def _reduced_model(
    model: Model, kept: tuple[int, ...], count: int
) -> tuple[Model, list[sp.Symbol]]:
    """With `count` instruments; and the symbols of y, the regressors and the instruments."""
    parameters = dict(item for j, item in enumerate(model.parameters.items()) if j in kept)
    y, x = sp.Symbol("the outcome"), [sp.Symbol(f"regressor {j}") for j in range(len(kept))]
    z = [sp.Symbol(f"instrument {j}") for j in range(count)]
    residual = y + sp.Add(*map(sp.Mul, parameters, x))
    moments = [instrument * residual for instrument in z]
    return MomentModel(moments, parameters, constraints=model.constraints), [y, *x, *z]


def _basis(columns: np.ndarray) -> np.ndarray:
    """Orthonormal columns with the same span."""
    unit = columns / (np.linalg.norm(columns, axis=0) + TINY)
    left, values, _ = np.linalg.svd(unit, full_matrices=False)
    return np.asarray(left[:, values > _EXPLAINED])
