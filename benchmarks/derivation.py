"""The time to derive the reference models, against sympy's `nullspace` and `dsolve`.

The baseline is Algorithm 3.1 as printed: the null vectors of the Jacobian at beta's failure value,
then one system of ODEs for each. A model with data gives it enough rows, as short fractions, to
have the right rank. It is stopped after 30 s of processor time on each model.
"""

import statistics
import time
from typing import Any

import sympy as sp
from sympy.core.cache import clear_cache

import reparam as rp
from benchmarks.timing import row
from reparam.derivation.derive import derive_on
from reparam.derivation.jacobians import Probe
from reparam.derivation.result import Reparameterization
from reparam.symbolic.budget import OutOfTime, within
from tests.support import shared, zoo
from tests.support.corpus import CORPUS

CAP = 30.0
BASELINE = f"nullspace + dsolve, capped at {CAP:g} s"


def heckman(regressors: int) -> rp.Model:
    """The two-step moments of the selection model, with a constant among the regressors."""
    b, g, rho, y, d, z = sp.symbols("b g rho y d z")
    slopes, x = sp.symbols(f"a:{regressors}"), (1, *sp.symbols(f"x1:{regressors}"))
    index = g + b * z
    mills = rp.normal_pdf(index) / rp.normal_cdf(index)
    error = y - sp.Add(*(a * column for a, column in zip(slopes, x, strict=True))) - rho * mills
    score = (d - rp.normal_cdf(index)) * mills / rp.normal_cdf(-index)
    return rp.MomentModel(
        [*(d * column * error for column in (*x, mills)), score, score * z],
        {b: (-2, 2), g: (-2, 2), **dict.fromkeys(slopes, (-5, 5)), rho: (-0.99, 0.99)},
        beta=b,
        data={d: "binary"},
    )


def _models() -> dict[str, rp.Model]:
    """The reference structures where they are at hand, and otherwise the tests' own models."""
    if not (shared.SHARED / "reference/structures.json").exists():
        return {name: zoo.zoo_model(name) for name in zoo.CASES}
    models = {name: shared.structure_model(name) for name in zoo.REFERENCE}
    return {**models, "gaussian threshold": zoo.zoo_model("gaussian threshold")}


def _ours(model: rp.Model) -> tuple[Reparameterization, float]:
    """A derivation with nothing cached in the model or in sympy."""
    fresh = model.replace()
    clear_cache()
    start = time.perf_counter()
    rep = derive_on(Probe(fresh), None, "symbolic")
    return rep, time.perf_counter() - start


def _plain(rep: Reparameterization) -> None:
    model, mu, time_ = rep.model, rep.mu, sp.Dummy()
    slopes = sp.Matrix(rep.structure.outputs).jacobian(mu)
    rows = [
        dict(zip(model.column_symbols, (sp.Rational(f"{v:.2g}") for v in row), strict=True))
        for row in rep.structure.probe.tables[0][: 2 * len(mu) + 2]
    ]
    vectors = sp.Matrix.vstack(*(slopes.xreplace(row) for row in rows)).nullspace()
    if len(vectors) != rep.d_pi:
        raise ArithmeticError
    paths = {s: sp.Function(f"h{i}")(time_) for i, s in enumerate(mu)}
    for vector in vectors:
        field = zip(paths.values(), vector.xreplace(paths), strict=True)
        sp.dsolve([sp.Eq(path.diff(time_), slope) for path, slope in field])


def _theirs(rep: Reparameterization) -> tuple[float, str]:
    clear_cache()
    start, outcome = time.perf_counter(), "solved"
    try:
        within(CAP, lambda: _plain(rep))
    except OutOfTime:
        return CAP, "timed out"
    except Exception:  # sympy gives up with many types of exception
        outcome = "failed"
    return time.perf_counter() - start, outcome


def _corpus() -> list[dict[str, Any]]:
    """The median and the slowest derivation of the models from the literature."""
    results = {name: _ours(known.build()) for name, known in CORPUS.items()}
    times = {name: seconds for name, (_, seconds) in results.items()}
    ratios = [CORPUS[name].length_ratio(rep) for name, (rep, _) in results.items() if rep.d_pi]
    short = f"{sum(r <= 1.5 for r in ratios)} of {len(ratios)} zetas within 1.5 of the published"
    slowest = max(times, key=times.__getitem__)
    median = statistics.median(times.values())
    return [
        row(f"derivation, median of {len(times)} published models", None, median, None, short),
        row(f"derivation, slowest of them ({slowest})", None, times[slowest], None),
    ]


def run(baseline: bool = True) -> list[dict[str, Any]]:
    """The median and the slowest derivation, and a large one. The baseline takes minutes."""
    _ours(zoo.engel())  # pays for imports
    results = {name: _ours(model) for name, model in _models().items()}
    ours = {name: seconds for name, (_, seconds) in results.items()}
    theirs = {name: _theirs(rep) for name, (rep, _) in results.items()} if baseline else {}
    outcomes = [outcome for _, outcome in theirs.values()]
    closed = sum(rep.method == "symbolic" for rep, _ in results.values())
    tally = "".join(
        f"; baseline {word} on {outcomes.count(word)}" for word in sorted(set(outcomes))
    )
    slowest = max(ours, key=ours.__getitem__)
    large, seconds = _ours(heckman(100))
    return [
        {
            "work": f"derivation, median of {len(ours)} models",
            "against": BASELINE,
            "ours_seconds": statistics.median(ours.values()),
            "theirs_seconds": statistics.median(s for s, _ in theirs.values()) if theirs else None,
            "note": f"all derived, {closed} in closed form{tally}",
        },
        {
            "work": f"derivation, slowest of them ({slowest})",
            "against": BASELINE,
            "ours_seconds": ours[slowest],
            "theirs_seconds": theirs[slowest][0] if theirs else None,
            "note": f"baseline {theirs[slowest][1]}" if theirs else "",
        },
        {
            "work": "derivation, Heckman model with 100 regressors",
            "against": None,
            "ours_seconds": seconds,
            "theirs_seconds": None,
            "note": f"rank {large.rank} of {len(large.mu)}, {large.method}",
        },
        *_corpus(),
    ]
