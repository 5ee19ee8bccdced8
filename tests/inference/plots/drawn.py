"""Small fits to draw, and ways to read a picture back."""

from functools import cache

import numpy as np

import reparam as rp
from tests.support.designs import counts, linear_iv, threshold

EFFECT = "pi2 - pi1"
ODD = ("$\\b{$", "_x", "a$b")


@cache
def census():
    return rp.fit(threshold(), counts("fertility_boy1st"), counts="count")


@cache
def ratio(first, second):
    """Two estimates of unit variance, of g and g*t, with no bounds and no beta."""
    model = rp.LinkModel(["g", "g*t"], {"g": (None, None), "t": (None, None)})
    return rp.fit(model, rp.ReducedForm([first, second], np.eye(2), 100))


@cache
def two_instruments(*estimates):
    return rp.fit(linear_iv(2), rp.ReducedForm(estimates, np.eye(4) / 100, 100))


@cache
def odd_names():
    b, x, a = (f"`{name}`" for name in ODD)
    bounds = dict(zip(ODD, [(-2, 2), (0.5, 2), (0.5, 2)], strict=True))
    model = rp.LinkModel([b, f"{x}*{a}", f"{b}*{x}"], bounds, beta=[ODD[0]])
    data = rp.ReducedForm([0.2, 1.0, 0.2], np.eye(3) / 100, 100)
    return model, data, rp.fit(model, data)


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def artist(ax, label):
    """The one whose label in the legend starts with `label`."""
    pairs = zip(*ax.get_legend_handles_labels(), strict=True)
    [found] = [handle for handle, name in pairs if name.startswith(label)]
    return found


def line(ax, label):
    """Its points, as x and y, without the gaps."""
    points = artist(ax, label).get_xydata()
    return points[np.isfinite(points).all(axis=1)].T
