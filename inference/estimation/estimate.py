"""From samples to estimates. Several samples are estimated together, for Monte Carlo studies."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NoReturn

import numpy as np

from reparam.derivation.invariant_indexes import affected_parameters
from reparam.derivation.result import Reparameterization
from reparam.errors import AssumptionError, DataError
from reparam.inference.diagnostics.design import quasi_design
from reparam.inference.estimation import covariance, nonsmooth, weighting
from reparam.inference.estimation.covariance import Covariance
from reparam.inference.estimation.design import Design
from reparam.inference.estimation.failures import fits_exactly, why_undefined
from reparam.inference.estimation.gmm import gmm_steps
from reparam.inference.estimation.index_design import IndexDesign, through_indexes
from reparam.inference.estimation.infinity import runaways
from reparam.inference.estimation.landscape import landscape_of
from reparam.inference.estimation.objective import Objective
from reparam.inference.estimation.sample import Sample
from reparam.inference.estimation.search import Found, global_minimum, local_minimum
from reparam.inference.estimation.settings import Settings
from reparam.inference.estimation.sizes import refitted, scaling_for
from reparam.model.base import Model
from reparam.model.space import describe_point

_STRONG = 2.5  # times sqrt(log n): a strength that weak identification all but never reaches


@dataclass(frozen=True, eq=False)
class Estimate:
    """The minimum of one sample's criterion, and what inference needs of its surroundings.

    Attributes:
        efficient: Whether the criterion's curvature is its gradient's variance, up to `sigma2`.
        infinite: For each parameter, 1 or -1 if its optimum is at that infinity, and else 0.
    """

    rep: Reparameterization | None  # None without a beta
    settings: Settings
    objective: Objective
    found: Found
    weights_settled: bool
    efficient: bool
    infinite: np.ndarray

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

    @cached_property
    def exact(self) -> bool:
        """Whether the data have no noise, which leaves nothing to measure uncertainty by."""
        if self.objective.is_likelihood or self.model.kind == "link" or not self.objective.smooth:
            return False
        return fits_exactly(self.model, self.objective.samples[0], self.theta)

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
        design = Design(model, sample, self.objective.scaling, theta, theta)
        if self.objective.roots is not None:
            root, classical = self.objective.roots[0], self.settings.covariance == "classical"
            omega = weighting.moment_variance(model, theta, sample, classical)(root)
            design = replace(design, root=root, omega=omega)
            return design if self.objective.smooth else quasi_design(design, landscape_of(self))
        design = replace(design, sigma2=self.sigma2 if self.efficient else None)
        if sample.noise.hac:
            design = replace(design, sample=sample.tuned(design.influence()))
        if design.lacks_curvature and self.rep is not None:
            return through_indexes(design, self.rep, self._hessian)
        return design

    @property
    def _hessian(self) -> np.ndarray:
        """The observed Hessian, along the frame of the design."""
        hessian, frame = np.asarray(self.found.best.hessian[0]), self.objective.scaling.frame
        if self.objective.frame is None and frame is not None:
            return np.asarray(frame.T @ hessian @ frame)
        return hessian

    @cached_property
    def information_form(self) -> covariance.Covariance:
        """The covariance that stays valid under weak identification."""
        plain = covariance.gauss_newton(self.design)
        if (
            plain.condition > 1e9
            and (moved := covariance.off_failure(self.design)) is not self.design
        ):
            plain = covariance.gauss_newton(moved)
        plain = replace(plain, infinite=self.infinite != 0)
        if self.rep is None:
            return plain
        if self.design.lacks_curvature:  # the outer product as its own bread would be no sandwich
            affected = affected_parameters(self.rep)
            return (
                covariance.with_hessian(plain, self._hessian, None)
                or covariance.with_partial_hessian(plain, self._hessian, affected)
                or plain
            )
        if isinstance(self.design, IndexDesign) and self._strength(plain) > _STRONG * self.kappa:
            # What the indexes leave out now does no harm, and counts if the mean is wrong too.
            return covariance.with_hessian(plain, self._hessian, None) or plain
        return plain

    @cached_property
    def covariance(self) -> covariance.Covariance:
        """The covariance that the settings ask for."""
        needs_hessian = self.rep is None and self.design.lacks_curvature
        if self.settings.covariance != "hessian" and not needs_hessian:
            return self.information_form
        sigma2 = self.sigma2 if self.efficient else None
        observed = covariance.with_hessian(self.information_form, self._hessian, sigma2)
        if observed is None:
            raise AssumptionError(
                "The observed Hessian is not positive definite at the estimate, as can happen on "
                'a bound, so it gives no standard errors. Use covariance="classical".'
            )
        return observed

    @cached_property
    def strength(self) -> float | None:
        """A_n of Andrews and Cheng's (5.29): beta's distance from failure, in standard errors."""
        return None if self.rep is None else self._strength(self.information_form)

    def _strength(self, form: Covariance) -> float:
        slopes = np.eye(len(self.theta))[list(self.model._failure)]
        if not form.is_finite(slopes).all():
            return 0.0
        gap = slopes @ self.theta - list(self.model._failure.values())
        variance = form.of(slopes)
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
        return "weak" if share <= 1 else "moderate" if share <= _STRONG else "strong"


@dataclass(frozen=True, eq=False)
class Estimates:
    """The minima of several samples, with the criterion that they share."""

    rep: Reparameterization | None
    settings: Settings
    objective: Objective
    found: Found
    weights_settled: np.ndarray
    efficient: np.ndarray
    infinite: np.ndarray

    def __getitem__(self, owner: int) -> Estimate:
        objective, found = self.objective.only(owner), self.found.only(owner)
        best = found.best
        if not np.isfinite(best.value[0]):
            _refuse(objective, best.x[0])
        unit = float(objective.unit(best.value, best.owner)[0])
        return Estimate(
            self.rep,
            self.settings,
            objective.changed(scaling=refitted(objective, best.x[0], best.hessian[0], unit)),
            found,
            bool(self.weights_settled[owner]),
            bool(self.efficient[owner]),
            self.infinite[owner],
        )


def _refuse(objective: Objective, theta: np.ndarray) -> NoReturn:
    """Say why the search ended, at `theta`, with no finite minimum."""
    model, sample = objective.model, objective.samples[0]
    value, gradient, _ = objective.derivatives(theta[None], np.zeros(1, dtype=int))
    if objective.is_likelihood and np.isfinite(value) and np.isfinite(gradient).all():
        raise DataError(
            f"The likelihood has no maximum: it rises without limit near "
            f"{describe_point(model.names[:12], theta[:12])}, as when a variance shrinks onto "
            "rows that are fitted exactly. Check for a constant outcome, or bound that variance "
            "away from zero."
        )
    raise why_undefined(model, sample, np.vstack([theta, objective.scaling.starts]))


def estimate(
    model: Model, rep: Reparameterization | None, samples: Sequence[Sample], settings: Settings
) -> Estimates:
    """Minimize the criterion of each sample. The first sample sets the parameters' sizes."""

    def search(objective: Objective, start: np.ndarray | None, before: Found | None) -> Found:
        if not objective.smooth:
            return nonsmooth.search(objective, start, settings.search == "local")
        if settings.search == "local" and start is not None:
            return local_minimum(objective, start)
        return global_minimum(objective, rep, start, before.optima if before else None)

    scaling = scaling_for(model, samples[0])
    if model._is_quadratic:
        objective, found, settled, efficient = gmm_steps(model, samples, scaling, settings, search)
    else:
        objective = Objective(model, samples, scaling=scaling)
        start = None if settings.start is None else np.tile(settings.start, (len(samples), 1))
        found = search(objective, start, None)
        settled, efficient = np.full(len(samples), True), np.full(len(samples), settings.classical)
    infinite = runaways(objective, found.best) if objective.smooth else 0 * found.best.x
    return Estimates(rep, settings, objective, found, settled, efficient, infinite)
