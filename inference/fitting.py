"""`fit`: from a model and data to a `Fit`."""

import contextlib
import warnings
from typing import Any

import numpy as np

from reparam.derivation.derive import derive, derive_on
from reparam.derivation.jacobians import Probe
from reparam.derivation.result import Reparameterization
from reparam.errors import AssumptionError, ModelError, ReparamWarning
from reparam.inference.estimation.covariance import refuse_collinear
from reparam.inference.estimation.doubts import doubts, unidentified_directions
from reparam.inference.estimation.estimate import Estimate, estimate
from reparam.inference.estimation.failures import refuse_constant
from reparam.inference.estimation.noise import read_hac
from reparam.inference.estimation.sample import Sample, read_sample
from reparam.inference.estimation.settings import read_settings
from reparam.inference.result import Fit
from reparam.model.base import Model, check_model
from reparam.model.function import FunctionModel, up_to_date
from reparam.model.kinds import DiscreteModel


def fit(
    model: Model | Reparameterization,
    data: Any,
    *,
    counts: Any = None,
    weights: Any = None,
    cluster: Any = None,
    hac: Any = None,
    weighting: Any = None,
    covariance: str | None = None,
    start: Any = None,
    search: str = "global",
) -> Fit:
    """Minimize the model's criterion over its whole parameter space.

    Args:
        model: A model, or what `derive` made of one if you chose its method or coordinates.
        data: A pandas or polars frame, a mapping of arrays or a path; for a `LinkModel`, a
            `ReducedForm`. Rows with a missing value that matters are dropped and counted.
        counts: The column that says how many observations each row stands for.
        weights: The column of sampling weights.
        cluster: The column whose values mark groups of dependent rows.
        hac: For rows in time order: True, a number of lags, a kernel ("bartlett", "parzen",
            "quadratic-spectral"), or a pair (kernel, bandwidth). A missing bandwidth is chosen.
        weighting: For moments and links: "two-step" (the default), "identity", "iterated", "cue",
            or a matrix.
        covariance: "robust", "classical" or "hessian". Classical is the default for a likelihood
            with no weights, clusters or HAC, and robust for the rest.
        start: Starting values, in order or by name. Of equal minima, the nearest is returned.
        search: "local" goes only downhill from `start`.
    """
    model = up_to_date(model)
    given = model if isinstance(model, Reparameterization) else None
    plain = model.model if isinstance(model, Reparameterization) else model
    check_model(plain)
    kernel = read_hac(hac)
    dependent = cluster is not None or kernel is not None
    settings = read_settings(
        plain,
        weighting,
        covariance,
        start,
        search,
        weighted=weights is not None,
        dependent=dependent,
    )
    sample = read_sample(plain, data, counts, weights, cluster, kernel)
    if isinstance(plain, DiscreteModel):
        plain._check_probabilities(sample.table.T)
    rep = (given or reparameterization_for(plain, sample)) if plain.beta else None
    result = Fit(checked(estimate(plain, rep, [sample], settings)[0]))
    for doubt in doubts(result._estimate):
        warnings.warn(doubt, ReparamWarning, stacklevel=2)
    return result


def reparameterization_for(model: Model, sample: Sample) -> Reparameterization:
    """`derive`, on the sample's own rows if random ones will not do."""
    try:
        return derive(model)
    except ModelError:
        if not isinstance(model, FunctionModel):
            raise
        return derive_on(Probe(model, sample.table.T), None, "numeric")


def checked(result: Estimate) -> Estimate:
    """Refuse degenerate data. A model that is itself under-identified keeps its flat directions."""
    if result.exact:
        refuse_constant(result.model, result.objective.samples[0])
    if result.objective.smooth and np.isinf(result.information_form.condition):
        with contextlib.suppress(ModelError, AssumptionError):  # its rank cannot be read
            refuse_collinear(result.design, unidentified_directions(result.model))
    return result
