"""An effect that passes in part through a mediator."""

from __future__ import annotations

import numpy as np
import sympy as sp

import reparam as rp
from reparam.model.aliases import Data
from reparam.models.equations import Bounds, Index, declare
from reparam.models.formulas import Formula, identifier, read_terms, variable
from reparam.models.sampling import Columns, Params, Regressors, evaluate, stored


def mediation(
    outcome: str = "y",
    treatment: str = "x",
    mediator: str = "m",
    covariates: Formula = None,
    *,
    data: Data | None = None,
    bounds: Bounds | None = None,
) -> rp.Model:
    """Two regressions: the mediator on the treatment, and the outcome on both.

    The named quantities are the `indirect` effect, which is a product of two coefficients, the
    `direct` and the `total` effect, and the `share` that is indirect. Sobel's standard error for
    the product fails where both factors are near zero, and the default set does not.

    Args:
        outcome: The column of the outcome.
        treatment: The column of the treatment.
        mediator: The column of the mediator.
        covariates: The regressors of both equations, as a formula such as "age + C(region)" or a
            list of columns. There is a constant unless the formula removes it.
        data: Gives the levels of categorical terms.
        bounds: Bounds (low, high) that replace the defaults, by the parameter's name.

    Returns:
        A `MomentModel` with a simulator. Its estimates are those of least squares.

    Raises:
        ModelError: A formula or `bounds` is not valid.

    References:
        Baron and Kenny (1986), and Sobel (1982).

    Example:
        >>> rp.models.mediation("grade", "tutor", "hours").names
        ('hours_tutor', 'hours_const', 'grade_hours', 'grade_tutor', 'grade_const')
    """
    y, m = variable(outcome, "outcome"), variable(mediator, "mediator")
    treated, passed = identifier(treatment), identifier(mediator)
    shared = {treated: variable(treatment, "treatment")} | read_terms(
        covariates, "covariates", data
    )
    first, second = Index(mediator, shared), Index(outcome, {passed: m} | shared)
    indirect = sp.Symbol(first.names[treated]) * sp.Symbol(second.names[passed])
    direct, regressors = sp.Symbol(second.names[treated]), Regressors(first.regressors)
    equations = ((m, first), (y, second))

    def simulator(params: Params, n: int, rng: np.random.Generator) -> Columns:
        columns = regressors.draw(n, rng)
        for left, index in equations:
            columns |= stored(left, evaluate(index.value, params, columns) + rng.standard_normal(n))
        return columns

    return rp.MomentModel(
        [z * (left - index.value) for left, index in equations for z in index.regressors],
        declare(first.bounds, second.bounds, bounds=bounds, reads=[y, *second.regressors]),
        quantities={
            "indirect": indirect,
            "direct": direct,
            "total": direct + indirect,
            "share": indirect / (direct + indirect),
        },
        simulator=simulator,
    )
