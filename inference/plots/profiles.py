"""The profile criterion: the best fit that is left when one or two functions are held."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from reparam.derivation.derive import with_own_pi
from reparam.errors import ReparamError, whole_number
from reparam.inference.estimation.restricted import restricted_minimum
from reparam.inference.hypotheses.statistics import Wald
from reparam.inference.plots.canvas import ESTIMATE, axes, expect, finish, read_span
from reparam.inference.result import Fit, testers_of
from reparam.model.aliases import Functions

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_REACH = 4  # standard errors to each side, where a range has no end
_WIDE = 500  # a positive range whose ends differ by this factor gets a logarithmic axis


def profile(
    fit: Fit,
    functions: Functions | None = None,
    *,
    between: Sequence[float] | Sequence[Sequence[float]] | None = None,
    points: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """How far the criterion rises above its minimum, times 2n: a curve, or contours for two.

    For a regression it is also divided by the residual variance.

    Args:
        fit: The result of `fit`.
        functions: One or two functions of the parameters to hold. The default is pi, or its first
            two entries.
        between: The range (low, high), or a list of two. By default the whole range, and four
            standard errors from the estimate towards an infinite end.
        points: The number of points on each axis; by default 61 for a curve and 21 for contours.
        ax: The matplotlib axes to draw on. The default is a new figure.

    Returns:
        The axes that were drawn on.

    Raises:
        ReparamError: There are more than two functions, `between` does not suit them, or matplotlib
            is missing.

    Example:
        >>> # help(rp) defines fit
        >>> rp.plots.profile(fit, "t", points=9).get_title()
        'Profile criterion'
    """
    expect(fit, Fit, "a fit")
    analysis = testers_of(fit).analysis
    restriction = testers_of(fit).restriction(_default(fit) if functions is None else functions)
    if (count := len(restriction)) > 2:
        raise ReparamError("A profile takes one function or two.")
    size = whole_number("points", (61, 21)[count - 1] if points is None else points, 3)
    wald = Wald(analysis, restriction)
    if between is None:
        spans = list(map(_span, restriction.ranges, wald.centre, wald.errors))
    else:
        spans = [read_span(s) for s in (between if np.ndim(between) == 2 else [between] * count)]
    if len(spans) != count:
        raise ReparamError(f"between needs one range for each of {', '.join(restriction.labels)}.")
    logarithmic = [0 < _WIDE * low <= high for low, high in spans]
    grids = [
        np.union1d((np.geomspace if wide else np.linspace)(*span, size), np.clip(centre, *span))
        for span, wide, centre in zip(spans, logarithmic, wald.centre, strict=True)
    ]
    values = np.stack(np.meshgrid(*grids), axis=-1)
    flat = values.reshape(-1, count)
    pool, owner = analysis.found.optima + analysis.found.profile, np.zeros(len(flat), dtype=int)
    solved = restricted_minimum(analysis.objective, pool, restriction.equations, flat, owner)[0]
    least = solved.value.reshape(values.shape[:-1])
    if not np.isfinite(least).any():
        raise ReparamError("No parameters within the bounds give these values. Change between.")
    rise = 2 * analysis.nobs * (least - analysis.value) / max(analysis.dispersion, 1e-300)
    rise[~np.isfinite(rise)] = np.nan
    height = "2n × rise in the criterion"
    if analysis.criterion.has_gauss_newton:
        height += " / variance"

    ax = axes(ax)
    ax.set(**{f"{name}scale": "log" for name, wide in zip("xy", logarithmic, strict=False) if wide})
    if count == 1:
        ax.plot(grids[0], rise, color="C0", linewidth=1.8)
        ax.plot(wald.centre[0], 0, **ESTIMATE)
        return finish(ax, "Profile criterion", restriction.labels[0], height)
    _draw_contours(ax, grids, rise, height)
    ax.plot(*wald.centre, clip_on=between is not None, **ESTIMATE)
    return finish(ax, "Profile criterion", *restriction.labels)


def _default(fit: Fit) -> list[str]:
    rep = testers_of(fit).analysis.rep
    if rep is None:
        raise ReparamError(
            "The model has no beta, and so no pi. Name what to profile, as in "
            f"profile(fit, {fit.model.names[0]!r})."
        )
    return [rep.model.names[j] for j in with_own_pi(rep).pi_positions or []][:2]


def _span(ends: np.ndarray, centre: float, error: float) -> tuple[float, float]:
    reach = _REACH * error if 0 < error < np.inf else abs(centre) + 1
    low, high = np.where(np.isfinite(ends), ends, [centre - reach, centre + reach])
    return float(low), float(high)


def _draw_contours(ax: Axes, grids: list[np.ndarray], rise: np.ndarray, label: str) -> None:
    """Even levels where the criterion is nearly flat, and otherwise 1, 2, 5, 10 and so on."""
    from matplotlib.colors import BoundaryNorm
    from matplotlib.ticker import MaxNLocator

    top = max(float(np.nanmax(rise)), 1e-6)
    steps = np.append(0, np.outer(10.0 ** np.arange(np.log10(top) + 1), [1, 2, 5]))
    steep = np.append(steps[steps < top][:8], float(f"{1.06 * top:.2g}"))
    levels = np.asarray(steep if top > 20 else MaxNLocator(9).tick_values(0, top))
    norm = BoundaryNorm(levels, 230)
    filled = ax.contourf(*grids, np.maximum(rise, 0), levels, cmap="Blues_r", norm=norm)
    ax.figure.colorbar(filled, ax=ax, label=label, ticks=levels, format="%g")
