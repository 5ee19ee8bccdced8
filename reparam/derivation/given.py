"""A reparameterization from the user's own h, which is checked before it is used."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy as sp

from reparam.compiler import numeric
from reparam.compiler.chain import Chain, Formula, Root
from reparam.derivation.charts import FormulaChart, witnesses
from reparam.derivation.inverse import invert
from reparam.derivation.rank import Structure
from reparam.derivation.result import Reparameterization
from reparam.errors import ModelError
from reparam.model import fields
from reparam.model.space import describe_point, is_relation
from reparam.numerics.floors import TINY
from reparam.symbolic import graph
from reparam.symbolic.budget import Budget

# Tuned choices, which no theory fixes.
_SINGULAR = 1e-10  # a singular value of the scaled Jacobian of h that counts as zero
_FLAT = 1e-9  # a scaled slope of the model that counts as zero


def from_given_h(structure: Structure, h: Any, pi: Any, budget: Budget) -> Reparameterization:
    """Check that mu = h(zeta, pi) is a reparameterization, and invert it."""
    model, mu = structure.probe.model, structure.mu
    if is_relation(model.failure):
        raise ModelError(
            "h= needs a beta that is a parameter. Make the relation one, or leave out h."
        )
    formulas = _read(structure, h, pi)
    changed = [s for s in mu if formulas[s] != s]
    used = sorted(graph.symbols_in(formulas.values()), key=lambda s: sp.Symbol(s.name).sort_key())
    if clash := [
        s.name for s in used if s in changed or s in model.beta or s.name in model.columns
    ]:
        raise ModelError(
            f"h: {clash[0]} cannot be a new coordinate. Give the new one another name."
        )
    if len(used) != len(mu):
        raise ModelError(
            f"h must hold {len(mu)} new coordinates, one for each parameter other than beta, but "
            f"it holds {len(used)}: {', '.join(map(str, used))}. In text, pi is the number unless "
            "pi= names it."
        )
    fresh = [s for s in used if s not in mu]
    beta, theta = list(model.beta), structure.points(200, seed=5)
    stable = numeric.stabilize([formulas[s] for s in changed], model.parameters, rows=False)
    steps = [Formula(s, formula) for s, formula in zip(changed, stable, strict=True)]
    forward = Chain([*beta, *used], steps, list(model.parameters))
    points = _preimages(forward, fresh, theta)
    slopes = numeric.jacobian([formulas[s] for s in mu], forward.inputs, points)[1][
        ..., len(beta) :
    ]
    signs = np.linalg.slogdet(np.nan_to_num(slopes)).sign
    regular = len(points) == len(theta) and not ((signs > 0).any() and (signs < 0).any())
    flat = _flat_coordinates(structure, forward.evaluate(points), slopes, used, pi)
    coordinates = [*beta, *(s for s in used if s not in flat), *flat]
    points = points[:, [forward.inputs.index(s) for s in coordinates]]
    forward = Chain(coordinates, steps, forward.outputs)
    known = witnesses(forward, points, len(points), model.parameters, np.ptp(points, axis=0) + TINY)
    inverse = invert([formulas[s] for s in changed], changed, fresh, known, budget)
    closed = {**{s: s for s in mu if s not in changed}, **inverse.written_out(fresh)}
    return Reparameterization(
        model=model,
        coordinates=tuple(coordinates),
        zeta=tuple(closed.get(s) for s in used if s not in flat),
        pi=tuple(flat),
        h=tuple(formulas[s] for s in mu),
        method="symbolic" if all(s in closed for s in used) else "mixed",
        notes=("h was supplied, and passed its checks.",),
        structure=structure,
        chart=FormulaChart(Chain(forward.outputs, inverse.steps, coordinates), forward, forward),
        solution={s: formulas[s] for s in changed},
        regular=regular,
    )


def _read(structure: Structure, h: Any, pi: Any) -> dict[sp.Symbol, sp.Expr]:
    mu = structure.mu
    if not isinstance(h, Mapping):
        if len(fields.as_list(h)) != len(mu):
            raise ModelError(f"h needs one expression for each of {', '.join(map(str, mu))}.")
        h = dict(zip(mu, fields.as_list(h), strict=True))
    named = [fields.symbol(key, "pi") for key in fields.as_list(pi)]
    reader = fields.Reader([*named, *structure.probe.model.parameters])
    given = {
        fields.find_parameter(k, mu, "h"): reader.expression(v, f"h.{k}") for k, v in h.items()
    }
    return {s: given.get(s, s) for s in mu}


def _preimages(forward: Chain, fresh: list[sp.Symbol], theta: np.ndarray) -> np.ndarray:
    """The new coordinates of those of `theta` that h reaches."""
    if not fresh:
        return theta[:, [forward.outputs.index(s) for s in forward.inputs]]
    residuals = [s.value - s.symbol for s in forward.steps if isinstance(s, Formula)]
    rng, unbounded = np.random.default_rng(0), np.full(len(fresh), np.inf)
    starts = np.vstack([rng.random((8, len(fresh))), rng.normal(0, 2, (8, len(fresh)))])
    root = Root(fresh, residuals, starts, -unbounded, unbounded)
    points = Chain(forward.outputs, [root], forward.inputs).evaluate(theta)
    reached = np.isfinite(points).all(axis=1)
    if reached.mean() < 0.9:
        raise ModelError(
            "h is not onto the parameter space: no new coordinates were found for "
            f"{describe_point(forward.outputs, theta[~reached][0])}. Check h, or narrow the bounds."
        )
    return np.asarray(points[reached])


def _flat_coordinates(
    structure: Structure, theta: np.ndarray, slopes: np.ndarray, used: list[sp.Symbol], pi: Any
) -> list[sp.Symbol]:
    """The new coordinates in which the model is flat, which must be the ones named as pi."""
    jacobians = structure.jacobians(theta)
    scaled = slopes / jacobians.scale[:, structure.free, None]
    scaled /= np.maximum(np.linalg.norm(scaled, axis=1, keepdims=True), TINY)
    if not (np.linalg.svd(scaled, compute_uv=False)[:, -1] > _SINGULAR).any():
        raise ModelError("h is not one to one: its Jacobian is singular everywhere.")
    drift = np.linalg.norm(jacobians.stacked[:, :, structure.free] @ scaled, axis=1)
    flat = [s for s, moves in zip(used, drift.max(axis=0) > _FLAT, strict=True) if not moves]
    named = [fields.find_parameter(s, used, "pi") for s in fields.as_list(pi)] or flat
    if remaining := [s for s in named if s not in flat]:
        symbol = remaining[0]
        worst = theta[drift[:, used.index(symbol)].argmax()]
        raise ModelError(
            f"h does not remove {symbol}: at the failure value of beta the model still changes "
            f"with it, at {describe_point(structure.probe.model.names, worst)}."
        )
    if len(named) != structure.d_pi:
        raise ModelError(
            f"h must make the model free of {structure.d_pi} coordinates at the failure value of "
            f"beta, but it removes {len(named)}."
        )
    return named
