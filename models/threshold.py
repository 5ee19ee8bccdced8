"""A binary outcome and a binary endogenous treatment (Han and McCloskey, Example 2.3)."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import sympy as sp

import reparam as rp
from reparam.errors import check_choice
from reparam.model.aliases import Data
from reparam.models.equations import REAL, Bounds, Index, binary, declare, require
from reparam.models.formulas import Formula, excluded_terms, read_terms, variable
from reparam.models.sampling import Columns, Params, Regressors, correlated, evaluate, stored

_SHARE = (0.005, 0.995)


def _frank(u: sp.Expr, v: sp.Expr, t: sp.Expr) -> sp.Expr:
    return -sp.log(1 + (sp.exp(-t * u) - 1) * (sp.exp(-t * v) - 1) / (sp.exp(-t) - 1)) / t


def _gumbel(u: sp.Expr, v: sp.Expr, t: sp.Expr) -> sp.Expr:
    return sp.exp(-(((-sp.log(u)) ** t + (-sp.log(v)) ** t) ** (1 / t)))


def _gaussian(u: sp.Expr, v: sp.Expr, t: sp.Expr) -> sp.Expr:
    return rp.bivariate_normal_cdf(rp.normal_quantile(u), rp.normal_quantile(v), t)


#: Each copula C(u, v; t), and the default range of t.
_COPULAS: dict[str, tuple[Callable[..., sp.Expr], tuple[float, float]]] = {
    "amh": (lambda u, v, t: u * v / (1 - t * (1 - u) * (1 - v)), (-0.995, 0.995)),
    "fgm": (lambda u, v, t: u * v * (1 + t * (1 - u) * (1 - v)), (-0.995, 0.995)),
    "frank": (_frank, (-10, 10)),
    "clayton": (lambda u, v, t: (u**-t + v**-t - 1) ** (-1 / t), (0.01, 5)),
    "gumbel": (_gumbel, (1, 4)),
    "gaussian": (_gaussian, (-0.9, 0.9)),
}


def threshold_crossing(
    outcome: str = "y",
    treatment: str = "d",
    instrument: str = "z",
    *,
    copula: str = "amh",
    bounds: Bounds | None = None,
) -> rp.Model:
    """A binary outcome, a binary endogenous treatment and a binary instrument.

    P(treatment = 1) is `zeta + beta * instrument`. `pi1` and `pi2` are P(outcome = 1) if nobody and
    if everybody were treated, and `ate` is their difference. `pi3` is the copula's parameter.

    Args:
        outcome: The column of the outcome, which is 0 or 1.
        treatment: The column of the treatment, which is 0 or 1.
        instrument: The column of the instrument, which is 0 or 1.
        copula: The joint law of the two errors: "amh", "fgm", "frank", "clayton", "gumbel" or
            "gaussian".
        bounds: Bounds (low, high) that replace the defaults, by name. Those of `zeta` also hold for
            `zeta + beta`.

    Returns:
        A `DiscreteModel` with a simulator.

    Raises:
        ModelError: A column's name or `bounds` is not valid.
        ReparamError: `copula` is not one of those listed.

    References:
        Han and McCloskey, Example 2.3 and (2.5).

    Example:
        >>> rp.models.threshold_crossing().names
        ('beta', 'zeta', 'pi1', 'pi2', 'pi3')
    """
    check_choice("copula", copula, _COPULAS)
    joint, dependence = _COPULAS[copula]
    y, d = variable(outcome, "outcome"), variable(treatment, "treatment")
    z = variable(instrument, "instrument")
    own = {"beta": (-0.985, 0.985), "zeta": _SHARE, "pi1": _SHARE, "pi2": _SHARE, "pi3": dependence}
    parameters = declare(own, bounds=bounds, reads=[y, d, z])
    beta, zeta, pi1, pi2, pi3 = sp.symbols(list(parameters))
    treated = zeta + beta * z
    c1, c2 = joint(pi1, treated, pi3), joint(pi2, treated, pi3)
    cells = {(1, 1): c2, (1, 0): pi1 - c1, (0, 1): treated - c2, (0, 0): 1 - treated - pi1 + c1}

    def simulator(params: Params, n: int, rng: np.random.Generator) -> Columns:
        # Frank's formula is 0/0 at independence.
        params = params | {"pi3": params["pi3"] or 1e-7}
        both = stored(z, np.arange(2))
        edges = np.cumsum([evaluate(p, params, both) for p in cells.values()], axis=0)
        arm = rng.integers(2, size=n)
        drawn = np.array(list(cells))[(rng.random(n) > edges[:3, arm]).sum(axis=0)]
        return stored(y, drawn[:, 0]) | stored(d, drawn[:, 1]) | stored(z, arm)

    low, high = parameters["zeta"]
    return rp.DiscreteModel(
        [y, d],
        cells,
        parameters,
        beta=beta,
        constraints=[zeta + beta >= low, zeta + beta <= high],
        data=binary(z),
        quantities={"ate": pi2 - pi1},
        simulator=simulator,
    )


def bivariate_probit(
    outcome: str = "y",
    treatment: str = "d",
    instruments: Formula = "z",
    covariates: Formula = None,
    *,
    data: Data | None = None,
    bounds: Bounds | None = None,
) -> rp.Model:
    """Threshold crossing with covariates, and normal errors of correlation `rho`.

    treatment = 1[covariates + instruments + v > 0] and
    outcome = 1[covariates + effect * treatment + u > 0]. `ate` is the average treatment effect.

    beta is every slope of both equations, since a covariate that matters identifies `rho`
    through the shape of the normal distribution even if the instruments are irrelevant.

    Args:
        outcome: The column of the outcome, which is 0 or 1.
        treatment: The column of the treatment, which is 0 or 1.
        instruments: The excluded instruments, as a formula or a list of columns.
        covariates: The exogenous regressors, as a formula such as "age + C(region)" or a list of
            columns. There is a constant unless the formula removes it.
        data: Gives the levels of categorical terms.
        bounds: Bounds (low, high) that replace the defaults, by the parameter's name.

    Returns:
        A `DiscreteModel` with a simulator.

    Raises:
        ModelError: A column's name, a formula or `bounds` is not valid.

    References:
        This is Han and McCloskey's Example 2.3 with normal errors and covariates.

    Example:
        >>> rp.models.bivariate_probit().names
        ('d_const', 'd_z', 'y_const', 'effect', 'rho')
    """
    y, d = variable(outcome, "outcome"), variable(treatment, "treatment")
    own = Index(outcome, read_terms(covariates, "covariates", data))
    excluded = require(excluded_terms(instruments, "instruments", covariates, data), "instruments")
    first = Index(treatment, own.terms | excluded)
    effect, rho = sp.symbols("effect rho")
    untreated, choice = own.value, first.value
    regressors = Regressors(first.regressors)

    def probability(y: int, d: int) -> sp.Expr:
        s, t = 2 * y - 1, 2 * d - 1
        return rp.bivariate_normal_cdf(s * (untreated + effect * d), t * choice, s * t * rho)

    def simulator(params: Params, n: int, rng: np.random.Generator) -> Columns:
        columns, v = regressors.draw(n, rng), rng.standard_normal(n)
        treated = evaluate(choice, params, columns) + v > 0
        index = evaluate(untreated, params, columns) + params["effect"] * treated
        success = index + correlated(v, params["rho"], rng) > 0
        return columns | stored(d, treated) | stored(y, success)

    extra = {"effect": REAL, "rho": (-0.95, 0.95)}
    return rp.DiscreteModel(
        [y, d],
        {(i, j): probability(i, j) for i in (1, 0) for j in (1, 0)},
        declare(first.bounds, own.bounds, extra, bounds=bounds, reads=[y, d, *first.regressors]),
        beta=[*first.slopes, *own.slopes],
        quantities={"ate": rp.normal_cdf(untreated + effect) - rp.normal_cdf(untreated)},
        simulator=simulator,
    )
