"""Engel curves of a collective household (Han and McCloskey, Example 2.4)."""

from __future__ import annotations

import numpy as np
import sympy as sp

import reparam as rp
from reparam.model.aliases import Data
from reparam.models.equations import POSITIVE, REAL, Bounds, declare, require
from reparam.models.formulas import Formula, read_terms, variable
from reparam.models.sampling import Columns, Params, Regressors, evaluate, stored


def collective_engel(
    first: str = "w1",
    second: str = "w2",
    expenditure: str = "y",
    instruments: Formula = None,
    *,
    data: Data | None = None,
    bounds: Bounds | None = None,
) -> rp.Model:
    """Engel curves for the budget shares of two household members' own goods.

    `pi1` is the first member's share of resources. It is read from the ratio of the two curves'
    slopes, so it is lost where their common factor `beta` is zero. `pi2 + pi3` and `pi2` are the
    members' intercepts, and `share_gap` is the first member's share less the second's.

    Args:
        first: The column of the budget share of the first member's good.
        second: The column of that of the second member's good.
        expenditure: The column of total expenditure, which must be positive.
        instruments: A formula or a list of columns. The default is `expenditure` itself.
        data: Gives the levels of categorical terms.
        bounds: Bounds (low, high) that replace the defaults, by the parameter's name.

    Returns:
        A `MomentModel` with a simulator.

    Raises:
        ModelError: A column's name, a formula or `bounds` is not valid.

    References:
        Han and McCloskey, Example 2.4 and (2.7).

    Example:
        >>> rp.models.collective_engel().names
        ('beta', 'pi1', 'pi2', 'pi3')
    """
    shares = [variable(first, "first"), variable(second, "second")]
    y = variable(expenditure, "expenditure")
    terms = require(read_terms(instruments or [expenditure], "instruments", data), "instruments")
    own = {"beta": REAL, "pi1": (0.05, 0.95), "pi2": REAL, "pi3": REAL}
    parameters = declare(own, bounds=bounds, reads=[*shares, y, *terms.values()])
    beta, pi1, pi2, pi3 = sp.symbols(list(parameters))
    curves = [
        pi1 * (pi2 + pi3 + beta * sp.log(pi1 * y)),
        (1 - pi1) * (pi2 + beta * sp.log((1 - pi1) * y)),
    ]
    regressors = Regressors((), terms.values(), [sp.log(y)])

    def simulator(params: Params, n: int, rng: np.random.Generator) -> Columns:
        columns, error = regressors.draw_with_error(n, rng)
        for share, curve, noise in zip(
            shares, curves, (error, rng.standard_normal(n)), strict=True
        ):
            columns |= stored(share, evaluate(curve, params, columns) + 0.02 * noise)
        return columns

    return rp.MomentModel(
        [z * (w - curve) for w, curve in zip(shares, curves, strict=True) for z in terms.values()],
        parameters,
        beta=beta,
        data={y: POSITIVE} if y.is_Symbol else {},
        quantities={"share_gap": 2 * pi1 - 1},
        simulator=simulator,
    )
