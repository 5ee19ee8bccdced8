"""The tests that can be run on one estimate, and the choice among them."""

import warnings
from functools import cached_property
from typing import Any

from reparam.caches import DropsCaches
from reparam.errors import AssumptionError, DataError, ModelError, ReparamWarning
from reparam.inference.calibration.reweighted import Reweighted
from reparam.inference.calibration.rows import Rows
from reparam.inference.estimation.analysis import Analysis
from reparam.inference.estimation.doubts import NO_NOISE
from reparam.inference.hypotheses.allowance import allowing, robust_allowance, standard_allowance
from reparam.inference.hypotheses.breaches import Breaches
from reparam.inference.hypotheses.calibrated import CalibratedTester
from reparam.inference.hypotheses.concentrated import ConcentratedTester
from reparam.inference.hypotheses.few_units import free_moments
from reparam.inference.hypotheses.fully_robust import fully_robust_tester
from reparam.inference.hypotheses.layered import LayeredTester
from reparam.inference.hypotheses.options import Options
from reparam.inference.hypotheses.reduction import reduced
from reparam.inference.hypotheses.robust import RobustTester
from reparam.inference.hypotheses.tester import Tester
from reparam.inference.limit.experiment import Experiment, limit_doubts
from reparam.inference.restrictions.restriction import Restriction, read_restriction

_KEPT = 8  # testers, with their simulations, that are remembered

_TYPE2 = "The critical value is type2, because the model has a beta and meets its assumptions."


class Testers(DropsCaches):
    """Makes the tester for a function and some options, and remembers the latest few.

    Attributes:
        covered: A study sets this once the limit theory is known to cover its model. The default
            test then builds no limit experiment before it needs a critical value.
    """

    __test__ = False  # pytest must not collect this class

    def __init__(self, analysis: Analysis) -> None:
        self.analysis, self.covered = analysis, False

    @cached_property
    def remembered(self) -> dict[tuple[Any, ...], Tester]:
        """The testers that were asked for last, oldest first."""
        return {}

    @cached_property
    def experiment(self) -> Experiment:
        """The limit experiment, which all of them share."""
        if self.analysis.rep is None:
            raise AssumptionError(
                "The limit experiment needs the model's beta. Declare it; find_beta proposes one."
            )
        return Experiment(self.analysis)

    @cached_property
    def family(self) -> Rows | Reweighted:
        """What the surfaces of all nulls share."""
        analysis = self.analysis
        return Reweighted.of(analysis) if analysis.criterion.has_moments else Rows(analysis)

    @cached_property
    def breaches(self) -> Breaches:
        """The assumptions of the limit theory that the fit breaks."""
        return Breaches(self.analysis, lambda: self.family)

    def restriction(self, function: Any) -> Restriction:
        """From a name, a string, a sympy expression, or a list of them."""
        if isinstance(function, Restriction):
            return function
        analysis = self.analysis
        try:
            return read_restriction(analysis.model, function, analysis.sample, analysis.scaling)
        except ModelError as error:
            replaced = analysis.absorbed.replaced if analysis.absorbed else ()
            if names := [name for name in replaced if repr(name) in str(error)]:
                raise ModelError(
                    f"The absorbed effects have taken the place of {names[0]}."
                ) from None
            raise

    def robust(self, restriction: Restriction, options: Options) -> RobustTester:
        """The Wald, t or QLR test of `restriction` just as it is written."""
        return RobustTester(self.analysis, restriction, lambda: self.experiment, options)

    def tester(self, function: Any, options: Options) -> Tester:
        """The test that `options` ask for."""
        restriction, remembered = self.restriction(function), self.remembered
        key = (restriction.model, restriction.labels, restriction.expressions, options)
        if key not in remembered:
            if len(remembered) >= _KEPT:
                del remembered[next(iter(remembered))]
            remembered[key] = self._new(restriction, options)
        return remembered[key]

    def _new(self, restriction: Restriction, options: Options) -> Tester:
        if self.analysis.exact:
            raise DataError(f"{NO_NOISE} Check that the outcome was not computed from the model.")
        # Only Wald and t depend on how a null is written. The rest are run on its simplest form.
        if options.statistic not in ("wald", "t") and restriction.inner is not restriction:
            return LayeredTester(restriction, self._new(restriction.inner, options))
        analysis = self.analysis
        solves_controls = options.rule in (None, "calibrated") and not options.projection
        if solves_controls and (smaller := reduced(analysis, restriction)):
            tester = Testers(smaller[0]).chosen(smaller[1], options)
        else:
            tester = self.chosen(restriction, options)
        if options.rule is None or tester.rule == "calibrated":
            centred = (
                free_moments(tester.landscape) if isinstance(tester, ConcentratedTester) else 0
            )
            return allowing(tester, robust_allowance(analysis, restriction, options.named, centred))
        return (
            allowing(tester, standard_allowance(analysis)) if tester.rule == "standard" else tester
        )

    def chosen(self, restriction: Restriction, options: Options) -> Tester:
        """The statistic and the rule that `options` lead to, before any allowance."""
        if options.rule is None:
            return fully_robust_tester(self.analysis, restriction, options)
        if options.statistic == "qlr" and options.named is None:
            return self._default(restriction, options)
        if options.rule == "calibrated":
            return CalibratedTester(self.analysis, self.family, restriction, options)
        return self._named(restriction, options)

    def _default(self, restriction: Restriction, options: Options) -> Tester:
        """QLR with the type 2 value where that theory holds, and otherwise calibrated."""
        analysis = self.analysis
        if analysis.settings.covariance == "hessian" and analysis.criterion.has_moments:
            return self._named(restriction, options if analysis.rep else options.standard())
        reason = self.breaches.first(restriction) if analysis.rep else "the model has no beta"
        if reason is None and limit_doubts(analysis):
            reason = "the limit experiment cannot carry this likelihood's sandwich"
        note = f"The critical value is calibrated, because {reason}."
        if reason is None:
            try:
                tester = self.robust(restriction, options)
                if not self.covered:
                    tester.check()
            except AssumptionError as error:
                refusal = str(error).split(". ")[0].rstrip(".")
                note = f"The critical value is calibrated, because type2 does not apply. {refusal}."
            else:
                tester.notes += (_TYPE2,)
                return tester
        return CalibratedTester(analysis, self.family, restriction, options, (note,))

    def _named(self, restriction: Restriction, options: Options) -> Tester:
        """The rule in `options`, with a word on any of its assumptions that the fit breaks."""
        tester = self.robust(restriction, options)
        breach = self.breaches.first(restriction) if tester.simulated else self.breaches.of_sample
        if breach is not None:
            note = (
                f"The {options.rule} critical value may not keep its level, because {breach}. "
                'QLR with critical_value="calibrated" allows for that.'
            )
            tester.notes += (note,)
            if tester.simulated:
                warnings.warn(note, ReparamWarning, stacklevel=6)
        return tester
