"""The search over (b, pi0): a ladder of distances, refined toward the worst case.

Every point is screened on the first batch of draws. Only the points that decide a critical value
get them all. The number of points does not grow with the dimensions of b or of pi.
"""

from collections.abc import Callable

import numpy as np

from reparam.inference.limit.draws import BATCHES
from reparam.inference.limit.law import Draws, Points
from reparam.inference.limit.setting import Null

Score = Callable[[Draws], np.ndarray]

_LADDER = np.concatenate([[0, 0.6, 1.2, 1.8, 2.4], 3.1 * 1.35 ** np.arange(36)])
_MOST_RAYS = 14
_SCREEN = 1024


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
        if not null.free.size:
            self._add(node, direction, np.zeros(len(node)))
            return
        rungs = self._rungs(node, direction)
        ray, rung = np.nonzero(np.arange(len(_LADDER)) < rungs[:, None])
        # Neighbouring rays take turns on the rungs, and at b = 0 they may all have the same law.
        kept = ((ray + rung) % 2 == 0) | (len(node) <= 4)
        kept &= (rung > 0) | (ray == 0) | null.offset.any() | mixed
        ray, rung = ray[kept], rung[kept]
        self.on_ladder = len(ray)
        self._add(node[ray], direction[ray], _LADDER[rung])
        last = np.flatnonzero(np.diff(ray, append=-1))
        while len(last):  # go on until each ray is strongly identified and its quantile has settled
            tops = quantile(self.screened.statistic[np.stack([last, last - 1])], 0.95)
            unsettled = (tops[0] > 1.1 * standard) & (tops[0] > 0.8 * tops[1])
            unsettled |= self.screened.strength[last].mean(axis=1) < 4
            last = last[unsettled & (self.radius[last] < 1e4)]
            more, size = last.repeat(2), len(self.points)
            further = self.radius[more] * np.tile([1.7, 3.0], len(last))
            self._add(self.points.node[more], self._direction[more], further)
            last = size + 1 + 2 * np.arange(len(last))

    def _rays(self, signed: bool) -> tuple[np.ndarray, np.ndarray]:
        """Pairs of a pi0 and a direction for b."""
        table, null, free = self.law.table, self.null, self.null.free.shape[1]
        count = (9 if table.pi.shape[1] == 1 else _MOST_RAYS) * (1 if free else 2)
        nodes = null.nodes[spread(table.pi[null.nodes], count)]
        if free <= 1:
            signs = [1.0, -1.0] if free and (signed or null.offset.any()) else [1.0]
            return nodes.repeat(len(signs)), np.tile(signs, len(nodes))[:, None][:, :free]
        nodes = np.resize(nodes, max(8, len(nodes)))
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
        return np.searchsorted(_LADDER, np.clip(20 / (arc + 1e-9), 25, 2000)) + 1

    def _add(self, node: np.ndarray, direction: np.ndarray, radius: np.ndarray) -> None:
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
        free, nodes, pi = self.null.free.shape[1], self.null.nodes, self.law.table.pi
        wide = len(nodes) > 1 or free > 1
        for turn in range(2 + wide + 2 * (free > 1)):
            values = score(self.screened)
            if values.max() <= worthwhile:
                return
            top = np.argsort(-values)[: 1 + wide].repeat(2 + 2 * wide + 2 * (free > 1))
            size = 0.6**turn
            steps = np.resize([1, -1, 0.4, -0.4, 0, 0] if wide else [1, -1], len(top))
            radius = np.abs(
                self.radius[top] + steps * size * (0.15 + 0.2 * wide) * (self.radius[top] + 1)
            )
            direction = self._direction[top]
            if free > 1:
                direction = direction + self._rng.normal(0, 1.2 * size / free**0.5, direction.shape)
                direction /= np.linalg.norm(direction, axis=1, keepdims=True)
            span = np.ptp(pi[nodes], axis=0) + 1e-300
            aim = (
                pi[self.points.node[top]]
                + self._rng.normal(0, 0.12 * size, (len(top), len(span))) * span
            )
            nearest = (((aim[:, None] - pi[nodes]) / span) ** 2).sum(axis=2).argmin(axis=1)
            self._add(nodes[nearest], direction, radius * bool(free))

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
        return np.argsort(-values)[: 2 if len(values) < 40 else 4]


def spread(points: np.ndarray, count: int) -> np.ndarray:
    """`count` of `points`, far apart by rank on each axis, so that crowded parts get more."""
    ranks = np.column_stack([np.unique(axis, return_inverse=True)[1] for axis in points.T])
    ranks = ranks / np.maximum(ranks.max(axis=0), 1)
    chosen, distance = [0], np.linalg.norm(ranks - ranks[0], axis=1)
    while len(chosen) < count and distance.max() > 0:
        chosen.append(int(distance.argmax()))
        distance = np.minimum(distance, np.linalg.norm(ranks - ranks[chosen[-1]], axis=1))
    return np.sort(chosen)
