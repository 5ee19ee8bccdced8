"""The search over (b, pi0): a ladder of distances, refined toward the worst case.

Every point is screened on the first batch of draws. Only the points that decide a critical value
get them all. The number of points does not grow with the dimensions of b or of pi.

A ray is one pi0 with one direction for b. A radius is the length of b in standard errors. The
ladder is a fixed list of radii, and a rung is one of them.
"""

from collections.abc import Callable

import numpy as np

from reparam.inference.limit.draws import BATCHES
from reparam.inference.limit.law import Draws, Points, breakdown
from reparam.inference.limit.setting import Null

#: A number for each point [points], from its draws
Score = Callable[[Draws], np.ndarray]

REFERENCE_LEVEL = 0.95  # the search is refined at this level, so that all levels share its points

# All the numbers below are tuned choices, which trade time against the risk of missing the peak
# and so understating a critical value. tests/inference/limit/test_critical.py compares the result
# with a dense scan, and benchmarks/critical_value.py times it.
_SCREEN = 1024  # draws at every point
_FEW_POINTS, _LEADING_OF_FEW, _LEADING = 40, 2, 4  # how many points then get all the draws

# The rays.
_RAYS_SCALAR_PI, _RAYS_VECTOR_PI = 9, 14  # values of pi0; twice as many if the null fixes b
_FEWEST_DIRECTIONS = 8  # of a vector b
_FEW_RAYS = 4  # up to this many, every ray gets every rung

# The ladder has even rungs where the law changes fastest, and then geometric ones.
_LADDER = np.concatenate([[0, 0.6, 1.2, 1.8, 2.4], 3.1 * 1.35 ** np.arange(36)])
_RESOLVING = 20  # a ray ends where the range of pi is about this many standard errors of pi* wide
_SHORTEST_RAY, _LONGEST_RAY = 25, 2000  # but between these radii

# A ray goes on past the ladder while it is weak, or its quantile is high and not yet falling.
_STRONG = 4  # the mean strength
_HIGH = 1.1  # times the standard value
_FALLING = 0.8  # times the quantile at the point before
_ONWARD = np.array([1.7, 3.0])  # the next two radii, over the last
_FARTHEST = 1e4
_DIVERGING = 2.5  # times the quantile before; one that grows like the radius squared has 3.1

# The climb's first moves, which shrink by `_SHRINK` in each round.
_SHRINK = 0.6
_RADIUS_MOVE, _RADIUS_MOVE_WIDE = 0.15, 0.35  # times 1 + radius, along one ray or among several
_DIRECTION_MOVE = 1.2  # the typical length of the noise that is added to a unit direction
_PI_MOVE = 0.12  # the standard deviation of a move in pi0, as a share of its range


def quantile(values: np.ndarray, level: float) -> np.ndarray:
    """Along the last axis, by selection. It is continuous in `level`."""
    count = values.shape[-1]
    place = min(max(level * count - 0.5, 0), count - 1)
    below = min(int(place), count - 2)
    ordered = np.partition(values, below, axis=-1)
    low, high = ordered[..., below], ordered[..., below + 1 :].min(axis=-1)
    return np.asarray(low + (place - below) * (high - low))


