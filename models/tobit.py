"""A censored outcome with a continuous endogenous regressor."""

from __future__ import annotations

import numpy as np
import sympy as sp

import reparam as rp
from reparam.model import fields
from reparam.model.aliases import Data
from reparam.models.equations import POSITIVE, REAL, Bounds, Index, declare, require
from reparam.models.formulas import Formula, excluded_terms, read_terms, variable
from reparam.models.probit import normal_loglik
from reparam.models.sampling import Columns, Params, Regressors, evaluate, stored


def iv_tobit(
    outcome: str = "y",
    endogenous: str = "x",
    instruments: Formula = "z",
    covariates: Formula = None,
    *,
    limit: float = 0.0,
    data: Data | None = None,
    bounds: Bounds | None = None,
) -> rp.Model:
    """outcome = max(limit, covariates + effect * endogenous + error), by maximum likelihood.

    The endogenous regressor is linear in the covariates and the instruments. Its error has the
    standard deviation `sigma_v`, the outcome's has `sigma`, and their correlation is `rho`. The
    named quantity `expected` is the average of the outcome's mean, were the regressor set from
    outside, and `ape` is its derivative in the regressor. For that mean on given rows, use
    `fit.predict(rows, function="expected")`.

    Args:
        outcome: The column of the outcome.
        endogenous: The column of the endogenous regressor.
        instruments: The excluded instruments, as a formula or a list of columns. Their
            coefficients are beta.
        covariates: The exogenous regressors, as a formula such as "age + C(region)" or a list of
            columns. There is a constant unless the formula removes it.
        limit: An outcome at or below this value is censored.
        data: Gives the levels of categorical terms.
        bounds: Bounds (low, high) that replace the defaults, by the parameter's name.

    Returns:
        A `LikelihoodModel` with a simulator.

    Raises:
        ModelError: A formula, `limit` or `bounds` is not valid.

    References:
        Smith and Blundell (1986).

    Example:
        >>> list(rp.models.iv_tobit("hours", "income", "bonus").beta)
        [income_bonus]
    """
    y, x, limit = (
        variable(outcome, "outcome"),
        variable(endogenous, "endogenous"),
        fields.number(limit, "limit"),
    )
    own = Index(outcome, read_terms(covariates, "covariates", data))
    excluded = require(excluded_terms(instruments, "instruments", covariates, data), "instruments")
    first = Index(endogenous, own.terms | excluded)
    extra = {"effect": REAL, "sigma": POSITIVE, "sigma_v": POSITIVE, "rho": (-0.99, 0.99)}
    effect, sigma, sigma_v, rho = sp.symbols(list(extra))
    index, residual = own.value + effect * x, x - first.value
    # The latent outcome's mean and standard deviation, given the first stage's error.
    centre, spread = index + rho * sigma * residual / sigma_v, sigma * sp.sqrt(1 - rho**2)
    regressors = Regressors(first.regressors)

    def simulator(params: Params, n: int, rng: np.random.Generator) -> Columns:
        columns, (v, u) = regressors.draw(n, rng), rng.standard_normal((2, n))
        columns |= stored(x, evaluate(first.value, params, columns) + params["sigma_v"] * v)
        latent = evaluate(centre, params, columns) + evaluate(spread, params) * u
        return columns | stored(y, np.maximum(latent, limit))

    is_censored = sp.Piecewise((1, y <= limit), (0, True))
    censored, seen = (
        sp.log(rp.normal_cdf((limit - centre) / spread)),
        normal_loglik(y - centre, spread),
    )
    above = (index - limit) / sigma
    return rp.LikelihoodModel(
        is_censored * censored + (1 - is_censored) * seen + normal_loglik(residual, sigma_v),
        declare(first.bounds, own.bounds, extra, bounds=bounds, reads=[y, x, *first.regressors]),
        beta=Index(endogenous, excluded).slopes,
        quantities={
            "expected": limit + sigma * (above * rp.normal_cdf(above) + rp.normal_pdf(above)),
            "ape": effect * rp.normal_cdf(above),
        },
        simulator=simulator,
    )
