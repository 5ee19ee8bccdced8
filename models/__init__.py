"""Ready-made models. Each function returns an ordinary model, with a simulator."""

from reparam.models.arma import arma11, ma1
from reparam.models.capm import consumption_capm
from reparam.models.demand import random_coefficients_logit
from reparam.models.engel import collective_engel
from reparam.models.factor import one_factor
from reparam.models.linear import linear_iv
from reparam.models.long_run import long_run_risks
from reparam.models.nonlinear import box_cox, emax, nonlinear_regression, smooth_transition
from reparam.models.probit import iv_probit
from reparam.models.selection import roy, sample_selection
from reparam.models.threshold import bivariate_probit, threshold_crossing

__all__ = [
    "arma11",
    "bivariate_probit",
    "box_cox",
    "collective_engel",
    "consumption_capm",
    "emax",
    "iv_probit",
    "linear_iv",
    "long_run_risks",
    "ma1",
    "nonlinear_regression",
    "one_factor",
    "random_coefficients_logit",
    "roy",
    "sample_selection",
    "smooth_transition",
    "threshold_crossing",
]
