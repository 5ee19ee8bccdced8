"""Corrections of a robust covariance for small samples: HC1 to HC3, and their cluster forms."""

from dataclasses import replace

import numpy as np

from reparam.criterion.design import Design
from reparam.criterion.instruments import factored
from reparam.data.effects import Grouping
from reparam.data.noise import rows_by
from reparam.data.sample import Sample
from reparam.errors import AssumptionError
from reparam.inference.estimation.covariance import Covariance, root_of

_POWERS = {"hc2": 0.5, "hc3": 1.0}  # of (I - H)^-1, by which the residuals are multiplied
_FITTED_EXACTLY = 1e-10  # a leverage this close to one belongs to a residual that is zero


def corrected(base: Covariance, design: Design, correction: str) -> Covariance:
    """The robust covariance `base` of `design`, with "hc1", "hc2" or "hc3"."""
    if correction == "hc1":
        return replace(base, root=base.root * hc1_factor(design.sample, len(design.at)) ** 0.5)
    columns, residuals = _regression_form(design, correction)
    basis, triangle = np.linalg.qr(columns.reshape(-1, columns.shape[2]) @ base.curvature_root)
    basis = basis.reshape(*columns.shape[:2], -1)
    meat = _meat(design.sample, basis, residuals, correction)
    return replace(base, root=base.curvature_root @ triangle.T @ root_of(meat))


def hc1_factor(sample: Sample, parameters: int) -> float:
    """n / (n - k), or for G clusters G / (G - 1) times (n - 1) / (n - k), as Stata has it.

    k counts absorbed effects too, but those within clusters as one. With two ways, G is the fewer.
    """
    noise = sample.noise
    if noise.clusters is None:
        return noise.nobs / noise.spare(parameters)
    count, spare = noise.clusters.max() + 1, noise.nobs - parameters - counted_effects(sample)
    return float(count / (count - 1) * (noise.nobs - 1) / max(spare, 1))


def counted_effects(sample: Sample) -> int:
    """The absorbed effects that use up degrees of freedom. Those within clusters count as one."""
    absorbed = sample.noise.absorbed
    within = sum(grouping.count - 1 for grouping in nested_effects(sample))
    return max(absorbed - within, min(absorbed, 1))


def nested_effects(sample: Sample) -> list[Grouping]:
    """The sets of absorbed effects whose levels each lie within one cluster."""
    ways = sample.noise.ways
    groupings = sample.effects.groupings if sample.effects else ()
    return [grouping for grouping in groupings if any(map(grouping.is_nested_in, ways))]


def _regression_form(design: Design, correction: str) -> tuple[np.ndarray, np.ndarray]:
    """Regressors X [rows, outputs, parameters] and residuals u [rows, outputs], both weighted.

    The gradient of the criterion is X'u. For instrumental variables, X is the first stage's fit.
    """
    sample, criterion, theta = design.sample, design.criterion, design.estimate
    rows, form = len(sample.mass), factored(design.model)
    if form is not None and len(form.residuals) == 1:
        assert design.root is not None
        fitted = (
            form.instrument_rows(sample) @ (design.columns(design.in_frame(theta)) @ design.root).T
        )
        weights = np.sqrt(sample.mass)[:, None]
        return (weights * fitted)[:, None], weights * form.residual_rows(theta, sample)
    if design.root is not None or design.lacks_curvature:
        raise AssumptionError(
            f"{correction} needs each row's leverage, which a regression, a DiscreteModel and one "
            'equation with instruments have. Use covariance="hc1".'
        )
    slopes, columns, residuals = design.in_frame(theta), [], []
    for table, mass in zip(*sample.chunks, strict=True):
        weights = np.sqrt(mass * criterion.precision(theta, table))
        columns.append((slopes(table, mass) * weights).T)
        residuals.append((criterion.residuals(theta, table) * weights).T)
    return np.concatenate(columns)[:rows], np.concatenate(residuals)[:rows]


def _meat(sample: Sample, basis: np.ndarray, residuals: np.ndarray, correction: str) -> np.ndarray:
    """The variance of basis'residuals, with each unit's residuals times a power of (I - H)^-1.

    `basis` [rows, outputs, columns] is orthonormal. The identity Q'f(QQ') = f(Q'Q)Q' keeps every
    matrix as small as the parameters, however large a cluster is.
    """
    noise, power = sample.noise, _POWERS[correction]
    if noise.hac is not None or noise.crossing is not None:
        raise AssumptionError(
            f'{correction} has no form for hac= or for two-way clusters. Use covariance="hc1".'
        )
    outside = _leverage_of_effects(sample, correction)
    if noise.clusters is None:
        counts = noise.nobs * noise.mass**2 / noise.square_mass  # observations in each row
        leverage = basis @ basis.mT / counts[:, None, None] + outside
        scores = basis.mT @ _inflated(leverage, residuals, power)[:, :, None]
        scores = scores[:, :, 0] / np.sqrt(counts)[:, None]
    else:
        members = rows_by(noise.clusters)
        parts = [
            (basis[rows].reshape(-1, basis.shape[2]), residuals[rows].ravel()) for rows in members
        ]
        leverage = np.array([q.T @ q for q, _ in parts])
        scores = _inflated(leverage, np.array([u @ q for q, u in parts]), power)
    return np.asarray(noise.nobs * scores.T @ scores)


def _inflated(leverage: np.ndarray, vectors: np.ndarray, power: float) -> np.ndarray:
    """(I - leverage)^-power times `vectors` [units, size], and zero where the leverage is one."""
    values, axes = np.linalg.eigh(leverage)
    factors = np.where(1 - values > _FITTED_EXACTLY, 1 - values, np.inf) ** -power
    return np.einsum("uij,uj,ukj,uk->ui", axes, factors, axes, vectors, optimize=True)


def _leverage_of_effects(sample: Sample, correction: str) -> np.ndarray | float:
    """What absorbed effects add to the leverage [rows, 1, 1]. Those within clusters add none."""
    effects, noise = sample.effects, sample.noise
    if effects is None or len(nested_effects(sample)) == len(effects.groupings):
        return 0.0
    if noise.clusters is not None or len(effects.groupings) > 1:
        raise AssumptionError(
            f"{correction} needs the leverage of the absorbed effects. That is known for one set "
            "without clusters, and for sets that lie within the clusters. Write the others as "
            'C(column), or use covariance="hc1".'
        )
    codes = effects.groupings[0].codes
    each = noise.square_mass / (noise.nobs * noise.mass)  # the weight of one observation
    return np.asarray(each / np.bincount(codes, noise.mass)[codes])[:, None, None]
