"""What a search knows of the parameters' sizes before it starts."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from reparam.model.base import Model
from reparam.model.space import Space

_MOST_RANDOM = 128  # random starting points of each of the two sorts
_LEAST_RANDOM, _RANDOM_EACH = 24, 8  # their number is the first, plus the second for each parameter
_DECADES = (-4, 3)  # by which points of the second sort are stretched, since units are unknown
_WIDE = 100  # a positive range whose ends differ by this factor is covered on a log scale
_OFF_CENTRE = 1e-9  # of the way to a random point, since a formula is often 0/0 at the centre


@dataclass(frozen=True, eq=False)
class Scaling:
    """The space with a typical box, starting points [points, parameters], and any frame."""

    space: Space
    starts: np.ndarray
    frame: np.ndarray | None = None

    def in_units_of(self, theta: np.ndarray, chosen: np.ndarray) -> "Scaling":
        """With the `chosen` parameters that are unbounded spread as widely as theta is large."""
        space, size = self.space, np.abs(theta)
        unbounded = np.isinf(space.high - space.low)
        factor = np.where(chosen & unbounded & (size > 0), size / space.width, 1)
        low, high = space.typical
        return Scaling(space.sized((low * factor, high * factor)), self.starts * factor, self.frame)


@lru_cache(maxsize=32)
def plain_scaling(model: Model) -> Scaling:
    """From the bounds alone."""
    return Scaling(model.space, starting_points(model.space))


def starting_points(space: Space, suggested: np.ndarray | None = None) -> np.ndarray:
    """The centre, random points by turns with `suggested` ones, then other orders of magnitude."""
    rng = np.random.default_rng(0)
    plain = space.sample(rng, min(_LEAST_RANDOM + _RANDOM_EACH * len(space.low), _MOST_RANDOM))
    unbounded = np.isinf(space.high - space.low)
    powers = rng.uniform(*_DECADES, (len(plain), 1)) + rng.uniform(-1, 1, plain.shape)
    wide = (space.low > 0) & (space.high > _WIDE * space.low) & ~unbounded
    middle = space.middle
    with np.errstate(all="ignore"):
        logarithmic = space.low * (space.high / space.low) ** ((plain - space.low) / space.width)
        stretched = space.stretched(plain, 10**powers)
    shrunk = middle + (plain - middle) * 10 ** np.minimum(powers, 0)
    other = np.where(unbounded, stretched, np.where(wide, logarithmic, shrunk))
    centre = middle + _OFF_CENTRE * (plain[:1] - middle)
    if suggested is not None:
        turns = np.concatenate([np.arange(len(suggested)), np.arange(len(plain))])
        plain = np.vstack([suggested, plain])[np.argsort(turns, kind="stable")]
    points = np.vstack([centre, plain, other])
    return np.asarray(points[space.contains(points)])
