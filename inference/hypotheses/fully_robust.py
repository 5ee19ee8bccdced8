"""The tests that need no knowledge of where identification fails."""

import warnings
from weakref import WeakKeyDictionary

from reparam.errors import AssumptionError, ReparamWarning
from reparam.inference.calibration.units import in_blocks
from reparam.inference.estimation.analysis import Analysis
from reparam.inference.estimation.landscape import Landscape
from reparam.inference.hypotheses import few_units, sign_flips
from reparam.inference.hypotheses.anderson_rubin import AndersonRubin
from reparam.inference.hypotheses.clr import ConditionalLikelihoodRatio
from reparam.inference.hypotheses.kleibergen import Kleibergen
from reparam.inference.hypotheses.options import Options
from reparam.inference.hypotheses.signs import SignDraws
from reparam.inference.hypotheses.tester import Tester
from reparam.inference.moments import cue
from reparam.inference.restrictions.restriction import Restriction

_UNCENTRED: WeakKeyDictionary[Analysis, Landscape] = WeakKeyDictionary()


def fully_robust_tester(analysis: Analysis, restriction: Restriction, options: Options) -> Tester:
    """The AR, K or CLR test. The estimate supplies the sample, its variance and starting points."""
    centred, tested = analysis.landscape, restriction.functions.involved
    robust = analysis.criterion.has_rows and not analysis.settings.classical
    has_units = robust and analysis.sample.noise.crossing is None
    shortage = few_units.shortage(centred) if has_units else None
    landscape = centred if analysis.settings.classical else centred.for_test(tested)
    landscape.check_clusters()
    if options.named == "calibrated" or shortage and options.named is None:
        tester = _calibrated(analysis, restriction, options, shortage)
        blocks = _uncentred(analysis).moments.sample.noise.hac is None
    else:
        tester, blocks = _standard(landscape, restriction, options), False
        if shortage:
            _warn(
                f"{shortage}, so the standard critical value of {tester.name.upper()} can reject a "
                "true null too often. Leave out critical_value for a calibrated one."
            )
    if doubt := few_units.persistence(centred, tested, blocks):
        tester.notes += (doubt,)
        _warn(doubt)
    return tester


def _warn(message: str) -> None:
    warnings.warn(message, ReparamWarning, stacklevel=7)  # the caller of `Fit.test`


def _standard(landscape: Landscape, restriction: Restriction, options: Options) -> Tester:
    if options.statistic == "ar":
        return AndersonRubin(landscape, restriction, options)
    kind = Kleibergen if options.statistic == "k" else ConditionalLikelihoodRatio
    return kind(landscape, restriction)


def _calibrated(
    analysis: Analysis, restriction: Restriction, options: Options, shortage: str | None
) -> Tester:
    """An intercept is solved for too, since it can inflate a variance that is not centred."""
    if not analysis.criterion.has_rows:
        raise AssumptionError(
            f"A calibrated {options.statistic.upper()} test redraws the rows of the data, and a "
            "reduced form has none. Leave out critical_value."
        )
    if analysis.sample.noise.crossing is not None:
        raise AssumptionError(
            f"A calibrated {options.statistic.upper()} test redraws independent units, and two-way "
            "clusters have none. Leave out critical_value, which allows for few of them."
        )
    centred = analysis.landscape
    landscape = _uncentred(analysis).solving(restriction.functions.involved)
    tester: sign_flips.SignFlips
    if options.statistic == "ar":
        tester = sign_flips.CalibratedAndersonRubin(landscape, restriction, options, centred)
    elif options.statistic == "k":
        tester = sign_flips.CalibratedKleibergen(landscape, restriction)
    else:
        tester = sign_flips.CalibratedLikelihoodRatio(landscape, restriction)
    noise = centred.moments.sample.noise
    signs = SignDraws(noise, few_units.free_moments(centred), options.draws, options.seed)
    tester.calibrate(signs)
    tester.notes = (_note(signs, few_units.unit_name(noise), shortage), *tester.notes)
    return tester


def _uncentred(analysis: Analysis) -> Landscape:
    """The landscape with an uncentred robust variance, and any few blocks of time as clusters."""
    if analysis not in _UNCENTRED:
        centred = analysis.landscape
        sample = in_blocks(centred.moments.sample, few_units.free_moments(centred))
        anchor = centred.moments.anchor
        moments = cue.moments_of(analysis.model, sample, anchor, False, centred=False)
        _UNCENTRED[analysis] = Landscape(moments, analysis.found, classical=False)
    return _UNCENTRED[analysis]


def _note(signs: SignDraws, units: str, shortage: str | None) -> str:
    """What was done, and why."""
    source = f"{len(signs):,} draws of random signs on the {units}"
    if signs.exhaustive:
        patterns = len(signs) + 1
        source = (
            f"all {patterns:,} patterns of signs on the {units}, so no p-value is below "
            f"{1 / patterns:.2g}"
        )
    opening = (
        f"{shortage}, too few for the standard critical value. So" if shortage else "As asked,"
    )
    return (
        f"{opening} the moments' variance is robust and not centred, and the critical value comes "
        f"from {source}."
    )
