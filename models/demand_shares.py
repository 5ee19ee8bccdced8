"""The inversion of market shares, in jax."""

from typing import Any

import jax
import jax.numpy as jnp

_TOLERANCE = 1e-11
_ITERATIONS = 500


def mean_utilities(
    shares: Any, tastes: Any, weights: Any, codes: Any, shape: tuple[int, int]
) -> Any:
    """The utilities [rows] at which consumers with `tastes` [rows, nodes] buy `shares`.

    The rows are laid out by their market `codes` in `shape`, which is (markets, products). The
    result is NaN if they do not fit, or if the contraction does not settle.
    """
    market = _numbered(codes)
    position = jnp.argsort(jnp.argsort(codes)) - jnp.searchsorted(jnp.sort(codes), codes)

    def spread(values: Any) -> Any:
        return jnp.zeros(shape + values.shape[1:]).at[market, position].set(values, mode="drop")

    utilities = _invert(spread(shares), spread(tastes), weights, spread(jnp.ones(len(codes))))
    return utilities.at[market, position].get(mode="fill", fill_value=jnp.nan)


def demeaned(values: Any, codes: Any) -> Any:
    """`values` [rows, columns] less their mean over the rows with the same code."""
    group = _numbered(codes)
    totals = jax.ops.segment_sum(values, group, len(codes))
    return values - totals[group] / jnp.bincount(group, length=len(codes))[group, None]


def _numbered(codes: Any) -> Any:
    return jnp.unique(codes, return_inverse=True, size=len(codes))[1]


def _invert(shares: Any, tastes: Any, weights: Any, present: Any) -> Any:
    """Berry's contraction on [markets, products], accelerated, with implicit derivatives."""
    top = jax.lax.stop_gradient(jnp.maximum(tastes.max(axis=1, keepdims=True), 0))
    odds, outside = present[..., None] * jnp.exp(tastes - top), jnp.exp(-top)
    target = jnp.log(shares + 1 - present)

    def choices(utilities: Any, odds: Any) -> Any:
        inside = jnp.exp(utilities)[..., None] * odds
        return inside / (outside + inside.sum(axis=1, keepdims=True))

    def gap(utilities: Any, odds: Any) -> Any:
        return target - jnp.log(choices(utilities, odds) @ weights + (1 - present))

    fixed = jax.lax.stop_gradient(odds)

    def accelerate(state: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
        """Two steps of the contraction, extrapolated as in Varadhan and Roland's SQUAREM."""
        utilities, first, count = state
        bend = gap(utilities + first, fixed) - first
        ratio = (first**2).sum(axis=1) / ((bend**2).sum(axis=1) + 1e-300)
        stride = jnp.clip(jnp.sqrt(ratio), 1, 2.0 * (1 + count))[:, None]
        utilities += 2 * stride * first + stride**2 * bend
        utilities += gap(utilities, fixed)
        return utilities, gap(utilities, fixed), count + 1

    def unsettled(state: tuple[Any, Any, Any]) -> Any:
        return (jnp.abs(state[1]).max() > _TOLERANCE) & (state[2] < _ITERATIONS)

    logit = present * (target - jnp.log1p(-shares.sum(axis=1, keepdims=True)))
    utilities, left, _ = jax.lax.while_loop(unsettled, accelerate, (logit, gap(logit, fixed), 0))
    utilities = jnp.where(jnp.abs(left).max() <= _TOLERANCE, utilities, jnp.nan)

    # At the root, each Newton step with a fixed Jacobian makes one more derivative exact.
    chosen = choices(utilities, fixed)
    rivalry = jnp.einsum("mjn,mkn,n->mjk", chosen, chosen, weights) * jnp.exp(-target)[..., None]
    inverse = jnp.linalg.inv(jnp.eye(shares.shape[1]) - rivalry)
    for _ in range(2):
        utilities += jnp.einsum("mjk,mk->mj", inverse, gap(utilities, odds))
    return utilities
