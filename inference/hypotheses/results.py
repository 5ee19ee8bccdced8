"""What tests and confidence sets return."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from reparam.text.digits import exact, least_gap, number, told_apart
from reparam.text.document import Document, Printable, Table

if TYPE_CHECKING:
    import pandas as pd

_NAMES = {"qlr": "QLR", "wald": "Wald", "ar": "AR", "k": "K", "clr": "CLR"}


def statistic_name(statistic: str) -> str:
    """As it is written in a sentence."""
    return _NAMES.get(statistic, statistic)


def is_standard(method: str) -> bool:
    """Whether the test of this name takes the critical value of strong identification."""
    return method.endswith(", standard critical value")


def method(statistic: str, rule: str) -> str:
    """A test's name in words."""
    return f"{statistic_name(statistic)}, {rule} critical value"


@dataclass(frozen=True, repr=False)
class TestResult(Printable):
    """A test of `functions` = `values`, as `Fit.test` returns it.

    Attributes:
        functions: The tested functions, as text.
        values: Their values under the null.
        statistic: The test statistic. It is infinite if no parameters within the bounds meet the
            null.
        critical_value: What the statistic is compared with.
        reject: Whether `statistic` is beyond `critical_value`.
        level: One minus the significance level.
        df: The degrees of freedom of the standard critical value.
        method: The statistic and the kind of critical value, in words.
        notes: What else a reader should know.

    Example:
        >>> # help(rp) defines fit
        >>> result = fit.test("g", 0.3, statistic="wald", critical_value="standard")
        >>> round(result.statistic, 2), round(result.pvalue, 3), result.reject
        (4.0, 0.046, True)
    """

    __test__ = False  # pytest must not collect this class from a user's test module

    functions: tuple[str, ...]
    values: tuple[float, ...]
    statistic: float
    critical_value: float
    reject: bool
    level: float
    df: int
    method: str
    notes: tuple[str, ...]
    _pvalue: Callable[[], float] = field(compare=False)
    _error: Callable[[], float] = field(compare=False)

    @cached_property
    def pvalue(self) -> float:
        """The smallest significance level at which the test rejects."""
        return self._pvalue()

    @cached_property
    def simulation_error(self) -> float:
        """The standard error of a simulated critical value; otherwise 0."""
        return self._error()

    def __getstate__(self) -> dict[str, Any]:
        lazy = {"pvalue": self.pvalue, "simulation_error": self.simulation_error}
        return {**self.__dict__, **lazy, "_pvalue": None, "_error": None}

    def to_dict(self) -> dict[str, Any]:
        """The result as plain values.

        Returns:
            A dictionary keyed by the attributes' names, with "pvalue" and "simulation_error".

        Example:
            >>> # help(rp) defines fit
            >>> fit.test("g", 0.3, critical_value="standard").to_dict()["df"]
            1
        """
        names = "statistic critical_value pvalue reject level df method simulation_error"
        lists = {name: list(getattr(self, name)) for name in ("functions", "values", "notes")}
        return {**lists, **{name: getattr(self, name) for name in names.split()}}

    def _document(self) -> Document:
        null = ", ".join(
            f"{f} = {exact(v)}" for f, v in zip(self.functions, self.values, strict=True)
        )
        verdict = "rejected" if self.reject else "not rejected"
        header = ["statistic", "critical value", "p-value", "simulation error"]
        compared = told_apart([self.statistic, self.critical_value])
        row = [*compared, self.pvalue, self.simulation_error]
        shown = 4 if self.simulation_error else 3
        title = f"{null}: {verdict} at the {100 * (1 - self.level):g}% level ({self.method})."
        return Document([title, Table(header[:shown], [row[:shown]]), *self.notes])


@dataclass(frozen=True, eq=False)
class Trace:
    """The null values that were tried, in order. A critical value that was not needed is NaN."""

    values: np.ndarray
    statistics: np.ndarray
    critical_values: np.ndarray


