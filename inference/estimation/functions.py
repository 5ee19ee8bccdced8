"""Functions of the parameters in NumPy, for constraints and hypotheses. Nothing is compiled."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import sympy as sp

from reparam.compiler import numeric
from reparam.inference.estimation.sample import Sample
from reparam.model.base import Model
from reparam.symbolic import graph

_AVERAGED_AT_ONCE = 20_000


class Functions:
    """Values and derivatives of `expressions`. Those with data are averaged over `sample`."""

    def __init__(
        self, model: Model, expressions: Sequence[sp.Expr], sample: Sample | None = None
    ) -> None:
        self._symbols, self._width = list(model.parameters), model._space.width
        self._stable = numeric.stabilize(expressions, model.parameters)
        used = graph.symbols_in(expressions)
        self.involved = [j for j, symbol in enumerate(self._symbols) if symbol in used]
        self.count, self._mass, self._columns = len(expressions), np.ones(1), {}
        if sample is not None and used - set(self._symbols):
            self._mass = sample.mass
            rows = sample.table[:, -len(sample.mass) :]
            pairs = zip(model._column_symbols, rows, strict=True)
            self._columns = {symbol: column for symbol, column in pairs if symbol in used}
        terms = [t.as_coeff_Mul()[1] for e in expressions for t in sp.Add.make_args(e)]
        self.linear = not self._columns and all(t.is_Atom for t in terms)
        if self.linear:
            self._origin = self._evaluate(np.zeros((1, len(self._symbols))))

    def __call__(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Values [points, functions] and derivatives [points, functions, parameters]."""
        if not self.linear:
            return self._evaluate(theta)
        offset, slopes = self._origin
        return offset + theta @ slopes[0].T, slopes.repeat(len(theta), axis=0)

    def _evaluate(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        variables = [self._symbols[j] for j in self.involved]
        value = np.zeros((len(theta), self.count))
        slopes = np.zeros((*value.shape, theta.shape[1]))
        step = max(1, _AVERAGED_AT_ONCE // max(len(theta), 1))
        for start in range(0, len(self._mass), step):
            mass = self._mass[start : start + step]
            known = {self._symbols[j]: theta[:, j, None] for j in self.involved}
            known.update({s: c[None, start : start + step] for s, c in self._columns.items()})
            duals = numeric.forward(self._stable, known, variables)
            shape = (len(theta), len(mass))
            part, gradient, _ = numeric.stack(duals, self._stable, shape, len(variables))
            value += np.einsum("r,prf->pf", mass, part)
            slopes[:, :, self.involved] += np.einsum("r,prfv->pfv", mass, np.asarray(gradient))
        return value, slopes

    def curvature(self, theta: np.ndarray, multipliers: np.ndarray) -> np.ndarray | float:
        """The Hessian of multipliers'functions, by differences. It only speeds a search up."""
        costly = len(self._mass) * len(self.involved) > 2000
        if self.linear or costly or not multipliers.any():
            return 0.0
        count, d = theta.shape
        steps = 1e-6 * np.minimum(self._width, np.abs(theta) + 1e-2 * self._width)[:, self.involved]
        moves = np.zeros((count, 1 + len(self.involved), d))
        moves[:, 1 + np.arange(len(self.involved)), self.involved] = steps
        slopes = self((theta[:, None] + moves).reshape(-1, d))[1].reshape(count, -1, self.count, d)
        pulled = np.einsum("pf,pmfd->pmd", multipliers, slopes)
        hessian = np.zeros((count, d, d))
        hessian[:, self.involved] = (pulled[:, 1:] - pulled[:, :1]) / steps[:, :, None]
        return np.nan_to_num((hessian + hessian.swapaxes(1, 2)) / 2, posinf=0, neginf=0)


@lru_cache(maxsize=128)
def plain_functions(model: Model, expressions: tuple[sp.Expr, ...]) -> Functions:
    """`Functions` of the parameters alone, built once."""
    return Functions(model, expressions)
