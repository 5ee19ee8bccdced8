"""A fit in words and tables."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np

from reparam.inference.estimation.analysis import Analysis
from reparam.inference.hypotheses.overidentification import JTest
from reparam.inference.hypotheses.results import intervals_text
from reparam.inference.output.covariance_form import covariance_form
from reparam.inference.output.heading import heading
from reparam.inference.output.instruments import first_stage_blocks
from reparam.inference.output.remarks import all_standard, j_test_of, remarks
from reparam.inference.output.row import Row
from reparam.inference.output.verdict import IDENTIFIED, verdict
from reparam.text.digits import number
from reparam.text.document import Block, Document, Heading, Table

if TYPE_CHECKING:
    import pandas as pd

_LEAST_PVALUE = 0.001  # that is printed as a number; a simulated one has no more digits


class Summary(Document):
    """The text of `Fit.summary`, with its table as `to_pandas()` and everything as `to_latex()`.

    Example:
        >>> # help(rp) defines fit
        >>> "estimate" in fit.summary("t", draws=256)
        True
    """

    _rows: Callable[[], Sequence[Row]] = tuple
    _facts: Mapping[str, Any] = MappingProxyType({})

    @cached_property
    def rows(self) -> tuple[Row, ...]:
        """All the rows. The sets of controls that were printed apart are found now."""
        return tuple(self._rows())

    def to_dict(self) -> dict[str, Any]:
        """The table by function, the remarks, the covariance's form and J, as plain values.

        Returns:
            A mapping, in which a row's "robust" entry is the set that was asked for, and its
            "verdict" is "identified", "weak", "one-sided" or "decided by the bounds". Its
            "p_value" is that of zero, or None if the function cannot be zero. "methods" names the
            test behind each set, and "method" that behind the first.

        Example:
            >>> # help(rp) defines fit
            >>> round(fit.summary("t", draws=256).to_dict()["table"]["t"]["estimate"], 3)
            0.8
        """
        table = {
            row.name: {
                "estimate": row.estimate,
                "std_error": row.std_error,
                "standard": list(row.standard),
                **({"robust": row.robust.to_dict()["intervals"]} if row.robust else {}),
                "p_value": None if np.isnan(row.pvalue) else row.pvalue,
                "verdict": row.verdict,
            }
            for row in self.rows
        }
        methods = {row.name: row.robust.method for row in self.rows if row.robust is not None}
        return {
            "table": table,
            "remarks": [block for block in self.blocks if isinstance(block, str)],
            "method": next(iter(methods.values()), None),
            "methods": methods,
            **self._facts,
        }

    def to_pandas(self) -> "pd.DataFrame":
        """The table of the summary.

        Returns:
            A data frame with one row for each function.

        Example:
            >>> # help(rp) defines fit
            >>> list(fit.summary("t", draws=256).to_pandas().index)
            ['t']
        """
        import pandas as pd

        table = pd.DataFrame.from_dict(self.to_dict()["table"], orient="index")
        return table[sorted(table, key=lambda column: column == "verdict")]


def summarize(
    analysis: Analysis,
    rows: Sequence[Row],
    level: float,
    more: Sequence[str] = (),
    title: str | None = None,
) -> Summary:
    """Of the `rows` that were asked for, in their order. `more` are further remarks."""
    rows, j_test = _judged(analysis, rows), j_test_of(analysis)
    blocks = [
        *_opening(analysis, rows, level, title),
        *remarks(analysis, rows, level, j_test, more),
    ]
    return _summary(analysis, blocks, j_test, lambda: rows)


def summarize_all(
    analysis: Analysis,
    rows: Sequence[Row],
    controls: Sequence[Row],
    with_sets: Callable[[], Sequence[Row]] | None,
    level: float,
    more: Sequence[str] = (),
) -> Summary:
    """Of the whole model, with the weak `rows` printed first and any `controls` last.

    `with_sets` gives the controls with their robust sets, once the table is asked for as data.
    """
    rows, order = _judged(analysis, rows), [*analysis.model.names, *analysis.model.quantities]
    weak_first = sorted(rows, key=lambda row: row.verdict == IDENTIFIED)
    j_test, blocks = j_test_of(analysis), _opening(analysis, weak_first, level, None)
    blocks += remarks(analysis, weak_first, level, j_test, more)
    if controls:
        advice = " For a robust set, name one in summary()." if with_sets else ""
        blocks += [Heading("Controls"), _table(controls, level), f"These are standard.{advice}"]

    def everything() -> list[Row]:
        others = _judged(analysis, with_sets() if with_sets else controls)
        return sorted([*rows, *others], key=lambda row: order.index(row.name))

    return _summary(analysis, blocks, j_test, everything)


def _judged(analysis: Analysis, rows: Sequence[Row]) -> list[Row]:
    return [replace(row, verdict=verdict(analysis, row)) for row in rows]


def _opening(
    analysis: Analysis, rows: Sequence[Row], level: float, title: str | None
) -> list[Block]:
    return [*heading(analysis, title), _table(rows, level), *first_stage_blocks(analysis)]


def _summary(
    analysis: Analysis, blocks: list[Block], j_test: JTest | None, rows: Callable[[], Sequence[Row]]
) -> Summary:
    summary = Summary(blocks)
    summary._rows = rows
    summary._facts = {
        "covariance_form": covariance_form(analysis),
        "j_test": j_test.to_dict() if j_test else None,
    }
    return summary


def _table(rows: Sequence[Row], level: float) -> Table:
    """Without any set, the p-values follow the standard intervals."""
    sets, percent = [row.robust for row in rows if row.robust is not None], f"{100 * level:g}%"
    columns: dict[str, list[Any]] = {
        "": [row.name for row in rows],
        "estimate": [number(row.estimate, row.gap) for row in rows],
        "std. error": [row.std_error for row in rows],
        f"standard {percent}": [intervals_text([row.standard], row.gap) for row in rows],
    }
    if sets:
        name = f"standard {sets[0].method.split(',')[0]}" if all_standard(sets) else "robust"
        columns[f"{name} {percent}"] = [set_cell(row) for row in rows]
    columns["p-value"] = [_pvalue_cell(row.pvalue) for row in rows]
    if sets:
        columns["verdict"] = [row.verdict for row in rows]
    return Table(list(columns), list(zip(*columns.values(), strict=True)))


def _pvalue_cell(pvalue: float) -> str:
    if np.isnan(pvalue):
        return "n/a"
    return f"<{_LEAST_PVALUE}" if pvalue < _LEAST_PVALUE else f"{pvalue:.3f}"


def set_cell(row: Row) -> str:
    """The row's set as text, with a star if the bounds cut it off."""
    if row.robust is None:
        return "not available"
    mark = "*" if row.robust.touches_bound else " "
    return intervals_text(row.robust.intervals, row.gap) + mark
