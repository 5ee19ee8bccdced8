"""Identification-robust estimation and inference for nonlinear models.

Write a model, `fit` it, and ask the fit for tests and confidence sets. The model's `beta` names
the parameters at whose zero some others lose identification. `derive` finds coordinates
(beta, zeta, pi) in which zeta stays identified there and pi does not.

Example:
    This is instrumental variables in its smallest form. The first stage is g and the reduced form
    is g*t, so the effect t is lost where g is zero. Only simulation studies need the simulator.
    The other examples in this package use `np`, `rp`, `model`, `data` and `fit` from here.

    >>> import numpy as np
    >>> import reparam as rp
    >>> def simulate(truth, n, rng):
    ...     means = [truth["g"], truth["g"] * truth["t"]]
    ...     return rp.ReducedForm(rng.normal(means, n**-0.5), np.eye(2) / n, nobs=n)
    >>> bounds = {"g": (-2, 2), "t": (-5, 5)}
    >>> model = rp.LinkModel(["g", "g*t"], bounds, beta="g", simulator=simulate)
    >>> data = rp.ReducedForm([0.5, 0.4], [[0.01, 0], [0, 0.01]], nobs=100)
    >>> fit = rp.fit(model, data)
    >>> fit.params.round(3).to_dict()
    {'g': 0.5, 't': 0.8}
"""

import importlib
import importlib.util
import pkgutil
from typing import TYPE_CHECKING, Any

__path__ = pkgutil.extend_path(__path__, __name__)
__version__ = "0.1.0"

if TYPE_CHECKING:
    from reparam import models as models
    from reparam import testing as testing
    from reparam.data.reduced_form import ReducedForm as ReducedForm
    from reparam.derivation.derive import derive as derive
    from reparam.derivation.propose import find_beta as find_beta
    from reparam.derivation.result import Reparameterization as Reparameterization
    from reparam.disk_cache import use_cache as use_cache
    from reparam.errors import AssumptionError as AssumptionError
    from reparam.errors import ConvergenceError as ConvergenceError
    from reparam.errors import DataError as DataError
    from reparam.errors import ModelError as ModelError
    from reparam.errors import ReparamError as ReparamError
    from reparam.errors import ReparamWarning as ReparamWarning
    from reparam.exporting.compiled import Compiled as Compiled
    from reparam.exporting.compiled import compile as compile
    from reparam.exporting.loading import load_compiled as load_compiled
    from reparam.exporting.saving import export as export
    from reparam.inference import plots as plots
    from reparam.inference.comparison import compare as compare
    from reparam.inference.diagnostics.diagnose import quasi_jacobian as quasi_jacobian
    from reparam.inference.diagnostics.report import QuasiJacobian as QuasiJacobian
    from reparam.inference.fitting import fit as fit
    from reparam.inference.hypotheses.results import ConfidenceRegion as ConfidenceRegion
    from reparam.inference.hypotheses.results import ConfidenceSet as ConfidenceSet
    from reparam.inference.hypotheses.results import TestResult as TestResult
    from reparam.inference.result import Fit as Fit
    from reparam.inference.simulation.monte_carlo import monte_carlo as monte_carlo
    from reparam.inference.simulation.study import Study as Study
    from reparam.model.base import Model as Model
    from reparam.model.function import FunctionModel as FunctionModel
    from reparam.model.kinds import DiscreteModel as DiscreteModel
    from reparam.model.kinds import LikelihoodModel as LikelihoodModel
    from reparam.model.kinds import LinkModel as LinkModel
    from reparam.model.kinds import MomentModel as MomentModel
    from reparam.model.kinds import RegressionModel as RegressionModel
    from reparam.model.loading import load_model as load_model
    from reparam.symbolic.functions import bivariate_normal_cdf as bivariate_normal_cdf
    from reparam.symbolic.functions import logistic as logistic
    from reparam.symbolic.functions import mills as mills
    from reparam.symbolic.functions import normal_cdf as normal_cdf
    from reparam.symbolic.functions import normal_pdf as normal_pdf
    from reparam.symbolic.functions import normal_quantile as normal_quantile

# Names load on first use, so that nobody waits for jax or pandas without needing them.
_PUBLIC = {
    "errors": "ReparamError ModelError DataError AssumptionError ConvergenceError ReparamWarning",
    "disk_cache": "use_cache",
    "model.base": "Model",
    "model.kinds": "MomentModel LinkModel DiscreteModel LikelihoodModel RegressionModel",
    "model.function": "FunctionModel",
    "data.reduced_form": "ReducedForm",
    "model.loading": "load_model",
    "symbolic.functions": "normal_cdf normal_pdf normal_quantile mills logistic "
    "bivariate_normal_cdf",
    "derivation.derive": "derive",
    "derivation.propose": "find_beta",
    "derivation.result": "Reparameterization",
    "exporting.compiled": "compile Compiled",
    "exporting.saving": "export",
    "exporting.loading": "load_compiled",
    "inference.diagnostics.diagnose": "quasi_jacobian",
    "inference.diagnostics.report": "QuasiJacobian",
    "inference.fitting": "fit",
    "inference.result": "Fit",
    "inference.comparison": "compare",
    "inference.simulation.monte_carlo": "monte_carlo",
    "inference.simulation.study": "Study",
    "inference.hypotheses.results": "TestResult ConfidenceSet ConfidenceRegion",
}
_SUBMODULES = {
    "inference": "inference",
    "models": "models",
    "plots": "inference.plots",
    "testing": "testing",
}
_HOME = {name: module for module, names in _PUBLIC.items() for name in names.split()}
__all__ = sorted(_HOME.keys() - {"compile"})  # a star import must not hide the built-in


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return importlib.import_module(f"reparam.{_SUBMODULES[name]}")
    if name not in _HOME:
        raise AttributeError(f"module 'reparam' has no attribute {name!r}")
    return getattr(importlib.import_module(f"reparam.{_HOME[name]}"), name)


def __dir__() -> list[str]:
    names = [*_HOME, *_SUBMODULES]
    if importlib.util.find_spec("hypothesis") is None:  # help() loads every name that is listed
        names.remove("testing")
    return names
