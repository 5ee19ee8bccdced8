"""Global identification: a search for distant points that give the same model, its twins."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np
import sympy as sp

from reparam.compiler import numeric
from reparam.derivation.equivalence import Comparison, difference
from reparam.derivation.jacobians import Probe
from reparam.derivation.mirrors import mirrors
from reparam.derivation.own_rows import telling
from reparam.derivation.rank import Structure
from reparam.derivation.slopes import abridge
from reparam.errors import ModelError
from reparam.model.base import Model
from reparam.model.space import is_relation
from reparam.numerics import zero_residual

# Tuned choices, which no theory fixes. tests/reparam/derivation/test_corpus.py checks them.
_BASES, _IMAGES, _SCATTERED = 8, 8, 24  # points whose twins are sought, and the starts for each
_WORK = 2e8  # derivatives of one subexpression on one row, over all the starts, in one step
_QUICK = 2e6  # the same for the search that a fit makes
_FUNCTION_STARTS = 96
_SAME = 1e-9  # the relative gap in the outputs under which two points give one model
_APART = 1e-4  # of a parameter's range
_RIDGE = 30  # halfway to a twin, the gap must be this many times that. Else it is one flat valley.


@dataclass(frozen=True)
class Twins:
    """Pairs of points [pairs, parameters] with the same model, of which `owner` numbers the first.

    Attributes:
        changed: [pairs, parameters], true where a locally identified parameter differs.
        thorough: Whether the search had all its starts, and some scattered ones found a solution.
    """

    first: np.ndarray
    second: np.ndarray
    owner: np.ndarray
    changed: np.ndarray
    thorough: bool

    def agree_on(self, function: sp.Expr, probe: Probe) -> bool:
        """Whether `function` has the same value at both points of each pair."""
        model, row = probe.model, np.tile(probe.tables[0][0], (len(self.first), 1))
        evaluate = numeric.vectorize([*model.parameters, *model.column_symbols], [function])
        first, second = (evaluate(np.hstack([theta, row])) for theta in (self.first, self.second))
        return bool(np.allclose(first, second, rtol=1e-6, atol=1e-9, equal_nan=True))


def find_twins(structure: Structure, base: np.ndarray | None = None, work: float = _WORK) -> Twins:
    """Within the bounds: the twins of `base`, or of some points at which the rank is plain."""
    probe, fixed, space = structure.probe, structure.fixed, structure.space
    rows, d = _few_rows(probe), len(space.low)
    affordable = (
        work / (len(rows) * probe.node_count * d) if probe.model.outputs else _FUNCTION_STARTS
    )
    each = _IMAGES + _SCATTERED
    if base is None:
        base = structure.null.theta[: int(np.clip(affordable / each, 2, _BASES))]
        each = int(np.clip(affordable / len(base), 4, each))
    comparison = Comparison(probe, base, rows)
    images = _best_images(structure, comparison, base, min(_IMAGES, each // 2))
    scattered = structure.points(len(base) * (each - images.shape[1]), seed=11)
    starts = np.hstack([images, scattered.reshape(len(base), -1, d)]).reshape(-1, d)
    owner = np.arange(len(base)).repeat(each)

    def system(x: np.ndarray, lanes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        gaps, slopes = comparison.with_slopes(space.pinned(x, fixed), owner[lanes])
        return gaps, slopes @ space.along(x, fixed) if is_relation(fixed) else slopes

    bounds, free = probe.model.space, np.isin(np.arange(d), structure.free)
    ends, misfit = zero_residual.solve(
        system, starts, (bounds.low, bounds.high), space.width * free
    )
    ends, tolerance = space.pinned(ends, fixed), max(_SAME, structure.noise)
    solved = (misfit < tolerance) & bounds.contains(ends)
    reached = solved.reshape(len(base), each)[:, images.shape[1] :].any()
    steady = np.isin(np.arange(d), np.array(structure.free)[~structure.moving])
    apart = max(_APART, 100 * structure.noise) * space.width
    changed = (np.abs(ends - base[owner]) > apart) & steady
    kept: list[int] = []
    for i in np.flatnonzero(solved & changed.any(axis=1)).tolist():
        same = ~((np.abs(ends[kept] - ends[i]) > apart) & steady).any(axis=1)
        if not (same & (owner[kept] == owner[i])).any():
            kept.append(i)
    first, second = base[owner[kept]], ends[kept]
    gap, halfway = (difference(probe, first, x) for x in (second, (first + second) / 2))
    real = (gap < 10 * tolerance) & (halfway > _RIDGE * np.maximum(gap, _SAME))
    thorough = bool(reached) and each == _IMAGES + _SCATTERED
    return Twins(first[real], second[real], owner[kept][real], changed[kept][real], thorough)


def _few_rows(probe: Probe) -> np.ndarray:
    """Enough rows to tell points apart. What they let through is then checked on all."""
    model, table = probe.model, probe.tables[0]
    if not model.outputs or not model.columns:
        return table
    spaced = np.linspace(0, len(table) - 1, 8 + len(model.outputs) * probe.holds).astype(int)
    return np.asarray(table[np.union1d(spaced, telling(model, table)[: 2 * len(model.names) + 4])])


def _best_images(
    structure: Structure, comparison: Comparison, base: np.ndarray, count: int
) -> np.ndarray:
    """For each point, the `count` swaps and changes of sign that change the model least."""
    model = structure.probe.model
    orders, signs, likely = mirrors(model)
    images = np.clip(base[:, orders] * signs, model.space.low, model.space.high)
    images = model.space.pinned(images, structure.fixed)
    owner = np.arange(len(base)).repeat(len(orders))
    with np.errstate(all="ignore"):
        gaps = np.linalg.norm(comparison.gaps(images.reshape(len(owner), -1), owner), axis=1)
    gaps = np.nan_to_num(gaps, nan=np.inf).reshape(len(base), -1) * np.where(likely, 1e-3, 1)
    gaps[(images == base[:, None]).all(axis=2)] = np.inf
    return np.take_along_axis(images, np.argsort(gaps, axis=1)[:, :count, None], axis=1)


def twins_of(model: Model, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The twins of theta [points, parameters] that no mirror gives, and whose they are."""
    if not _has_other_twins(model):
        return theta[:0], np.arange(0)
    found = find_twins(_anywhere(model), theta)
    return found.second, found.owner


