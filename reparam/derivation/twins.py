"""Global identification: a search for distant points that give the same model, its twins."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np
import sympy as sp

from reparam.compiler import numeric
from reparam.derivation.equivalence import Comparison, MeanComparison, difference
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
_DISTRIBUTION_ROWS = 256  # that carry a distribution in which moments hold
_SAME = 1e-9  # the relative gap in the outputs under which two points give one model
_MOST_NOISE = 1e-4  # the same, at most, where a solver's error is allowed for
_APART = 1e-4  # of a parameter's range
_VISIBLE = 1e-4  # a gap halfway to a twin, under which the model is merely flat there
_CANDIDATES = 200  # random points, among which one is sought whose swap is within the bounds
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
    rows = _few_rows(structure.probe)
    base, starts = _plan(structure, base, len(rows), work)
    twins = _solutions(structure, Comparison(structure.probe, base, rows), base, starts)
    return _checked(structure, twins, lambda x: difference(structure.probe, twins.first, x))


def has_curved_moments(structure: Structure) -> bool:
    """Whether the outputs are moments whose derivatives change with the parameters."""
    return structure.probe.holds and _is_curved(structure)


def _is_curved(structure: Structure) -> bool:
    probe = structure.probe
    first, second = probe.block(structure.points(2), _few_rows(probe)).slopes
    return not np.allclose(first, second, atol=0, equal_nan=True)


def other_roots(structure: Structure) -> Twins:
    """Pairs of points at which the moments hold under one distribution, though not under all."""
    rows = structure.probe.tables[0][:_DISTRIBUTION_ROWS]
    base, starts = _plan(structure, None, len(rows), _WORK)
    comparison = MeanComparison(structure.probe, base, rows)
    roots = _solutions(structure, comparison, base, starts)
    return _checked(structure, roots, lambda x: np.abs(comparison.gaps(x, roots.owner)).max(axis=1))


def _plan(
    structure: Structure, base: np.ndarray | None, rows: int, work: float
) -> tuple[np.ndarray, int]:
    """The points whose twins are sought, and how many starts `work` affords for each."""
    probe, each = structure.probe, _IMAGES + _SCATTERED
    if base is not None:
        return base, each
    cost = rows * probe.node_count * len(probe.model.names)
    affordable = work / cost if probe.model.outputs else _FUNCTION_STARTS
    base = structure.null.theta[: int(np.clip(affordable / each, 2, _BASES))]
    each = int(np.clip(affordable / len(base), 4, each))
    return np.vstack([base, _swappable(structure, base)]), each


def _swappable(structure: Structure, base: np.ndarray) -> np.ndarray:
    """For each swap of like parts that takes all of `base` out of bounds, a point that stays in."""
    model = structure.probe.model
    orders, _, likely = mirrors(model)
    missed = [order for order in orders[likely] if not model.space.contains(base[:, order]).any()]
    points = structure.points(_CANDIDATES, seed=5) if missed else base
    found = [points[model.space.contains(points[:, order])][:1] for order in missed]
    return np.vstack([base[:0], *found[:_BASES]])


def _tolerance(structure: Structure) -> float:
    return float(np.clip(structure.noise, _SAME, _MOST_NOISE))


def _solutions(structure: Structure, comparison: Comparison, base: np.ndarray, each: int) -> Twins:
    """The distinct points, apart from `base`, at which a search from `each` starts finds no gap."""
    fixed, space, d = structure.fixed, structure.space, base.shape[1]
    images = _best_images(structure, comparison, base, min(_IMAGES, each // 2))
    scattered = structure.points(len(base) * (each - images.shape[1]), seed=11)
    starts = np.hstack([images, scattered.reshape(len(base), -1, d)]).reshape(-1, d)
    owner = np.arange(len(base)).repeat(each)

    def system(x: np.ndarray, lanes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        gaps, slopes = comparison.with_slopes(space.pinned(x, fixed), owner[lanes])
        return gaps, slopes @ space.along(x, fixed) if is_relation(fixed) else slopes

    bounds, free = structure.probe.model.space, np.isin(np.arange(d), structure.free)
    ends, misfit = zero_residual.solve(
        system, starts, (bounds.low, bounds.high), space.width * free
    )
    ends, tolerance = space.pinned(ends, fixed), _tolerance(structure)
    solved = (misfit < tolerance) & bounds.contains(ends)
    reached = solved.reshape(len(base), each)[:, images.shape[1] :].any()
    steady = np.isin(np.arange(d), np.array(structure.free)[~structure.moving])
    apart = max(_APART, 100 * tolerance) * space.width
    changed = (np.abs(ends - base[owner]) > apart) & steady
    kept: list[int] = []
    for i in np.flatnonzero(solved & changed.any(axis=1)).tolist():
        same = ~((np.abs(ends[kept] - ends[i]) > apart) & steady).any(axis=1)
        if not (same & (owner[kept] == owner[i])).any():
            kept.append(i)
    thorough = bool(reached) and each == _IMAGES + _SCATTERED
    return Twins(base[owner[kept]], ends[kept], owner[kept], changed[kept], thorough)


def _checked(
    structure: Structure, twins: Twins, gap_at: Callable[[np.ndarray], np.ndarray]
) -> Twins:
    """Those with a ridge between them. `gap_at` compares a point for each pair with its first."""
    if not len(twins.first):
        return twins
    gap, halfway = gap_at(twins.second), gap_at((twins.first + twins.second) / 2)
    real = (gap < 10 * _tolerance(structure)) & (halfway / _RIDGE > gap) & (halfway > _VISIBLE)
    parts = (twins.first, twins.second, twins.owner, twins.changed)
    first, second, owner, changed = (part[real] for part in parts)
    return Twins(first, second, owner, changed, twins.thorough)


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
        structure = Structure(abridged.probe(Probe), {})
        if not _is_curved(structure):
            return False
        twins = find_twins(structure, work=_QUICK)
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
