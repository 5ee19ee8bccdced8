"""From samples to estimates. Several samples are estimated together, for Monte Carlo studies."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from reparam.derivation.result import Reparameterization
from reparam.errors import AssumptionError, ConvergenceError, DataError
from reparam.inference.diagnostics.design import quasi_design
from reparam.inference.estimation import covariance, cue, nonsmooth, weighting
from reparam.inference.estimation.design import Design
from reparam.inference.estimation.landscape import landscape_of
from reparam.inference.estimation.objective import Objective
from reparam.inference.estimation.programs import programs_for
from reparam.inference.estimation.sample import Sample
from reparam.inference.estimation.search import (
    Found,
    global_minimum,
    local_minimum,
    polish,
    starting_points,
)
from reparam.inference.estimation.settings import Settings
from reparam.input.observations import given_weight
from reparam.model.base import Model
from reparam.output import formulas

_ROUNDS = 100  # of iterated GMM


@dataclass(frozen=True, eq=False)
class Estimate:
    """The minimum of one sample's criterion, and what inference needs of its surroundings."""

    rep: Reparameterization | None  # None without a beta
    settings: Settings
    objective: Objective
    found: Found
    weights_settled: bool = True

    @property
    def model(self) -> Model:
        """The model that was estimated."""
        return self.objective.model

    @property
    def theta(self) -> np.ndarray:
        """The estimate, in declared order."""
        return np.asarray(self.found.best.x[0])

    @property
    def criterion(self) -> float:
        """The criterion at the estimate."""
        return float(self.found.best.value[0])

    @property
    def loglik(self) -> float | None:
        """The log likelihood summed over observations, for the kinds that have one."""
        has_none = self.model._is_quadratic or self.model.kind == "regression"
        return None if has_none else -self.nobs * self.criterion

    @property
    def nobs(self) -> float:
        """The number of observations."""
        return self.objective.samples[0].nobs

    @property
    def efficient(self) -> bool:
        """Whether the criterion's curvature is its gradient's variance, up to `sigma2`."""
        if self.model._is_quadratic:
            return self.settings.scheme not in ("identity", "given")
        return self.settings.classical

    @property
    def sigma2(self) -> float:
        """The residual variance of a regression, on n - d degrees of freedom; otherwise 1."""
        if self.model.kind != "regression":
            return 1.0
        return 2 * self.criterion * self.nobs / max(self.nobs - len(self.theta), 1)

    @cached_property
    def design(self) -> Design:
        """The criterion near the estimate, as a least-squares problem."""
        model, theta, sample = self.model, self.theta, self.objective.samples[0]
        if self.objective.weights is not None:
            omega = weighting.omega(model, theta, sample, self.settings.covariance == "classical")
            design = Design(model, sample, theta, theta, self.objective.weights[0], omega)
            return design if self.objective.smooth else quasi_design(design, landscape_of(self))
        design = Design(model, sample, theta, theta, sigma2=self.sigma2 if self.efficient else None)
        return (
            replace(design, sample=sample.tuned(design.influence())) if sample.noise.hac else design
        )

    @cached_property
    def information_form(self) -> covariance.Covariance:
        """The covariance that stays valid under weak identification."""
        plain = covariance.gauss_newton(self.design)
        if (
            plain.condition > 1e9
            and (moved := covariance.off_failure(self.design)) is not self.design
        ):
            return covariance.gauss_newton(moved)
        return plain

    @cached_property
    def covariance(self) -> covariance.Covariance:
        """The covariance that the settings ask for."""
        base, scored = self.information_form, not self.model._is_quadratic
        quasi = scored and self.model.kind in ("likelihood", "function") and self.rep is None
        if self.settings.covariance != "hessian" and not (quasi and not self.efficient):
            return base
        sigma2 = self.sigma2 if self.efficient else None
        observed = covariance.with_hessian(base, self.found.best.hessian[0], sigma2)
        if observed is None:
            raise AssumptionError(
                "The observed Hessian is not positive definite at the estimate, as can happen on "
                'a bound, so it gives no standard errors. Use covariance="classical".'
            )
        return observed

    @cached_property
    def strength(self) -> float | None:
        """A_n of Andrews and Cheng's (5.29): beta's distance from failure, in standard errors."""
        if self.rep is None:
            return None
        slopes = np.eye(len(self.theta))[list(self.model._failure)]
        if not self.information_form.is_finite(slopes).all():
            return 0.0
        gap = slopes @ self.theta - list(self.model._failure.values())
        variance = self.information_form.of(slopes)
        if np.linalg.slogdet(variance).sign <= 0:
            return float("inf") if gap.any() else 0.0
        return float(np.sqrt(self.nobs * gap @ np.linalg.solve(variance, gap) / len(gap)))

    @property
    def kappa(self) -> float:
        """sqrt(log n), up to which the strength counts as weak."""
        return float(np.sqrt(np.log(self.nobs)))

    @property
    def grade(self) -> str | None:
        """The strength in a word."""
        if self.strength is None:
            return None
        share = self.strength / self.kappa
        return "weak" if share <= 1 else "moderate" if share <= 2.5 else "strong"


@dataclass(frozen=True, eq=False)
class Estimates:
    """The minima of several samples, with the criterion that they share."""

    rep: Reparameterization | None
    settings: Settings
    objective: Objective
    found: Found
    weights_settled: np.ndarray

    def __getitem__(self, owner: int) -> Estimate:
        found, settled = self.found.only(owner), bool(self.weights_settled[owner])
        estimate = Estimate(self.rep, self.settings, self.objective.only(owner), found, settled)
        if not np.isfinite(estimate.criterion):
            _explain_undefined(estimate.model, self.objective.samples[owner], estimate.theta)
        return estimate


