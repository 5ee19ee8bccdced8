"""The result of a Monte Carlo study."""

from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from reparam.inference.restrictions.restriction import read_restriction
from reparam.inference.simulation.plan import Plan
from reparam.inference.simulation.replicate import Record
from reparam.text.digits import exact, least_gap, number
from reparam.text.document import Document, Printable, Table

_SHARES = ("rejection", "coverage", "error")
_KEYS = ["cell", "function", "null", "test"]
_OUTCOMES = [
    "true_value",
    "estimate",
    "strength",
    "statistic",
    "df",
    "rule",
    "reject",
    "length",
    "failure",
]


@dataclass(frozen=True, eq=False, repr=False)
class Study(Printable):
    """What `monte_carlo` returns: two tables, which begin with the true values that vary and n.

    Attributes:
        table: One row for each true value, function, null and test. `rejection` is the size, or the
            power against a false null. `coverage` is the share not rejected, and `error` the
            simulation error of both. Each is a share of all replications, so those that `failed`
            count toward neither. With `lengths`, also `median_length` and `length_error`.
        replications: One row for each replication of each of those, with any `failure` in words.
        level: One minus the significance level of the tests.

    Example:
        >>> # help(rp) defines model
        >>> tests = [{"critical_value": "standard"}]
        >>> study = rp.monte_carlo(model, {"g": 1, "t": 0}, 100, "t", replications=4, tests=tests)
        >>> len(study.table), len(study.replications)
        (1, 4)
    """

    table: pd.DataFrame
    replications: pd.DataFrame
    level: float

    def to_pandas(self) -> pd.DataFrame:
        """The rates as a table.

        Returns:
            A copy of `table`, which you may change.

        Example:
            >>> # help(rp) defines model
            >>> tests = [{"critical_value": "standard"}]
            >>> truth = {"g": 1, "t": 0}
            >>> study = rp.monte_carlo(model, truth, 100, "t", replications=4, tests=tests)
            >>> "coverage" in study.to_pandas()
            True
        """
        return self.table.copy()

    def to_dict(self) -> dict[str, Any]:
        """The study as plain values.

        Returns:
            A dictionary with the "level", the "table" as a list of rows, and the number of
            "failures" by cause.

        Example:
            >>> # help(rp) defines model
            >>> tests = [{"critical_value": "standard"}]
            >>> truth = {"g": 1, "t": 0}
            >>> study = rp.monte_carlo(model, truth, 100, "t", replications=4, tests=tests)
            >>> study.to_dict()["failures"]
            {}
        """
        return {
            "level": self.level,
            "table": self.table.to_dict("records"),
            "failures": dict(self._failures),
        }

    @property
    def _failures(self) -> Counter[str]:
        return Counter(self.replications["failure"].dropna())

    def _document(self) -> Document:
        shown = self.table
        if (shown["null"] == "true").all():
            shown = shown.drop(columns="null")
        rows = list(zip(*(_cells(name, values) for name, values in shown.items()), strict=True))
        failures = [f"{count} failed: {cause}" for cause, count in self._failures.most_common(5)]
        title = f"Tests at the {100 * (1 - self.level):g}% level."
        return Document([title, Table(list(shown.columns), rows), *failures])


def _cells(name: Hashable, values: pd.Series) -> list[Any]:
    """A column for printing: rates to four decimals, and true and null values told apart."""
    if name in _SHARES:
        return list(values.round(4))
    gap = least_gap(value for value in values if isinstance(value, float))
    return [exact(v) if name == "null" and isinstance(v, float) else number(v, gap) for v in values]


def collect(plan: Plan, records: list[Record]) -> Study:
    """The tables of all `records`."""
    rows = pd.DataFrame(records).reindex(columns=[*_KEYS, "replication", *_OUTCOMES])
    rows["reject"] = rows["reject"].astype("boolean")
    groups = rows.groupby(_KEYS, sort=False)
    table = pd.DataFrame(
        [dict(zip(_KEYS, key, strict=True)) | _rates(group, plan) for key, group in groups]
    )
    return Study(_labelled(table, plan), _labelled(rows, plan), plan.level)


def _rates(group: pd.DataFrame, plan: Plan) -> dict[str, Any]:
    count, failed = len(group), int(group["failure"].notna().sum())
    rejection = int(group["reject"].sum()) / count
    rates = {
        "replications": count,
        "failed": failed,
        "rejection": rejection,
        "coverage": (count - failed - int(group["reject"].sum())) / count,
        "error": (rejection * (1 - rejection) / count) ** 0.5,
    }
    if len(lengths := np.sort(group["length"].dropna().to_numpy(float))):
        # The order statistics one standard error of the rank to each side of the median.
        ranks = (len(lengths) - 1) / 2 + np.array([-0.5, 0.5]) * len(lengths) ** 0.5
        low, high = lengths[np.clip(ranks.round().astype(int), 0, len(lengths) - 1)]
        rates |= {
            "median_length": float(np.median(lengths)),
            "length_error": (high - low) / 2 if high > low else 0.0,
        }
    return rates


def _labelled(frame: pd.DataFrame, plan: Plan) -> pd.DataFrame:
    """With the user's values and names in place of the numbers of cells, functions and nulls."""
    cells, theta = frame.pop("cell").to_numpy(), np.array([cell.theta for cell in plan.cells])
    labels = [", ".join(read_restriction(plan.model, f, None).labels) for f in plan.functions]
    frame["function"] = [labels[i] for i in frame["function"]]
    frame["null"] = ["true" if plan.nulls[i] is None else plan.nulls[i] for i in frame["null"]]
    frame.insert(0, "n", np.array([cell.n for cell in plan.cells])[cells])
    taken = {
        *_KEYS,
        *_OUTCOMES,
        "n",
        "replication",
        "replications",
        "failed",
        "rejection",
        "coverage",
        "error",
    }
    for place, j in enumerate(np.flatnonzero(np.ptp(theta, axis=0) > 0)):
        name = plan.model.names[j]
        frame.insert(place, f"true {name}" if name in taken else name, theta[cells, j])
    return frame
