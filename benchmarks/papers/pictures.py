"""Grids of panels in one style, saved as small PNG files."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

LIMIT, SAMPLE, THIRD, GUIDE = "#1f63b5", "#d1452e", "#2a8c5a", "#555555"
_STYLE: Any = {"font.size": 9, "axes.spines.top": False, "axes.spines.right": False}


@contextmanager
def panels(
    path: Path, rows: int, columns: int, size: tuple[float, float] = (2.2, 1.7), **shared: Any
) -> Iterator[np.ndarray]:
    """Axes [rows, columns] of `size` inches each. Their labels become one legend at the top."""
    with mpl.rc_context(_STYLE):
        figure = Figure((size[0] * columns, size[1] * rows + 0.3), dpi=100, layout="constrained")
        axes = figure.subplots(rows, columns, squeeze=False, **shared)
        yield axes
        named = {
            label: handle
            for panel in axes.flat
            for handle, label in zip(*panel.get_legend_handles_labels(), strict=True)
        }
        figure.legend(
            named.values(), named, loc="outside upper center", ncols=len(named), frameon=False
        )
        canvas = FigureCanvasAgg(figure)
        canvas.draw()
    picture = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
    picture.quantize(64, Image.Quantize.FASTOCTREE).save(path, optimize=True)


def densities(
    panel: Any, sample: Any, limit: Any, span: tuple[float, float] | None = None, bins: int = 30
) -> None:
    """Two histograms on the same bins, so that mass on a bound shows in both alike."""
    if span is None:
        ends = np.array([np.quantile(draws, [0.002, 0.998]) for draws in (sample, limit)])
        span = ends[:, 0].min() - 1e-9, ends[:, 1].max() + 1e-9
    edges = np.linspace(*span, bins + 1)
    for draws, style in (
        (sample, {"color": SAMPLE, "fill": True, "alpha": 0.45, "label": "finite sample"}),
        (limit, {"color": LIMIT, "linewidth": 1.3, "label": "limit"}),
    ):
        panel.stairs(np.histogram(draws, edges)[0] / len(draws) / np.diff(edges), edges, **style)
