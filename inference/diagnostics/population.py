"""Population Monte Carlo on a falling sequence of level sets (Forneron's appendix F).

Each stage draws from a mixture, lowers the level, and refits the mixture to the draws under it.
Unlike in the paper's Algorithm 1, a draw's weight is one over the density of the whole mixture.
That makes each stage a valid importance sample by itself, so errors in the modes' relative
weights do not build up, and a small mode can be given more than its share of draws.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp, softmax

from reparam.inference.diagnostics.mixture import Cube, Mixture, join, single
from reparam.inference.diagnostics.search import Array, Search, in_cube

# Tuned choices. The tests of uniformity in tests/inference/diagnostics would notice a bad change.
_SURVIVING = 0.35  # the share of a stage's draws that lie under the next level
_MAX_BATCH = 100_000
_GROWING = 0.1  # a rise in the log of the volume that shows that a mixture has not yet settled
_FINAL_EVENNESS = 0.1  # of the last mixtures, whose draws should follow the modes' volumes
_FINAL_ROUNDS = 10
_REPEATS = 1.04  # the sum of squared multiplicities over the draws, at which a sample will do
_PATIENCE = 4  # stages without such a rise, for a mixture that has grown from one point
_LEAST, _PER_DIMENSION = 500, 60  # draws that a refit needs in all
_LEAST_EACH, _EACH_PER_DIMENSION = 60, 16  # and for each component
_HOPED_RATE = 0.25  # a refit can raise a low rate this far, and a second batch is cheap
_NEARLY = 0.7  # the share of the wanted draws that will do
_MOST_TRIES, _BATCH_GROWTH = 1000, 20  # for each wanted draw; a batch over all the earlier ones
_LARGE_STAGES = 3  # the first are twice as large, since a mode that they miss is missed for good
_CLOSING, _STALLED = 6, 1e-3  # stages in which the values narrow, to this share of the way left
_TOO_WIDE = 0.2  # a mixture with a smaller share of its draws under a new target is made again
_LENGTHS = 2.0 ** np.arange(-44, 1)  # tried as the set's width, from near rounding to the cube's
_COVERED = 6  # plus 2d: the squared distance within which a component already reaches a point


@dataclass(frozen=True)
class _Sample:
    """The draws under some level, out of `proposed` from `mixture`."""

    mixture: Mixture
    points: Array
    values: Array
    proposed: int

    def under(self, level: float) -> "_Sample":
        keep = self.values <= level
        return replace(self, points=self.points[keep], values=self.values[keep])

    @property
    def rate(self) -> float:
        return max(len(self.values), 1) / self.proposed

    def refit(self) -> tuple[Mixture, float]:
        """The next mixture, and the log of the set's estimated volume."""
        log_weights = -self.mixture.log_density(self.points)
        volume = float(logsumexp(log_weights) - np.log(self.proposed))
        return self.mixture.refit(self.points, log_weights), volume


def sample_population(
    search: Search,
    draws: int,
    known: Array,
    known_values: Array,
    rng: np.random.Generator,
    patience: float,
) -> tuple[Array, Array]:
    """Uniform points of the unit cube under `search.target`, with their values.

    A point is repeated where its weight calls for it. There are none if the set was not reached,
    or not within `patience` evaluations.
    """
    limit = search.evaluations + patience
    found = _lower_level(search, Cube.of_dimension(search.dimension), np.inf, rng, limit)
    if found is None and search.evaluations >= limit and limit < search.budget:
        return np.empty((0, search.dimension)), np.empty(0)
    mixtures = [] if found is None else [found]
    starts = [*zip(known, known_values, strict=True), (search.best, search.minimum)]
    reach = 2 * search.dimension + _COVERED
    for point, value in sorted(starts, key=lambda start: start[1]):
        covered = any(m.distances(point[None]).min() < reach for m in mixtures)
        if value <= search.target and np.isfinite(value) and not covered:
            local = _around(search, point)
            search.polish(local.roots[0], rng)
            mixtures.append(_settle(search, local, rng, _PATIENCE))
    if not mixtures:
        return np.empty((0, search.dimension)), np.empty(0)
    return _draw_uniform(search, _settle(search, join(mixtures), rng, patience=1), draws, rng)


def _population(mixture: Mixture) -> int:
    """How many draws in the set a refit needs."""
    d = mixture.centres.shape[1]
    return max(_LEAST, _PER_DIMENSION * d, len(mixture) * max(_EACH_PER_DIMENSION * d, _LEAST_EACH))


def _draw(
    search: Search,
    mixture: Mixture,
    level: float,
    wanted: int,
    rate: float,
    rng: np.random.Generator,
    limit: float = np.inf,
) -> _Sample:
    """About `wanted` draws under the level, in one batch if `rate` foretells the share there."""
    points, values = [np.empty((0, search.dimension))], [np.empty(0)]
    proposed = found = 0
    rate = max(rate, _HOPED_RATE)
    while found < _NEARLY * wanted and search.left(limit) > 0 and proposed < _MOST_TRIES * wanted:
        count = min((wanted - found) / rate + 1, _BATCH_GROWTH * max(wanted, proposed), _MAX_BATCH)
        batch = mixture.draw(int(min(count, search.left(limit))), rng)
        proposed += len(batch)
        batch = batch[in_cube(batch)]
        batch_values = search(batch)
        keep = np.isfinite(batch_values) & (batch_values <= level)
        points.append(batch[keep])
        values.append(batch_values[keep])
        found += int(keep.sum())
        rate = max(found, 1) / proposed
    search.end_stage()
    return _Sample(mixture, np.vstack(points), np.concatenate(values), max(proposed, 1))


