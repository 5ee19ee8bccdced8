"""The continuously updated criterion g' V(theta)^-1 g / 2."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from reparam.criterion.families import criterion_for
from reparam.criterion.objective import Objective
from reparam.data.sample import Sample
from reparam.inference.moments.anchor import Anchor
from reparam.inference.moments.moments import Moments, Slopes
from reparam.inference.moments.polynomial import compress
from reparam.inference.moments.traced import TracedMoments
from reparam.inference.moments.turn import turn_of
from reparam.model.base import Model
from reparam.numerics.newton import Derivatives

_AT_ONCE = 1024  # points, which bounds the memory of their variances


def moments_of(
    model: Model,
    sample: Sample,
    anchor: Anchor,
    classical: bool,
    *,
    centred: bool,
    even: bool = False,
) -> Moments:
    """The cheapest form of the model's moments or scores on this sample."""
    turn = turn_of(model, sample, anchor.nearby[1])
    arguments = (model, sample, anchor, turn, classical, centred)
    return compress(*arguments) or TracedMoments(*arguments, even)


class Expansion(NamedTuple):
    """The criterion's ingredients at some points, each whitened by W with W'W = V^-1."""

    variance: np.ndarray  # [points, moments, moments] V
    whitening: np.ndarray  # [points, moments, moments] W
    mean: np.ndarray  # [points, moments] Wg
    # [points, moments, parameters] WD, for Kleibergen's D: the Jacobian less its regression on g
    jacobian: np.ndarray
    slopes: Slopes  # not whitened


def expand(moments: Moments, theta: np.ndarray) -> Expansion:
    """The criterion's ingredients at theta [points, parameters]."""
    mean, variance = moments.levels(theta)
    whitening = moments.whitening(variance)
    white = whitening @ mean[:, :, None]
    slopes = moments.slopes(theta, (whitening.mT @ white)[..., 0])
    jacobian = whitening @ (slopes.jacobian - slopes.with_moments)
    return Expansion(variance, whitening, white[..., 0], jacobian, slopes)


def criterion(moments: Moments, theta: np.ndarray) -> np.ndarray:
    """The criterion [points] at theta [points, parameters]; infinite where it is undefined."""
    values = np.empty(len(theta))
    with np.errstate(all="ignore"):
        for start in range(0, len(theta), _AT_ONCE):
            mean, variance = moments.levels(theta[start : start + _AT_ONCE])
            values[start : start + _AT_ONCE] = moments.distance(mean, variance) / 2
    return np.where(np.isfinite(values), values, np.inf)


class UpdatedObjective(Objective):
    """GMM whose weights follow theta. `roots` are those near each sample's minimum."""

    quadratic_in_linear = False

    def __init__(self, moments: Sequence[Moments], roots: np.ndarray | None) -> None:
        samples = [each.sample for each in moments]
        super().__init__(criterion_for(moments[0].model), samples, roots, moments[0].anchor.scaling)
        self.moments = moments

    def only(self, owner: int) -> "UpdatedObjective":
        """The criterion of one sample."""
        assert self.roots is not None
        return UpdatedObjective([self.moments[owner]], self.roots[[owner]])

    def unit(self, value: np.ndarray, owner: np.ndarray) -> np.ndarray:
        """About the change in the criterion that one standard error of a parameter causes."""
        return np.asarray(1 / self.nobs[owner])

    def values(self, theta: np.ndarray, owner: np.ndarray) -> np.ndarray:
        """The criterion; infinite where it is undefined."""
        values = np.empty(len(theta))
        for whose in np.unique(owner):
            values[owner == whose] = criterion(self.moments[whose], theta[owner == whose])
        return values

    def derivatives(self, theta: np.ndarray, owner: np.ndarray) -> Derivatives:
        """The criterion, its gradient and its Hessian, from its form max_a (a'g - a'Va/2)."""
        count, d = theta.shape
        value, gradient, hessian = np.empty(count), np.empty((count, d)), np.empty((count, d, d))
        for whose in np.unique(owner):
            lanes = owner == whose
            at = expand(self.moments[whose], theta[lanes])
            moving = at.jacobian - at.whitening @ at.slopes.with_jacobian
            value[lanes] = np.square(at.mean).sum(axis=1) / 2
            gradient[lanes] = (at.mean[:, None] @ at.jacobian)[:, 0]
            hessian[lanes] = moving.mT @ moving + at.slopes.curvature
        return value, gradient, hessian