def intervals_text(
    intervals: Sequence[tuple[float, float]], gap: float = np.inf, least: int = 5
) -> str:
    """A union of intervals, as in [0.1, 0.3] U [2, inf).

    The ends have `least` digits, or enough to tell them apart and to show a change of `gap`.
    """
    gap = min(gap, least_gap(end for pair in intervals for end in pair))
    pieces = []
    for low, high in intervals:
        left, right = "(" if np.isinf(low) else "[", ")" if np.isinf(high) else "]"
        pieces.append(f"{left}{number(low, gap, least)}, {number(high, gap, least)}{right}")
    return " U ".join(pieces) or "empty"


@dataclass(frozen=True, repr=False)
class ConfidenceSet(Printable):
    """The values of one function that a test does not reject. `value in s` asks about one.

    `Fit.confidence_set` returns one.

    Attributes:
        function: The function, as text.
        intervals: Pairs (low, high), in order. There may be none, and an end may be infinite.
        touches_bound: Whether the parameter space, and not the test, sets an end.
        leans_on: For QLR, the other parameters that are on a bound in the restricted fit at an end.
            Wider bounds for them would move that end.
        estimate: Its estimate.
        level: The coverage.
        method: The statistic and the kind of critical value, in words.
        notes: What else a reader should know.

    Example:
        >>> # help(rp) defines fit
        >>> found = fit.confidence_set("g", statistic="wald", critical_value="standard")
        >>> np.round(found.intervals, 2).tolist(), 0 in found
        ([[0.3, 0.7]], False)
    """

    function: str
    intervals: list[tuple[float, float]]
    touches_bound: bool
    leans_on: tuple[str, ...]
    estimate: float
    level: float
    method: str
    notes: tuple[str, ...]
    _trace: Trace = field(compare=False)
    _error: Callable[[], float] = field(compare=False)
    _plotted: Callable[[], Trace] | None = field(default=None, compare=False)

    @cached_property
    def simulation_error(self) -> float:
        """The largest standard error of an end that simulation causes."""
        return self._error()

    def __getstate__(self) -> dict[str, Any]:
        lazy = {"_error": None, "_plotted": None, "_trace": self._drawn_trace()}
        return {**self.__dict__, "simulation_error": self.simulation_error, **lazy}

    def _drawn_trace(self) -> Trace:
        """The test at enough values for a plot."""
        return self._trace if self._plotted is None else self._plotted()

    def __contains__(self, value: float) -> bool:
        return any(low <= value <= high for low, high in self.intervals)

    def __iter__(self) -> Iterator[tuple[float, float]]:
        return iter(self.intervals)

    @property
    def length(self) -> float:
        """The total length of the intervals."""
        return float(sum(high - low for low, high in self.intervals))

    def to_dict(self) -> dict[str, Any]:
        """The set as plain values.

        Returns:
            A dictionary keyed by the attributes' names. Each interval is a list [low, high].

        Example:
            >>> # help(rp) defines fit
            >>> fit.confidence_set("g", critical_value="standard").to_dict()["touches_bound"]
            False
        """
        names = ("function", "touches_bound", "estimate", "level", "method", "simulation_error")
        lists = {"intervals": [list(pair) for pair in self.intervals], "notes": list(self.notes)}
        lists["leans_on"] = list(self.leans_on)
        return {**{name: getattr(self, name) for name in names}, **lists}

    def _document(self) -> Document:
        cut = " It is cut off by the bounds of the parameters." if self.touches_bound else ""
        if self.leans_on:
            cut += f" An end depends on the bounds of {', '.join(self.leans_on)}."
        title = f"{100 * self.level:g}% confidence set for {self.function} ({self.method}):"
        # The end of a ray has no other end beside it, so it is told from the estimate.
        ends = [end for pair in self.intervals for end in pair if np.isfinite(end)]
        gap = max((abs(end - self.estimate) for end in ends), default=np.inf) or np.inf
        text = intervals_text(self.intervals, gap)
        if cut:
            text += f".{cut}"
        return Document([f"{title}\n{text}", *self.notes])


