"""The steps of GMM and of minimum distance: weights, a search, new weights, and so on."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from reparam.criterion import weighting
from reparam.criterion.base import Criterion
from reparam.criterion.design import Design
from reparam.criterion.failures import why_undefined
from reparam.criterion.objective import Objective
from reparam.criterion.scaling import Scaling
from reparam.data.observations import given_weight
from reparam.data.sample import Sample
from reparam.errors import DataError
from reparam.inference.estimation import nonsmooth
from reparam.inference.estimation.search import Found, polish
from reparam.inference.estimation.settings import Settings
from reparam.inference.moments import cue
from reparam.inference.moments.anchor import anchors
from reparam.inference.moments.moments import square_root

#: (criterion, a start for each sample, what was found under other weights) -> its minima
Search = Callable[[Objective, np.ndarray | None, Found | None], Found]

_ROUNDS = 100  # of iterated GMM
_SETTLED = 1e-13  # the squared move, in standard errors, at which it stops
_FIRST_ROUNDS, _FIRST_SETTLED = 12, 1e-9  # the same for freeing the first step of its pilot point
_SOLVED = 1e-10  # n times a criterion that shows that every moment is zero


class Steps(NamedTuple):
    """The last criterion and its minima, and two facts about each sample's weights."""

    objective: Objective
    found: Found
    settled: np.ndarray
    efficient: np.ndarray


def gmm_steps(
    plain: Objective, start: np.ndarray | None, settings: Settings, search: Search
) -> Steps:
    """Estimate with the weights that `settings` ask for.

    Where there are as many moments as parameters and all can be made zero, no weights matter.
    The efficient ones are then used, since they alone do not depend on units.
    """
    model, samples = plain.model, plain.samples
    pilots = np.array([_pilot(plain.criterion, s, plain.scaling, settings.start) for s in samples])
    if settings.scheme in ("2sls", "liml") and plain.criterion.term_count == len(model.names):
        settings = replace(settings, weighting="two-step")  # all three give the same estimate
    if settings.scheme not in ("identity", "given"):
        return _efficient_steps(plain, pilots, start, settings, search)
    count = weighting.moment_rows(model, pilots[0], samples[0]).shape[1]
    matrix = np.eye(count) if settings.scheme == "identity" else settings.weighting
    root = square_root(given_weight(matrix, count, weighting.SCHEMES))
    roots, solved = np.tile(root, (len(samples), 1, 1)), np.zeros(len(samples), dtype=bool)
    if count == len(model.names):
        try:
            steps = _efficient_steps(plain, pilots, start, settings, search)
        except DataError:  # the moments are collinear, which the user's weights allow
            pass
        else:
            solved = steps.found.best.value * plain.nobs < _SOLVED
            if solved.all():
                return steps
            assert steps.objective.roots is not None
            roots[solved], start = steps.objective.roots[solved], steps.found.best.x
    objective = plain.changed(roots=roots)
    found = search(objective, start, None)
    return Steps(_tuned(objective, found), found, np.ones(len(samples), dtype=bool), solved)


def _efficient_steps(
    plain: Objective,
    pilots: np.ndarray,
    start: np.ndarray | None,
    settings: Settings,
    search: Search,
) -> Steps:
    model, everywhere = plain.model, np.ones(len(pilots), dtype=bool)
    objective = _first_weighted(plain, pilots)
    if not plain.criterion.has_rows:
        objective = objective.changed(efficient=True)
        return Steps(objective, search(objective, start, None), everywhere, everywhere)
    found = search(objective, start, None)
    if weighting.needs_pilot(model):
        exact = objective.roots is not None and objective.roots.shape[1] <= len(model.names)
        rounds = 1 if exact or not objective.smooth else _FIRST_ROUNDS
        weigh = partial(_first_weighted, objective)
        objective, found, _ = _iterated(weigh, found, rounds, _FIRST_SETTLED)
    first = _tuned(objective, found)
    weigh = partial(_efficiently_weighted, first, settings.has_homoskedastic_weights)
    objective, settled = weigh(found.best.x), everywhere
    found = search(objective, found.best.x, found)
    if settings.scheme == "iterated":
        objective, found, settled = _iterated(weigh, found, _ROUNDS, _SETTLED)
        found = search(objective, found.best.x, found)
    elif settings.is_updated:
        classical = settings.has_homoskedastic_weights
        moments = [
            cue.moments_of(model, sample, anchor, classical, centred=False, even=True)
            for sample, anchor in zip(first.samples, anchors(objective, found.best), strict=True)
        ]
        updated = cue.UpdatedObjective(moments, objective.roots)
        found = search(updated, found.best.x, None)
        objective = cue.UpdatedObjective(moments, weigh(found.best.x).roots)
    suit_errors = settings.has_homoskedastic_weights == (settings.covariance == "classical")
    return Steps(objective, found, settled, everywhere & suit_errors)


def _iterated(
    weigh: Callable[[np.ndarray], Objective], found: Found, rounds: int, tolerance: float
) -> tuple[Objective, Found, np.ndarray]:
    """Weigh at the estimate and estimate again, until it stays; and where it did."""
    for _ in range(rounds):
        before = found.best.x
        objective = weigh(before)
        best = (polish if objective.smooth else nonsmooth.polish)(objective, before)
        moved = best.x - before
        if objective.frame is not None:
            moved = np.linalg.solve(objective.frame, moved.T).T
        gain = np.einsum("li,lij,lj->l", moved, best.hessian, moved) * objective.nobs
        found, settled = replace(found, best=best), np.abs(gain) < tolerance
        if settled.all():
            break
    return objective, found, settled


def _pilot(
    criterion: Criterion, sample: Sample, scaling: Scaling, start: np.ndarray | None
) -> np.ndarray:
    """A point at which every moment is defined."""
    for point in scaling.starts if start is None else np.vstack([start, scaling.starts]):
        with np.errstate(over="ignore"):
            if np.isfinite(weighting.moment_rows(criterion.model, point, sample) ** 2).all():
                return np.asarray(point)
    raise why_undefined(criterion, sample, scaling.starts)


def _first_weighted(objective: Objective, pilots: np.ndarray) -> Objective:
    model, pairs = objective.model, zip(pilots, objective.samples, strict=True)
    return objective.changed(roots=np.array([weighting.first_step_root(model, *p) for p in pairs]))


def _efficiently_weighted(first: Objective, classical: bool, theta: np.ndarray) -> Objective:
    assert first.roots is not None
    roots = []
    for point, sample, root in zip(theta, first.samples, first.roots, strict=True):
        design = Design(first.criterion, sample, first.scaling, point, point, root)
        variance = weighting.variance_for_weights(first.model, point, sample, classical)
        slopes = partial(design.columns, design.in_frame(point))
        roots.append(weighting.efficient_root(variance, root, slopes, sample))
    return first.changed(roots=np.array(roots), efficient=True)


def _tuned(objective: Objective, found: Found) -> Objective:
    """With any automatic HAC bandwidth chosen from the moments at the estimate."""
    model = objective.model
    if objective.samples[0].noise.hac is None:
        return objective
    pairs = zip(objective.samples, found.best.x, strict=True)
    samples = [sample.tuned(weighting.moment_rows(model, theta, sample)) for sample, theta in pairs]
    return objective.changed(samples=samples)