@lru_cache(maxsize=32)
def _anywhere(model: Model) -> Structure:
    return Structure(Probe(model), {})


@lru_cache(maxsize=32)
def _has_other_twins(model: Model) -> bool:
    if not model.outputs:
        return False
    abridged = abridge(model)
    try:
        twins = find_twins(Structure(abridged.probe(Probe), {}), work=_QUICK)
    except ModelError:  # the model cannot be read on random rows
        return False
    orders, signs, _ = mirrors(abridged.model)
    gaps = np.abs(twins.first[:, orders] * signs - twins.second[:, None])
    explained = (gaps < _APART * abridged.model.space.width).all(axis=2).any(axis=1)
    return bool(len(explained) and (bool(abridged.omitted) or not explained.all()))


def as_formulas(
    symbols: Sequence[sp.Symbol], first: np.ndarray, second: np.ndarray, changed: np.ndarray
) -> dict[sp.Symbol, sp.Expr | None]:
    """What each changed parameter turns into, where that is a short formula in the first point."""
    guesses = list(itertools.islice(_guesses(symbols, first), 20_000))
    values = np.array([value for value, _ in guesses])
    found: dict[sp.Symbol, sp.Expr | None] = {}
    for j in np.flatnonzero(changed).tolist():
        matches = np.flatnonzero(np.abs(values - second[j]) < 1e-8 * abs(second[j]))
        found[symbols[j]] = guesses[matches[0]][1]() if len(matches) else None
    return found


_FORMS = (
    (1, (lambda a: a, lambda a: -a, lambda a: 1 - a, lambda a: 1 / a)),
    (2, (lambda a, b: a + b, lambda a, b: a - b, lambda a, b: 1 - a - b, lambda a, b: -a - b)),
    (2, (lambda a, b: a * b, lambda a, b: a / b, lambda a, b: a * b**2, lambda a, b: a + 2 * b)),
    (3, (lambda a, b, c: a * b / c,)),
)


def _guesses(
    symbols: Sequence[sp.Symbol], point: np.ndarray
) -> Iterator[tuple[float, Callable[[], sp.Expr]]]:
    for count, forms in _FORMS:
        for places in itertools.permutations(np.flatnonzero(point).tolist(), count):
            for form in forms:
                yield form(*point[list(places)]), partial(form, *(symbols[j] for j in places))
