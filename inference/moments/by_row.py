"""The moments or scores of each row, from which a sample can be redrawn."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import jax
import numpy as np

from reparam.criterion.families import criterion_for
from reparam.criterion.weighting import moment_rows
from reparam.inference.moments.moments import Moments
from reparam.model.base import Model
from reparam.model.rows import in_float64


def turned_rows(moments: Moments, theta: np.ndarray) -> np.ndarray:
    """The rows [rows, moments] from which `moments` finds a robust variance at theta."""
    model, sample = moments.model, moments.sample
    point = moments.evaluated_at(theta[None])[0]
    if criterion_for(model).has_moments:
        rows = moment_rows(model, point, sample)
    else:
        scores = [_scores(model)(point, table) for table in sample.chunks[0]]
        rows = np.concatenate(scores)[: len(sample.mass)]
    return np.asarray(rows @ moments.turn.T)


@lru_cache(maxsize=32)
def _scores(model: Model) -> Callable[..., Any]:
    terms = criterion_for(model).terms
    return in_float64(jax.jit(lambda theta, table: jax.jacfwd(terms)(theta, table)[0]))
