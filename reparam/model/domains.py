"""Random data rows, on which a model's structure is read before any data are seen."""

from typing import TYPE_CHECKING

import numpy as np
import sympy as sp

from reparam.model.space import finite_range
from reparam.symbolic import graph

if TYPE_CHECKING:
    from reparam.model.base import Model

STYLES = 4


def random_rows(model: "Model", rng: np.random.Generator, count: int) -> np.ndarray:
    """Rows [count, columns] from the declared domains.

    An undeclared column could be anything, so the rows take turns: shares in (0, 1), positive
    numbers, numbers of both signs, and values that the parameters can take, as a threshold needs.
    Callers skip the rows at which the model is undefined.
    """
    rows = np.empty((count, len(model.columns)))
    style = np.arange(count) % STYLES
    landmarks = model._space.sample(rng, 16).ravel()
    for j, column in enumerate(model._column_symbols):
        domain, share = model.data.get(column), rng.random(count)
        if domain is None:
            near = rng.choice(landmarks, count) * (0.9 + 0.2 * share)
            choices = [0.05 + 0.9 * share, 0.2 + 2.8 * share, 4 * share - 2, near]
            rows[:, j] = np.choose(style, choices)
        elif isinstance(domain, str):
            rows[:, j] = share < 0.5
        else:
            low, high = finite_range(*np.array(domain))
            rows[:, j] = low + (high - low) * share
    for column, levels in _compared(model).items():
        j = model._column_symbols.index(column)
        if model.data.get(column) != "binary":
            rows[:, j] = np.where(rng.random(count) < 0.6, rng.choice(levels, count), rows[:, j])
    return rows


def _compared(model: "Model") -> dict[sp.Symbol, list[float]]:
    """Values at and around each number that a column is compared with."""
    levels: dict[sp.Symbol, list[float]] = {}
    for node in graph.nodes(model._outputs):
        if node.is_Relational:
            for column, number in (node.args, node.args[::-1]):
                if column in model._column_symbols and number.is_number:
                    at = float(number)
                    levels.setdefault(column, []).extend([at, at, at - 1, at + 1])
    return levels
