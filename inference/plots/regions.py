"""A confidence region for two functions."""

from typing import TYPE_CHECKING

import numpy as np

from reparam.inference.hypotheses.results import ConfidenceRegion
from reparam.inference.plots.canvas import ESTIMATE, axes, expect, finish, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FINE = 401  # points on each axis, for a region that is thinner than its grid


def confidence_region(region: ConfidenceRegion, *, ax: "Axes | None" = None) -> "Axes":
    """The pairs that the test does not reject. A further region on the same axes gets a new colour.

    The outline is interpolated between the points of the region's grid.

    Args:
        region: What `Fit.confidence_set` returns for a list of two functions.
        ax: The matplotlib axes to draw on. The default is a new figure.

    Returns:
        The axes that were drawn on.

    Raises:
        ReparamError: `region` is of another type, or matplotlib is missing.

    Example:
        >>> # help(rp) defines fit
        >>> region = fit.confidence_set(["g", "t"], critical_value="standard", grid=5)
        >>> rp.plots.confidence_region(region).get_title()
        'Confidence region'
    """
    from scipy import ndimage

    expect(region, ConfidenceRegion, "the result of fit.confidence_set([first, second])")
    ax = axes(ax)
    grids, ratio = list(region.axes), region.statistics / region.critical_values
    thin = not ndimage.binary_erosion(region.accepted, np.ones((3, 3))).any()
    if thin and np.isfinite(ratio).all():
        grids, ratio = _resolved(grids, ratio)
    ratio = np.sqrt(np.clip(np.nan_to_num(ratio, nan=np.inf), 0, 25)).T
    inside = ratio <= 1
    remarks = []
    if thin:
        remarks.append("thinner than its grid" if inside.any() else "empty")
    if region.unbounded:
        remarks.append("unbounded")
    if region.touches_bound:
        remarks.append("cut off by the bounds")
    label = "; ".join([f"{100 * region.level:g}%, {region.method}", *remarks])
    [key] = ax.plot([], [], linewidth=4, label=plain(label))
    if inside.any():
        ax.contourf(*grids, ratio, [-1, 1], colors=[key.get_color()], alpha=0.25)
    if inside.any() and not inside.all():
        ax.contour(*grids, ratio, [1], colors=[key.get_color()], linewidths=1.5)
    ax.update_datalim(np.transpose([axis[[0, -1]] for axis in region.axes]))
    again = "estimate" in ax.get_legend_handles_labels()[1]
    ax.plot(*region.estimate, **{**ESTIMATE, "label": None if again else "estimate"})
    scales = (ax.set_xscale, ax.set_yscale)
    for set_scale, axis, centre in zip(scales, region.axes, region.estimate, strict=True):
        steps = np.diff(axis)
        if steps.max() > 10 * steps.min():  # the grid is logarithmic far from the estimate
            set_scale("symlog", linthresh=10 ** np.ceil(np.log10(abs(centre) + 5 * steps.min())))
    ax.autoscale_view()
    return finish(ax, "Confidence region", *region.functions)


def _resolved(grids: list[np.ndarray], ratio: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
    """By cubic splines, which follow a narrow valley that straight lines would cut into islands."""
    from scipy.interpolate import RectBivariateSpline

    fine = [np.interp(np.linspace(0, len(g) - 1, _FINE), np.arange(len(g)), g) for g in grids]
    return fine, RectBivariateSpline(*grids, ratio)(*fine)
