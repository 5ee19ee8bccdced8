import subprocess
import sys

import pytest
from matplotlib import cbook, pyplot
from matplotlib.text import Text

import reparam as rp
from reparam import plots
from tests.inference.plots.drawn import ODD, legend, odd_names, ratio

B, X, A = ODD
DRAWINGS = {
    "set": lambda fit, ax: plots.confidence_set(fit, B, critical_value="standard", ax=ax),
    "region": lambda fit, ax: plots.confidence_region(
        fit.confidence_set([B, A], critical_value="standard", grid=9), ax=ax
    ),
    "profile": lambda fit, ax: plots.profile(fit, [B, A], points=5, ax=ax),
    "curves": lambda fit, ax: plots.curves(fit, ax=ax),
    "density": lambda fit, ax: plots.limit_density(fit, B, 1, {A: 1}, draws=256, ax=ax),
    "quantiles": lambda fit, ax: plots.limit_quantiles(fit, B, 1, {X: 1}, draws=256, ax=ax),
}


@pytest.mark.parametrize("name", DRAWINGS)
def test_odd_names_stay_plain_text_on_the_given_axes(name):
    figure, ax = pyplot.subplots()
    assert DRAWINGS[name](odd_names()[2], ax) is ax and pyplot.get_fignums() == [figure.number]
    words = [text.get_text() for text in figure.findobj(Text)]
    assert not any(map(cbook.is_math_text, words))
    assert any(B in text.replace(r"\$", "$") for text in words)
    assert name != "quantiles" or " _x = 1" in legend(ax)


@pytest.mark.slow
def test_the_legend_of_a_new_figure_is_under_the_axes_and_within_the_figure():
    ax = plots.confidence_set(ratio(1.5, 3.0), "t", statistic="ar")
    ax.figure.draw_without_rendering()
    box = ax.get_legend().get_window_extent()
    assert box.y1 < ax.xaxis.label.get_window_extent().y0
    assert all(ax.figure.bbox.contains(*corner) for corner in box.corners())


@pytest.mark.parametrize("name", plots.__all__)
def test_the_wrong_kind_of_subject_is_refused_before_a_figure_opens(name):
    with pytest.raises(rp.ReparamError, match="This plot takes .*, not str"):
        getattr(plots, name)("model.toml", *["a"] * name.startswith("limit"))
    assert not pyplot.get_fignums()


def test_an_array_of_axes_is_refused():
    with pytest.raises(rp.ReparamError, match="one matplotlib Axes"):
        plots.profile(ratio(1.5, 3.0), "g", ax=pyplot.subplots(2)[1])


def test_without_matplotlib_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.axes", None)
    with pytest.raises(rp.ReparamError, match=r"reparam\[plot\]"):
        plots.profile(ratio(1.5, 3.0), "g")


@pytest.mark.slow
def test_importing_the_plots_does_not_import_matplotlib():
    script = "import sys, reparam; reparam.plots; print('matplotlib' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "False"
