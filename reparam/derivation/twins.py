"""Global identification: a search for distant points that give the same model, its twins."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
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
from reparam.derivation.waves import aliases
from reparam.errors import ModelError
from reparam.model.base import Model
from reparam.model.space import is_relation
from reparam.numerics import zero_residual
from reparam.numerics.floors import TINY

# Tuned choices, which no theory fixes. tests/reparam/derivation/test_corpus.py checks them.
_BASES, _IMAGES, _SCATTERED = 24, 8, 8  # points whose twins are sought, and the starts for each
_STARTS_FOR_ONE = 32  # for a point that is given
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

    Some pairs may differ only in parameters that are not identified.

    Attributes:
        thorough: Whether the search had all its starts, and some scattered ones found a solution.
    """

    structure: Structure
    first: np.ndarray
    second: np.ndarray
    owner: np.ndarray
    thorough: bool

    def __getitem__(self, pairs: np.ndarray) -> "Twins":
        return replace(
            self, first=self.first[pairs], second=self.second[pairs], owner=self.owner[pairs]
        )

    @property
    def changed(self) -> np.ndarray:
        """[pairs, parameters], true where a locally identified parameter differs."""
        apart = _least_change(self.structure) * self.structure.space.width
        return np.asarray((np.abs(self.second - self.first) > apart) & _steady(self.structure))

    def compare(self, functions: Sequence[sp.Expr]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Their values [pairs, functions] at the first and second points, and where they differ."""
        probe = self.structure.probe
        evaluate = numeric.vectorize(
            [*probe.model.parameters, *probe.model.column_symbols], functions
        )
        first, second, usual = (
            evaluate(np.hstack([theta, np.tile(probe.tables[0][0], (len(theta), 1))]))
            for theta in (self.first, self.second, self.structure.null.theta)
        )
        usual = np.ma.masked_invalid(usual)
        spread = np.ma.median(np.abs(usual - np.ma.median(usual, axis=0)), axis=0).filled(0.0)
        apart = _least_change(self.structure) * (spread + np.abs(first) / 100) + _SAME
        with np.errstate(invalid="ignore"):
            return first, second, np.abs(second - first) > apart

    def differ(self, zeta: Sequence[sp.Expr]) -> np.ndarray:
        """For each pair, whether an identified parameter or one of `zeta` does."""
        differs = np.hstack([self.changed, self.compare(zeta)[2]]) if zeta else self.changed
        return np.asarray(differs.any(axis=1))

    def distinct(self, zeta: Sequence[sp.Expr] = ()) -> "Twins":
        """The pairs that `differ`, without those whose second point repeats an earlier one's."""
        twins = self[self.differ(zeta)]
        earlier, later = np.nonzero(np.triu(twins.owner[:, None] == twins.owner, 1))
        seconds = replace(twins[later], first=twins.second[earlier])
        return twins[np.setdiff1d(np.arange(len(twins.owner)), later[~seconds.differ(zeta)])]


def find_twins(structure: Structure, base: np.ndarray | None = None, work: float = _WORK) -> Twins:
    """Within the bounds: the twins of `base`, or of some points at which the rank is plain."""
    rows = _few_rows(structure.probe)
    base, starts = _plan(structure, base, len(rows), work)
    twins = _solutions(structure, Comparison(structure.probe, base, rows), base, starts)
    return _checked(twins, lambda x: difference(structure.probe, twins.first, x))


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
    return _checked(roots, lambda x: np.abs(comparison.gaps(x, roots.owner)).max(axis=1))


def _plan(
    structure: Structure, base: np.ndarray | None, rows: int, work: float
) -> tuple[np.ndarray, int]:
    """The points whose twins are sought, and how many starts `work` affords for each."""
    if base is not None:
        return base, _STARTS_FOR_ONE
    probe, each = structure.probe, _IMAGES + _SCATTERED
    cost = rows * probe.node_count * len(probe.model.names)
    affordable = work / cost if probe.model.outputs else _FUNCTION_STARTS
    count = int(np.clip(affordable / each, 2, _BASES))
    base = structure.null.theta
    if count > len(base):
        base = np.vstack([base, structure.null_spaces(structure.points(count, seed=3)).theta])
    # They come with the best conditioned first, and those tend to be the furthest from any twin.
    base = np.random.default_rng(0).permutation(base)[:count]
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


def _least_change(structure: Structure) -> float:
    """The share of its range by which something must differ between two solutions, to count."""
    return max(_APART, 100 * _tolerance(structure))


def _steady(structure: Structure) -> np.ndarray:
    """A mask of the parameters that are locally identified, other than beta."""
    steady = np.array(structure.free)[~structure.moving]
    return np.isin(np.arange(len(structure.probe.model.names)), steady)


def _solutions(structure: Structure, comparison: Comparison, base: np.ndarray, each: int) -> Twins:
    """The points, apart from `base`, at which a search from `each` starts finds no gap."""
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
    ends = space.pinned(ends, fixed)
    solved = (misfit < _tolerance(structure)) & bounds.contains(ends)
    reached = solved.reshape(len(base), each)[:, images.shape[1] :].any()
    twins = Twins(
        structure, base[owner], ends, owner, bool(reached) and each >= _IMAGES + _SCATTERED
    )
    moved = np.abs(ends - twins.first) > _least_change(structure) * space.width
    with np.errstate(all="ignore"):
        is_flat = _flat(structure, system(base, each * np.arange(len(base)))[1])
    return twins[solved & moved.any(axis=1) & ~(twins.changed & is_flat[owner]).any(axis=1)]


def _flat(structure: Structure, slopes: np.ndarray) -> np.ndarray:
    """Which parameters [points, parameters] the gaps with these `slopes` cannot hold in place.

    Where a term has underflowed its parameters can change at will, and that is no twin.
    """
    slopes = np.nan_to_num(slopes * structure.space.width, posinf=0, neginf=0)
    lengths = np.linalg.norm(slopes, axis=1)
    values = structure.singular_values(slopes / (lengths[:, None] + TINY))
    ranks = (values > _tolerance(structure)).sum(axis=1, keepdims=True)
    return np.asarray((lengths < _VISIBLE) | (ranks < structure.rank))


def _checked(twins: Twins, gap_at: Callable[[np.ndarray], np.ndarray]) -> Twins:
    """Those with a ridge between them. `gap_at` compares a point for each pair with its first."""
    if not len(twins.first):
        return twins
    gap, halfway = gap_at(twins.second), gap_at((twins.first + twins.second) / 2)
    is_same = gap < 10 * _tolerance(twins.structure)
    return twins[is_same & (halfway / _RIDGE > gap) & (halfway > _VISIBLE)]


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
    """For each point, the `count` mirror images and aliases that change the model least."""
    model = structure.probe.model
    orders, signs, likely = mirrors(model)
    aliased = aliases(model, base, structure.probe.own) if structure.probe.own is not None else []
    images = np.hstack([base[:, orders] * signs, *(points[:, None] for points in aliased)])
    images = model.space.pinned(images.clip(model.space.low, model.space.high), structure.fixed)
    likely = np.append(likely, np.ones(len(aliased), dtype=bool))
    owner = np.arange(len(base)).repeat(len(likely))
    with np.errstate(all="ignore"):
        gaps = np.linalg.norm(comparison.gaps(images.reshape(len(owner), -1), owner), axis=1)
    gaps = np.nan_to_num(gaps, nan=np.inf).reshape(len(base), -1) * np.where(likely, 1e-3, 1)
    gaps[(images == base[:, None]).all(axis=2)] = np.inf
    return np.take_along_axis(images, np.argsort(gaps, axis=1)[:, :count, None], axis=1)


def twins_of(model: Model, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The twins of theta [points, parameters] that no mirror gives, and whose they are."""
    if not _has_other_twins(model):
        return theta[:0], np.arange(0)
    found = find_twins(_anywhere(model), theta).distinct()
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
        twins = find_twins(structure, work=_QUICK).distinct()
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
