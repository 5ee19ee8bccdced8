"""Pictures. Each function takes and returns matplotlib axes."""

from reparam.inference.plots.diagnostics import level_set, singular_values
from reparam.inference.plots.limits import limit_density, limit_quantiles
from reparam.inference.plots.mean import prediction
from reparam.inference.plots.orbits import curves
from reparam.inference.plots.profiles import profile
from reparam.inference.plots.regions import confidence_region
from reparam.inference.plots.sets import confidence_set
from reparam.inference.plots.studies import coverage, power

__all__ = [
    "confidence_region",
    "confidence_set",
    "coverage",
    "curves",
    "level_set",
    "limit_density",
    "limit_quantiles",
    "power",
    "prediction",
    "profile",
    "singular_values",
]
