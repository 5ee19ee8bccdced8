"""The one-factor model."""

import itertools
from collections.abc import Sequence

import numpy as np
import sympy as sp

import reparam as rp
from reparam.models.equations import POSITIVE, REAL, Bounds, Index, declare
from reparam.models.formulas import identifier, variable
from reparam.models.sampling import Columns, Params, correlated, stored


def one_factor(
    indicators: Sequence[str] = ("y1", "y2", "y3"), *, bounds: Bounds | None = None
) -> rp.Model:
    """Indicators that are correlated through one factor alone, by GMM on two moments of each pair.

    Each has a `mean_`, a standard deviation `sd_` and a `loading_`, which is its correlation with
    the factor; its `reliability_` is the square. The first loading is positive.

    Two indicators give only the product of their loadings, so beta is the loadings of the third
    and later ones. List the two most reliable first.

    Args:
        indicators: The names of three or more columns.
        bounds: Bounds (low, high) that replace the defaults, by the parameter's name.

    Returns:
        A `MomentModel` with a simulator.

    Raises:
        ModelError: There are fewer than three distinct indicators, or `bounds` is not valid.

    References:
        For weak identification in factor models, see Cox (2020), "Weak identification in a class
        of generically identified models with an application to factor models".

    Example:
        >>> list(rp.models.one_factor(["math", "reading", "science"]).beta)
        [loading_science]
    """
    if isinstance(indicators, str) or len(set(indicators)) < max(len(indicators), 3):
        raise rp.ModelError("indicators must list three or more distinct columns.")
    terms = {identifier(name): variable(name, "indicators") for name in indicators}
    names = [list(Index(label, terms).names.values()) for label in ("mean", "sd", "loading")]
    parameters = declare(
        dict.fromkeys(names[2], (-0.995, 0.995)) | {names[2][0]: (0.05, 0.995)},
        dict.fromkeys(names[0], REAL),
        dict.fromkeys(names[1], POSITIVE),
        bounds=bounds,
        reads=terms.values(),
    )
    mean, sd, loading = (sp.symbols(block) for block in names)
    centred = [y - m for y, m in zip(terms.values(), mean, strict=True)]
    covariances = [
        centred[i] * centred[j] - sd[i] * sd[j] * (1 if i == j else loading[i] * loading[j])
        for i, j in itertools.combinations_with_replacement(range(len(terms)), 2)
    ]

    def simulator(params: Params, n: int, rng: np.random.Generator) -> Columns:
        factor = rng.standard_normal(n)
        columns: Columns = {}
        for y, m, s, rho in zip(terms.values(), *names, strict=True):
            columns |= stored(y, params[m] + params[s] * correlated(factor, params[rho], rng))
        return columns

    return rp.MomentModel(
        [*centred, *covariances],
        parameters,
        beta=loading[2:],
        quantities={f"reliability_{k}": v**2 for k, v in zip(terms, loading, strict=True)},
        simulator=simulator,
    )
