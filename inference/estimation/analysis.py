"""An estimate with the criterion around it, which is what all inference works from."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from reparam.caches import DropsCaches
from reparam.criterion import weighting
from reparam.criterion.absorb import Absorbed
from reparam.criterion.base import Criterion
from reparam.criterion.design import Design
from reparam.criterion.families import criterion_for
from reparam.criterion.index_design import IndexDesign
from reparam.criterion.objective import Objective
from reparam.criterion.scaling import Scaling
from reparam.data.sample import Sample
from reparam.derivation.result import Reparameterization
from reparam.errors import AssumptionError
from reparam.inference.estimation import corrections, covariance
from reparam.inference.estimation.bowl import Bowl
from reparam.inference.estimation.covariance import Covariance
from reparam.inference.estimation.estimate import Estimate
from reparam.inference.estimation.landscape import Landscape
from reparam.inference.estimation.search import Found
from reparam.inference.estimation.settings import Settings
from reparam.inference.moments import cue
from reparam.inference.moments.anchor import anchors
from reparam.model.base import Model
from reparam.model.space import Fixed
from reparam.numerics.floors import TINY

_STRONG = 2.5  # times sqrt(log n): a strength that weak identification all but never reaches
_AT_FAILURE = 1e9  # a condition number that suggests that beta is exactly at its failure value

TIE = 1e-5  # on the chi-squared scale, within which two minima are equally good
_APART = 1e-3  # of a parameter's size and its standard error


@dataclass(frozen=True, eq=False)
class Analysis(DropsCaches):
    """The `estimate` of `model` on `sample`. Everything else is found when it is first needed.

    Attributes:
        rep: None without a beta.
        absorbed: The user's own model and sample, if these are rewritten to absorb effects.
        rough_design: Gives a design its slope where the moments have no derivative.
    """

    model: Model
    rep: Reparameterization | None
    sample: Sample
    settings: Settings
    estimate: Estimate
    rough_design: Callable[[Design, Landscape], Design]
    absorbed: Absorbed | None = None

    @property
    def given(self) -> tuple[Model, Sample]:
        """The model and the sample on the user's own columns."""
        source = self.absorbed or self
        return source.model, source.sample

    @cached_property
    def criterion(self) -> Criterion:
        """The criterion that was minimized."""
        return criterion_for(self.model)

    @property
    def found(self) -> Found:
        """The minima and the profiles."""
        return self.estimate.found

    @property
    def theta(self) -> np.ndarray:
        """The estimate, in declared order."""
        return np.asarray(self.found.best.x[0])

    @property
    def value(self) -> float:
        """The criterion at the estimate."""
        return float(self.found.best.value[0])

    @property
    def nobs(self) -> float:
        """The number of observations."""
        return self.sample.nobs

    @property
    def converged(self) -> bool:
        """Whether the search, and any iterated weights, settled."""
        return bool(self.found.best.converged[0]) and self.estimate.weights_settled

    @property
    def rivals(self) -> tuple[np.ndarray, np.ndarray]:
        """The other local minima, best first, and their excess on the chi-squared scale."""
        optima = self.found.optima
        gaps = 2 * self.nobs * (optima.value - self.value) / max(self.dispersion, TINY)
        others = [i for i in np.argsort(gaps) if i and optima.converged[i]]
        return optima.x[others], gaps[others]

    @property
    def twins(self) -> np.ndarray:
        """The rivals that fit as well as the estimate, as swapped labels do."""
        points, gaps = self.rivals
        return np.asarray(points[(gaps < TIE) & self.differs(points).any(axis=1)])

    def differs(self, points: np.ndarray) -> np.ndarray:
        """Where `points` [points, d] are apart from the estimate, except along a flat valley."""
        size = np.abs(self.theta) + np.abs(points)
        errors = self.information_form.errors(np.eye(len(self.theta)), self.nobs)
        return np.asarray(np.abs(points - self.theta) > _APART * (size + errors))

    @property
    def efficient(self) -> bool:
        """Whether the criterion's curvature is its gradient's variance, up to `dispersion`."""
        return self.estimate.efficient

    @property
    def dispersion(self) -> float:
        """The residual variance of a regression; otherwise 1."""
        return self.criterion.dispersion(self.value, self.sample.noise)

    @property
    def loglik(self) -> float | None:
        """The log likelihood summed over observations, if there is one."""
        return self.criterion.loglik(self.value, self.nobs)

    @property
    def aic(self) -> float | None:
        """Akaike's information criterion."""
        return self._penalized(2.0)

    @property
    def bic(self) -> float | None:
        """Schwarz's information criterion."""
        return self._penalized(np.log(self.nobs))

    def _penalized(self, penalty: float) -> float | None:
        """Minus twice the log likelihood, plus `penalty` for each parameter, if that has a use."""
        noise, deviance = self.sample.noise, self.criterion.deviance(self.value, self.nobs)
        if deviance is None or not np.allclose(noise.square_mass, noise.mass, atol=0):
            return None
        count = len(self.theta) + noise.absorbed + (not self.criterion.is_likelihood)
        return float(deviance + penalty * count)

    @cached_property
    def exact(self) -> bool:
        """Whether the data have no noise, which leaves nothing to measure uncertainty by."""
        return self.criterion.fits_exactly(self.theta, self.sample)

    @cached_property
    def scaling(self) -> Scaling:
        """The parameters' sizes and directions at the estimate."""
        estimate = self.estimate
        return Scaling(self.model.space.sized(estimate.typical), estimate.starts, estimate.frame)

    @cached_property
    def objective(self) -> Objective:
        """The criterion on the sample, with the weights of the estimate."""
        roots = None if self.estimate.root is None else self.estimate.root[None]
        fixed = Objective(self.criterion, [self.sample], roots, self.scaling)
        fixed.efficient = self.efficient and roots is not None
        if not self._is_updated:
            return fixed
        [anchor] = anchors(fixed, self.found.best)
        classical = self.settings.has_homoskedastic_weights
        moments = cue.moments_of(
            self.model, self.sample, anchor, classical, centred=False, even=True
        )
        return cue.UpdatedObjective([moments], roots)

    @cached_property
    def bowl(self) -> Bowl:
        """The criterion around the estimate. After a local search, nothing is known of the rest."""
        optima, profile = self.found.optima, self.found.profile
        if self.settings.search == "local":
            optima = replace(optima, converged=np.zeros_like(optima.converged))
        return Bowl(self.objective, optima, profile.x, profile.value)

    @property
    def _is_updated(self) -> bool:
        """Whether the weights followed the parameters. LIML with no spare moment needs none."""
        if self.settings.scheme == "liml":
            return self.criterion.term_count > len(self.theta)
        return self.settings.is_updated and self.criterion.has_rows

    @cached_property
    def landscape(self) -> Landscape:
        """The criterion behind AR, K, CLR and the level set."""
        if self.settings.covariance == "hessian":
            raise AssumptionError(
                'covariance="hessian" serves standard inference only. Fit with '
                'covariance="robust" or "classical".'
            )
        sample, classical = self.sample, self.settings.classical
        if sample.noise.hac is not None and sample.noise.hac.bandwidth is None:
            sample = self.design.sample
        [anchor] = anchors(self.objective, self.found.best)
        moments = cue.moments_of(self.model, sample, anchor, classical, centred=True)
        return Landscape(moments, self.found, classical)

    @cached_property
    def design(self) -> Design:
        """The criterion near the estimate, as a least-squares problem."""
        theta, sample, root = self.theta, self.sample, self.estimate.root
        design = Design(self.criterion, sample, self.scaling, theta, theta)
        if root is not None:
            classical = self.settings.covariance == "classical"
            omega = weighting.moment_variance(self.model, theta, sample, classical)(root)
            design = replace(design, root=root, omega=omega)
            return design if self.criterion.smooth else self.rough_design(design, self.landscape)
        design = replace(design, sigma2=self.dispersion if self.efficient else None)
        if sample.noise.hac:
            design = replace(design, sample=sample.tuned(design.influence()))
        if design.lacks_curvature and self.rep is not None:
            return covariance.through_indexes(design, self.rep, self._hessian)
        return design

    @property
    def _hessian(self) -> np.ndarray:
        """The observed Hessian, along the frame."""
        return np.asarray(self.found.best.hessian[0])

    @cached_property
    def information_form(self) -> Covariance:
        """The covariance that stays valid under weak identification."""
        plain = covariance.gauss_newton(self.design)
        if plain.condition > _AT_FAILURE:
            moved = covariance.off_failure(self.design)
            plain = plain if moved is self.design else covariance.gauss_newton(moved)
        plain = replace(plain, infinite=self.estimate.infinite != 0)
        if self.rep is None:
            return plain
        if self.design.lacks_curvature:  # the outer product as its own bread would be no sandwich
            affected = self.rep.affected
            return (
                covariance.with_hessian(plain, self._hessian, None)
                or covariance.with_partial_hessian(plain, self._hessian, affected)
                or plain
            )
        if isinstance(self.design, IndexDesign) and self.strength_of(plain) > _STRONG * self.kappa:
            # What the indexes leave out now does no harm, and counts if the mean is wrong too.
            return covariance.with_hessian(plain, self._hessian, None) or plain
        return plain

    @cached_property
    def covariance(self) -> Covariance:
        """The covariance that the settings ask for."""
        settings, plain = self.settings, self.uncorrected
        if settings.correction is not None:
            return corrections.corrected(plain, self.design, settings.correction)
        if settings.small_sample and settings.classical and self.criterion.has_moments:
            noise = self.sample.noise  # as a regression's classical variance always does
            return replace(
                plain, root=plain.root * (noise.spare(0) / noise.spare(len(self.theta))) ** 0.5
            )
        return plain

    @cached_property
    def uncorrected(self) -> Covariance:
        """`covariance` without any correction for a small sample."""
        if self.settings.scheme == "liml" and self._is_updated:
            kappa = 1 / (1 - 2 * self.value * self.nobs / self.sample.noise.spare(0))
            return covariance.k_class(self.information_form, kappa * self._hessian, self.efficient)
        needs_hessian = self.rep is None and self.design.lacks_curvature
        if self.settings.covariance != "hessian" and not needs_hessian:
            return self.information_form
        sigma2 = self.dispersion if self.efficient else None
        observed = covariance.with_hessian(self.information_form, self._hessian, sigma2)
        if observed is None and self.settings.covariance != "hessian":
            space = self.model.space
            on_bound = (self.theta == space.low) | (self.theta == space.high)
            held = np.flatnonzero(on_bound | (self.estimate.infinite != 0)).tolist()
            observed = covariance.with_partial_hessian(self.information_form, self._hessian, held)
        if observed is None:
            raise AssumptionError(
                "The observed Hessian is not positive definite at the estimate, as can happen on "
                'a bound, so it gives no standard errors. Use covariance="classical".'
            )
        return observed

    @cached_property
    def strength(self) -> float | None:
        """A_n of Andrews and Cheng's (5.29): beta's distance from failure, in standard errors."""
        return None if self.rep is None else self.strength_of(self.information_form)

    def strength_of(self, form: Covariance, failure: Fixed | None = None) -> float:
        """A_n for the values `failure`, by position; by default for the model's beta."""
        failure = failure or self.model.failure
        slopes = self.model.space.gap_slopes(self.theta, failure)
        if not form.is_finite(slopes).all():
            return 0.0
        gap = self.model.space.gaps(self.theta, failure)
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
        return None if self.strength is None else self.grade_of(self.strength)

    def grade_of(self, strength: float) -> str:
        """Any strength in a word."""
        share = strength / self.kappa
        if share <= 1:
            return "weak"
        return "moderate" if share <= _STRONG else "strong"
