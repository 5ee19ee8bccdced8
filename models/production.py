"""A production function with a constant elasticity of substitution (CES)."""

from __future__ import annotations

import numpy as np
import sympy as sp

import reparam as rp
from reparam.compiler import numeric
from reparam.model.aliases import Data
from reparam.models.equations import POSITIVE, REAL, Bounds, Index, declare
from reparam.models.formulas import Formula, read_terms, variable
from reparam.models.sampling import Columns, Params, Regressors, evaluate, stored

_ERROR = 0.1  # the simulated error's standard deviation


def ces_production(
    output: str = "y",
    capital: str = "k",
    labour: str = "l",
    covariates: Formula = None,
    *,
    data: Data | None = None,
    bounds: Bounds | None = None,
) -> rp.Model:
    """log(output) = covariates - returns/rho * log(share*capital^-rho + (1 - share)*labour^-rho).

    The named quantity `elasticity` is that of substitution, 1/(1 + rho), and `capital_elasticity`
    is the average elasticity of output in capital. `rho` lies between -1, for perfect substitutes,
    and 10. At zero the function is Cobb and Douglas's. `share` depends on the inputs' units, so it
    is easier to read if each input is divided by its geometric mean.

    Args:
        output: The column of output, in levels.
        capital: The column of the first input, in levels.
        labour: The column of the second input, in levels.
        covariates: What shifts log output, such as a trend, as a formula or a list of columns.
            There is a constant unless the formula removes it.
        data: Gives the levels of categorical terms.
        bounds: Bounds (low, high) that replace the defaults, by the parameter's name.

    Returns:
        A `RegressionModel` for log output, with a simulator.

    Raises:
        ModelError: A formula or `bounds` is not valid.

    References:
        Arrow, Chenery, Minhas and Solow (1961), with Kmenta's (1967) returns to scale.

    Example:
        >>> rp.models.ces_production("q", "capital", "hours").names
        ('q_const', 'share', 'rho', 'returns')
    """
    y, first = variable(output, "output"), variable(capital, "capital")
    second, shift = (
        variable(labour, "labour"),
        Index(output, read_terms(covariates, "covariates", data)),
    )
    own = {"share": (0, 1), "rho": (-1, 10), "returns": REAL}
    share, rho, returns = sp.symbols(list(own))
    mix = share * first**-rho + (1 - share) * second**-rho
    mean = shift.value - returns * sp.log(mix) / rho
    [stable] = numeric.stabilize([mean], {rho: own["rho"]}, rows=False)  # also at rho = 0
    regressors = Regressors([*shift.regressors, sp.log(first), sp.log(second)])

    def simulator(params: Params, n: int, rng: np.random.Generator) -> Columns:
        columns = regressors.draw(n, rng)
        noise = _ERROR * rng.standard_normal(n)
        return columns | stored(sp.log(y), evaluate(stable, params, columns) + noise)

    return rp.RegressionModel(
        sp.log(y),
        mean,
        declare(shift.bounds, own, bounds=bounds, reads=[y, first, second, *shift.regressors]),
        data={x: POSITIVE for x in (y, first, second) if x.is_Symbol},
        quantities={
            "elasticity": 1 / (1 + rho),
            "capital_elasticity": returns * share * first**-rho / mix,
        },
        simulator=simulator,
    )
