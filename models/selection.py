"""Outcomes seen only after a choice: sample selection and the Roy model.

These are Han and McCloskey's Examples 2.1 and 2.2. The choice is 1[index + v > 0], and v has
correlation `rho` with an outcome's error, whose standard deviation is `sigma`.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import sympy as sp

import reparam as rp
from reparam.errors import check_choice
from reparam.model.aliases import Data
from reparam.models.equations import POSITIVE, Bounds, Index, binary, declare, require
from reparam.models.formulas import CONSTANT, Formula, read_terms, variable
from reparam.models.probit import normal_loglik, probit_residual
from reparam.models.sampling import Columns, Params, Regressors, correlated, evaluate, stored


class _Regime(NamedTuple):
    """An outcome equation that is seen where the choice equals `choice`."""

    choice: int
    mean: Index
    sigma: sp.Symbol
    rho: sp.Symbol


def sample_selection(
    outcome: str = "y",
    selected: str = "d",
    selection: Formula = "z",
    covariates: Formula = None,
    *,
    method: str = "gmm",
    data: Data | None = None,
    bounds: Bounds | None = None,
) -> rp.Model:
    """Heckman's model. `outcome` may be missing where `selected` is 0.

    `inverse_mills` is `rho * sigma`, the coefficient of the control function.

    Args:
        outcome: The column of the outcome.
        selected: The column that is 1 where the outcome is seen, and 0 elsewhere.
        selection: All the regressors of the choice, as a formula or a list of columns. Their slopes
            are beta.
        covariates: The regressors of the outcome, as a formula or a list of columns.
        method: "gmm" instruments the control function with the terms of `selection` that are not
            among `covariates`, and is the form with robust sets. "two-step" (Heckman's estimator)
            and "ml" declare no beta.
        data: Gives the levels of categorical terms.
        bounds: Bounds (low, high) that replace the defaults, by the parameter's name.

    Returns:
        A `MomentModel`, or for "ml" a `LikelihoodModel`. It has a simulator.

    Raises:
        ModelError: A column's name, a formula or `bounds` is not valid.
        ReparamError: `method` is not one of those listed.

    References:
        Han and McCloskey, Example 2.1.

    Example:
        >>> list(rp.models.sample_selection("wage", "works", "kids").beta)
        [works_kids]
    """
    mean = Index(outcome, read_terms(covariates, "covariates", data))
    regime = _Regime(1, mean, *sp.symbols("sigma rho"))
    choice = Index(selected, read_terms(selection, "selection", data))
    quantities = {"inverse_mills": regime.rho * regime.sigma}
    return _build(outcome, choice, [regime], quantities, method, bounds)


def roy(
    outcome: str = "y",
    treatment: str = "d",
    selection: Formula = "z",
    covariates: Formula = None,
    *,
    method: str = "gmm",
    data: Data | None = None,
    bounds: Bounds | None = None,
) -> rp.Model:
    """Two potential outcomes, numbered 1 and 0, of which `treatment` reveals one.

    `ate` is the average treatment effect, and `sorting` the covariance of the gain from treatment
    with the choice's error.

    Args:
        outcome: The column of the outcome.
        treatment: The column of the choice, which is 0 or 1.
        selection: All the regressors of the choice, as a formula or a list of columns. Their slopes
            are beta.
        covariates: The regressors of both outcomes, as a formula or a list of columns.
        method: "gmm" instruments the control functions with the terms of `selection` that are not
            among `covariates`, and is the form with robust sets. "two-step" and "ml" declare no
            beta.
        data: Gives the levels of categorical terms.
        bounds: Bounds (low, high) that replace the defaults, by the parameter's name.

    Returns:
        A `MomentModel`, or for "ml" a `LikelihoodModel`. It has a simulator.

    Raises:
        ModelError: A column's name, a formula or `bounds` is not valid.
        ReparamError: `method` is not one of those listed.

    References:
        Han and McCloskey, Example 2.2.

    Example:
        >>> sorted(rp.models.roy("wage", "college", "distance").quantities)
        ['ate', 'sorting']
    """
    terms = read_terms(covariates, "covariates", data)
    one, zero = (
        _Regime(k, Index(f"{outcome}{k}", terms), *sp.symbols(f"sigma{k} rho{k}")) for k in (1, 0)
    )
    choice = Index(treatment, read_terms(selection, "selection", data))
    quantities = {
        "ate": one.mean.value - zero.mean.value,
        "sorting": one.rho * one.sigma - zero.rho * zero.sigma,
    }
    return _build(outcome, choice, [one, zero], quantities, method, bounds)


def _build(
    outcome: str,
    choice: Index,
    regimes: list[_Regime],
    quantities: dict[str, sp.Expr],
    method: str,
    bounds: Bounds | None,
) -> rp.Model:
    check_choice("method", method, ("gmm", "two-step", "ml"))
    require(choice.terms, "selection")
    y, d, index = variable(outcome, "outcome"), variable(choice.label, "the choice"), choice.value
    covariates = regimes[0].mean.regressors
    regressors, means = (
        Regressors([*choice.regressors, *covariates]),
        [r.mean.value for r in regimes],
    )

    def simulator(params: Params, n: int, rng: np.random.Generator) -> Columns:
        columns, v = regressors.draw(n, rng), rng.standard_normal(n)
        chosen, seen = evaluate(index, params, columns) + v > 0, np.zeros(n)
        for regime, mean in zip(regimes, means, strict=True):
            error = params[regime.sigma.name] * correlated(v, params[regime.rho.name], rng)
            seen = np.where(chosen == regime.choice, evaluate(mean, params, columns) + error, seen)
        return columns | stored(d, chosen) | stored(y, seen)

    limit = 0.999 if method == "ml" else 0.99
    blocks = [choice.bounds]
    for regime in regimes:
        blocks += [
            regime.mean.bounds,
            {regime.sigma.name: POSITIVE, regime.rho.name: (-limit, limit)},
        ]
    common: dict[str, Any] = {
        "parameters": declare(
            *blocks, bounds=bounds, reads=[y, d, *choice.regressors, *covariates]
        ),
        "data": binary(d),
        "quantities": quantities,
        "simulator": simulator,
    }
    if method == "ml":
        unseen = (1 - d) * sp.log(rp.normal_cdf(-index)) if len(regimes) == 1 else 0
        return rp.LikelihoodModel(unseen + sum(_loglik(y, d, index, r) for r in regimes), **common)
    excluded = _excluded(choice, regimes[0].mean) if method == "gmm" else None
    moments = [z * probit_residual(d, index) for z in choice.regressors]
    for regime in regimes:
        moments += _moments(y, d, index, regime, excluded)
    return rp.MomentModel(moments, beta=choice.slopes if method == "gmm" else None, **common)


def _excluded(choice: Index, mean: Index) -> list[sp.Expr]:
    excluded = [z for z in choice.regressors if z not in mean.regressors]
    if not excluded or CONSTANT not in mean.terms:
        raise rp.ModelError(
            'method="gmm" needs a constant among the covariates, and a term of selection that is '
            'not among them. Add one, or use method="two-step" or "ml".'
        )
    return excluded


def _loglik(y: sp.Expr, d: sp.Expr, index: sp.Expr, regime: _Regime) -> sp.Expr:
    seen, sign = (d, 1) if regime.choice else (1 - d, -1)
    error = y - regime.mean.value
    given_error = (index + regime.rho * error / regime.sigma) / sp.sqrt(1 - regime.rho**2)
    return seen * (normal_loglik(error, regime.sigma) + sp.log(rp.normal_cdf(sign * given_error)))


def _moments(
    y: sp.Expr, d: sp.Expr, index: sp.Expr, regime: _Regime, excluded: list[sp.Expr] | None
) -> list[sp.Expr]:
    """The mean and the variance of an outcome where it is seen.

    Without `excluded`, the control function is its own instrument. It is constant at beta = 0,
    which makes the moments collinear, and the robust critical values do not allow for that.
    """
    seen, sign = (d, 1) if regime.choice else (1 - d, -1)
    control = sign * rp.mills(sign * index)
    residual = y - regime.mean.value - regime.rho * regime.sigma * control
    variance = regime.sigma**2 * (1 - regime.rho**2 * control * (control + index))
    instruments = [*regime.mean.regressors, *(excluded or [control])]
    return [*(seen * z * residual for z in instruments), seen * (residual**2 - variance)]
