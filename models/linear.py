"""Linear instrumental variables with sign restrictions (Ketz, Example 1)."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

import reparam as rp
from reparam.errors import check_choice, suggest
from reparam.model.aliases import Data
from reparam.models.equations import Bounds, Index, declare, require, require_instruments
from reparam.models.formulas import Formula, excluded_terms, identifier, read_terms, variable
from reparam.models.sampling import Columns, Params, Regressors, evaluate, stored

_SIGNS = {"+": (0.0, math.inf), "-": (-math.inf, 0.0)}


def linear_iv(
    outcome: str = "y",
    endogenous: Formula = "x",
    instruments: Formula = "z1 + z2",
    covariates: Formula = None,
    *,
    signs: Mapping[str, str] | None = None,
    data: Data | None = None,
    bounds: Bounds | None = None,
) -> rp.Model:
    """outcome = endogenous + covariates + error, by GMM.

    The first stage is not among the parameters, so there is no beta. `fit.j_test()` stays valid
    when a sign restriction binds, and statistic="ar" when the instruments are weak.

    Args:
        outcome: The column of the outcome.
        endogenous: The endogenous regressors, as a formula or a list of columns.
        instruments: The excluded instruments, as a formula or a list of columns.
        covariates: The exogenous regressors, as a formula such as "age + C(region)" or a list of
            columns. There is a constant unless the formula removes it.
        signs: "+" or "-" for each term whose coefficient is restricted.
        data: Gives the levels of categorical terms.
        bounds: Bounds (low, high) that replace the defaults, by the parameter's name.

    Returns:
        A `MomentModel` with a simulator.

    Raises:
        ModelError: A formula or `bounds` is not valid, there are too few instruments, or `signs`
            names a term that is no regressor.
        ReparamError: A sign is neither "+" nor "-".

    References:
        Ketz, supplementary material, Example 1.

    Example:
        >>> rp.models.linear_iv("q", "price", "cost + tax", signs={"price": "-"}).names
        ('q_price', 'q_const')
    """
    y, own = variable(outcome, "outcome"), read_terms(covariates, "covariates", data)
    other = require(excluded_terms(endogenous, "endogenous", covariates, data), "endogenous")
    excluded = excluded_terms(instruments, "instruments", covariates, data)
    require_instruments(excluded, len(other))
    index = Index(outcome, other | own)
    mean, limits = index.value, dict(index.bounds)
    for term, sign in (signs or {}).items():
        check_choice(f"signs[{term!r}]", sign, _SIGNS)
        if identifier(term) not in index.terms:
            raise rp.ModelError(f"signs: {term!r} is not a regressor.{suggest(term, index.terms)}")
        limits[index.names[identifier(term)]] = _SIGNS[sign]
    regressors = Regressors(own.values(), excluded.values(), other.values())

    def simulator(params: Params, n: int, rng: np.random.Generator) -> Columns:
        columns, error = regressors.draw_with_error(n, rng)
        return columns | stored(y, evaluate(mean, params, columns) + error)

    return rp.MomentModel(
        [z * (y - mean) for z in (own | excluded).values()],
        declare(limits, bounds=bounds, reads=[y, *index.regressors, *excluded.values()]),
        simulator=simulator,
    )
