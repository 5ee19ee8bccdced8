"""Coverage and power curves from a Monte Carlo study."""

from __future__ import annotations

from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from reparam.errors import ReparamError, check_choice
from reparam.inference.plots.canvas import REFERENCE, axes, expect, finish, plain
from reparam.model.aliases import Functions, Name

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

    from reparam.inference.simulation.study import Study

_MARKERS = "osD^vPX*"
_DASHES = ("-", "--", ":", "-.")


def coverage(
    study: Study,
    x: Name | None = None,
    *,
    function: Functions | None = None,
    ax: Axes | None = None,
) -> Axes:
    """How often each test keeps the true value, with bars of two simulation errors.

    Args:
        study: The result of `monte_carlo`.
        x: What the horizontal axis shows: a parameter whose true value varies, "n" or "function".
            The default is the first of these to vary.
        function: The tested function to show. By default each has its own curves.
        ax: The matplotlib axes to draw on. The default is a new figure.

    Returns:
        The axes that were drawn on.

    Raises:
        ReparamError: The study tests no true value, `x` or `function` is not in it, or matplotlib
            is missing.

    Example:
        >>> # help(rp) defines model
        >>> tests = [{"critical_value": "standard"}]
        >>> truth = {"g": 1, "t": 0}
        >>> study = rp.monte_carlo(model, truth, [100, 400], "t", replications=4, tests=tests)
        >>> rp.plots.coverage(study).get_xlabel()
        'n'
    """
    rows = _rows(study, function)
    rows = rows[rows["null"] == "true"]
    if rows.empty:
        raise ReparamError("Coverage needs tests of the true value. Run the study without nulls=.")
    ax, x_name = _draw(rows, "coverage", x, _design(rows), ax)
    ax.axhline(study.level, label=f"nominal {100 * study.level:g}%", **REFERENCE)
    return finish(ax, _title("Coverage", rows), x_name, "coverage")


def power(
    study: Study,
    x: Name | None = None,
    *,
    function: Functions | None = None,
    ax: Axes | None = None,
) -> Axes:
    """How often each test rejects the study's `nulls`, with bars of two simulation errors.

    Args:
        study: The result of `monte_carlo`.
        x: What the horizontal axis shows: "null", a parameter whose true value varies, "n" or
            "function". The default is the first of these to vary.
        function: The tested function to show. By default each has its own curves.
        ax: The matplotlib axes to draw on. The default is a new figure.

    Returns:
        The axes that were drawn on.

    Raises:
        ReparamError: The study has no `nulls`, `x` or `function` is not in it, or matplotlib is
            missing.

    Example:
        >>> # help(rp) defines model
        >>> options = {"replications": 4, "tests": [{"critical_value": "standard"}]}
        >>> truth = {"g": 1, "t": 0}
        >>> study = rp.monte_carlo(model, truth, 100, "t", nulls=[0.1, 0.3], **options)
        >>> rp.plots.power(study).get_xlabel()
        'null value'
    """
    rows = _rows(study, function)
    rows = rows[rows["null"] != "true"]
    if rows.empty:
        raise ReparamError("This study tests only true values. For power, run it with nulls=.")
    ax, x_name = _draw(rows, "rejection", x, ["null", *_design(rows)], ax)
    ax.axhline(1 - study.level, label=f"nominal {100 * (1 - study.level):g}%", **REFERENCE)
    ax.set_ylim(-0.02, 1.02)
    return finish(ax, _title("Power", rows), x_name, "rejection rate")


def _rows(study: Study, function: Any) -> pd.DataFrame:
    from reparam.inference.simulation.study import Study

    expect(study, Study, "the result of monte_carlo")
    rows = study.to_pandas()
    rows["null"] = [v if isinstance(v, str | Real) else str(v) for v in rows["null"]]
    if function is None:
        return rows
    name = ", ".join(map(str, function)) if isinstance(function, list | tuple) else str(function)
    check_choice("function", name, rows["function"].unique())
    return rows[rows["function"] == name]


def _design(rows: pd.DataFrame) -> list[str]:
    """The true values that vary, n, and the function."""
    return list(rows.columns[: rows.columns.get_loc("function") + 1])


def _draw(
    rows: pd.DataFrame, rate: str, x: Any, keys: list[str], ax: Axes | None
) -> tuple[Axes, str]:
    """One colour for each test, and one kind of line for each setting of the other `keys`.

    Returns the axes and the name of the horizontal one.
    """
    varying = [key for key in keys if rows[key].nunique() > 1]
    x = next(iter(varying), "function") if x is None else str(x)
    check_choice("x", x, keys)
    # A key that moves in step with x, as a true value that shrinks with n, does not split a curve.
    others = [key for key in varying if rows.groupby(x)[key].nunique().max() > 1]
    settings = [", ".join(map(_words, others, row)) for row in rows[others].to_numpy(object)]
    tests, kinds = list(rows["test"].unique()), list(dict.fromkeys(settings))
    numeric = all(isinstance(value, Real) for value in rows[x])
    ticks = list(rows[x].unique())
    ax = axes(ax)
    lines = rows.groupby(["test", np.array(settings)], sort=False)
    for k, ((test, setting), group) in enumerate(lines):
        colour, kind = tests.index(test), kinds.index(setting)
        aside = 0.5 * ((k + 0.5) / len(lines) - 0.5)
        places = np.array([v if numeric else ticks.index(v) + aside for v in group[x]])
        order = np.argsort(places)
        share, reach = group[rate].to_numpy()[order], 2 * group["error"].to_numpy()[order]
        ax.errorbar(
            places[order],
            share,
            np.minimum(reach, [share, 1 - share]),
            color=f"C{colour}",
            marker=_MARKERS[kind % len(_MARKERS)],
            linestyle=_DASHES[kind % len(_DASHES)] if numeric else "none",
            markersize=4,
            elinewidth=0.8,
            label=plain("; ".join(filter(None, [test, setting]))),
        )
    if not numeric:
        ax.set_xticks(range(len(ticks)), list(map(plain, ticks)))
        ax.set_xlim(-0.5, len(ticks) - 0.5)
    name = {"null": "null value", "n": "n", "function": "function"}.get(x)
    return ax, name or f"true {x.removeprefix('true ')}"


def _words(key: str, value: Any) -> str:
    if key == "function":
        return str(value)
    return f"{key} = {value:.4g}" if isinstance(value, float) else f"{key} = {value}"


def _title(subject: str, rows: pd.DataFrame) -> str:
    functions, failed = rows["function"].unique(), rows["failed"].sum() / rows["replications"].sum()
    title = f"{subject} for {functions[0]}" if len(functions) == 1 else subject
    title += f", {rows['replications'].min():,} replications"
    if failed:
        title += f" ({100 * failed:.2g}% failed, and count against it)"
    return title
