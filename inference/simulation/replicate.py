"""One batch of replications, estimated together."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from reparam.criterion.absorb import Rewritten, absorb_effects
from reparam.criterion.families import criterion_for
from reparam.data.sample import read_sample
from reparam.derivation.result import Reparameterization
from reparam.errors import AssumptionError, ConvergenceError, ReparamError
from reparam.inference.calibration.flat import on_one_bound
from reparam.inference.diagnostics.design import analysis_of
from reparam.inference.estimation.doubts import refuse_degenerate
from reparam.inference.estimation.estimate import Estimates, estimate
from reparam.inference.estimation.prepare import prepare
from reparam.inference.estimation.restricted import restricted_minimum
from reparam.inference.estimation.settings import Settings
from reparam.inference.hypotheses.inversion import invert
from reparam.inference.hypotheses.options import Options
from reparam.inference.hypotheses.statistics import QuasiLikelihoodRatio
from reparam.inference.hypotheses.tester import decided_statistic
from reparam.inference.hypotheses.testers import Testers
from reparam.inference.restrictions.restriction import read_restriction
from reparam.inference.simulation.plan import Batch, Plan
from reparam.inference.simulation.quiet import quietly
from reparam.numerics.newton import Solutions
from reparam.numerics.threads import one_blas_thread

T = TypeVar("T")
Record = dict[str, Any]


def _attempt(call: Callable[..., T], *arguments: Any) -> T | str:
    """The result, or the message of the refusal."""
    try:
        return call(*arguments)
    except (ReparamError, np.linalg.LinAlgError) as error:
        return str(error)


def run_batch(plan: Plan, batch: Batch) -> list[Record]:
    """One record for each replication, function, null value and test."""
    numbers = range(batch.start, batch.stop)
    read = [_attempt(_sample, plan, batch.cell, number) for number in numbers]
    usable = [i for i, sample in enumerate(read) if isinstance(sample, Rewritten)]
    groups: list[tuple[list[int], Any]] = [
        ([i], one) for i, one in enumerate(read) if i not in usable
    ]
    with quietly(), one_blas_thread():
        together = _attempt(_estimate, plan, [read[i] for i in usable]) if usable else ""
        if isinstance(together, _Fitted):
            groups.append((usable, together))
        else:  # one sample spoiled the batch
            groups += [([i], _attempt(_estimate, plan, [read[i]])) for i in usable]
        records = [
            record
            for places, estimates in groups
            for record in _records(plan, batch.cell, [numbers[i] for i in places], estimates)
        ]
    return sorted(records, key=lambda record: record["replication"])


def _sample(plan: Plan, cell: int, number: int) -> Rewritten:
    data = plan.simulate(cell, plan.generator(cell, number))
    return absorb_effects(plan.model, read_sample(plan.model, data, **plan.columns, hac=plan.hac))


class _Fitted(NamedTuple):
    """The estimates of several samples, and what they were found from."""

    estimates: Estimates
    rep: Reparameterization | None
    settings: Settings
    read: list[Rewritten]


def _estimate(plan: Plan, read: list[Rewritten]) -> _Fitted:
    if any(one.model != read[0].model for one in read):
        raise ReparamError("The absorbed effects leave different terms in different samples.")
    model, rep, _ = prepare(read[0])
    settings = plan.settings.for_parameters(plan.model.names, model.names)
    samples = [one.sample for one in read]
    return _Fitted(estimate(criterion_for(model), rep, samples, settings), rep, settings, read)


def _testers(fitted: _Fitted | str, owner: int) -> Testers:
    if isinstance(fitted, str):
        raise ReparamError(fitted)
    absorbed = fitted.read[owner].absorbed
    analysis = analysis_of(fitted.estimates, owner, fitted.rep, fitted.settings, absorbed)
    refuse_degenerate(analysis)
    if not (analysis.converged or analysis.estimate.infinite.any()):  # tests hold at infinity
        raise ConvergenceError("The search did not converge.")
    return Testers(analysis)


def _records(plan: Plan, cell: int, numbers: list[int], fitted: _Fitted | str) -> list[Record]:
    """The records of the replications `numbers`. A `fitted` that is text says why they failed."""
    truth = plan.cells[cell].theta
    if isinstance(fitted, _Fitted):  # absorbed effects take the place of some parameters
        truth = truth[np.isin(plan.model.names, fitted.estimates.objective.model.names)]
    questions = list(itertools.product(range(len(plan.functions)), range(len(plan.nulls))))
    restricted = {question: _restricted(plan, truth, fitted, *question) for question in questions}
    records = []
    covered: set[tuple[int, str]] = set()  # functions and tests to which their theory applies
    for owner, number in enumerate(numbers):
        testers = _attempt(_testers, fitted, owner)
        for (f, v), (label, options) in itertools.product(questions, plan.tests.items()):
            outcome: Record | str
            if isinstance(testers, str):
                outcome = testers
            else:
                minima = restricted[f, v]
                solved = minima[[owner]] if minima else None
                question = (truth, plan.functions[f], plan.nulls[v], options)
                with_length = number < plan.lengths and v == 0
                test = partial(_tested, covered=(f, label) in covered)
                outcome = _attempt(test, plan, testers, *question, solved, with_length)
            if isinstance(outcome, str):
                outcome = {"failure": outcome}
            elif outcome["rule"] != "calibrated" or options.rule != "type2":
                covered.add((f, label))
            place = {"cell": cell, "replication": number, "function": f, "null": v, "test": label}
            records.append(place | outcome)
    return records


def _restricted(plan: Plan, truth: np.ndarray, fitted: _Fitted | str, f: int, v: int) -> Any:
    """The restricted minima of all samples at once, if a QLR test needs them and they share r."""
    if isinstance(fitted, str) or all(o.statistic != "qlr" for o in plan.tests.values()):
        return None
    objective, found = fitted.estimates.objective, fitted.estimates.found
    restriction = _attempt(
        read_restriction, objective.model, plan.functions[f], None, objective.scaling
    )
    if isinstance(restriction, str):
        return None
    if restriction.averaged or any(restriction.outers) or not np.isfinite(found.best.value).all():
        return None
    true_value = restriction.functions(truth[None])[0][0]
    value = true_value if plan.nulls[v] is None else restriction.values(plan.nulls[v])
    values, pool = np.tile(value, (len(found.best.x), 1)), found.optima + found.profile
    return restricted_minimum(objective, pool, restriction.equations, values, found.best.owner)[0]


def _outcome(
    plan: Plan,
    testers: Testers,
    truth: np.ndarray,
    function: Any,
    null: Any,
    options: Options,
    solved: Solutions | None,
    with_length: bool,
    *,
    covered: bool,
) -> Record:
    """The result of one test on one sample.

    A statistic under every critical value is accepted with no simulation. Unless the test is known
    to be `covered` by its theory, we still make sure of that.
    """
    analysis, restriction = testers.analysis, testers.restriction(function)
    true_value = restriction.functions(truth[None])[0][0]
    value = true_value if null is None else restriction.values(null)
    statistic, rule, reject, length = np.inf, None, False, np.nan
    # A calibrated QLR for moments is another statistic than that of the fit's own criterion.
    may_differ = analysis.criterion.has_moments and options.named in (None, "calibrated")
    if solved is not None and options.statistic == "qlr" and not may_differ:
        ratio = QuasiLikelihoodRatio(analysis, restriction)
        statistic, centre, df = float(ratio.of(solved, value[None])[0]), ratio.centre, len(value)
    if with_length or not covered or statistic > on_one_bound(plan.level):
        tester = testers.tester(function, options)
        if not covered:
            tester.check()
        centre, df, rule, floor = tester.centre, tester.df, tester.rule, tester.floor(plan.level)
        if statistic > floor:  # only a full search may reject
            statistic = decided_statistic(tester, value)
        reject = statistic > floor and statistic > tester.critical(value, plan.level)
        length = invert(tester, plan.level).length if with_length else np.nan
    single = len(value) == 1
    return {
        "true_value": float(true_value[0]) if single else np.nan,
        "estimate": float(centre[0]) if single else np.nan,
        "strength": np.nan if analysis.strength is None else analysis.strength,
        "statistic": statistic,
        "df": df,
        "rule": rule,
        "reject": bool(reject),
        "length": length,
    }


def _tested(plan: Plan, testers: Testers, *question: Any, covered: bool) -> Record:
    """`_outcome`. Where the theory stops on this sample alone, the default test is told so."""
    testers.covered = covered
    try:
        return _outcome(plan, testers, *question, covered=covered)
    except AssumptionError:
        return _outcome(plan, Testers(testers.analysis), *question, covered=False)
