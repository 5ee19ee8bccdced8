"""The data, the fitted curve and its band."""

from typing import TYPE_CHECKING, Any

import numpy as np

from reparam.criterion.means import Mean, mean_of
from reparam.errors import ReparamError, whole_number
from reparam.inference.estimation.analysis import Analysis
from reparam.inference.plots.canvas import axes, expect, finish, position, read_span
from reparam.inference.result import Fit, testers_of
from reparam.model.aliases import Name
from reparam.model.levels import Levels

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CURVE = 200  # points, which cost next to nothing without a band
_MOST_DOTS = 5000
_FAR = 1e200  # stands for an infinite end, which cannot be interpolated
_DECADES = 2.0  # a positive column that spans so many gets a logarithmic axis


def prediction(
    fit: Fit,
    column: Name | None = None,
    *,
    level: float | None = 0.95,
    between: tuple[float, float] | None = None,
    points: int = 9,
    ax: "Axes | None" = None,
    **options: Any,
) -> "Axes":
    """The outcome against one column, with the fitted mean and its robust pointwise band.

    Any other column is held at its median, or at its commonest level. Each dot is then the curve
    plus that row's residual, so that it does not show the other columns' effects.

    Args:
        fit: The result of `fit`.
        column: The column on the horizontal axis. It is needed if the mean reads several.
        level: The coverage of the band at each point, or None for no band.
        between: The ends (low, high) of the axis. The default is the range of the data.
        points: The number of points of the band, each of which costs one confidence set.
        ax: The matplotlib axes to draw on. The default is a new figure.
        **options: Those of `Fit.confidence_set`.

    Returns:
        The axes that were drawn on.

    Raises:
        AssumptionError: The model shows no mean.
        ReparamError: `column` is needed or is categorical, or matplotlib is missing.

    Example:
        >>> line = rp.RegressionModel("y", "a + b*x", ["a", "b"])
        >>> found = rp.fit(line, {"x": [0, 1, 2, 3], "y": [1, 2, 5, 6]})
        >>> rp.plots.prediction(found, level=None).get_ylabel()
        'y'
    """
    expect(fit, Fit, "a Fit")
    analysis, mean = testers_of(fit).analysis, mean_of(fit.model)
    name, ax = _column(mean, column), axes(ax)
    x, residuals = _dots(analysis, name, fit.residuals.to_numpy())
    low, high = (x.min(), x.max()) if between is None else read_span(between)
    spaced: Any = np.linspace
    if low > 0 and np.log10(high / low) >= _DECADES:
        spaced = np.geomspace
        ax.set_xscale("log")
    # With absorbed effects the curve leaves them out, which only a formula can ask for.
    function, held = mean.formula if analysis.absorbed else None, _held(analysis, mean)

    def curve(values: np.ndarray, coverage: float | None = None, **more: Any) -> Any:
        return fit.predict(held | {name: values}, coverage, function=function, **more)

    label = "data" if len(held) == 1 and function is None else "curve plus residual"
    ax.plot(x, curve(x)["estimate"] + residuals, ".", color="0.45", alpha=0.6, label=label)
    grid = spaced(low, high, _CURVE)
    [line] = ax.plot(grid, curve(grid)["estimate"], linewidth=2, label="fitted mean")
    if level is not None:
        knots = spaced(low, high, whole_number("points", points, 2))
        band = curve(knots, level, **options)
        # Between its points the band keeps its distances from the curve, and so bends with it.
        arms = [
            np.interp(grid, knots, np.clip(band[end] - band["estimate"], -_FAR, _FAR))
            for end in ("low", "high")
        ]
        ends = np.column_stack(arms) + np.asarray(line.get_ydata())[:, None]
        _shade(ax, grid, ends, line.get_color(), f"{100 * level:g}% band")
    if between is not None:
        ax.set_xlim(low, high)
    return finish(ax, "The data and the fitted mean", name, mean.name)


def _column(mean: Mean, given: Name | None) -> str:
    numeric = [c.name for c in mean.columns if not isinstance(mean.model.data.get(c), Levels)]
    if given is None and len(numeric) != 1:
        raise ReparamError(f"Say which column goes on the axis: one of {', '.join(numeric)}.")
    return numeric[0 if given is None else position("column", given, numeric)]


def _dots(analysis: Analysis, name: str, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The column and the residuals on the rows that were used, or on evenly spaced ones."""
    model, sample = analysis.given
    x = sample.on_given_rows(sample.table[model.columns.index(name)])
    used = np.flatnonzero(np.isfinite(x))
    used = used[np.argsort(x[used])]
    shown = used[np.linspace(0, len(used) - 1, min(len(used), _MOST_DOTS)).astype(int)]
    return x[shown], residuals[shown]


def _held(analysis: Analysis, mean: Mean) -> dict[str, Any]:
    """A typical value of each of the mean's columns, as the user would write it."""
    (model, sample), held = analysis.given, {}
    for column in mean.columns:
        values, levels = sample.table[model.columns.index(column.name)], model.data.get(column)
        if isinstance(levels, Levels):
            shares = [sample.mass[values == code].sum() for code in levels.codes]
            held[column.name] = levels.values[int(np.argmax(shares))]
        else:
            held[column.name] = np.quantile(values, 0.5, method="inverted_cdf", weights=sample.mass)
    return held


def _shade(ax: "Axes", grid: np.ndarray, ends: np.ndarray, colour: Any, label: str) -> None:
    """An infinite end runs to the edge of the picture."""
    finite = np.abs(ends) < _FAR**0.5
    ax.update_datalim(np.column_stack([np.repeat(grid, 2)[finite.ravel()], ends[finite]]))
    ax.autoscale_view()
    limits = ax.get_ylim()
    ax.fill_between(
        grid, *np.clip(ends, *limits).T, color=colour, alpha=0.25, linewidth=0, label=label
    )
    ax.set_ylim(limits)
