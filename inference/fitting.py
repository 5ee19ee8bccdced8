"""`fit`: from a model and data to a `Fit`."""

from __future__ import annotations

import warnings

from reparam.criterion.absorb import absorb_effects, check_additive
from reparam.criterion.families import criterion_for
from reparam.data.noise import read_hac
from reparam.data.reduced_form import ReducedForm
from reparam.data.sample import read_sample
from reparam.derivation.result import Reparameterization
from reparam.errors import ReparamError, ReparamWarning
from reparam.inference.diagnostics.design import analysis_of
from reparam.inference.estimation.doubts import doubts, refuse_degenerate
from reparam.inference.estimation.estimate import estimate
from reparam.inference.estimation.prepare import prepare
from reparam.inference.estimation.settings import read_settings
from reparam.inference.result import Fit
from reparam.model.aliases import Column, Data, Groups, Hac, Values, Weighting
from reparam.model.base import Model, check_model
from reparam.model.function import up_to_date
from reparam.numerics.threads import one_blas_thread


def fit(
    model: Model | Reparameterization,
    data: Data | ReducedForm,
    *,
    counts: Column | None = None,
    weights: Column | None = None,
    cluster: Groups | None = None,
    hac: Hac | None = None,
    absorb: Groups | None = None,
    weighting: Weighting | None = None,
    covariance: str | None = None,
    start: Values | None = None,
    search: str = "global",
    small_sample: bool = False,
) -> Fit:
    """Minimize the model's criterion over its whole parameter space.

    Args:
        model: A model, or what `derive` made of one if you chose its method or coordinates.
        data: A pandas or polars frame, a mapping of arrays or a path; for a `LinkModel`, a
            `ReducedForm`. Rows with a missing value that matters are dropped and counted.
        counts: The column that says how many observations each row stands for.
        weights: The column of sampling weights.
        cluster: The column whose values mark groups of dependent rows, or a list of two.
        hac: For rows in time order: True, a number of lags, a kernel ("bartlett", "parzen",
            "quadratic-spectral"), or a pair (kernel, bandwidth). A missing bandwidth is chosen.
        absorb: A column with one fixed effect for each of its values, or a list of them.
            "firm:year" has one for each pair. The effects add to the residuals of a regression or
            of moments, and take the place of an intercept.
        weighting: For moments and links: "two-step" (the default), "identity", "iterated", "cue",
            or a matrix. For instruments times one residual, also "2sls" and "liml".
        covariance: "robust", "classical" or "hessian"; or "hc1", "hc2" or "hc3", which are robust
            with a correction for small samples. Classical is the default for a likelihood with no
            weights, clusters or HAC, and robust for the rest.
        start: Starting values, in order or by name. Of equal minima, the one they lead to wins.
        search: "global" searches the whole space, and "local" goes only downhill from `start`.
        small_sample: Whether standard intervals, p-values and critical values come from t and F,
            in place of the normal and chi-squared laws.

    Returns:
        The estimates, with methods for tests and confidence sets. A doubt about them, such as a
        search that did not settle, is given as a `ReparamWarning`.

    Raises:
        DataError: The data cannot be read or do not suit the model, as when a column is missing.
        ModelError: `model` is not a model, or nothing fails at its beta.
        AssumptionError: `derive` refuses the model, or an option does not suit it.
        ConvergenceError: The search found no estimate.
        ReparamError: An option is not valid, or does not suit this kind of model.

    Example:
        >>> # help(rp) defines model and data
        >>> rp.fit(model, data).params.round(3).to_dict()
        {'g': 0.5, 't': 0.8}
    """
    model = up_to_date(model)
    given = model if isinstance(model, Reparameterization) else None
    plain = model.model if isinstance(model, Reparameterization) else model
    check_model(plain)
    if absorb is not None:
        check_additive(plain)
        if given:
            raise ReparamError("absorb= changes what is identified. Give it the model itself.")
    kernel = read_hac(hac)
    settings = read_settings(
        plain,
        weighting,
        covariance,
        start,
        search,
        small_sample,
        weighted=weights is not None,
        dependent=cluster is not None or kernel is not None,
    )
    sample = read_sample(plain, data, counts, weights, cluster, kernel, absorb)
    criterion_for(plain).check(sample)
    with one_blas_thread():
        rewritten = absorb_effects(plain, sample)
        ready = prepare(rewritten, given)
        settings = settings.for_parameters(plain.names, ready.model.names)
        estimates = estimate(criterion_for(ready.model), ready.rep, [rewritten.sample], settings)
        analysis = analysis_of(estimates, 0, ready.rep, settings, rewritten.absorbed)
        refuse_degenerate(analysis)
        found = doubts(analysis)
    for doubt in (*ready.warnings, *found):
        warnings.warn(doubt, ReparamWarning, stacklevel=2)
    return Fit(analysis)
