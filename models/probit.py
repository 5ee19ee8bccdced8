"""A probit with a continuous endogenous regressor (Andrews and Cheng, section 2.3)."""

from __future__ import annotations

from typing import Any

import numpy as np
import sympy as sp

import reparam as rp
from reparam.errors import check_choice
from reparam.model.aliases import Data
from reparam.models.equations import POSITIVE, REAL, Bounds, Index, binary, declare, require
from reparam.models.formulas import Formula, excluded_terms, observed, read_terms, variable
from reparam.models.sampling import Columns, Params, Regressors, correlated, evaluate, stored


def probit_residual(outcome: sp.Expr, index: sp.Expr) -> sp.Expr:
    """The derivative of a probit's log likelihood in its index."""
    return outcome * rp.mills(index) - (1 - outcome) * rp.mills(-index)


def normal_loglik(residual: sp.Expr, sigma: sp.Expr) -> sp.Expr:
    """The log density of a normal error."""
    return -((residual / sigma) ** 2) / 2 - sp.log(sigma) - sp.log(2 * sp.pi) / 2


def iv_probit(
    outcome: str = "y",
    endogenous: str = "x",
    instruments: Formula = "z",
    covariates: Formula = None,
    *,
    method: str = "ml",
    data: Data | None = None,
    bounds: Bounds | None = None,
) -> rp.Model:
    """outcome = 1[effect * endogenous + covariates + u > 0], with a linear first stage.

    beta is the instruments' coefficients in the first stage.

    Args:
        outcome: The column of the outcome, which is 0 or 1.
        endogenous: The column of the continuous endogenous regressor.
        instruments: The excluded instruments, as a formula or a list of columns.
        covariates: The exogenous regressors, as a formula such as "age + C(region)" or a list of
            columns. There is a constant unless the formula removes it.
        method: "ml" is the joint likelihood, with the first stage's error of standard deviation
            `sigma` and of correlation `rho` with u. "two-step" is Rivers and Vuong's estimator, on
            its own scale, where `control` multiplies the first stage's residual; it declares no
            beta. "gmm" is Andrews and Cheng's (2.19), on the scale of the reduced form.
        data: Gives the levels of categorical terms, and for "gmm" the range of `effect`.
        bounds: Bounds (low, high) that replace the defaults, by the parameter's name.

    Returns:
        A `LikelihoodModel` for "ml", and otherwise a `MomentModel`. It has a simulator.

    Raises:
        ModelError: A column's name, a formula or `bounds` is not valid.
        ReparamError: `method` is not one of those listed.

    References:
        Andrews and Cheng, section 2.3.

    Example:
        >>> list(rp.models.iv_probit("works", "income", "bonus").beta)
        [income_bonus]
    """
    check_choice("method", method, ("ml", "two-step", "gmm"))
    y, x = variable(outcome, "outcome"), variable(endogenous, "endogenous")
    own = Index(outcome, read_terms(covariates, "covariates", data))
    excluded = require(excluded_terms(instruments, "instruments", covariates, data), "instruments")
    shift, first = Index(endogenous, excluded), Index(endogenous, own.terms | excluded)
    effect, sigma, rho, control = sp.symbols("effect sigma rho control")
    fitted = first.value
    residual = x - fitted

    extra: Bounds
    if method == "ml":
        extra = {"effect": REAL, "sigma": POSITIVE, "rho": (-0.99, 0.99)}
        scale = sp.sqrt(1 - rho**2)
        index = (own.value + effect * x + rho * residual / sigma) / scale
        quantities = {"ape": effect / scale * rp.normal_pdf(index)}
    elif method == "two-step":
        extra = {"effect": REAL, "control": REAL}
        index = own.value + effect * x + control * residual
        quantities = {"ape": effect * rp.normal_pdf(index)}
    else:
        reach = 5.0 if data is None else 5 / float(observed(x, data).std())
        extra = {"effect": (-reach, reach)}
        index = own.value + effect * shift.value
        quantities = {}
    regressors = Regressors(first.regressors)

    def simulator(params: Params, n: int, rng: np.random.Generator) -> Columns:
        columns, v = regressors.draw(n, rng), rng.standard_normal(n)
        columns |= stored(x, evaluate(fitted, params, columns) + params.get("sigma", 1.0) * v)
        noise = correlated(v, 0.5 if method == "gmm" else 0.0, rng)
        return columns | stored(y, evaluate(index, params, columns) + noise > 0)

    reads = [y, x, *first.regressors]
    common: dict[str, Any] = {
        "parameters": declare(first.bounds, own.bounds, extra, bounds=bounds, reads=reads),
        "beta": None if method == "two-step" else shift.slopes,
        "data": binary(y),
        "quantities": quantities,
        "simulator": simulator,
    }
    if method == "ml":
        choice = y * sp.log(rp.normal_cdf(index)) + (1 - y) * sp.log(rp.normal_cdf(-index))
        return rp.LikelihoodModel(choice + normal_loglik(residual, sigma), **common)
    second = first.regressors if method == "gmm" else [*own.regressors, x, residual]
    moments = [z * residual for z in first.regressors]
    return rp.MomentModel(moments + [z * probit_residual(y, index) for z in second], **common)