@dataclass(frozen=True, eq=False, repr=False)
class ConfidenceRegion(Printable):
    """The pairs of values that a test does not reject, on a grid. `(x, y) in s` runs the test.

    `Fit.confidence_set` returns one for a list of two functions.

    Attributes:
        functions: The two functions, as text.
        axes: The grid's values of each function.
        statistics: The statistic at each point, as an array [first axis, second axis].
        critical_values: The critical value at each point, in the same shape.
        extent: The least and the greatest value of each function; no pairs if the region is empty.
        touches_bound: Whether the region reaches the edge of a function's range.
        unbounded: Whether it goes on beyond the grid where a range is infinite.
        estimate: The estimates of the two functions.
        level: The coverage.
        method: The statistic and the kind of critical value, in words.
        simulation_error: The standard error of the simulated critical values; otherwise 0.
        notes: What else a reader should know.

    Example:
        >>> # help(rp) defines fit
        >>> region = fit.confidence_set(["g", "t"], critical_value="standard", grid=5)
        >>> (0.5, 1.0) in region
        True
    """

    functions: tuple[str, ...]
    axes: tuple[np.ndarray, np.ndarray]
    statistics: np.ndarray
    critical_values: np.ndarray
    extent: list[tuple[float, float]]
    touches_bound: bool
    unbounded: bool
    estimate: tuple[float, ...]
    level: float
    method: str
    simulation_error: float
    notes: tuple[str, ...]
    _accepts: Callable[[Any], bool]

    @property
    def accepted(self) -> np.ndarray:
        """Whether each point of the grid is in the region."""
        return np.asarray(~(self.statistics > self.critical_values))

    def __contains__(self, value: Sequence[float] | np.ndarray) -> bool:
        return self._accepts(value)

    def to_pandas(self) -> "pd.DataFrame":
        """The grid as a table.

        Returns:
            One row for each point, indexed by the values of the two functions.

        Example:
            >>> # help(rp) defines fit
            >>> region = fit.confidence_set(["g", "t"], critical_value="standard", grid=5)
            >>> list(region.to_pandas())
            ['statistic', 'critical_value', 'accepted']
        """
        import pandas as pd

        index = pd.MultiIndex.from_product(list(map(list, self.axes)), names=self.functions)
        columns = {
            "statistic": self.statistics,
            "critical_value": self.critical_values,
            "accepted": self.accepted,
        }
        return pd.DataFrame({name: array.ravel() for name, array in columns.items()}, index)

    def to_dict(self) -> dict[str, Any]:
        """The region as plain values.

        Returns:
            A dictionary keyed by the attributes' names, with "accepted" in place of the statistics
            and the critical values.

        Example:
            >>> # help(rp) defines fit
            >>> region = fit.confidence_set(["g", "t"], critical_value="standard", grid=5)
            >>> region.to_dict()["functions"]
            ['g', 't']
        """
        names = ("touches_bound", "unbounded", "level", "method", "simulation_error")
        return {
            "functions": list(self.functions),
            "estimate": list(self.estimate),
            "axes": [axis.tolist() for axis in self.axes],
            "accepted": self.accepted.tolist(),
            "extent": [list(ends) for ends in self.extent],
            "notes": list(self.notes),
            **{name: getattr(self, name) for name in names},
        }

    def _document(self) -> Document:
        pair = ", ".join(self.functions)
        title = f"{100 * self.level:g}% confidence region for ({pair}) ({self.method}):"
        extents = zip(self.functions, self.extent, strict=False)
        rows = [(name, *told_apart(ends)) for name, ends in extents]
        remarks = []
        if self.unbounded:
            remarks.append("It is unbounded.")
        if self.touches_bound:
            remarks.append("It is cut off by the bounds.")
        return Document(
            [title, Table(("", "from", "to"), rows) if rows else "empty", *remarks, *self.notes]
        )
