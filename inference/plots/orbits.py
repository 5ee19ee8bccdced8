"""Non-identification curves: the parameters that no data tell apart at beta's failure value."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from reparam.derivation.derive import derive, with_own_pi
from reparam.derivation.result import Reparameterization
from reparam.errors import ReparamError, whole_number
from reparam.inference.plots.canvas import ESTIMATE, axes, expect, finish, position
from reparam.inference.result import Fit, testers_of
from reparam.model.aliases import Name, Values
from reparam.model.base import Model
from reparam.model.failure import describe_beta

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS = 201


def curves(
    subject: Model | Reparameterization | Fit,
    x: Name | None = None,
    y: Name | None = None,
    *,
    through: Values | None = None,
    count: int = 9,
    ax: Axes | None = None,
) -> Axes:
    """Curves along which pi moves and zeta does not, projected on the parameters `x` and `y`.

    With several pi, those on the axes move one at a time, or else the one that moves them most.

    Args:
        subject: A model, what `derive` made of one, or a fit.
        x: The parameter on the horizontal axis. The default is the first pi.
        y: The parameter on the vertical axis. The default is the one that moves most with `x`.
        through: A point, whose curve stands out and which places the others. A fit gives its
            estimate. Its beta is set to the failure value.
        count: The number of other curves.
        ax: The matplotlib axes to draw on. The default is a new figure.

    Returns:
        The axes that were drawn on.

    Raises:
        ReparamError: The model has one parameter, nothing on the axes loses identification, or
            matplotlib is missing.

    Example:
        >>> product = rp.LinkModel(["a*c"], {"a": (0.5, 2), "c": (0.5, 2)})
        >>> rp.plots.curves(product, "a", "c", count=3).get_xlabel()
        'a'
    """
    expect(subject, Model | Reparameterization | Fit, "a model, its derivation or a fit")
    rep, count = _derived(subject), whole_number("count", count, 1)
    model, names = rep.model, rep.model.names
    if len(names) < 2:
        raise ReparamError("The picture needs two parameters, and this model has one.")
    marked = testers_of(subject).analysis.theta if isinstance(subject, Fit) else None
    marked = marked if through is None else model.point(through, "through")
    base = model.space.pinned(_central(model) if marked is None else marked, model.failure)
    low, high = _box(model, base)
    pi = rep.pi_positions or []

    def traced(starts: np.ndarray, k: int) -> np.ndarray:
        """theta [starts, points, parameters] as pi[k] crosses its range; NaN beyond the bounds."""
        new = rep.chart.to_new.evaluate(starts)[:, None].repeat(_POINTS + 1, axis=1)
        grid = np.append(np.linspace(low[pi[k]], high[pi[k]], _POINTS), base[pi[k]])
        new[:, :, k - rep.d_pi] = np.sort(grid)
        theta = rep.chart.to_original.evaluate(new)
        return np.where(model.space.contains(theta)[..., None], theta, np.nan)

    own = np.concatenate([traced(base[None], k) for k in range(rep.d_pi)])
    travel = np.nan_to_num(np.abs(own - base)).max(axis=1) / (high - low)  # [pi, parameters]
    i, j = _pair(rep, x, y, pi, travel)
    moved = [k for k in range(rep.d_pi) if pi[k] in (i, j)]
    moved = moved or [int(travel[:, [i, j]].sum(axis=1).argmax())]
    if i not in rep.affected and j not in rep.affected:
        raise ReparamError(
            f"{names[i]} and {names[j]} are both identified, so each curve is a point in their "
            f"plane. Put {names[pi[0]]} on an axis."
        )

    ax, shares = axes(ax), (np.arange(count) + 0.5) / count
    family = []
    for k in moved:
        starts, across = np.tile(base, (count, 1)), i if pi[k] == j or not travel[k, i] else j
        if across not in model.failure:
            starts[:, across] = low[across] + shares * (high - low)[across]
        family.append(traced(model.space.pinned(starts, model.failure), k))
    label = "observationally equivalent"
    ax.plot(*_joined(np.concatenate(family))[[i, j]], color="C0", linewidth=1, label=label)
    if marked is not None:
        name = "estimate" if through is None else "given point"
        ax.plot(
            *_joined(own[moved])[[i, j]], color="C3", linewidth=2.2, label=f"through the {name}"
        )
        ax.plot(*base[[i, j]], **{**ESTIMATE, "label": name})
    for name, index in (("xlim", i), ("ylim", j)):
        if np.isfinite(model.space.high - model.space.low)[index]:
            ax.set(**{name: np.array([-0.02, 1.02]) * (high - low)[index] + low[index]})
    title = "Non-identification curves"
    if model.beta:
        title += f" at {describe_beta(model.beta)}"
    title = title if len(title) < 60 else "Non-identification curves at beta's failure value"
    if held := [names[p] for k, p in enumerate(pi) if k not in moved]:
        title += f", with {', '.join(held)} held"
    return finish(ax, title, names[i], names[j])


def _derived(subject: Model | Reparameterization | Fit) -> Reparameterization:
    """Coordinates whose pi are parameters. The curves are the same in any others."""
    rep = subject.reparameterization if isinstance(subject, Fit) else subject
    rep = derive(rep) if isinstance(rep, Model) else rep
    if not rep.d_pi:
        raise ReparamError(
            "This model identifies all of its parameters, so it has no such curves. If "
            "identification fails at some value, declare it as beta; find_beta proposes one."
        )
    return with_own_pi(rep)


def _central(model: Model) -> np.ndarray:
    """A point of the failure set just off its middle, since zeros there are often special."""
    space = model.space
    points = space.sample(np.random.default_rng(0), 200, model.failure)
    middle = points.mean(axis=0)
    nearest = points[np.abs((points - middle) / space.width).max(axis=1).argmin()]
    between = (3 * middle + nearest) / 4
    return np.array(between if space.contains(between) else nearest)


def _box(model: Model, base: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The bounds, with an end at some distance from `base` in place of an infinite one."""
    space = model.space
    reach = np.maximum(np.abs(base), space.width / 2)
    return (
        np.where(np.isfinite(space.low), space.low, base - reach),
        np.where(np.isfinite(space.high), space.high, base + reach),
    )


def _pair(
    rep: Reparameterization, x: Any, y: Any, pi: list[int], travel: np.ndarray
) -> tuple[int, int]:
    """The positions of the parameters on the axes."""
    names = rep.model.names
    j = None if y is None else position("y", y, names)
    i = None if x is None else position("x", x, names)
    if i == j is not None:
        raise ReparamError("x and y must be different parameters.")

    def partner(of: int) -> int:
        own = travel[pi.index(of)] if of in pi else 1.0 * np.isin(np.arange(len(names)), pi)
        score = np.round(own, 9) + 1e-10 * np.isin(np.arange(len(names)), rep.affected)
        score[list(rep.model.failure)], score[of] = -1, -2
        return int(score.argmax())

    if i is None:
        i = pi[0] if j is None else partner(j)
    return i, partner(i) if j is None else j


def _joined(paths: np.ndarray) -> np.ndarray:
    """Paths [paths, points, parameters] as one line [parameters, points] with gaps between them."""
    gap = np.full_like(paths[:, :1], np.nan)
    return np.concatenate([paths, gap], axis=1).reshape(-1, paths.shape[-1]).T
