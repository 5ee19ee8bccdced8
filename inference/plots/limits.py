"""The limit law of a statistic as the strength of identification changes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from reparam.errors import ReparamError, check_choice
from reparam.inference.hypotheses.local import local_beta
from reparam.inference.hypotheses.options import check_level
from reparam.inference.plots.canvas import REFERENCE, axes, expect, finish, plain
from reparam.inference.result import Fit, testers_of
from reparam.model import fields
from reparam.model.aliases import Functions, Values
from reparam.model.space import describe_point
from reparam.text.progress import progress

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BINS = 40
_WORDS = {"qlr": "QLR statistic", "wald": "Wald statistic", "t": "t statistic"}


def limit_density(
    fit: Fit,
    function: Functions,
    b: Values | Sequence[Values] | None = None,
    at: Mapping[Any, float] | None = None,
    *,
    statistic: str = "t",
    draws: int = 32768,
    seed: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """Histograms of `Fit.limit_distribution`, against the normal or the chi-squared density.

    Args:
        fit: The result of `fit`.
        function: A parameter, a named quantity, or a formula in them. "wald" and "qlr" also take a
            list.
        b: sqrt(n) times the true distance of beta from its failure value, as one value or a list.
            For a vector beta, each is a sequence, a mapping, or a length in the direction of the
            estimate. The default is about 0, 2, 4 and 10 standard errors.
        at: The true values of unidentified parameters, by name. The default is the estimate.
        statistic: "t", "wald", "qlr", or "estimate", which has no standard law to compare with.
        draws: The number of draws for each value of `b`.
        seed: The same seed gives the same draws.
        ax: The matplotlib axes to draw on. The default is a new figure.

    Returns:
        The axes that were drawn on.

    Raises:
        AssumptionError: The model has no beta, or the theory does not cover the request.
        ReparamError: An option is not valid, or matplotlib is missing.

    Example:
        >>> # help(rp) defines fit
        >>> rp.plots.limit_density(fit, "t", b=[0, 4], draws=256).get_title()
        'Limit law for t'
    """
    expect(fit, Fit, "a fit")
    labels = testers_of(fit).restriction(function).labels
    direction, unit = _ray(fit)
    given = _listed("b", unit * np.array([0, 2, 4, 10]) if b is None else b)
    points = [_local(fit, one, direction) for one in given]
    options: dict[str, Any] = {"statistic": statistic, "draws": draws, "seed": seed}
    samples = [fit.limit_distribution(function, point, at, **options) for point in points]
    law = _standard(statistic, len(labels))
    edges = _edges(samples, law, squared=statistic in ("qlr", "wald"))

    ax, heights = axes(ax), []
    for one, point, sample in zip(given, points, samples, strict=True):
        heights.append(np.histogram(sample, edges)[0] / len(sample) / np.diff(edges))
        if isinstance(one, Real):
            label = f"{'b' if len(point) == 1 else '|b|'} = {float(one) + 0.0:.4g}"
        else:
            label = f"b = ({', '.join(f'{v:.3g}' for v in point)})"
        ax.stairs(heights[-1], edges, baseline=None, linewidth=1.5, label=label)
    if law is not None:
        x = np.linspace(edges[0], edges[-1], 401)[1:]
        name = "standard normal" if statistic == "t" else f"chi-squared({len(labels)})"
        ax.plot(x, law.pdf(x), label=name, **REFERENCE)
        heights.append(np.diff(law.cdf(edges)) / np.diff(edges))
    # A pole at zero, or the mass that an estimator puts on a bound, would flatten all else.
    top = min(np.max(heights), 1.5 * np.array(heights)[:, 1:-1].max() or np.inf)
    ax.set(xlim=edges[[0, -1]], ylim=(0, 1.08 * top))
    title = f"Limit law for {', '.join(labels)}" + (f", at {_place(at)}" if at else "")
    return finish(ax, title, _WORDS.get(statistic, "estimate"), "density")


def limit_quantiles(
    fit: Fit,
    function: Functions,
    b: ArrayLike | None = None,
    at: Mapping[Any, float] | Sequence[Mapping[Any, float]] | None = None,
    *,
    statistic: str = "qlr",
    level: float = 0.95,
    draws: int = 32768,
    seed: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """The `level` quantile of the limit law against b.

    The standard test rejects too often where it lies above the standard critical value.

    Args:
        fit: The result of `fit`.
        function: A parameter, a named quantity, or a formula in them. "wald" and "qlr" also take a
            list.
        b: A list of values of sqrt(n) times the true distance of beta from its failure value. For a
            vector beta they are lengths in the direction of the estimate. The default runs from 0
            to about 10 standard errors, on the side of the estimate.
        at: The true values of unidentified parameters, or a list of such mappings, one for each
            curve. The default is the estimate.
        statistic: "qlr", "wald", or "t" for its absolute value.
        level: The probability below the quantile.
        draws: The number of draws for each value of `b`.
        seed: The same seed gives the same draws.
        ax: The matplotlib axes to draw on. The default is a new figure.

    Returns:
        The axes that were drawn on.

    Raises:
        AssumptionError: The model has no beta, or the theory does not cover the request.
        ReparamError: An option is not valid, or matplotlib is missing.

    Example:
        >>> # help(rp) defines fit
        >>> rp.plots.limit_quantiles(fit, "t", b=[0, 2, 4], draws=256).get_title()
        'Limit quantiles for t'
    """
    expect(fit, Fit, "a fit")
    check_choice("statistic", statistic, _WORDS)
    labels, level = testers_of(fit).restriction(function).labels, check_level(level)
    direction, unit = _ray(fit)
    given = unit * np.linspace(0, 10, 21) if b is None else b
    lengths = np.sort([fields.number(one, "b") for one in _listed("b", given)])
    places = [None] if at is None else _listed("at", at)
    options: dict[str, Any] = {"statistic": statistic, "draws": draws, "seed": seed}
    quantiles = np.zeros((len(places), len(lengths)))
    with progress(quantiles.size, "limit quantiles") as bar:
        for i, j in np.ndindex(quantiles.shape):
            sample = fit.limit_distribution(function, lengths[j] * direction, places[i], **options)
            quantiles[i, j] = np.quantile(np.abs(sample), level)
            bar.update()

    ax = axes(ax)
    for place, row in zip(places, quantiles, strict=True):
        ax.plot(
            lengths, row, marker=".", label=plain(_place(place) if place else "pi as estimated")
        )
    standard = _standard(statistic, len(labels)).ppf((1 + level) / 2 if statistic == "t" else level)
    ax.axhline(standard, label="standard critical value", **REFERENCE)
    ax.set_ylim(0, 1.1 * max(standard, quantiles.max()))
    x = "b" if len(direction) == 1 else "|b|, in the direction of the estimate"
    name = "absolute t statistic" if statistic == "t" else _WORDS[statistic]
    y = f"{level:g} quantile of the {name}"
    return finish(ax, f"Limit quantiles for {', '.join(labels)}", x, y)


def _ray(fit: Fit) -> tuple[np.ndarray, float]:
    """The direction of b, and about one standard error along it, with the sign of a scalar beta."""
    orbit, estimate = testers_of(fit).experiment.orbit, testers_of(fit).analysis
    gap = (estimate.theta - orbit.base)[orbit.beta]
    length = float(np.linalg.norm(gap))
    strength = (estimate.strength or 0.0) * len(gap) ** 0.5
    unit = float(f"{estimate.nobs**0.5 * length / strength:.1g}") if 0 < strength < np.inf else 1.0
    if len(gap) == 1:
        return np.ones(1), -unit if gap[0] < 0 else unit
    return gap / length if length else np.eye(len(gap))[0], unit


def _listed(option: str, given: Any) -> list[Any]:
    if not (items := [given] if isinstance(given, Mapping) else fields.as_list(given)):
        raise ReparamError(f"{option} needs at least one value.")
    return items


def _local(fit: Fit, given: Any, direction: np.ndarray) -> np.ndarray:
    if isinstance(given, Real):
        return float(given) * direction
    return local_beta(testers_of(fit).experiment, given)


def _edges(samples: list[np.ndarray], law: Any, *, squared: bool) -> np.ndarray:
    """Bins that hold the bulk of every sample and of the standard law."""
    shares = [0, 0.98] if squared else [0.002, 0.998]
    ends = np.append(np.quantile(samples, shares, axis=1), law.ppf(shares) if law else [])
    margin = 1e-6 * np.ptp(ends)
    return np.histogram_bin_edges([ends.min() - margin * (not squared), ends.max() + margin], _BINS)


def _place(at: Any) -> str:
    return describe_point(list(at.keys()), [fields.number(v, "at") for _, v in at.items()])


def _standard(statistic: str, df: int) -> Any:
    """The law under strong identification; None for an estimator."""
    from scipy import stats

    return None if statistic == "estimate" else stats.norm() if statistic == "t" else stats.chi2(df)
