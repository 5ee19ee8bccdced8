"""The tests that need no knowledge of where identification fails."""

from reparam.inference.estimation.estimate import Estimate
from reparam.inference.estimation.landscape import landscape_of
from reparam.inference.hypotheses.anderson_rubin import AndersonRubin
from reparam.inference.hypotheses.clr import ConditionalLikelihoodRatio
from reparam.inference.hypotheses.kleibergen import Kleibergen
from reparam.inference.hypotheses.options import Options
from reparam.inference.hypotheses.restriction import Restriction
from reparam.inference.hypotheses.tester import Tester


def fully_robust_tester(estimate: Estimate, restriction: Restriction, options: Options) -> Tester:
    """The AR, K or CLR test. The estimate supplies the sample, its variance and starting points."""
    landscape = landscape_of(estimate)
    if options.statistic == "ar":
        return AndersonRubin(landscape, restriction, options)
    kind = Kleibergen if options.statistic == "k" else ConditionalLikelihoodRatio
    return kind(landscape, restriction)
