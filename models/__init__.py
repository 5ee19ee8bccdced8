"""Ready-made models. Each function returns an ordinary model, with a simulator."""

from reparam.models.arma import arma11, ma1
from reparam.models.capm import consumption_capm
from reparam.models.curves import four_parameter_logistic, michaelis_menten, two_exponentials
from reparam.models.demand import random_coefficients_logit
from reparam.models.engel import collective_engel
from reparam.models.factor import one_factor
from reparam.models.garch import garch11
from reparam.models.linear import linear_iv
from reparam.models.long_run import long_run_risks
from reparam.models.mediator import mediation
from reparam.models.nonlinear import box_cox, emax, nonlinear_regression, smooth_transition
from reparam.models.poisson import iv_poisson
from reparam.models.probit import iv_probit
from reparam.models.production import ces_production
from reparam.models.selection import roy, sample_selection
from reparam.models.threshold import bivariate_probit, threshold_crossing
from reparam.models.tobit import iv_tobit

__all__ = [
    "arma11",
    "bivariate_probit",
    "box_cox",
    "ces_production",
    "collective_engel",
    "consumption_capm",
    "emax",
    "four_parameter_logistic",
    "garch11",
    "iv_poisson",
    "iv_probit",
    "iv_tobit",
    "linear_iv",
    "long_run_risks",
    "ma1",
    "mediation",
    "michaelis_menten",
    "nonlinear_regression",
    "one_factor",
    "random_coefficients_logit",
    "roy",
    "sample_selection",
    "smooth_transition",
    "threshold_crossing",
    "two_exponentials",
]