def estimate(
    model: Model, rep: Reparameterization | None, samples: Sequence[Sample], settings: Settings
) -> Estimates:
    """Minimize the criterion of each sample."""
    start = None if settings.start is None else np.tile(settings.start, (len(samples), 1))

    def search(
        objective: Objective, start: np.ndarray | None, before: Found | None = None
    ) -> Found:
        if not objective.smooth:
            return nonsmooth.search(objective, start, settings.search == "local")
        if settings.search == "local" and start is not None:
            return local_minimum(objective, start)
        return global_minimum(objective, rep, start, before.optima if before else None)

    settled = np.ones(len(samples), dtype=bool)
    refine = polish if getattr(model, "smooth", True) else nonsmooth.polish
    if not model._is_quadratic:
        objective = Objective(model, samples)
        return Estimates(rep, settings, objective, search(objective, start), settled)
    pilots = _pilots(model, samples, settings.start)
    objective = Objective(model, samples, _first_weights(model, samples, settings, pilots))
    found = search(objective, start)
    efficient = settings.scheme not in ("identity", "given")
    if model.kind == "link":
        return Estimates(rep, settings, objective, found, settled)
    if efficient and weighting.needs_pilot(model):
        objective = objective.with_weights(_first_weights(model, samples, settings, found.best.x))
        found = replace(found, best=refine(objective, found.best.x))
    if samples[0].noise.hac is not None:
        pairs = zip(samples, found.best.x, strict=True)
        samples = [s.tuned(weighting.moment_rows(model, theta, s)) for s, theta in pairs]
        objective = Objective(model, samples, objective.weights)
    if not efficient:
        return Estimates(rep, settings, objective, found, settled)

    def reweighted(theta: np.ndarray) -> Objective:
        classical = settings.covariance == "classical"
        pairs = zip(theta, samples, strict=True)
        inverses = [
            weighting.efficient_weight(weighting.omega(model, t, s, classical), s) for t, s in pairs
        ]
        return objective.with_weights(np.array(inverses))

    objective = reweighted(found.best.x)
    found = search(objective, found.best.x, found)
    if settings.scheme == "iterated":
        for _ in range(_ROUNDS):
            objective, before = reweighted(found.best.x), found.best.x
            best = refine(objective, before)
            moved = best.x - before
            gain = np.einsum("li,lij,lj->l", moved, best.hessian, moved) * objective.nobs
            found, settled = replace(found, best=best), np.abs(gain) < 1e-13
            if settled.all():
                break
        found = search(objective, found.best.x, found)
    elif settings.scheme == "cue":
        moments = [
            cue.moments_of(model, sample, theta, settings.covariance == "classical", centred=False)
            for sample, theta in zip(samples, found.best.x, strict=True)
        ]
        found = search(cue.UpdatedObjective(moments, objective.weights), found.best.x)
        objective = cue.UpdatedObjective(moments, reweighted(found.best.x).weights)
    return Estimates(rep, settings, objective, found, settled)


def _pilots(model: Model, samples: Sequence[Sample], start: np.ndarray | None) -> np.ndarray:
    """For each sample, a point at which every moment is defined."""
    points = starting_points(model) if start is None else np.vstack([start, starting_points(model)])
    chosen = []
    for sample in samples:
        usable = (
            p for p in points if np.isfinite(weighting.moment_rows(model, p, sample) ** 2).all()
        )
        if (pilot := next(usable, None)) is None:
            _explain_undefined(model, sample, points[0])
        chosen.append(pilot)
    return np.array(chosen)


def _first_weights(
    model: Model, samples: Sequence[Sample], settings: Settings, pilots: np.ndarray
) -> np.ndarray:
    if settings.scheme in ("identity", "given"):
        count = weighting.moment_rows(model, pilots[0], samples[0]).shape[1]
        matrix = np.eye(count) if settings.scheme == "identity" else settings.weighting
        return np.tile(given_weight(matrix, count, weighting.SCHEMES), (len(samples), 1, 1))
    try:
        pairs = zip(pilots, samples, strict=True)
        return np.array([weighting.first_step_weight(model, p, s) for p, s in pairs])
    except weighting.CollinearMoments as error:
        shown = "; ".join(formulas.text(model._outputs[j])[:60] for j in error.positions[:4])
        raise DataError(f"{error} They are: {shown}.") from None


def _explain_undefined(model: Model, sample: Sample, theta: np.ndarray) -> None:
    """Say why the criterion is not finite anywhere: name the row, if some rows are to blame."""
    with np.errstate(all="ignore"):
        defined = np.zeros(len(sample.mass), dtype=bool)
        for point in [theta, *starting_points(model)[:20]]:
            fitted, observed = programs_for(model).rows(point, sample)
            possible = (fitted * observed).sum(axis=0) > 0 if model.kind == "discrete" else True
            defined |= np.isfinite(fitted + observed).all(axis=0) & possible
    if defined.all() or model.kind == "link":
        raise ConvergenceError(
            "The criterion or its derivatives are undefined at every starting point that was "
            "tried. Pass start=, or narrow the bounds."
        )
    row = np.flatnonzero(~defined)[sample.row_numbers[~defined].argmin()]
    values = sample.table[:, row - len(sample.mass)]
    cells = ", ".join(
        f"{name} = {v:g}" for name, v in zip(model.columns[:12], values, strict=False)
    )
    raise DataError(
        f"The model is undefined on row {sample.row_numbers[row]} ({cells}) at every point "
        "tried, as with the log of zero. Correct the value or mark it as missing, or pass start=."
    )
