"""`quasi_jacobian`: from a model and data to a diagnosis of identification."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from reparam.criterion.families import criterion_for
from reparam.data.noise import read_hac
from reparam.data.reduced_form import ReducedForm
from reparam.data.sample import Sample, read_sample
from reparam.derivation.result import Reparameterization
from reparam.errors import DataError, ReparamError, check_choice, whole_number
from reparam.inference.diagnostics.design import analysis_of
from reparam.inference.diagnostics.level_set import Surface, default_bandwidth, default_cutoff
from reparam.inference.diagnostics.linearization import KERNELS, linearize
from reparam.inference.diagnostics.modes import Solution, distinct_solutions
from reparam.inference.diagnostics.report import QuasiJacobian
from reparam.inference.diagnostics.sampler import LevelSet
from reparam.inference.diagnostics.search import Array
from reparam.inference.estimation.estimate import estimate
from reparam.inference.estimation.landscape import Landscape
from reparam.inference.estimation.settings import Settings, read_settings
from reparam.model import fields
from reparam.model.aliases import Column, Data, Hac, Values
from reparam.model.base import Model, check_model
from reparam.model.function import up_to_date
from reparam.numerics.floors import ROOT_TINY
from reparam.text.digits import told_apart

_LEAST_DRAWS = 10  # for each parameter
_FLAT = 1e-10  # a singular value of columns of length one that is only rounding
_INVOLVED = 1e-5  # a parameter with more than this part in a flat direction has no standard error


def quasi_jacobian(
    model: Model | Reparameterization,
    data: Data | ReducedForm,
    *,
    counts: Column | None = None,
    weights: Column | None = None,
    cluster: Column | None = None,
    hac: Hac | None = None,
    covariance: str | None = None,
    start: Values | None = None,
    scale: Values | None = None,
    kernel: str = "uniform",
    bandwidth: float | None = None,
    cutoff: float | None = None,
    sensitivity: float | Sequence[float] = (0.5, 2.0),
    draws: int = 1000,
    method: str = "auto",
    seed: int = 0,
) -> QuasiJacobian:
    """Detect weak, set or global identification failure without knowing its source.

    The moments, or the scores of a likelihood or a regression, are fitted by a linear function over
    the level set g'V^-1 g <= its minimum + bandwidth^2. The slope is singular in the directions in
    which that set does not shrink.

    Args:
        model: Any model, or what `derive` made of one. It needs no beta.
        data: A pandas or polars frame, a mapping of arrays or a path; for a `LinkModel`, a
            `ReducedForm`. Rows with a missing value that matters are dropped and counted.
        counts: The column that says how many observations each row stands for.
        weights: The column of sampling weights.
        cluster: The column whose values mark groups of dependent rows.
        hac: For rows in time order, the kernel or the number of lags, as for `fit`.
        covariance: How the variance V of the moments is estimated, as for `fit`.
        start: Starting values, in order or by name.
        scale: Each parameter's unit, on which the singular values depend: one number, one for each
            parameter in order or by name, or "range" for the widths of the bounds.
        kernel: How points of the level set are weighted: "uniform", "epanechnikov" or "cosine".
        bandwidth: The size of the level set. The default is sqrt(2 log log n / n).
        cutoff: A singular value under this marks a weak direction. The default is sqrt(2 log n /
            n).
        sensitivity: Multiples of the bandwidth at which to repeat the work; () for none.
        draws: The number of points to draw on the level set, at least ten for each parameter.
        method: How to draw them: "sobol", "population" or "descent". "auto" takes the first in up
            to three dimensions, the second beyond, and the third if those cannot reach the set.
        seed: The same seed gives the same draws.

    Returns:
        The singular values, the weak directions and the distinct solutions. Print it for a verdict.

    Raises:
        DataError: The data cannot be read, or do not suit the model.
        ConvergenceError: Too few draws reached the level set.
        ReparamError: An option is not valid.

    References:
        Forneron, section 2. The norm of the linear fit and the weights of the population sampler
        are ours; see "What is ours" in the manual's page on methods.

    Example:
        >>> # help(rp) defines model and data
        >>> diagnosis = rp.quasi_jacobian(model, data, draws=100, sensitivity=())
        >>> len(diagnosis.weak_directions)
        0
    """
    model = up_to_date(model)
    plain = model.model if isinstance(model, Reparameterization) else model
    check_model(plain)
    check_choice("kernel", kernel, KERNELS)
    check_choice("method", method, ("auto", "sobol", "population", "descent"))
    units = _read_scale(plain, scale)
    multiples = [_positive("sensitivity", m) for m in fields.as_list(sensitivity)]
    draws = whole_number("draws", draws, _LEAST_DRAWS * len(units))
    seed = whole_number("seed", seed, 0)
    lags = read_hac(hac)
    kinds = {"weighted": weights is not None, "dependent": cluster is not None or lags is not None}
    settings = read_settings(plain, None, covariance, start, "global", **kinds)
    if settings.correction is not None:
        raise ReparamError(f'The quasi-Jacobian has no {covariance}. Use covariance="robust".')
    sample = read_sample(plain, data, counts, weights, cluster, lags)
    kappa = (
        default_bandwidth(sample.nobs) if bandwidth is None else _positive("bandwidth", bandwidth)
    )
    least = default_cutoff(sample.nobs) if cutoff is None else _positive("cutoff", cutoff)

    surface = Surface(_landscape(plain, sample, settings))
    level_set = surface.sample(kappa, draws, seed, method)
    method = "descent" if level_set.method == "descent" else method
    others = {
        m * kappa: surface.sample(m * kappa, draws, seed, method) for m in set(multiples) - {1}
    }
    return _report(surface, level_set, others, kernel, units, kappa, least)


def _positive(name: str, value: Any) -> float:
    if not isinstance(value, Real) or not 0 < float(value) < np.inf:
        raise ReparamError(f"{name} takes positive, finite numbers, not {value!r}.")
    return float(value)


def _read_scale(model: Model, scale: Any) -> Array:
    if isinstance(scale, str):
        check_choice("scale", scale, ("range",))
        widths = model.space.high - model.space.low
        if np.isinf(widths).any():
            j = np.isinf(widths).argmax()
            raise ReparamError(f'scale="range" needs finite bounds, which {model.names[j]} lacks.')
        return np.asarray(widths)
    if hasattr(scale, "items"):
        given = {fields.find_parameter(k, model.parameters, "scale"): v for k, v in scale.items()}
        scale = [given.get(symbol, 1.0) for symbol in model.parameters]
    units = [_positive("scale", v) for v in fields.as_list(1.0 if scale is None else scale)]
    if len(units) not in (1, len(model.names)):
        raise ReparamError(f"scale needs one value for each of {', '.join(model.names)}.")
    return np.resize(units, len(model.names))


def _landscape(model: Model, sample: Sample, settings: Settings) -> Landscape:
    """An ordinary fit supplies the starting points, so its weights do not matter."""
    criterion = criterion_for(model)
    criterion.check(sample)
    try:
        estimates = estimate(criterion, None, [sample], settings)
    except DataError:
        if not criterion.has_moments:
            raise
        settings = replace(settings, weighting="identity")
        estimates = estimate(criterion, None, [sample], settings)
    return analysis_of(estimates, 0, None, settings).landscape


def _report(
    surface: Surface,
    level_set: LevelSet,
    others: dict[float, LevelSet],
    kernel: str,
    units: Array,
    bandwidth: float,
    cutoff: float,
) -> QuasiJacobian:
    import pandas as pd

    landscape, fit = surface.landscape, linearize(surface, level_set, kernel)
    names, space, n = list(landscape.model.names), landscape.model.space, landscape.nobs
    values, directions = fit.spectrum(units)
    weak = directions[values <= cutoff][::-1]
    weak = weak * np.sign(np.take_along_axis(weak, np.abs(weak).argmax(axis=1)[:, None], axis=1))
    spectra = {b: linearize(surface, s, kernel).spectrum(units)[0] for b, s in others.items()}
    spectra = dict(sorted({**spectra, bandwidth: values}.items()))
    shares, cut = (
        np.ptp(level_set.points, axis=0) / (space.high - space.low),
        surface.cut_off(level_set),
    )
    shares[cut] = 1
    notes = _notes(surface, cut, [int((v <= cutoff).sum()) for v in spectra.values()], len(weak))
    if level_set.method == "descent":  # no straight path stays in such a set
        pieces = [Solution(level_set.best, level_set.minimum, 1.0)]
        notes += ("The points come from descents, so they are not uniform, nor split into pieces.",)
    else:
        pieces = distinct_solutions(surface, level_set)
    return QuasiJacobian(
        matrix=fit.matrix,
        singular_values=values,
        cutoff=cutoff,
        weak_directions=pd.DataFrame(
            weak / np.linalg.norm(weak, axis=1, keepdims=True), columns=names
        ),
        params=pd.Series(level_set.best, names, name="estimate"),
        std_errors=pd.Series(_errors(fit.whitened) / np.sqrt(n), names, name="std_error"),
        range_shares=pd.Series(shares, names, name="range_share"),
        solutions=pd.DataFrame([piece.point for piece in pieces], columns=names),
        solution_excess=np.array([n * (piece.value - level_set.minimum) for piece in pieces]),
        solution_shares=np.array([piece.share for piece in pieces]),
        sensitivity=pd.DataFrame(list(spectra.values()), pd.Index(list(spectra), name="bandwidth")),
        draws=pd.DataFrame(level_set.points[: level_set.draws], columns=names),
        draw_excess=n * (level_set.values[: level_set.draws] - level_set.minimum),
        effective_draws=level_set.effective,
        bandwidth=bandwidth,
        kernel=kernel,
        method=level_set.method,
        nobs=n,
        notes=notes,
    )


def _errors(whitened: Array) -> Array:
    """The roots of the diagonal of (B'V^-1 B)^-1; infinite where B is flat."""
    lengths = np.linalg.norm(whitened, axis=0) + ROOT_TINY
    _, values, right = np.linalg.svd(whitened / lengths)
    rank = (values > _FLAT).sum()
    errors = np.linalg.norm(right[:rank].T / values[:rank], axis=1) / lengths
    return np.where(np.linalg.norm(right[rank:], axis=0) > _INVOLVED, np.inf, errors)


def _notes(surface: Surface, cut: list[int], counts: list[int], weak: int) -> tuple[str, ...]:
    model, notes = surface.landscape.model, []
    if weak:
        notes.append('The standard errors should not be trusted. statistic="ar" remains valid.')
    if len(set(counts)) > 1:
        notes.append("The number of weak directions changes with the bandwidth.")
    for j in cut:
        notes.append(
            f"The level set shows no end in {model.names[j]}. It was sampled from "
            f"{' to '.join(told_apart([surface.low[j], surface.high[j]], 4))}."
        )
    if not criterion_for(model).has_moments:
        notes.append("The moments are the scores, so every stationary point counts as a solution.")
    if dropped := surface.landscape.moments.sample.dropped:
        notes.append(f"{dropped:,} observations were dropped for missing values.")
    notes.append(
        "The singular values depend on the parameters' units, which scale= sets. "
        "The shares of the ranges do not."
    )
    return tuple(notes)
