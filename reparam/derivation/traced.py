"""The values and derivatives of a `FunctionModel`, and the error that its solver leaves in them."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from reparam.errors import ModelError
from reparam.model.domains import STYLES
from reparam.model.function import FunctionModel

# A solver's error does not shrink with its solution. So a row under this share of the median one
# is mostly error, and is not scaled up to count like the others.
FAINT_ROW = 0.1
_POINTS = 5  # at which the solver's error is measured
_STEPS = (1e-3, 1e-4, 1e-5)  # of a parameter's range, for differences
_OFFSETS, _STENCIL = np.array([-2, -1, 1, 2]), np.array([1, -8, 8, -1]) / 12


class Traced:
    """Evaluates the function at any number of points."""

    def __init__(self, model: FunctionModel) -> None:
        if not model.smooth:
            raise ModelError(
                "A model with smooth=False has no Jacobian to derive from. Leave out beta, and "
                'use quasi_jacobian and statistic="ar".'
            )
        self.model = model

    def fit_to_run(self, drawn: np.ndarray) -> list[np.ndarray]:
        """Random rows as tables of one style each, since one bad row can spoil a whole filter.

        A solver may need its times in order, so for one of those the columns are sorted.
        """
        model = self.model
        tables = [drawn[i::STYLES] for i in range(STYLES if model.columns else 1)]
        if not model.iterates(tables[0].T.shape):
            return tables
        varied = [len(np.unique(column)) > len(column) / 2 for column in drawn.T]
        tables = [np.where(varied, np.sort(table, axis=0), table) for table in tables]
        usable, failure = [], None
        for table in tables:
            try:
                self.at(model.space.sample(np.random.default_rng(0), 1), table)
                usable.append(table)
            except ModelError as error:
                failure = error
        if not usable:
            raise ModelError(f"{failure} These rows were random: pass your own, as data=rows.")
        return usable

    def at(self, theta: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The outputs [points, rows, outputs] and their derivatives [..., parameters]."""
        slopes, values = zip(*(self._program(point, rows.T) for point in theta), strict=True)
        return np.stack(values).swapaxes(1, 2), np.stack(slopes).swapaxes(1, 2)

    @cached_property
    def _program(self) -> Callable[[np.ndarray, np.ndarray], Any]:
        import jax

        from reparam.model.rows import in_float64, output_rows

        outputs = output_rows(self.model)
        return in_float64(jax.jit(jax.jacfwd(lambda *a: (outputs(*a),) * 2, has_aux=True)))

    def solver_error(self, tables: list[np.ndarray]) -> float:
        """The relative gap between automatic derivatives and differences; 0 with no solver.

        The first hold a solver's steps fixed and the second do not, so they part by about its
        tolerance. Of several lengths of difference the best is taken, which leaves out their own.
        """
        space, rng = self.model.space, np.random.default_rng(0)
        if not self.model.iterates(tables[0].T.shape):
            return 0.0
        errors = []
        for k, theta in enumerate(space.sample(rng, _POINTS)):
            rows = tables[k % len(tables)]
            direction = rng.choice([-1, 1], len(theta)) * space.width
            moves = np.concatenate([[0], np.outer(_STEPS, _OFFSETS).ravel()])
            values, slopes = self.at(theta + moves[:, None] * direction, rows)
            with np.errstate(all="ignore"):
                around = values[1:].reshape(len(_STEPS), len(_OFFSETS), -1)
                differences = _STENCIL @ around / np.array(_STEPS)[:, None]
                size = np.linalg.norm(slopes[0] * space.width, axis=2)
                size = np.maximum(size, FAINT_ROW * np.median(np.nan_to_num(size), axis=0)).ravel()
                gaps = (differences - (slopes[0] @ direction).ravel()) / size
            if (defined := np.isfinite(gaps).all(axis=0)).any():
                errors.append(np.sqrt((gaps[:, defined] ** 2).mean(axis=1)).min())
        return float(np.sort(errors)[-min(2, len(errors))]) if errors else 0.0
