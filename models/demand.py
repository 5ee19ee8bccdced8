"""Random-coefficients logit demand, with variances that may be zero (Ketz, Example 2)."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy as sp

import reparam as rp
from reparam.model.aliases import Data
from reparam.models.equations import POSITIVE, Bounds, Index, declare, require_instruments
from reparam.models.formulas import (
    CONSTANT,
    Formula,
    excluded_terms,
    observed,
    read_terms,
    variable,
)
from reparam.models.sampling import Columns, Params, Regressors, evaluate, stored

_MAX_NODES = 10_000
_QUALITY = 0.5  # the standard deviation of the simulated unobserved quality


def random_coefficients_logit(
    shares: str = "share",
    market: str = "market",
    endogenous: Formula = "price",
    instruments: Formula = "z + I(z**2) + I(z**3)",
    covariates: Formula = None,
    *,
    random: Formula = "0 + price",
    absorb: str | None = None,
    nodes: int = 7,
    data: Data | None = None,
    bounds: Bounds | None = None,
) -> rp.Model:
    """Demand for products, one a row, whose tastes are independent and normal. By GMM.

    The parameters are `mean_<term>` and `variance_<term>`. Standard deviations would have a zero
    Jacobian at zero; variances do not, so there is no beta, and `fit.j_test()` stays valid there.

    Args:
        shares: The column of market shares, which must leave a positive share to the outside good.
        market: The column of numeric codes of the markets. Rows may come in any order.
        endogenous: The endogenous regressors, as a formula or a list of columns.
        instruments: The excluded instruments, as a formula or a list of columns.
        covariates: The exogenous regressors, as a formula such as "age + C(region)" or a list of
            columns. There is a constant unless the formula removes it.
        random: The terms with random coefficients, the constant too unless it is removed.
        absorb: A column of numeric codes, whose fixed effects replace the constant.
        nodes: The number of Gauss-Hermite nodes for each random coefficient.
        data: Gives the sizes of markets and the levels of categorical terms. Without it, markets
            have 10 products.
        bounds: Bounds (low, high) that replace the defaults, by the parameter's name.

    Returns:
        A `FunctionModel` with a simulator.

    Raises:
        ModelError: A formula, `nodes` or `bounds` is not valid, or there are too few instruments.
        DataError: A share in `data` is not positive, or those of a market sum to one or more.

    References:
        Ketz, supplementary material, Example 2.

    Example:
        >>> rp.models.random_coefficients_logit().names
        ('mean_price', 'mean_const', 'variance_price')
    """
    share, place = variable(shares, "shares"), variable(market, "market")
    group = None if absorb is None else variable(absorb, "absorb")
    own = read_terms(covariates, "covariates", data)
    own = {name: term for name, term in own.items() if group is None or name != CONSTANT}
    other = excluded_terms(endogenous, "endogenous", covariates, data)
    excluded = excluded_terms(instruments, "instruments", covariates, data)
    linear, spread = (
        Index("mean", other | own),
        Index("variance", read_terms(random, "random", data)),
    )
    require_instruments(excluded, len(other) + len(spread.terms))
    draws, weights = _quadrature(nodes, len(spread.terms))
    rows, markets, products = (0, 0, 10) if data is None else _sizes(share, place, data)
    mean, exogenous = linear.value, list((own | excluded).values())

    def moments(point: Any, data: Mapping[str, Any]) -> Any:
        import jax.numpy as jnp

        from reparam.models.demand_shares import demeaned, mean_utilities

        codes = evaluate(place, data, backend="jax")

        def matrix(terms: list[sp.Expr]) -> Any:
            values = (evaluate(term, data, backend="jax") for term in terms)
            return jnp.stack([jnp.broadcast_to(v, codes.shape) for v in values], axis=1)

        # The square root has no derivative at zero. The shares are even in it and do, so a
        # variance of 1e-8, in units of the term's size, gives that derivative.
        x, count = matrix(spread.regressors), len(linear.terms)
        deviations = jnp.sqrt(point[count:] + 1e-8 / jnp.mean(x**2, axis=0))
        shape = (markets if len(codes) == rows else -(-len(codes) // products), products)
        tastes = (x * deviations) @ draws.T
        utility = mean_utilities(matrix([share])[:, 0], tastes, weights, codes, shape)
        quality, z = (
            utility[:, None] - matrix(linear.regressors) @ point[:count, None],
            matrix(exogenous),
        )
        if group is not None:
            quality, z = (demeaned(v, evaluate(group, data, backend="jax")) for v in (quality, z))
        return z * quality

    regressors = Regressors(own.values(), excluded.values(), [*other.values(), *spread.regressors])

    def simulator(params: Params, n: int, rng: np.random.Generator) -> Columns:
        columns, error = regressors.draw_with_error(n, rng)
        utility = (evaluate(mean, params, columns) + _QUALITY * error)[:, None]
        for term, name, draw in zip(spread.regressors, spread.bounds, draws.T, strict=True):
            utility = utility + np.outer(evaluate(term, columns), np.sqrt(params[name]) * draw)
        number = np.arange(n) * markets // n if n == rows else np.arange(n) // products
        odds = np.exp(utility)
        totals = 1 + np.add.reduceat(odds, np.unique(number, return_index=True)[1])
        columns |= stored(share, odds / totals[number] @ weights) | stored(place, number)
        return columns if group is None else columns | stored(group, np.arange(n) % products)

    variances = dict.fromkeys(spread.bounds, POSITIVE)
    reads = [share, place, *linear.regressors, *spread.regressors, *exogenous]
    return rp.FunctionModel(
        moments,
        declare(linear.bounds, variances, bounds=bounds, reads=reads),
        quantities={f"sd_{k}": sp.sqrt(sp.Symbol(name)) for k, name in spread.names.items()},
        simulator=simulator,
    )


def _quadrature(nodes: int, dimension: int) -> tuple[np.ndarray, np.ndarray]:
    """The product rule for a standard normal: points [count, dimension] and their weights."""
    if not dimension:
        raise rp.ModelError("random needs at least one term. The plain logit is a linear_iv.")
    if not isinstance(nodes, int | np.integer) or nodes < 2 or nodes**dimension > _MAX_NODES:
        raise rp.ModelError(
            f"nodes must be a whole number from 2, and nodes^{dimension} at most {_MAX_NODES:,}."
        )
    points, weights = np.polynomial.hermite_e.hermegauss(nodes)
    picks = np.array(list(itertools.product(range(nodes), repeat=dimension)))
    return points[picks], (weights / weights.sum())[picks].prod(axis=1)


def _sizes(share: sp.Expr, place: sp.Expr, data: Any) -> tuple[int, int, int]:
    """The numbers of rows, of markets, and of products in the largest one."""
    codes, values = observed(place, data), observed(share, data)
    if len(codes) != len(values) or (values <= 0).any():
        raise rp.DataError(f"Every row needs its {place} and a positive {share}.")
    labels, number, counts = np.unique(codes, return_inverse=True, return_counts=True)
    full = labels[np.bincount(number, values) >= 1]
    if full.size:
        raise rp.DataError(f"The shares of {place} {full[0]:g} leave nothing to the outside good.")
    return len(codes), len(counts), int(counts.max())
