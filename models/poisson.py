"""An exponential mean with endogenous regressors."""

from __future__ import annotations

import numpy as np
import sympy as sp

import reparam as rp
from reparam.errors import check_choice
from reparam.model.aliases import Data
from reparam.models.equations import Bounds, Index, declare, require, require_instruments
from reparam.models.formulas import Formula, excluded_terms, read_terms, variable
from reparam.models.sampling import Columns, Params, Regressors, evaluate, stored

_SPREAD = 0.5  # the standard deviation of the simulated error in the log of the mean


def iv_poisson(
    outcome: str = "y",
    endogenous: Formula = "x",
    instruments: Formula = "z1 + z2",
    covariates: Formula = None,
    *,
    error: str = "multiplicative",
    data: Data | None = None,
    bounds: Bounds | None = None,
) -> rp.Model:
    """A count, or any outcome that is not negative, with the mean exp(endogenous + covariates).

    For each endogenous term, the named quantity `ratio_<term>` is the factor by which one more unit
    multiplies the mean.

    Args:
        outcome: The column of the outcome.
        endogenous: The endogenous regressors, as a formula or a list of columns.
        instruments: The excluded instruments, as a formula or a list of columns.
        covariates: The exogenous regressors, as a formula such as "age + C(region)" or a list of
            columns. There is a constant unless the formula removes it.
        error: "multiplicative" has the residual outcome/mean - 1, which suits a variable that is
            left out of the index. "additive" has outcome - mean, which is Stata's default.
        data: Gives the levels of categorical terms.
        bounds: Bounds (low, high) that replace the defaults, by the parameter's name.

    Returns:
        A `MomentModel` with a simulator.

    Raises:
        ModelError: A formula or `bounds` is not valid, or there are too few instruments.
        ReparamError: `error` is not one of those listed.

    References:
        Mullahy (1997), and Windmeijer and Santos Silva (1997).

    Example:
        >>> rp.models.iv_poisson("visits", "insured", "offer").names
        ('visits_insured', 'visits_const')
    """
    check_choice("error", error, ("multiplicative", "additive"))
    y, own = variable(outcome, "outcome"), read_terms(covariates, "covariates", data)
    other = require(excluded_terms(endogenous, "endogenous", covariates, data), "endogenous")
    excluded = excluded_terms(instruments, "instruments", covariates, data)
    require_instruments(excluded, len(other))
    index, regressors = (
        Index(outcome, other | own),
        Regressors(own.values(), excluded.values(), other.values()),
    )
    log_mean = index.value

    def simulator(params: Params, n: int, rng: np.random.Generator) -> Columns:
        columns, noise = regressors.draw_with_error(n, rng)
        mean = np.exp(evaluate(log_mean, params, columns))
        if error == "multiplicative":
            mean = mean * np.exp(_SPREAD * noise - _SPREAD**2 / 2)
        return columns | stored(y, rng.poisson(mean))

    residual = y * sp.exp(-log_mean) - 1 if error == "multiplicative" else y - sp.exp(log_mean)
    return rp.MomentModel(
        [z * residual for z in (own | excluded).values()],
        declare(index.bounds, bounds=bounds, reads=[y, *index.regressors, *excluded.values()]),
        quantities={f"ratio_{term}": sp.exp(sp.Symbol(index.names[term])) for term in other},
        simulator=simulator,
    )