def _lower_level(
    search: Search, mixture: Mixture, level: float, rng: np.random.Generator, limit: float = np.inf
) -> Mixture | None:
    """A mixture on the target set, from one on the set under `level`.

    It is None if the level stalls, or if the count of evaluations reaches `limit` first.
    """
    rate = 1.0
    spreads: list[float] = []
    while search.left(limit) > 0:
        wanted = int(_population(mixture) / _SURVIVING * (2 if len(spreads) < _LARGE_STAGES else 1))
        sample = _draw(search, mixture, level, wanted, rate, rng, limit)
        values, rate = sample.values, sample.rate
        if len(values) == 0:
            return None
        proposal = float(np.quantile(values, _SURVIVING, method="lower"))
        labels = mixture.log_terms(sample.points).argmax(axis=1)
        groups = (values[labels == k] for k in range(len(mixture)))
        proposal = max(proposal, search.level_that_keeps(groups, _SURVIVING / 3))
        if proposal == values.max() > values.min():
            proposal = float(values[values < proposal].max())
        if proposal <= search.target:
            nearest = mixture.distances(search.best[None]).argmin()
            search.polish(mixture.roots[nearest] / 2, rng, limit)
        level = max(proposal, search.target)
        mixture = sample.under(level).refit()[0]
        if level == search.target:
            return mixture
        # Values that close in on a floor above the target are in a basin that does not reach it.
        spreads.append(level - values.min())
        closing = len(spreads) >= _CLOSING and spreads[-1] <= min(spreads[-_CLOSING:])
        if closing and spreads[-1] < _STALLED * (values.min() - search.target):
            return None
    return None


def _around(search: Search, point: Array) -> Mixture:
    """One component at a point of the set, as wide as the set is along each axis from there."""
    d = search.dimension
    steps = np.vstack([np.eye(d), -np.eye(d)])[:, None, :] * _LENGTHS[:, None]
    inside = search((point + steps).reshape(-1, d)).reshape(2, d, -1) <= search.target
    reach = np.cumprod(inside, axis=2).sum(axis=2).max(axis=0)
    return single(point, np.diag(_LENGTHS[np.maximum(reach - 1, 0)]) / np.sqrt(d + 2))


def _settle(search: Search, mixture: Mixture, rng: np.random.Generator, patience: int) -> Mixture:
    """Refit at the target level until the volume found has not grown for `patience` stages."""
    rate, largest, idle = 0.5, -np.inf, 0
    while idle < patience:
        sample = _draw(search, mixture, search.target, _population(mixture), rate, rng)
        if len(sample.values) == 0:
            break
        mixture, volume = sample.refit()
        rate = sample.rate
        if volume > largest + _GROWING:
            largest, idle = volume, 0
        else:
            idle += 1
    return mixture


def _draw_uniform(
    search: Search, mixture: Mixture, draws: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Add to an importance sample until resampling it repeats few points."""
    samples: list[_Sample] = []
    points, values = np.empty((0, search.dimension)), np.empty(0)
    chosen = np.empty(0, dtype=np.intp)
    rate, wanted = 0.5, max(2 * draws, _population(mixture))
    for _ in range(_FINAL_ROUNDS):
        mixture, level = replace(mixture, evenness=_FINAL_EVENNESS), search.target
        samples.append(_draw(search, mixture, level, wanted, rate, rng))
        search.polish(mixture.roots[mixture.distances(search.best[None]).argmin()] / 2, rng)
        if np.sum(samples[-1].values <= search.target) < _TOO_WIDE * len(samples[-1].values):
            # A better minimum has turned up, and the mixture is now far too wide.
            lower = _lower_level(search, mixture, level, rng)
            mixture = lower or _settle(search, _around(search, search.best), rng, _PATIENCE)
            samples = [_draw(search, mixture, search.target, wanted, rate, rng)]
        samples = [sample.under(search.target) for sample in samples]
        points = np.vstack([sample.points for sample in samples])
        values = np.concatenate([sample.values for sample in samples])
        if len(values) == 0:
            return points, values
        # Each draw is weighted by its own proposal only. Later ones were fitted to it, and
        # counting them would bias the sample away from the edge of the set.
        log_weights = -np.concatenate([s.mixture.log_density(s.points) for s in samples])
        chosen = _resample(softmax(log_weights), draws, rng)
        if np.square(np.bincount(chosen)).sum() <= _REPEATS * draws or search.remaining <= 0:
            break
        mixture = mixture.refit(points, log_weights)
        rate, wanted = samples[-1].rate, max(draws, len(values) // 2)
    return points[chosen], values[chosen]


def _resample(weights: Array, draws: int, rng: np.random.Generator) -> np.ndarray:
    """Systematic resampling in random order. Only weights above 1 / draws can be repeated."""
    order = rng.permutation(len(weights))
    positions = (rng.random() + np.arange(draws)) / draws
    return order[np.searchsorted(np.cumsum(weights[order])[:-1], positions)]
