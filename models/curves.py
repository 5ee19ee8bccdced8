"""Curves of pharmacology and biochemistry, by least squares.

No bound depends on the units of the data, and none of the models needs a beta.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import sympy as sp

import reparam as rp
from reparam.model.aliases import Data
from reparam.models.equations import POSITIVE, REAL, Bounds, declare
from reparam.models.formulas import observed, variable
from reparam.models.sampling import Columns, Params, evaluate, stored

_ERROR = 0.25  # the simulated error's standard deviation
_DESIGN = np.array(
    [0, 0.125, 0.25, 0.5, 1, 2, 4, 8]
)  # the simulator's doses or times, without data


def four_parameter_logistic(
    outcome: str = "y",
    dose: str = "dose",
    *,
    data: Data | None = None,
    bounds: Bounds | None = None,
) -> rp.Model:
    """outcome = baseline + emax * dose^hill / (ed50^hill + dose^hill) + error.

    `baseline` is the response at a dose of zero, and the named quantity `plateau` that at a very
    large one. A falling curve has a negative `emax`. `ed10` and `ed90` are the doses with 10% and
    90% of the largest effect. `hill` lies between 0.05 and 20.

    Args:
        outcome: The column of the response.
        dose: The column of doses, and not of their logarithms. A dose may be zero.
        data: Gives the simulator its doses, which are otherwise 0 and 1/8 to 8.
        bounds: Bounds (low, high) that replace the defaults, by the parameter's name.

    Returns:
        A `RegressionModel` with a simulator.

    Raises:
        ModelError: A column's name or `bounds` is not valid, or `data` has a negative dose.

    References:
        The curve is `LL.4` of the R package drc (Ritz, Baty, Streibig and Gerhard, 2015), whose
        slope b is -hill for a rising curve.

    Example:
        >>> rp.models.four_parameter_logistic("growth", "conc").names
        ('baseline', 'emax', 'ed50', 'hill')
    """
    own = {"baseline": REAL, "emax": REAL, "ed50": POSITIVE, "hill": (0.05, 20)}
    x, (baseline, largest, ed50, hill) = variable(dose, "dose"), sp.symbols(list(own))
    quantities = {
        "plateau": baseline + largest,
        "ed10": ed50 * 9 ** (-1 / hill),
        "ed90": ed50 * 9 ** (1 / hill),
    }
    mean = baseline + largest * x**hill / (ed50**hill + x**hill)
    return _curve(outcome, x, mean, own, data, bounds, quantities=quantities)


def michaelis_menten(
    outcome: str = "y",
    concentration: str = "x",
    *,
    data: Data | None = None,
    bounds: Bounds | None = None,
) -> rp.Model:
    """outcome = vmax * concentration / (km + concentration) + error.

    The named quantity `efficiency` is vmax/km, the slope at zero. It can be well identified where
    neither parameter is, as when no concentration comes near `km`.

    Args:
        outcome: The column of the reaction's rate.
        concentration: The column of the substrate's concentration.
        data: Gives the simulator its concentrations, which are otherwise 0 and 1/8 to 8.
        bounds: Bounds (low, high) that replace the defaults, by the parameter's name.

    Returns:
        A `RegressionModel` with a simulator.

    Raises:
        ModelError: A column's name or `bounds` is not valid, or `data` has a negative value.

    References:
        Bates and Watts (1988), Nonlinear Regression Analysis and Its Applications, chapter 2.

    Example:
        >>> rp.models.michaelis_menten("rate", "conc").names
        ('vmax', 'km')
    """
    own = {"vmax": REAL, "km": POSITIVE}
    x, (vmax, km) = variable(concentration, "concentration"), sp.symbols(list(own))
    mean, quantities = vmax * x / (km + x), {"efficiency": vmax / km}
    return _curve(outcome, x, mean, own, data, bounds, quantities=quantities)


def two_exponentials(
    outcome: str = "y",
    time: str = "time",
    *,
    data: Data | None = None,
    bounds: Bounds | None = None,
) -> rp.Model:
    """outcome = a1 * exp(-k1*time) + a2 * exp(-k2*time) + error, with k1 >= k2 >= 0.

    The first term is the fast one. The named quantities are `half_life1`, `half_life2`, and `auc`,
    the area under the curve.

    Args:
        outcome: The column of the outcome, such as a concentration.
        time: The column of times since the start.
        data: Gives the simulator its times, which are otherwise 0 and 1/8 to 8.
        bounds: Bounds (low, high) that replace the defaults, by the parameter's name.

    Returns:
        A `RegressionModel` with a simulator.

    Raises:
        ModelError: A column's name or `bounds` is not valid, or `data` has a negative time.

    References:
        The curve is `SSbiexp` of R, with rates in place of their logarithms. See Pinheiro and Bates
        (2000), Mixed-Effects Models in S and S-PLUS, appendix C.

    Example:
        >>> rp.models.two_exponentials("conc", "hours").names
        ('a1', 'k1', 'a2', 'k2')
    """
    own = {"a1": REAL, "k1": POSITIVE, "a2": REAL, "k2": POSITIVE}
    t, (a1, k1, a2, k2) = variable(time, "time"), sp.symbols(list(own))
    quantities = {
        "half_life1": sp.log(2) / k1,
        "half_life2": sp.log(2) / k2,
        "auc": a1 / k1 + a2 / k2,
    }
    mean = a1 * sp.exp(-k1 * t) + a2 * sp.exp(-k2 * t)
    return _curve(
        outcome, t, mean, own, data, bounds, quantities=quantities, constraints=[k1 >= k2]
    )


def _curve(
    outcome: str,
    x: sp.Expr,
    mean: sp.Expr,
    own: Bounds,
    data: Any,
    bounds: Bounds | None,
    **more: Any,
) -> rp.Model:
    """The regression on `x`, which is not negative. `more` are further arguments of the model."""
    y = variable(outcome, "outcome")
    design = _DESIGN if data is None else np.unique(observed(x, data))
    if design[0] < 0:
        raise rp.ModelError(f"{x} must not be negative, but data= has {design[0]:g}.")

    def simulator(params: Params, n: int, rng: np.random.Generator) -> Columns:
        columns = stored(x, np.resize(design, n) if n >= len(design) else rng.choice(design, n))
        return columns | stored(
            y, evaluate(mean, params, columns) + _ERROR * rng.standard_normal(n)
        )

    parameters, domains = (
        declare(own, bounds=bounds, reads=[y, x]),
        {x: POSITIVE} if x.is_Symbol else {},
    )
    return rp.RegressionModel(y, mean, parameters, data=domains, simulator=simulator, **more)
