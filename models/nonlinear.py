"""Regressions in which a coefficient multiplies a nonlinear term (Andrews and Cheng, 2.2).

Each is fitted by least squares, or by GMM if it has `instruments`. These are the excluded ones:
`covariates` are their own instruments, and `endogenous` holds linear regressors that are not.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

import reparam as rp
from reparam.model.aliases import Data
from reparam.models.equations import REAL, Bounds, Index, declare, require_instruments
from reparam.models.formulas import (
    Formula,
    excluded_terms,
    expression,
    observed,
    read_terms,
    variable,
)
from reparam.models.sampling import Columns, Params, Regressors, column_names, evaluate, stored

_ERROR = 0.5  # the simulated error's standard deviation


class _Curve(NamedTuple):
    """The nonlinear part of a mean."""

    value: sp.Expr
    beta: Bounds
    pi: Bounds
    reads: list[sp.Expr]
    #: The simulator's standard draws of a column -> draws on the scale that the bounds suit
    placed: dict[sp.Expr, Callable[[np.ndarray], np.ndarray]]
    quantities: dict[str, sp.Expr]


def nonlinear_regression(
    outcome: str = "y",
    term: str | sp.Expr = "exp(rate*x)",
    parameters: Bounds | None = None,
    covariates: Formula = None,
    *,
    endogenous: Formula = None,
    instruments: Formula = None,
    data: Data | None = None,
    bounds: Bounds | None = None,
) -> rp.Model:
    """outcome = covariates + beta * term + error, for a term of your own.

    Args:
        outcome: The column of the outcome.
        term: An expression in columns and `parameters`.
        parameters: The term's parameters and their finite bounds. They are lost at `beta` = 0.
        covariates: The exogenous regressors, as a formula such as "age + C(region)" or a list of
            columns. There is a constant unless the formula removes it.
        endogenous: Linear regressors that are not their own instruments, as a formula or a list of
            columns.
        instruments: The excluded instruments, as a formula or a list of columns. With them the
            model is fitted by GMM, and without them by least squares.
        data: Gives the levels of categorical terms.
        bounds: Bounds (low, high) that replace the defaults, by the parameter's name.

    Returns:
        A `RegressionModel`, or with `instruments` a `MomentModel`. It has a simulator.

    Raises:
        ModelError: The term has no `parameters`, a formula or `bounds` is not valid, or there are
            too few instruments.

    References:
        Andrews and Cheng, section 2.2.

    Example:
        >>> rp.models.nonlinear_regression("y", "exp(-rate*hours)", {"rate": (0.1, 2)}).names
        ('beta', 'y_const', 'rate')
    """
    value = term if isinstance(term, sp.Expr) else expression(term, "term")
    value = value.xreplace({s: sp.Symbol(s.name) for s in value.free_symbols})
    if parameters is None and term != "exp(rate*x)":
        raise rp.ModelError('Give the bounds of the term\'s parameters: parameters={"c": (0, 1)}.')
    pi = {str(name): limits for name, limits in (parameters or {"rate": (0.1, 1.5)}).items()}
    reads = [sp.Symbol(name) for name in column_names([value]) if name not in pi]
    positive = Regressors([value]).positive
    placed = {x: lambda draws: np.exp(draws / 2) for x in reads if x.name in positive}
    curve = _Curve(sp.Symbol("beta") * value, {"beta": REAL}, pi, reads, dict(placed), {})
    return _build(outcome, curve, covariates, endogenous, instruments, data, bounds)


def box_cox(
    outcome: str = "y",
    regressor: str = "x",
    covariates: Formula = None,
    *,
    endogenous: Formula = None,
    instruments: Formula = None,
    data: Data | None = None,
    bounds: Bounds | None = None,
) -> rp.Model:
    """outcome = covariates + beta * (|regressor|^power - 1)/power + error.

    `power` lies in [1, 4], as in Andrews and Cheng's section 7, unless `bounds` says otherwise.
    `slope` is the average derivative in the regressor.

    Args:
        outcome: The column of the outcome.
        regressor: The column that is raised to the power.
        covariates: The exogenous regressors, as a formula such as "age + C(region)" or a list of
            columns. There is a constant unless the formula removes it.
        endogenous: Linear regressors that are not their own instruments, as a formula or a list of
            columns.
        instruments: The excluded instruments, as a formula or a list of columns. With them the
            model is fitted by GMM, and without them by least squares.
        data: Gives the levels of categorical terms.
        bounds: Bounds (low, high) that replace the defaults, by the parameter's name.

    Returns:
        A `RegressionModel`, or with `instruments` a `MomentModel`. It has a simulator.

    Raises:
        ModelError: A formula or `bounds` is not valid, or there are too few instruments.

    References:
        Andrews and Cheng, sections 2.2 and 7.

    Example:
        >>> rp.models.box_cox("y", "x").names
        ('beta', 'y_const', 'power')
    """
    x, (beta, power) = variable(regressor, "regressor"), sp.symbols("beta power")
    value = beta * (abs(x) ** power - 1) / power
    slope = {"slope": beta * sp.sign(x) * abs(x) ** (power - 1)}
    curve = _Curve(value, {"beta": REAL}, {"power": (1, 4)}, [x], {x: lambda v: 3 + v}, slope)
    return _build(outcome, curve, covariates, endogenous, instruments, data, bounds)


def smooth_transition(
    outcome: str = "y",
    transition: str = "x",
    covariates: Formula = None,
    *,
    switching: Formula = None,
    endogenous: Formula = None,
    instruments: Formula = None,
    data: Data | None = None,
    bounds: Bounds | None = None,
) -> rp.Model:
    """outcome = covariates + switching * logistic(speed * (transition - location)) + error.

    Args:
        outcome: The column of the outcome.
        transition: The column that moves the model from one regime to the other.
        covariates: The exogenous regressors, as a formula such as "age + C(region)" or a list of
            columns. There is a constant unless the formula removes it.
        switching: The terms whose coefficients change between the regimes; by default the constant
            alone. The changes are named `shift_<term>`, and are beta.
        endogenous: Linear regressors that are not their own instruments, as a formula or a list of
            columns.
        instruments: The excluded instruments, as a formula or a list of columns. With them the
            model is fitted by GMM, and without them by least squares.
        data: Puts `location` between the 5% and 95% quantiles of `transition`, and `speed` between
            1 and 20 over its standard deviation. Without it they suit a standard normal.
        bounds: Bounds (low, high) that replace the defaults, by the parameter's name.

    Returns:
        A `RegressionModel`, or with `instruments` a `MomentModel`. It has a simulator.

    Raises:
        ModelError: A formula or `bounds` is not valid, or there are too few instruments.

    References:
        Andrews and Cheng, section 2.2, who take the logistic form from Areosa, McAleer and
        Medeiros (2011).

    Example:
        >>> list(rp.models.smooth_transition("y", "x").beta)
        [shift_const]
    """
    s, (speed, location) = variable(transition, "transition"), sp.symbols("speed location")
    shift = Index("shift", read_terms(switching, "switching", data))
    low, high, spread = -1.6, 1.6, 1.0
    if data is not None:
        values = observed(s, data)
        (low, high), spread = np.quantile(values, [0.05, 0.95]).tolist(), float(values.std())
    curve = _Curve(
        shift.value * rp.logistic(speed * (s - location)),
        shift.bounds,
        {"speed": (1 / spread, 20 / spread), "location": (low, high)},
        [s, *shift.regressors],
        {s: lambda draws: (low + high) / 2 + spread * draws},
        {},
    )
    return _build(outcome, curve, covariates, endogenous, instruments, data, bounds)


def emax(
    outcome: str = "y",
    dose: str = "dose",
    covariates: Formula = None,
    *,
    data: Data | None = None,
    bounds: Bounds | None = None,
) -> rp.Model:
    """outcome = covariates + emax * dose/(ed50 + dose) + error.

    `ed90` is the dose with 90% of the largest effect, and `top_effect` the effect of the top dose.

    Args:
        outcome: The column of the outcome.
        dose: The column of doses, which must not be negative.
        covariates: The exogenous regressors, as a formula such as "age + C(region)" or a list of
            columns. There is a constant unless the formula removes it.
        data: Gives the doses, which are otherwise 0 to 4. `ed50` lies between 0.001 and 1.5 times
            the top one.
        bounds: Bounds (low, high) that replace the defaults, by the parameter's name.

    Returns:
        A `RegressionModel` with a simulator. Its beta is `emax`, at whose zero `ed50` is lost.

    Raises:
        ModelError: A formula or `bounds` is not valid, or `data` has a negative dose.

    References:
        The curve is that of `emax` in the R package DoseFinding. It is a case of the nonlinear
        regression in Andrews and Cheng, section 2.2.

    Example:
        >>> rp.models.emax("response", "dose").names
        ('emax', 'response_const', 'ed50')
    """
    from scipy.special import ndtr

    x, (largest, ed50) = variable(dose, "dose"), sp.symbols("emax ed50")
    doses = np.arange(5.0) if data is None else np.unique(observed(x, data))
    if doses[0] < 0:
        raise rp.ModelError(f"dose: {dose} must not be negative, but data= has {doses[0]:g}.")
    top = float(doses[-1])
    curve = _Curve(
        largest * x / (ed50 + x),
        {"emax": REAL},
        {"ed50": (0.001 * top, 1.5 * top)},
        [x],
        {x: lambda draws: doses[np.minimum(ndtr(draws) * len(doses), len(doses) - 1).astype(int)]},
        {"ed90": 9 * ed50, "top_effect": largest * top / (ed50 + top)},
    )
    model = _build(outcome, curve, covariates, None, None, data, bounds)
    return model.replace(data={**model.data, x: (0, top)}) if x.is_Symbol else model


def _build(
    outcome: str,
    curve: _Curve,
    covariates: Formula,
    endogenous: Formula,
    instruments: Formula,
    data: Any,
    bounds: Bounds | None,
) -> rp.Model:
    y = variable(outcome, "outcome")
    own = Index(outcome, read_terms(covariates, "covariates", data))
    other = Index(outcome, excluded_terms(endogenous, "endogenous", covariates, data))
    excluded = excluded_terms(instruments, "instruments", covariates, data)
    mean, inner = own.value + other.value + curve.value, [*curve.reads, *other.regressors]
    if by_gmm := instruments is not None or endogenous is not None:
        require_instruments(excluded, len(curve.beta) + len(curve.pi) + len(other.terms))
        regressors = Regressors(own.regressors, excluded.values(), inner)
    else:
        regressors = Regressors([*own.regressors, *inner])

    def simulator(params: Params, n: int, rng: np.random.Generator) -> Columns:
        columns, error = regressors.draw_with_error(n, rng)
        for x, place in curve.placed.items():
            columns |= stored(x, place(evaluate(x, columns)))
        return columns | stored(y, evaluate(mean, params, columns) + _ERROR * error)

    blocks = curve.beta, own.bounds, other.bounds, curve.pi
    reads = [y, *own.regressors, *inner, *excluded.values()]
    common: dict[str, Any] = {
        "parameters": declare(*blocks, bounds=bounds, reads=reads),
        "beta": list(curve.beta),
        "quantities": curve.quantities,
        "simulator": simulator,
    }
    if not by_gmm:
        return rp.RegressionModel(y, mean, **common)
    return rp.MomentModel([z * (y - mean) for z in (own.terms | excluded).values()], **common)
