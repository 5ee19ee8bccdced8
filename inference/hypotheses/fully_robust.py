"""The tests that need no knowledge of where identification fails."""

from reparam.inference.estimation.analysis import Analysis
from reparam.inference.hypotheses.anderson_rubin import AndersonRubin
from reparam.inference.hypotheses.clr import ConditionalLikelihoodRatio
from reparam.inference.hypotheses.kleibergen import Kleibergen
from reparam.inference.hypotheses.options import Options
from reparam.inference.hypotheses.tester import Tester
from reparam.inference.restrictions.restriction import Restriction


def fully_robust_tester(analysis: Analysis, restriction: Restriction, options: Options) -> Tester:
    """The AR, K or CLR test. The estimate supplies the sample, its variance and starting points."""
    landscape = analysis.landscape
    tested = restriction.functions.involved
    # A control can inflate a robust variance through a few rows. An intercept moves all rows alike.
    varying = (c for c in landscape.controls if c.position not in tested and not c.intercept)
    if not analysis.settings.classical and any(varying):
        landscape = landscape.solving(tested)
    landscape.check_clusters()
    if options.statistic == "ar":
        return AndersonRubin(landscape, restriction, options)
    kind = Kleibergen if options.statistic == "k" else ConditionalLikelihoodRatio
    return kind(landscape, restriction)
