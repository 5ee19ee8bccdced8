"""One word on each row of a summary: what decides its set, the data or the bounds."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from reparam.inference.estimation.analysis import Analysis
from reparam.inference.estimation.sources import Source, affects, sources
from reparam.inference.hypotheses.results import ConfidenceSet
from reparam.inference.output.row import Row

IDENTIFIED, WEAK, ONE_SIDED, BOUNDS = "identified", "weak", "one-sided", "decided by the bounds"

# Tuned choices, for the distance from the estimate to an end of the set, over the distance that a
# quadratic criterion would give. Fieller's set for a ratio reaches _FAR only if the denominator is
# within four standard errors of zero. A quarter is well beyond the simulation error of an end.
_FAR, _SHORT = 2.0, 0.75
_FEW = 20  # with fewer rows or clusters, a standard error can be off by a factor of _FAR by chance
_NEARLY_ALL = 0.95  # of a parameter's range: a set this long has no end worth the name


def verdict(analysis: Analysis, row: Row) -> str:
    """The verdict on a row, which may have a set."""
    function, error, found = row.name, row.std_error, row.robust
    doubtful = [
        source
        for source in sources(analysis)
        if analysis.grade_of(source.strength) != "strong"
        and affects(source, function, analysis, row.involved)
    ]
    weak = np.isinf(error) or any(analysis.grade_of(s.strength) == "weak" for s in doubtful)
    if found is None or not found.intervals:
        return WEAK if weak else IDENTIFIED
    if found.touches_bound and found.length > _NEARLY_ALL * _range(analysis, function):
        return WEAK if weak or doubtful else BOUNDS
    clusters = analysis.sample.noise.clusters
    units = analysis.nobs if clusters is None else clusters.max() + 1
    return _read(found, error, doubtful, weak=weak, few=units < _FEW)


def _range(analysis: Analysis, function: str) -> float:
    """The distance between a parameter's bounds; infinite for any other function."""
    model = analysis.model
    widths = dict(zip(model.names, model.space.high - model.space.low, strict=True))
    return float(widths.get(function, np.inf))


def _read(
    found: ConfidenceSet, error: float, doubtful: Sequence[Source], *, weak: bool, few: bool
) -> str:
    """`doubtful` are the sources that affect the function and are not strong.

    With `few` rows or clusters, only such a source makes a wide set a sign of weakness.
    """
    ends = np.array([found.intervals[0][0], found.intervals[-1][1]])
    open_ends = _open_ends(found, ends)
    if open_ends.any() and len(found.intervals) > 1:
        return WEAK
    if open_ends.all():
        return WEAK if weak or doubtful or np.isinf(ends).any() else BOUNDS
    # A fit at an end often has some unrelated parameter on a bound, which does not count.
    leans_within = any(set(found.leans_on) & set(source.affected) for source in doubtful)
    if open_ends.any():
        return BOUNDS if leans_within else ONE_SIDED
    usual = float(special.ndtri((1 + found.level) / 2))
    with np.errstate(all="ignore"):
        arms = np.abs(ends - found.estimate) / error
    far = arms.max() > _FAR * max(usual, _critical_root(found))
    far = far and (bool(doubtful) or not few)
    short = arms.min() < _SHORT * usual
    if (leans_within and weak) or (found.leans_on and (far or short)):
        return BOUNDS
    return WEAK if weak or far else IDENTIFIED


def _open_ends(found: ConfidenceSet, ends: np.ndarray) -> np.ndarray:
    """Whether each of the two outer `ends` is infinite or set by the bounds, not by the test."""
    trace = found._trace
    tried = trace.values[np.isfinite(trace.statistics)]
    beyond = np.array([(tried < ends[0]).any(), (tried > ends[1]).any()])
    return np.asarray(np.isinf(ends) | (found.touches_bound & ~beyond))


def _critical_root(found: ConfidenceSet) -> float:
    """How many standard errors the set would reach from the estimate, were the criterion quadratic.

    Few rows or clusters, or spare moments, raise the critical value, and so widen a set that is
    in no way weak.
    """
    critical = found._trace.critical_values
    return float(np.sqrt(critical[np.isfinite(critical)].max(initial=0.0)))
