"""The level set behind a quasi-Jacobian, and its singular values."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from reparam.errors import ReparamError
from reparam.inference.diagnostics.report import QuasiJacobian
from reparam.inference.plots.canvas import ESTIMATE, REFERENCE, axes, expect, finish, position
from reparam.model.aliases import Name

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_WANTED = "the result of quasi_jacobian"
_EXCESS = "excess of n g′V⁻¹g over its minimum"
_FAR = 1e-4  # of the cutoff: where the axis ends, if a singular value is lower still


def level_set(
    diagnosis: QuasiJacobian,
    x: Name | None = None,
    y: Name | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """The draws that fit about as well as the estimate, projected on the parameters `x` and `y`.

    By default these are the two of whose ranges the set spans most. A model with one parameter
    has the criterion on the vertical axis.

    Args:
        diagnosis: The result of `quasi_jacobian`.
        x: The parameter on the horizontal axis.
        y: The parameter on the vertical axis.
        ax: The matplotlib axes to draw on. The default is a new figure.

    Returns:
        The axes that were drawn on.

    Raises:
        ReparamError: `x` and `y` are not two different parameters, or matplotlib is missing.

    Example:
        >>> # help(rp) defines model and data
        >>> diagnosis = rp.quasi_jacobian(model, data, draws=100, sensitivity=())
        >>> rp.plots.level_set(diagnosis, "g", "t").get_xlabel()
        'g'
    """
    expect(diagnosis, QuasiJacobian, _WANTED)
    names = list(diagnosis.params.index)
    chosen = [None if v is None else position(k, v, names) for k, v in (("x", x), ("y", y))]
    if chosen[0] == chosen[1] is not None:
        raise ReparamError("x and y must be different parameters.")
    draws, solutions = diagnosis.draws.to_numpy(), diagnosis.solutions.to_numpy()
    best, excess = diagnosis.params.to_numpy(), diagnosis.draw_excess
    if len(names) == 1:
        ax, y_name, pair = axes(ax), _EXCESS, [0]
        ax.scatter(draws[:, 0], excess, s=6, linewidths=0)
        marks, estimate = np.column_stack([solutions, diagnosis.solution_excess]), [best[0], 0]
    else:
        ranked = np.lexsort((-np.ptp(draws, axis=0), -diagnosis.range_shares.to_numpy()))
        spare = iter(sorted([k for k in ranked.tolist() if k not in chosen][: chosen.count(None)]))
        pair = [next(spare) if k is None else k for k in chosen]
        ax, y_name, order = axes(ax), names[pair[1]], np.argsort(-excess)
        across, up = draws[order][:, pair].T
        cloud = ax.scatter(across, up, c=excess[order], s=9, linewidths=0, vmin=0)
        ax.figure.colorbar(cloud, ax=ax, label=_EXCESS)
        marks, estimate = solutions[:, pair], list(best[pair])
    if len(marks) > 1:
        ax.plot(
            *marks.T, "o", color="C3", fillstyle="none", ms=12, mew=2, label="distinct solution"
        )
    ax.plot(*estimate, **ESTIMATE)
    return finish(ax, "Parameters that fit about as well as the best", names[pair[0]], y_name)


def singular_values(diagnosis: QuasiJacobian, *, ax: Axes | None = None) -> Axes:
    """The quasi-Jacobian's singular values against the cutoff, at each bandwidth that was tried.

    Args:
        diagnosis: The result of `quasi_jacobian`.
        ax: The matplotlib axes to draw on. The default is a new figure.

    Returns:
        The axes that were drawn on.

    Raises:
        ReparamError: `diagnosis` is of another type, or matplotlib is missing.

    References:
        Forneron, section 2.

    Example:
        >>> # help(rp) defines model and data
        >>> diagnosis = rp.quasi_jacobian(model, data, draws=100, sensitivity=())
        >>> rp.plots.singular_values(diagnosis).get_title()
        'Quasi-Jacobian: 0 of 2 directions weak'
    """
    expect(diagnosis, QuasiJacobian, _WANTED)
    ax, values, cutoff = axes(ax), diagnosis.singular_values, diagnosis.cutoff
    rank, floor = np.arange(1, len(values) + 1), _FAR * cutoff
    for bandwidth, row in diagnosis.sensitivity.iterrows():
        if (multiple := bandwidth / diagnosis.bandwidth) != 1:
            beside, label = 0.1 * np.tanh(np.log2(multiple)), f"at {multiple:.3g} × the bandwidth"
            style = "<" if multiple < 1 else ">"
            ax.plot(rank + beside, np.maximum(row, floor), style, color="0.6", ms=4, label=label)
    groups = [
        (values > cutoff, "o", "C0", "above the cutoff"),
        ((values <= cutoff) & (values >= floor), "o", "C3", "weak"),
        (values < floor, "v", "C3", "weak, and off the scale"),
    ]
    for members, marker, color, label in groups:
        if members.any():
            ax.plot(rank[members], np.maximum(values[members], floor), marker, c=color, label=label)
    ax.axhline(cutoff, label="cutoff", **REFERENCE)
    ax.set(yscale="log", xlim=(0.5, len(rank) + 0.5), xticks=rank[:: 1 + len(rank) // 20])
    title = f"Quasi-Jacobian: {(values <= cutoff).sum()} of {len(values)} directions weak"
    return finish(ax, title, "direction, from the strongest", "singular value")