class Scan:
    """Points that the null allows, with their draws. `radius` is |b| in standard errors.

    The first points, `on_ladder` of them, are there whatever the draws turn out to be.
    """

    def __init__(self, null: Null, standard: float, *, signed: bool = False) -> None:
        self.null, self.law, self._rng = null, null.law, np.random.default_rng(0)
        self._screen = min(_SCREEN, self.law.draws // BATCHES)
        self._full: dict[int, Draws] = {}
        self.points = Points(np.zeros(0, int), np.zeros((0, self.law.q)))
        self.radius, self._direction = np.zeros(0), np.zeros((0, null.free.shape[1]))
        # The law of a row with both parts depends on the sign of b, and on pi0 even at b = 0.
        mixed = self.law.rotation.has_mixed_rows
        node, direction = self._rays(signed or mixed)
        if null.free.size:
            ray, rung = self._ladder(node, direction, differ_at_zero=null.offset.any() or mixed)
            self.on_ladder = len(ray)
            self._add(node[ray], direction[ray], _LADDER[rung])
            self._extend(np.flatnonzero(np.diff(ray, append=-1)), standard)
        else:
            self._add(node, direction, np.zeros(len(node)))

    def _ladder(
        self, node: np.ndarray, direction: np.ndarray, differ_at_zero: bool | np.bool_
    ) -> tuple[np.ndarray, np.ndarray]:
        """The ray and the rung of each of the first points."""
        ray, rung = np.nonzero(np.arange(len(_LADDER)) < self._rungs(node, direction)[:, None])
        kept = np.ones(len(ray), dtype=bool)
        if len(node) > _FEW_RAYS:  # neighbouring rays take turns on the rungs
            kept &= (ray + rung) % 2 == 0
        if not differ_at_zero:
            kept &= (rung > 0) | (ray == 0)
        return ray[kept], rung[kept]

    def _extend(self, last: np.ndarray, standard: float) -> None:
        """Go on from the `last` point of each ray until it is strong and its quantile settles."""
        while len(last):
            statistics = self.screened.statistic[np.stack([last, last - 1])]
            top, before = quantile(statistics, REFERENCE_LEVEL)
            high = (top > _HIGH * standard) & (top > _FALLING * before)
            weak = self.screened.strength[last].mean(axis=1) < _STRONG
            if (high & (top > _DIVERGING * before) & (self.radius[last] >= _FARTHEST)).any():
                raise breakdown(
                    "the statistic grows without limit in b, as Wald's does when two distant "
                    "values of pi fit equally well"
                )
            last = last[(high | weak) & (self.radius[last] < _FARTHEST)]
            more, size = last.repeat(2), len(self.points)
            further = self.radius[more] * np.tile(_ONWARD, len(last))
            self._add(self.points.node[more], self._direction[more], further)
            last = size + 1 + 2 * np.arange(len(last))

    def _rays(self, signed: bool) -> tuple[np.ndarray, np.ndarray]:
        """The node of pi0 [rays] and the direction of b [rays, free]."""
        table, null, free = self.law.table, self.null, self.null.free.shape[1]
        count = _RAYS_SCALAR_PI if table.pi.shape[1] == 1 else _RAYS_VECTOR_PI
        if not free:
            count *= 2
        nodes = null.nodes[spread(table.pi[null.nodes], count)]
        if free <= 1:
            signs = [1.0, -1.0] if free and (signed or null.offset.any()) else [1.0]
            return nodes.repeat(len(signs)), np.tile(signs, len(nodes))[:, None][:, :free]
        nodes = np.resize(nodes, max(_FEWEST_DIRECTIONS, len(nodes)))
        directions = self._rng.normal(size=(len(nodes), free))
        axes = self._axes(nodes)
        turning = axes.swapaxes(1, 2) @ np.einsum("nkkab->nab", table.bend[nodes]) @ axes
        extremes = np.linalg.eigh(turning).eigenvectors  # the frame turns least, and most
        directions[0::4], directions[1::4] = extremes[0::4, :, -1], extremes[1::4, :, 0]
        return nodes, directions / np.linalg.norm(directions, axis=1, keepdims=True)

    def _axes(self, node: np.ndarray) -> np.ndarray:
        """Orthonormal directions [points, q, free] for c that the null leaves free."""
        to_beta = self.law.table.loading[node, 0, : self.law.q]
        axes, triangle = np.linalg.qr(np.linalg.solve(to_beta, self.null.free[None]))
        return np.asarray(axes * np.sign(np.diagonal(triangle, axis1=1, axis2=2))[:, None])

    def _rungs(self, node: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """How far up the ladder each ray must go before pi* is close to pi0."""
        table = self.law.table
        unit = np.einsum("nqf,nf->nq", self._axes(node), direction)
        bends = np.einsum("na,nkkab,nb->nk", unit, table.bend[node], unit)
        turning = np.sqrt(np.maximum(bends, 0))
        cells = np.ptp(table.pi, axis=0) / np.einsum("nkk->nk", table.tangent[node])
        arc = (turning * cells).min(axis=1)
        length = np.clip(_RESOLVING / (arc + 1e-9), _SHORTEST_RAY, _LONGEST_RAY)
        return np.searchsorted(_LADDER, length) + 1

    def _add(self, node: np.ndarray, direction: np.ndarray, radius: np.ndarray) -> None:
        """Screen the points at `node` [points], `direction` [points, free] and `radius`."""
        if not len(node):
            return
        law = self.law
        unit = np.einsum("nqf,nf->nq", self._axes(node), direction)
        signal = np.einsum("nq,nqr->nr", unit, law.table.frame[node, 0])
        noise = law.noise_variance[-signal.shape[1] :, -signal.shape[1] :]
        error = np.sqrt(np.einsum("nr,rs,ns->n", signal, noise, signal))
        fixed = law.at(node, np.tile(self.null.offset, (len(node), 1))).c
        points = Points(node, fixed + unit * (radius * error)[:, None])
        draws = law.simulate(points, 0, self._screen)
        self.screened: Draws = Draws.join([self.screened, draws], -2) if len(self.points) else draws
        self.points += points
        self.radius = np.concatenate([self.radius, radius])
        self._direction = np.vstack([self._direction, direction])

    def climb(self, score: Score, worthwhile: float) -> None:
        """Add points around those with the highest `score`, if that is above `worthwhile`."""
        free = self.null.free.shape[1]
        # Rounds, points to start from, and tries from each: more where there is more to search.
        if free > 1:
            rounds, leaders, tries = 5, 2, 6
        elif len(self.null.nodes) > 1:
            rounds, leaders, tries = 3, 2, 4
        else:
            rounds, leaders, tries = 2, 1, 2
        move = _RADIUS_MOVE if leaders == 1 else _RADIUS_MOVE_WIDE
        steps = np.resize([1, -1, 0.4, -0.4, 0, 0], leaders * tries)
        for turn in range(rounds):
            values = score(self.screened)
            if values.max() <= worthwhile:
                return
            top, size = np.argsort(-values)[:leaders].repeat(tries), _SHRINK**turn
            radius, direction = self.radius[top], self._direction[top]
            if free:
                radius = np.abs(radius + steps[: len(top)] * size * move * (radius + 1))
            if free > 1:
                scatter = _DIRECTION_MOVE * size / free**0.5
                direction = direction + self._rng.normal(0, scatter, direction.shape)
                direction /= np.linalg.norm(direction, axis=1, keepdims=True)
            self._add(self._nodes_near(self.points.node[top], _PI_MOVE * size), direction, radius)

    def _nodes_near(self, node: np.ndarray, scatter: float) -> np.ndarray:
        """The allowed node that is nearest to a random move from each `node`."""
        nodes, pi = self.null.nodes, self.law.table.pi
        span = np.ptp(pi[nodes], axis=0) + 1e-300
        aim = pi[node] + self._rng.normal(0, scatter, (len(node), len(span))) * span
        return np.asarray(nodes[(((aim[:, None] - pi[nodes]) / span) ** 2).sum(axis=2).argmin(1)])

    def full(self, which: np.ndarray) -> Draws:
        """All the draws at the points numbered `which`."""
        if new := [k for k in which.tolist() if k not in self._full]:
            rest = self.law.simulate(self.points[new], self._screen)
            both = Draws.join([self.screened.map(lambda a: a[..., new, :]), rest], -1)
            self._full.update(
                {k: both.map(lambda a, i=i: a[..., [i], :]) for i, k in enumerate(new)}
            )
        return Draws.join([self._full[k] for k in which.tolist()], -2)

    def leading(self, values: np.ndarray) -> np.ndarray:
        """The few points whose screened `values` are highest."""
        count = _LEADING_OF_FEW if len(values) < _FEW_POINTS else _LEADING
        return np.argsort(-values)[:count]


def spread(points: np.ndarray, count: int) -> np.ndarray:
    """`count` of `points`, far apart by rank on each axis, so that crowded parts get more."""
    ranks = np.column_stack([np.unique(axis, return_inverse=True)[1] for axis in points.T])
    ranks = ranks / np.maximum(ranks.max(axis=0), 1)
    chosen, distance = [0], np.linalg.norm(ranks - ranks[0], axis=1)
    while len(chosen) < count and distance.max() > 0:
        chosen.append(int(distance.argmax()))
        distance = np.minimum(distance, np.linalg.norm(ranks - ranks[chosen[-1]], axis=1))
    return np.sort(chosen)
