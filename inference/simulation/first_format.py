"""Checkpoints of format 1, whose fingerprint does not tell every two studies apart.

It leaves out a `FunctionModel`'s function, the samples of all cells but the first, and their
weights and clusters. So a few replications of each cell are done again and compared.
"""

import hashlib
from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd

from reparam.inference.hypotheses.results import method
from reparam.inference.simulation.plan import Batch, Plan
from reparam.inference.simulation.replicate import Record, run_batch

_REPLAYED = 5  # replications of each cell
_SAME = 1e-4  # of an estimate's spread, or of a statistic: far above the search's tolerance
_APART = 1e-2  # of the spread: estimates this far off did not come from the same study
_KEYS = ["replication", "function", "null", "test"]
_OPTIONS = ("statistic", "rule", "alternative", "projection", "draws", "seed")
_SETTINGS = ("weighting", "covariance", "start", "search")


class _Text(str):
    """Stands in a `repr` as it is."""

    __repr__ = str.__str__


def _as_printed(kind: str, value: object, names: tuple[str, ...]) -> _Text:
    return _Text(f"{kind}({', '.join(f'{name}={getattr(value, name)!r}' for name in names)})")


def as_released(plan: Plan) -> Plan:
    """`plan` with each default named as format 1 knew it, which had no calibrated value."""
    tests = {}
    for label, test in plan.tests.items():
        if test.named is None and test.rule == "calibrated":
            label = method("qlr", "standard") if label == method("qlr", "calibrated") else label
            test = test.standard()
        elif test.named is None and test.statistic not in ("wald", "t"):
            test = replace(test, named=test.rule or "standard")
        tests[label] = test
    return replace(plan, tests=tests)


def fingerprint(plan: Plan) -> str:
    """The fingerprint that format 1 gave `plan`. What goes into it must never change."""
    model, first = plan.model, plan.simulate(0, plan.generator(0, 0))
    drawn = [np.asarray(first[name]).tolist() for name in model.columns] or first.estimates.tolist()
    bounds, beta = dict(model.parameters), dict(model.beta)
    described = (model.kind, model.outputs, model.observed, bounds, beta)
    tests = {label: _as_printed("Options", test, _OPTIONS) for label, test in plan.tests.items()}
    asked = (plan.functions, plan.nulls, tests, plan.level, plan.lengths, plan.seed)
    cells = [(cell.theta.tolist(), cell.n) for cell in plan.cells]
    settings = [np.asarray(getattr(plan.settings, name)).tolist() for name in _SETTINGS]
    if plan.settings.correction or plan.settings.small_sample:  # no study of format 1 had these
        settings.append("small sample")
    whole = (described, model.constraints, dict(model.quantities), drawn, asked, cells, settings)
    hac = plan.hac and _as_printed("Hac", plan.hac, ("kernel", "bandwidth"))
    return hashlib.sha256(repr((whole, plan.columns, hac)).encode()).hexdigest()


def replayed(plan: Plan, batch: Batch, records: list[Record]) -> Literal["same", "unsure", "other"]:
    """Whether `records` are this plan's results for `batch`.

    They are another study's if every estimate is far off. If only some results differ, they may
    be this study's from before a correction, and that cannot be told.
    """
    few = batch._replace(stop=min(batch.stop, batch.start + _REPLAYED))
    stored, again = _frame(records), _frame(run_batch(replace(plan, lengths=0), few))
    spread = stored["estimate"].groupby("function").transform("std").fillna(0)
    unit = (spread + _SAME * stored["estimate"].abs()).reindex(again.index)
    gaps = (again - stored.reindex(again.index)).abs()
    compared = gaps["estimate"].notna()
    if compared.any() and (gaps["estimate"] > _APART * unit)[compared].all():
        return "other"
    failed = again["statistic"].isna()
    if failed.all() or (failed != stored["statistic"].reindex(again.index).isna()).any():
        return "unsure"
    moved = gaps["statistic"] > _SAME * (1 + again["statistic"].abs())
    return "unsure" if (moved | (gaps["estimate"] > _SAME * unit)).any() else "same"


def _frame(records: list[Record]) -> pd.DataFrame:
    frame = pd.DataFrame(records).reindex(columns=[*_KEYS, "estimate", "statistic"])
    return frame.set_index(_KEYS).astype(float)
