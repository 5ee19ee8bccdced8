"""What all pictures share: axes, labels, and checks of their arguments."""

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from reparam.errors import ReparamError, check_choice
from reparam.model import fields

if TYPE_CHECKING:
    from matplotlib.axes import Axes

REFERENCE: dict[str, Any] = {"color": "0.35", "linestyle": "--", "linewidth": 1.2}
ESTIMATE: dict[str, Any] = {
    "color": "black",
    "markeredgecolor": "white",
    "marker": "o",
    "markersize": 7,
    "linestyle": "none",
    "label": "estimate",
    "zorder": 5,
}
_TITLE_LETTERS, _LEGEND_LETTERS = 10, 15  # in an inch
_KEY = 9  # letters that the line beside a label takes up


def axes(ax: "Axes | None") -> "Axes":
    """`ax`, or the axes of a new figure."""
    try:
        from matplotlib.axes import Axes
    except ImportError as error:
        raise ReparamError(
            "Plots need matplotlib. Install it with: pip install 'reparam[plot]'"
        ) from error
    if ax is not None:
        expect(ax, Axes, "one matplotlib Axes as ax")
        return ax
    from matplotlib import pyplot

    new = pyplot.subplots(figsize=(6.4, 4.4), layout="constrained")[1]
    new.spines[["top", "right"]].set_visible(False)
    new.locator_params(axis="x", nbins=7)
    return new


def plain(words: object) -> str:
    """Text that matplotlib neither reads as mathematics nor leaves out of a legend."""
    text = str(words).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def finish(ax: "Axes", title: str, x: str, y: str) -> "Axes":
    """Add the words. The legend goes under the axes if the figure will make room for it there."""
    from matplotlib.transforms import offset_copy

    figure: Any = ax.figure
    slot = ax.get_subplotspec()
    share = len(slot.colspan) / slot.get_gridspec().ncols if slot else ax.get_position().width
    inches = share * figure.bbox.width / figure.dpi
    title = textwrap.fill(title, max(int(_TITLE_LETTERS * inches), 20))
    ax.set_title(plain(title), fontsize="medium")
    ax.set(xlabel=plain(x), ylabel=plain(y))
    labels = ax.get_legend_handles_labels()[1]
    if labels and figure.figure.get_layout_engine() is None:
        ax.legend(fontsize="small")
    elif labels:
        ax.legend(
            loc="upper center",
            bbox_to_anchor=(0.5, 0),
            bbox_transform=offset_copy(ax.transAxes, figure, y=-32, units="points"),
            ncols=_columns(labels, _LEGEND_LETTERS * inches),
            fontsize="small",
            frameon=False,
        )
    return ax


def _columns(labels: Sequence[str], room: float) -> int:
    """The most columns of a legend that fit into `room` letters."""
    widths = np.array([len(label) + _KEY for label in labels])
    counts = range(2, len(labels) + 1)
    return max((n for n in counts if sum(map(max, np.array_split(widths, n))) <= room), default=1)


def expect(given: object, kinds: Any, wanted: str) -> None:
    """Refuse an argument that is not one of `kinds`."""
    if not isinstance(given, kinds):
        raise ReparamError(f"This plot takes {wanted}, not {type(given).__name__}.")


def position(option: str, given: object, names: Sequence[str]) -> int:
    """The place among `names` of a name or a symbol."""
    check_choice(option, str(given), names)
    return list(names).index(str(given))


def read_span(given: Any) -> tuple[float, float]:
    """The option `between`, for one axis."""
    ends = [fields.number(end, "between") for end in fields.as_list(given)]
    if len(ends) != 2 or not np.isfinite(ends).all() or ends[0] >= ends[1]:
        raise ReparamError(f"between takes two finite numbers (low, high), not {given!r}.")
    return ends[0], ends[1]
