"""Starting points for a frequency, which has a local minimum at every turn, and may have aliases.

A sine or cosine whose argument is rate(theta) times a column plus a phase is tried at every rate
that the column's span and spacing can tell apart, as a periodogram does.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import sympy as sp

from reparam.compiler import numeric
from reparam.model.base import Model
from reparam.symbolic import graph
from reparam.symbolic.functions import unsupported
from reparam.symbolic.isolate import isolate

_MOST_WAVES = 4
_MOST_RATES = 5000
_STEP = np.pi / 2  # the turn, across the column's whole span, between neighbouring rates
# The sign of an alias's rate, and the whole turns that are added to it.
_ALIASES = [(1, 1), (1, -1), (-1, 1), (-1, 2)]
_WANTED = sp.Dummy(real=True)

#: (the parameters and then a wanted value) [points, d + 1] -> one parameter's value [points, 1]
Solver = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class Wave:
    """The column, the rate, and the parameters that set the rate and any phase."""

    column: Callable[[np.ndarray], np.ndarray]
    rate_at: Callable[[np.ndarray], np.ndarray]
    rate: tuple[int, Solver]
    phase: tuple[int, Solver] | None

    def points(self, theta: np.ndarray, table: np.ndarray, phases: int) -> np.ndarray:
        """`theta` at each rate, with up to `phases` phases a quarter turn apart."""
        times = np.unique(self.column(table.T))
        times = times[np.isfinite(times)]
        if len(times) < 3:
            return theta[None]
        count = min(np.pi / np.median(np.diff(times)) * np.ptp(times) / _STEP, _MOST_RATES)
        rates = _STEP / np.ptp(times) * np.arange(1, int(count) + 1)
        turns = np.pi / 2 * np.arange(phases if self.phase else 1)
        rates, turns = (grid.ravel() for grid in np.meshgrid(rates, turns))
        points = np.tile(theta, (len(rates), 1))
        for part, wanted in ((self.rate, rates), (self.phase, turns)):
            if part is not None:
                points[:, part[0]] = part[1](np.column_stack([points, wanted]))[:, 0]
        return points


def aliases(model: Model, theta: np.ndarray, rows: np.ndarray) -> list[np.ndarray]:
    """Copies of theta [points, d], each with a rate that evenly spaced `rows` cannot tell from it.

    A point whose alias is out of bounds stays as it is.
    """
    found = []
    for wave in waves_of(model):
        steps = np.diff(np.unique(wave.column(rows)))
        if not len(steps) or not np.allclose(steps / steps.min(), np.round(steps / steps.min())):
            continue
        for sign, turns in _ALIASES:
            wanted = sign * wave.rate_at(theta) + turns * 2 * np.pi / steps.min()
            points = theta.copy()
            points[:, wave.rate[0]] = wave.rate[1](np.hstack([theta, wanted]))[:, 0]
            if (inside := model.space.contains(points)).any():
                found.append(np.where(inside[:, None], points, theta))
    return found


@lru_cache(maxsize=32)
def waves_of(model: Model) -> list[Wave]:
    """The waves whose rate is unknown, one for each parameter that sets a rate."""
    parameters, columns = set(model.parameters), model.column_symbols
    found: dict[int, Wave] = {}
    for node in graph.nodes(model.outputs):
        if not isinstance(node, sp.sin | sp.cos):
            continue
        terms = sp.Add.make_args(sp.expand_mul(node.args[0]))
        phase = sp.Add(*(term for term in terms if term.free_symbols <= parameters))
        moving = sp.factor_terms(sp.Add(*terms) - phase)
        rate, column = moving.as_independent(*columns, as_Add=False)
        if rate.could_extract_minus_sign():
            rate, column = -rate, -column
        if column.free_symbols & parameters or not (setter := _setter(model, rate, set())):
            continue
        shifter = _setter(model, phase, rate.free_symbols)
        rate_at = numeric.vectorize(list(model.parameters), [rate])
        wave = Wave(numeric.vectorize(columns, [column]), rate_at, setter, shifter)
        found.setdefault(setter[0], wave)
    return list(found.values())[:_MOST_WAVES]


def _setter(model: Model, formula: sp.Expr, taken: set[sp.Basic]) -> tuple[int, Solver] | None:
    """A parameter, not among those `taken`, and its value at which `formula` is as wanted."""
    for j, symbol in enumerate(model.parameters):
        if symbol in formula.free_symbols - taken:
            roots = [root for root in isolate(formula, _WANTED, symbol) if not unsupported(root)]
            if roots:
                return j, numeric.vectorize([*model.parameters, _WANTED], roots[:1])
    return None
