"""The tests that can be run on one estimate, and the choice among them."""

from functools import cached_property
from typing import Any

from reparam.caches import DropsCaches
from reparam.errors import AssumptionError, DataError
from reparam.inference.calibration.rows import Rows
from reparam.inference.estimation.analysis import Analysis
from reparam.inference.estimation.doubts import NO_NOISE
from reparam.inference.estimation.landscape import Landscape
from reparam.inference.hypotheses.calibrated import CalibratedTester
from reparam.inference.hypotheses.fully_robust import fully_robust_tester
from reparam.inference.hypotheses.layered import LayeredTester
from reparam.inference.hypotheses.options import Options
from reparam.inference.hypotheses.robust import RobustTester
from reparam.inference.hypotheses.tester import Tester
from reparam.inference.hypotheses.updated import updated_landscape
from reparam.inference.limit.experiment import Experiment
from reparam.inference.restrictions.restriction import Restriction, read_restriction

_KEPT = 8  # testers, with their simulations, that are remembered


class Testers(DropsCaches):
    """Makes the tester for a function and some options, and remembers the latest few."""

    __test__ = False  # pytest must not collect this class

    def __init__(self, analysis: Analysis) -> None:
        self.analysis = analysis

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
    def shared(self) -> Landscape | Rows:
        """What the calibrations of all nulls share."""
        analysis = self.analysis
        return updated_landscape(analysis) if analysis.criterion.has_moments else Rows(analysis)

    def restriction(self, function: Any) -> Restriction:
        """From a name, a string, a sympy expression, or a list of them."""
        analysis = self.analysis
        return read_restriction(analysis.model, function, analysis.sample, analysis.scaling)

    def robust(self, restriction: Restriction, options: Options) -> RobustTester:
        """The Wald, t or QLR test of `restriction` just as it is written."""
        return RobustTester(self.analysis, restriction, lambda: self.experiment, options)

    def tester(self, function: Any, options: Options) -> Tester:
        """The test that `options` ask for."""
        restriction, remembered = self.restriction(function), self.remembered
        if (key := (restriction.labels, restriction.expressions, options)) not in remembered:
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
        if options.rule is None:
            return fully_robust_tester(self.analysis, restriction, options)
        if options.rule == "calibrated":
            return CalibratedTester(self.analysis, self.shared, restriction, options)
        return self.robust(restriction, options)
