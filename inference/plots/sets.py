"""A test statistic against its critical values, with the confidence set marked."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from reparam.errors import ReparamError
from reparam.inference.hypotheses.inversion import signed_root
from reparam.inference.hypotheses.options import read_options
from reparam.inference.hypotheses.results import ConfidenceSet, Trace, intervals_text
from reparam.inference.hypotheses.tester import Tester
from reparam.inference.output.row import standard_row
from reparam.inference.plots.canvas import ESTIMATE, REFERENCE, axes, expect, finish, read_span
from reparam.inference.result import Fit, testers_of
from reparam.model import fields
from reparam.model.aliases import Function

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS = 71
_INSIDE = 12  # more points in each piece of the set, which may be narrow
_SIMULATED = 7  # critical values across the picture, where each needs a simulation

Span = tuple[float, float]


def confidence_set(
    subject: Fit | ConfidenceSet,
    function: Function | None = None,
    *,
    between: Sequence[float] | None = None,
    ax: Axes | None = None,
    **options: Any,
) -> Axes:
    """The statistic and its critical value at each null value, and the set where it is lower.

    Args:
        subject: A fit, for a fine curve and the standard Wald interval beside the set. Or a
            finished set, of which only the values that its search tried are drawn.
        function: For a fit, one parameter, named quantity or formula.
        between: The range (low, high) to show. By default it holds every finite end.
        ax: The matplotlib axes to draw on. The default is a new figure.
        **options: For a fit, those of `Fit.confidence_set`.

    Returns:
        The axes that were drawn on.

    Raises:
        ReparamError: A fit comes without exactly one function, a finished set comes with a function
            or options, or matplotlib is missing.

    Example:
        >>> # help(rp) defines fit
        >>> rp.plots.confidence_set(fit, "t", critical_value="standard").get_xlabel()
        't'
    """
    expect(subject, Fit | ConfidenceSet, "a fit or the confidence set of one function")
    window = None if between is None else read_span(between)
    if isinstance(subject, ConfidenceSet):
        if function is not None or options:
            raise ReparamError("This set is already computed. To choose a test, pass the fit.")
        found, standard, floor = subject, None, None
        window, trace = window or _window(found, None), found._drawn_trace()
    else:
        if len(fields.as_list(function)) != 1:
            raise ReparamError("Name one function of the parameters. For two: confidence_region.")
        found = cast(ConfidenceSet, subject.confidence_set(function, **options))
        testers = testers_of(subject)
        standard = standard_row(
            testers.analysis, testers.restriction(function), found.level
        ).standard
        standard = standard if np.isfinite(standard).all() else None
        window = window or _window(found, standard)
        of_test = {key: v for key, v in options.items() if key not in ("level", "grid")}
        tester = testers_of(subject).tester(
            function, read_options(bool(subject.model.beta), **of_test)
        )
        trace = _refined(tester, found, window)
        floor = tester.floor(found.level) if tester.simulated else None
        if tester.rule == "calibrated":  # its floor need not be the chi-squared value
            floor = Tester.floor(tester, found.level)
    ax, name = axes(ax), found.method.split(",")[0]
    _draw_test(ax, trace, window, floor, is_t=name == "t", marked=found is subject)
    _draw_set(ax, found, standard, window)
    title = f"{100 * found.level:g}% confidence set ({found.method})"
    height = "t statistic, signed towards rejection" if name == "t" else f"{name} statistic"
    return finish(ax, title, found.function, height)


def _window(found: ConfidenceSet, standard: Span | None) -> Span:
    """Around the finite ends; and around the estimate, as far as the search stepped at first."""
    tried = found._trace.values
    marks = np.array([found.estimate, *np.ravel(found.intervals)])
    marks = marks[np.isfinite(marks)]
    if not 0 < found.length < np.inf:
        near = np.searchsorted(tried, found.estimate) + np.array([-4, 4])
        beside = tried[np.clip(near, 0, len(tried) - 1)]
        marks = np.append(marks, standard or (beside if len(marks) < 3 else ()))
    reach = np.ptp(marks) or abs(found.estimate) or 1.0
    if standard:  # a Wald interval can be many times as long as the set
        marks = np.append(marks, np.clip(standard, marks.min() - reach, marks.max() + reach))
    margin = (0.15 if found.length < np.inf else 0.6) * max(np.ptp(marks), reach)
    return float(marks.min() - margin), float(marks.max() + margin)


def _refined(tester: Tester, found: ConfidenceSet, window: Span) -> Trace:
    """The test across the part of `window` that the function can reach."""
    old, (low, high) = found._trace, np.clip(window, *tester.restriction.ranges[0])
    pieces = np.clip(np.reshape(found.intervals, (-1, 2)), low, high)
    inside = np.linspace(pieces[:, 0], pieces[:, 1], _INSIDE)[1:-1]
    new = np.union1d(np.linspace(low, high, _POINTS), inside)
    statistics, critical = tester.statistics(new[:, None]), np.full(len(new), np.nan)
    possible = np.flatnonzero(np.isfinite(statistics))
    if tester.simulated and len(possible):
        possible = possible[np.linspace(0, len(possible) - 1, _SIMULATED).astype(int)]
    critical[possible] = [tester.critical(new[[i]], found.level) for i in possible]
    exact = ~np.isnan(old.critical_values)  # the search may overstate the other statistics
    values, first = np.unique(np.append(old.values[exact], new), return_index=True)
    return Trace(
        values,
        np.append(old.statistics[exact], statistics)[first],
        np.append(old.critical_values[exact], critical)[first],
    )


def _draw_test(
    ax: Axes, trace: Trace, window: Span, floor: float | None, *, is_t: bool, marked: bool
) -> None:
    def shown(y: Any) -> np.ndarray:
        return signed_root(y) if is_t else np.asarray(y)

    # The root of a statistic is nearly linear in the null value, so it is what is interpolated.
    x = np.union1d(trace.values, np.linspace(*window, 400))
    roots = signed_root(np.where(np.isfinite(trace.statistics), trace.statistics, np.nan))
    roots = np.interp(x, trace.values, roots, left=np.nan, right=np.nan)
    y = shown(roots * np.abs(roots))
    dots = {"marker": ".", "markevery": np.isin(x, trace.values).tolist()} if marked else {}
    ax.plot(x, y, color="C0", linewidth=1.8, label="statistic", **dots)  # type: ignore[arg-type]
    known = ~np.isnan(trace.critical_values)
    critical = shown(trace.critical_values[known])
    marker = "." if marked or floor is not None else ""
    ax.plot(trace.values[known], critical, color="C3", marker=marker, label="critical value")
    if marked and known.any():  # beyond the last that it needed, the search took them as constant
        ends = [window[0], *trace.values[known], window[1]]
        ax.plot(np.sort(ends), np.interp(np.sort(ends), ends[1:-1], critical), ":", color="C3")
    if floor is not None:
        ax.axhline(float(shown(floor)), label="standard critical value", **REFERENCE)
    seen = y[(x >= window[0]) & (x <= window[1]) & np.isfinite(y)]
    least, most = (seen.min(), seen.max()) if len(seen) else (0.0, 0.0)
    scale = critical[np.isfinite(critical)].max(initial=1.0)
    top = max(np.clip(1.05 * most, 1.25 * scale, 2.5 * scale), 2 * least)
    bottom = np.clip(least, -top, 0)
    ax.set(xlim=window, ylim=(bottom - 0.16 * (top - bottom), top))
    ticks = ax.get_yticks()
    ax.set_yticks(ticks[(ticks >= bottom) & (ticks <= top)])


def _draw_set(ax: Axes, found: ConfidenceSet, standard: Span | None, window: Span) -> None:
    """Bars under the curve. An arrow says that one goes on beyond the picture."""
    strip = ax.get_xaxis_transform()

    def bar(intervals: list[Span], height: float, color: str, name: str) -> None:
        ends = np.clip(np.reshape(intervals, (-1, 2)), *window)
        x = np.column_stack([ends, np.full(len(ends), np.nan)]).ravel()
        style: dict[str, Any] = {"color": color, "transform": strip}
        label = f"{name}: {intervals_text(intervals, least=3)}"
        ax.plot(x, 0 * x + height, linewidth=4, solid_capstyle="butt", label=label, **style)
        for edge, arrow in zip(window, "<>", strict=True):
            if any(low < edge < high for low, high in intervals):
                ax.plot(edge, height, marker=arrow, markersize=9, clip_on=False, **style)

    for low, high in np.clip(np.reshape(found.intervals, (-1, 2)), *window):
        ax.axvspan(low, high, color="C0", alpha=0.1, linewidth=0)
    bar(found.intervals, 0.09, "C0", "set, cut off by a bound" if found.touches_bound else "set")
    if standard:
        bar([standard], 0.04, "C1", "standard Wald")
    ax.plot(found.estimate, 0.09, transform=strip, **ESTIMATE)
