"""When a group of points is better described by two normals than by one."""

import numpy as np
from scipy.special import entr, softmax

from reparam.inference.diagnostics.search import Array, Indices, Mask
from reparam.numerics.floors import TINY

# Tuned choices.
_SMALLEST = 5  # points on either side of a cut
_OVERLAP = 0.005  # the share of a group's density that is its partner's, for a merger to be tried
_OVERLAP_IF_SMALL = 0.15  # and at which a group too small to be fitted is merged untried
_SEPARATE_COST = 0.03  # in log likelihood a point, charged for two covariances in place of one
_OUTLIERS, _TURNS = 6, 3  # far points toward which a cut is tried; times that each cut is turned
_LEAST_LEFT, _RIDGE = 1e-14, 1e-13  # of a whitened variance, so that its logarithm is finite
_SPARE = 6  # points, beyond two for each dimension, that a group needs for its own covariance


def merge_groups(points: Array, log_terms: Array) -> list[tuple[int, Indices]]:
    """Each component's points, after joining overlapping pairs that one normal fits better."""
    labels = log_terms.argmax(axis=1)
    groups = {int(k): np.flatnonzero(labels == k) for k in np.unique(labels)}
    responsibility = softmax(log_terms, axis=1)
    for k in sorted(groups, key=lambda k: len(groups[k])):
        others = [j for j in groups if j != k]
        if not others:
            break
        overlap = responsibility[groups[k]].mean(axis=0)
        partner = max(others, key=lambda j: overlap[j])
        both = np.concatenate([groups[k], groups[partner]])
        if min(len(groups[k]), len(groups[partner])) < _enough(points.shape[1]):
            better = overlap[partner] > _OVERLAP_IF_SMALL
        else:
            own = np.arange(len(both)) < len(groups[k])
            better = overlap[partner] > _OVERLAP and _gains(_whiten(points[both]), own[None])[0] < 0
        if better:
            groups[partner] = both
            del groups[k]
    return list(groups.items())


def split_group(points: Array) -> Mask | None:
    """One side of the cut by a plane after which two normals fit best, if they beat one."""
    count, d = points.shape
    if count < 2 * _enough(d):
        return None
    z = _whiten(points)
    # Look along the axes, the longest directions, those of extreme skewness and kurtosis, and
    # toward the farthest points, which may belong to a small mode.
    squares = np.square(z).sum(axis=1)
    radial = z.T * squares
    kurtosis = np.linalg.eigh(radial @ z)[1][:, [0, -1]]
    outliers = z[np.argsort(squares)[-_OUTLIERS:]].T
    directions = np.column_stack([np.eye(d)[:, :2], radial.sum(axis=1), kurtosis, outliers])
    views = np.column_stack([points - points.mean(axis=0), z @ directions])
    cuts = _best_cuts(views)
    # Turn each cut to face the line between the means of its two sides.
    for _ in range(_TURNS):
        cuts = _best_cuts(z @ (cuts @ z).T)
    cuts = np.vstack([cuts, (views[:, : d + 2] > 0).T])
    cuts = cuts[np.minimum(cuts.sum(axis=1), (~cuts).sum(axis=1)) >= _SMALLEST]
    if not len(cuts):
        return None
    gains = _gains(z, cuts)
    return cuts[gains.argmax()] if gains.max() > d else None


def _enough(d: int) -> int:
    """How many points a group needs to have a covariance of its own."""
    return 2 * d + _SPARE


def _whiten(points: Array) -> Array:
    centred = points - points.mean(axis=0)
    return np.linalg.svd(centred, full_matrices=False)[0] * np.sqrt(len(points))


def _shift_gain(share: Array, between: Array) -> Array:
    """The gain in log likelihood, a point, from two means that explain `between` of a variance."""
    return -np.log(np.maximum(1 - between, _LEAST_LEFT)) / 2 - entr(share) - entr(1 - share)


def _best_cuts(views: Array) -> Mask:
    """For each centred column, the threshold with the most to gain, as masks [columns, points].

    The gain is per unit of entropy, or trimming the last few points would always win.
    """
    count = len(views)
    ordered = np.sort(views, axis=0)
    share = np.arange(1, count)[:, None] / count
    sums = np.cumsum(ordered, axis=0)[:-1] / count
    between = sums**2 / (share * (1 - share)) / np.maximum(views.var(axis=0), TINY)
    scores = _shift_gain(share, between) / (entr(share) + entr(1 - share))
    best = scores[_SMALLEST - 1 : count - _SMALLEST].argmax(axis=0) + _SMALLEST - 1
    return (views > ordered[best, np.arange(views.shape[1])]).T


def _gains(z: Array, cuts: Mask) -> Array:
    """For each cut of whitened points, the log likelihood it is expected to add on new points.

    The two sides share a covariance, or have one each if that gains more.
    """
    count, d = z.shape
    sides = np.stack([cuts, ~cuts]).astype(float)
    sizes = sides.sum(axis=2)
    means = sides @ z / sizes[..., None]
    share = sizes[0] / count
    between = share * (1 - share) * np.square(means[0] - means[1]).sum(axis=1)
    shared = count * _shift_gain(share, between) - d

    def overfit(n: Array) -> Array:
        return n * d / 2 * (n + 1) / np.maximum(n - d - 2, 1)

    squares = sides @ (z[:, :, None] * z[:, None, :]).reshape(count, -1) / sizes[..., None]
    covariances = squares.reshape(2, -1, d, d) - means[..., :, None] * means[..., None, :]
    log_dets = np.linalg.slogdet(covariances + _RIDGE * np.eye(d))[1]
    losses = sizes * (log_dets / 2 - np.log(sizes / count)) + overfit(sizes)
    separate = overfit(np.array(count)) - losses.sum(axis=0) - _SEPARATE_COST * count
    return np.where(sizes.min(axis=0) >= _enough(d), np.maximum(shared, separate), shared)
