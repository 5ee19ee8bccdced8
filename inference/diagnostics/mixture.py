"""The population sampler's proposal: a mixture of flat-topped normals that adapts to a set."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc, chdtri, gammaln, logsumexp, softmax

from reparam.inference.diagnostics.clusters import merge_groups, split_group
from reparam.inference.diagnostics.search import Array

_MAX_COMPONENTS = 64
# A component's density is constant out to this squared radius per dimension, and normal beyond.
# The flat top evens out the importance weights; the tails let the component grow.
_FLAT = 0.75
# Tuned: a draw with this many times its group's mean weight seeds a component, up to so many.
_OUTSIZE, _MOST_SEEDS = 15, 2
# Tuned so that a component errs on the wide side, since a narrow one never sees what it misses.
_UNEVEN, _UNEVEN_MARGIN = 0.25, 0.6  # an effective share of draws under this adds up to this much
_FEW_MARGIN = 0.2  # the most that is added to the variance for having few draws
_LEAST_WEIGHT = 0.05  # of the mean weight, added to each draw's
_INHERITED = 0.7  # draws that the inherited size counts as
_THINNEST = 1e-15  # a component's least width, which keeps its root invertible


@dataclass(frozen=True)
class Mixture:
    """Component k draws `centres[k] + z @ roots[k]`. Its part of the set's volume is `mass[k]`."""

    centres: Array
    roots: Array
    mass: Array
    evenness: float = 0.5

    def __len__(self) -> int:
        return len(self.mass)

    @property
    def shares(self) -> Array:
        """How the draws are divided. The even part keeps a mode alive while its volume is small."""
        return (1 - self.evenness) * self.mass / self.mass.sum() + self.evenness / len(self)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        d = self.centres.shape[1]
        core, tail = _core_and_tail(d)
        quantile = (1 - rng.random(count)) * (core + tail)
        in_tail = quantile < tail
        squared = _FLAT * d * (np.abs(quantile - tail) / core) ** (2 / d)
        squared[in_tail] = chdtri(d, quantile[in_tail])
        z = rng.standard_normal((count, d))
        z *= np.sqrt(squared / np.square(z).sum(axis=1))[:, None]
        blocks = np.split(z, np.cumsum(rng.multinomial(count, self.shares))[:-1])
        return np.vstack(
            [c + z @ root for c, root, z in zip(self.centres, self.roots, blocks, strict=True)]
        )

    def distances(self, points: Array) -> Array:
        """Squared Mahalanobis distances [points, components]."""
        pairs = zip(self.centres, np.linalg.inv(self.roots), strict=True)
        return np.column_stack([np.square((points - c) @ w).sum(axis=1) for c, w in pairs])

    def log_terms(self, points: Array) -> Array:
        """The log of each component's part of the density, [points, components]."""
        d = self.centres.shape[1]
        constant = d / 2 * np.log(2 * np.pi) + np.log(sum(_core_and_tail(d)))
        scales = np.log(self.shares) - np.linalg.slogdet(self.roots)[1] - constant
        return scales - np.maximum(self.distances(points), _FLAT * d) / 2

    def log_density(self, points: Array) -> Array:
        return logsumexp(self.log_terms(points), axis=1)

    def refit(self, points: Array, log_weights: Array) -> "Mixture":
        """A mixture for the set on which the weighted points are uniform.

        Components merge and split on the unweighted points, where small modes are well
        represented. Their moments come from the weighted ones.
        """
        terms = self.log_terms(points)
        groups = merge_groups(points, terms)
        room = _MAX_COMPONENTS - len(groups)
        weights = softmax(log_weights)
        parts, seeds = [], []
        for parent, rows in groups:
            pieces, inherited = [rows], self.roots[parent]
            side = split_group(points[rows]) if room > 0 else None
            if side is not None:
                room -= 1
                pieces = [rows[side], rows[~side]]
                within = np.vstack([points[half] - points[half].mean(axis=0) for half in pieces])
                inherited = _root(within) / np.sqrt(len(rows))
            for half in pieces:
                own = softmax(log_weights[half])
                centre, root = _moments(points[half], own, inherited)
                parts.append((centre, root, weights[half].sum()))
                # A draw of outsize weight marks a region that the mixture hardly reaches.
                seeds.append((own.max() * len(half), points[half[own.argmax()]], root))
        seeds.sort(key=lambda seed: -seed[0])
        seeds = seeds[: max(0, min(room, _MOST_SEEDS))]
        parts += [(x, root, 0.0) for size, x, root in seeds if size > _OUTSIZE]
        centres, roots, mass = map(np.array, zip(*parts, strict=True))
        return Mixture(centres, roots, mass)


class Cube(Mixture):
    """The first proposal: uniform on the unit cube, whose moments its one component holds."""

    @classmethod
    def of_dimension(cls, d: int) -> "Cube":
        return cls(np.full((1, d), 0.5), np.eye(d)[None] / np.sqrt(12), np.ones(1))

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        return rng.random((count, self.centres.shape[1]))

    def log_terms(self, points: Array) -> Array:
        return np.zeros((len(points), 1))


def single(centre: Array, root: Array) -> Mixture:
    return Mixture(centre[None], root[None], np.ones(1))


def join(mixtures: list[Mixture]) -> Mixture:
    """All the components, with equal mass for each of the mixtures."""
    return Mixture(
        np.vstack([m.centres for m in mixtures]),
        np.vstack([m.roots for m in mixtures]),
        np.concatenate([m.mass / m.mass.sum() for m in mixtures]),
    )


def _core_and_tail(d: int) -> tuple[float, float]:
    """The integrals of the capped standard normal density inside and outside its flat top."""
    half = _FLAT * d / 2
    return float(np.exp(d / 2 * np.log(half) - half - gammaln(d / 2 + 1))), chdtrc(d, 2 * half)


def _root(rows: Array) -> Array:
    """A square root of rows'rows, found without squaring the condition number."""
    return np.asarray(np.linalg.qr(np.vstack([rows, _THINNEST * np.eye(rows.shape[1])]), mode="r"))


def _moments(points: Array, weights: Array, inherited: Array) -> tuple[Array, Array]:
    """A component's centre and root. With few points it keeps the shape that it inherited."""
    count, d = points.shape
    # Uneven weights mean that the set reaches beyond the draws, and capping them hides how far.
    evenness = 1 / np.square(weights).sum() / count
    margin = _UNEVEN_MARGIN * max(0.0, 1 - evenness / _UNEVEN)
    weights = np.minimum(weights, 1 / np.sqrt(count)) + _LEAST_WEIGHT / count
    weights /= weights.sum()
    effective = 1 / np.square(weights).sum()
    centre = weights @ points
    rows = (points - centre) * np.sqrt(weights)[:, None]
    size = np.square(rows @ np.linalg.inv(inherited)).sum() / d
    size = (effective * size + _INHERITED) / effective
    trust = effective / (effective + d)
    root = _root(np.vstack([np.sqrt(trust) * rows, np.sqrt((1 - trust) * size) * inherited]))
    return centre, root * np.sqrt(1 + margin + min(_FEW_MARGIN, d / effective))
