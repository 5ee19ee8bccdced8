"""One batch of replications, estimated together."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from reparam.criterion.families import criterion_for
from reparam.data.sample import Sample, read_sample
from reparam.derivation.derive import derive_for
from reparam.derivation.result import Reparameterization
from reparam.errors import ConvergenceError, ReparamError
from reparam.inference.diagnostics.design import analysis_of
from reparam.inference.estimation.doubts import refuse_degenerate
from reparam.inference.estimation.estimate import Estimates, estimate
from reparam.inference.estimation.restricted import restricted_minimum
from reparam.inference.hypotheses.inversion import invert
from reparam.inference.hypotheses.options import Options
from reparam.inference.hypotheses.robust import RobustTester
from reparam.inference.hypotheses.statistics import QuasiLikelihoodRatio
from reparam.inference.hypotheses.tester import decided_statistic
from reparam.inference.hypotheses.testers import Testers
from reparam.inference.restrictions.restriction import read_restriction
from reparam.inference.simulation.plan import Batch, Plan
from reparam.inference.simulation.quiet import quietly
from reparam.numerics.newton import Solutions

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
    usable = [i for i, sample in enumerate(read) if isinstance(sample, Sample)]
    groups: list[tuple[list[int], Any]] = [
        ([i], one) for i, one in enumerate(read) if i not in usable
    ]
    with quietly():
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


def _sample(plan: Plan, cell: int, number: int) -> Sample:
    data = plan.simulate(cell, plan.generator(cell, number))
    return read_sample(plan.model, data, **plan.columns, hac=plan.hac)


class _Fitted(NamedTuple):
    """The estimates of several samples, and the coordinates that they were found with."""

    estimates: Estimates
    rep: Reparameterization | None


def _estimate(plan: Plan, samples: list[Sample]) -> _Fitted:
    rep = derive_for(plan.model, samples[0].table) if plan.model.beta else None
    return _Fitted(estimate(criterion_for(plan.model), rep, samples, plan.settings), rep)


def _testers(plan: Plan, fitted: _Fitted | str, owner: int) -> Testers:
    if isinstance(fitted, str):
        raise ReparamError(fitted)
    analysis = analysis_of(fitted.estimates, owner, fitted.rep, plan.settings)
    refuse_degenerate(analysis)
    if not analysis.converged:
        raise ConvergenceError("The search did not converge.")
    return Testers(analysis)


def _records(plan: Plan, cell: int, numbers: list[int], fitted: _Fitted | str) -> list[Record]:
    """The records of the replications `numbers`. A `fitted` that is text says why they failed."""
    truth = plan.cells[cell].theta
    questions = list(itertools.product(range(len(plan.functions)), range(len(plan.nulls))))
    restricted = {question: _restricted(plan, truth, fitted, *question) for question in questions}
    records = []
    unchecked = set(plan.tests)  # the tests that no replication has yet shown the theory to cover
    for owner, number in enumerate(numbers):
        testers = _attempt(_testers, plan, fitted, owner)
        for (f, v), (label, options) in itertools.product(questions, plan.tests.items()):
            outcome: Record | str
            if isinstance(testers, str):
                outcome = testers
            else:
                minima = restricted[f, v]
                solved = minima[[owner]] if minima else None
                question = (truth, plan.functions[f], plan.nulls[v], options)
                check, with_length = label in unchecked, number < plan.lengths and v == 0
                outcome = _attempt(_outcome, plan, testers, *question, solved, check, with_length)
            if isinstance(outcome, str):
                outcome = {"failure": outcome}
            else:
                unchecked.discard(label)
            place = {"cell": cell, "replication": number, "function": f, "null": v, "test": label}
            records.append(place | outcome)
    return records


def _restricted(plan: Plan, truth: np.ndarray, fitted: _Fitted | str, f: int, v: int) -> Any:
    """The restricted minima of all samples at once, if a QLR test needs them and they share r."""
    if isinstance(fitted, str) or all(o.statistic != "qlr" for o in plan.tests.values()):
        return None
    objective, found = fitted.estimates.objective, fitted.estimates.found
    restriction = read_restriction(plan.model, plan.functions[f], None, objective.scaling)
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
    check: bool,
    with_length: bool,
) -> Record:
    """The result of one test on one sample.

    A statistic under the standard critical value is accepted with no simulation. With `check`,
    we still make sure that the theory covers the test.
    """
    tester = testers.tester(function, options)
    true_value = tester.restriction.functions(truth[None])[0][0]
    value = true_value if null is None else tester.restriction.values(null)
    ratio = tester.statistic if isinstance(tester, RobustTester) else None
    statistic, critical = np.inf, tester.floor(plan.level)
    if solved is not None and isinstance(ratio, QuasiLikelihoodRatio):
        statistic = float(ratio.of(solved, value[None])[0])
    if statistic > critical:  # only a full search may reject
        statistic = decided_statistic(tester, value)
    if check:
        tester.check()
    if statistic > critical:
        critical = tester.critical(value, plan.level)
    single, strength = len(value) == 1, testers.analysis.strength
    return {
        "true_value": float(true_value[0]) if single else np.nan,
        "estimate": float(tester.centre[0]) if single else np.nan,
        "strength": np.nan if strength is None else strength,
        "statistic": statistic,
        "df": tester.df,
        "reject": statistic > critical,
        "length": invert(tester, plan.level).length if with_length else np.nan,
    }
