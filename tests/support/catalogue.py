"""Every ready-made model with a design to simulate, for tests and benchmarks."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import reparam as rp
from reparam import models


@dataclass(frozen=True)
class Entry:
    """A model, and true values at which it is strongly identified in `n` rows."""

    build: Callable[[], rp.Model]
    truth: dict[str, float]
    n: int
    function: str  # the main quantity of interest, which the failure affects
    fit_options: dict[str, Any] = field(default_factory=dict)
    study_n: int = 500  # rows for a coverage study
    flat: tuple[str, ...] = ()  # parameters that no realistic sample pins down
    undeclared: tuple[str, ...] = ()  # without a beta, parameters at whose zero something fails

    @cached_property
    def model(self) -> rp.Model:
        """Built once, so that its compiled programs are shared."""
        return self.build()

    @property
    def failure(self) -> dict[str, float]:
        """The model's beta, or what stands for it."""
        return {s.name: v for s, v in self.model.beta.items()} or dict.fromkeys(
            self.undeclared, 0.0
        )

    def weak(self, strength: float) -> dict[str, float]:
        """The truth with beta scaled from its failure value, at 0, to that of `truth`, at 1."""
        if not self.failure:
            raise ValueError("This model has no beta.")
        moved = {name: v + strength * (self.truth[name] - v) for name, v in self.failure.items()}
        return self.truth | moved


def _threshold(copula: str, pi3: float) -> Entry:
    truth = {"beta": 0.4, "zeta": 0.2, "pi1": 0.6, "pi2": 0.4, "pi3": pi3}
    build = partial(models.threshold_crossing, copula=copula)
    return Entry(build, truth, 100_000, "ate", study_n=1000)


_CHOICE = {"d_const": 0.2, "d_z": 1.0}
_SELECTION = _CHOICE | {"y_const": 1.0, "y_x": 0.5, "sigma": 1.0, "rho": 0.5}
_ROY = (
    _CHOICE
    | {"y1_const": 1.5, "y1_x": 0.5, "sigma1": 1.0, "rho1": 0.5}
    | {"y0_const": 1.0, "y0_x": 0.3, "sigma0": 0.8, "rho0": -0.3}
)
_PROBIT = {"x_const": 0.3, "x_z": 1.0, "y_const": 0.2, "effect": 0.5}
_BIVARIATE = _CHOICE | {"y_const": -0.2, "effect": 0.5, "rho": 0.3}
_FACTOR = {"loading_y1": 0.8, "loading_y2": 0.7, "loading_y3": 0.6}
_FACTOR |= {f"{name}_y{j}": 1.0 for name in ("mean", "sd") for j in (1, 2, 3)}
_BANSAL_YARON = (
    {"rho": 0.979, "phi_e": 0.044, "sigma": 0.0078, "nu": 0.987, "sigma_w": 2.3e-6}
    | {"mu": 0.0015, "mu_d": 0.0015, "phi": 3.0, "phi_d": 4.5}
    | {"delta": 0.998, "gamma": 10.0, "inverse_ies": 1 / 1.5}
)


def _with_x(build: Callable[..., rp.Model], method: str) -> Callable[[], rp.Model]:
    return partial(build, covariates="x", method=method)


CATALOGUE: dict[str, Entry] = {
    "threshold_amh": _threshold("amh", 0.4),
    "threshold_fgm": _threshold("fgm", 0.4),
    "threshold_frank": _threshold("frank", 2.0),
    "threshold_clayton": _threshold("clayton", 1.0),
    "threshold_gumbel": _threshold("gumbel", 1.5),
    "threshold_gaussian": _threshold("gaussian", 0.3),
    "bivariate_probit": Entry(models.bivariate_probit, _BIVARIATE, 4000, "ate"),
    "bivariate_probit_covariates": Entry(
        partial(models.bivariate_probit, covariates="x"),
        _BIVARIATE | {"d_x": 0.5, "y_x": 0.5},
        4000,
        "effect",
    ),
    "selection": Entry(_with_x(models.sample_selection, "gmm"), _SELECTION, 4000, "rho"),
    "selection_two_step": Entry(
        _with_x(models.sample_selection, "two-step"), _SELECTION, 4000, "rho"
    ),
    "selection_ml": Entry(_with_x(models.sample_selection, "ml"), _SELECTION, 4000, "rho"),
    "roy": Entry(_with_x(models.roy, "gmm"), _ROY, 4000, "ate"),
    "roy_two_step": Entry(_with_x(models.roy, "two-step"), _ROY, 4000, "ate"),
    "roy_ml": Entry(_with_x(models.roy, "ml"), _ROY, 4000, "ate"),
    "engel": Entry(
        models.collective_engel, {"beta": 0.05, "pi1": 0.6, "pi2": 0.3, "pi3": 0.1}, 4000, "pi1"
    ),
    # Andrews and Cheng's section 7, at b = 30 in their 500 rows.
    "box_cox": Entry(
        partial(
            models.box_cox, regressor="x1", endogenous="x2", instruments="z1 + I(z1**2) + z2 + z3"
        ),
        {"beta": 30 / 500**0.5, "y_const": -2.0, "y_x2": 2.0, "power": 1.5},
        4000,
        "power",
    ),
    "smooth_transition": Entry(
        models.smooth_transition,
        {"shift_const": 2.0, "y_const": 1.0, "speed": 4.0, "location": 0.2},
        4000,
        "location",
    ),
    "own_term": Entry(
        models.nonlinear_regression, {"beta": 1.0, "y_const": 1.0, "rate": 0.6}, 4000, "rate"
    ),
    "emax": Entry(models.emax, {"emax": 3.0, "y_const": 0.2, "ed50": 1.0}, 4000, "ed50"),
    "iv_probit": Entry(models.iv_probit, _PROBIT | {"sigma": 1.0, "rho": 0.5}, 4000, "effect"),
    "iv_probit_gmm": Entry(partial(models.iv_probit, method="gmm"), _PROBIT, 4000, "effect"),
    "iv_probit_two_step": Entry(
        partial(models.iv_probit, method="two-step"), _PROBIT | {"control": 0.5}, 4000, "effect"
    ),
    "arma11": Entry(
        models.arma11, {"gap": 0.8, "theta": 0.4, "mean": 1.0, "sigma": 1.0}, 2000, "theta"
    ),
    "one_factor": Entry(models.one_factor, _FACTOR, 4000, "loading_y1"),
    "ma1": Entry(models.ma1, {"theta": 0.5, "variance": 1.0}, 20_000, "theta", {"hac": True}),
    "capm": Entry(models.consumption_capm, {"delta": 0.97, "gamma": 1.3}, 4000, "gamma"),
    "linear_iv": Entry(
        partial(models.linear_iv, signs={"x": "+"}), {"y_x": 0.5, "y_const": 1.0}, 4000, "y_x"
    ),
    "iv_poisson": Entry(models.iv_poisson, {"y_x": 0.3, "y_const": 0.5}, 4000, "y_x"),
    "iv_tobit": Entry(
        models.iv_tobit, _PROBIT | {"sigma": 1.0, "sigma_v": 1.0, "rho": 0.5}, 4000, "effect"
    ),
    "four_parameter_logistic": Entry(
        models.four_parameter_logistic,
        {"baseline": 1.0, "emax": 2.0, "ed50": 1.0, "hill": 1.5},
        4000,
        "ed50",
        study_n=48,
        undeclared=("emax",),
    ),
    "michaelis_menten": Entry(
        models.michaelis_menten,
        {"vmax": 2.0, "km": 1.0},
        4000,
        "km",
        study_n=48,
        undeclared=("vmax",),
    ),
    "two_exponentials": Entry(
        models.two_exponentials,
        {"a1": 6.0, "k1": 3.0, "a2": 3.0, "k2": 0.3},
        4000,
        "k2",
        study_n=48,
        undeclared=("a2",),
    ),
    "ces_production": Entry(
        models.ces_production,
        {"y_const": 1.0, "share": 0.4, "rho": 0.5, "returns": 1.0},
        4000,
        "rho",
        study_n=200,
        undeclared=("returns",),
    ),
    "garch11": Entry(
        models.garch11,
        {"mean": 0.1, "omega": 0.2, "alpha": 0.2, "beta": 0.6},
        4000,
        "beta",
        undeclared=("alpha",),
    ),
    "mediation": Entry(
        models.mediation,
        {"m_x": 0.5, "m_const": 0.0, "y_m": 0.5, "y_x": 0.2, "y_const": 1.0},
        4000,
        "indirect",
        study_n=200,
        undeclared=("m_x", "y_m"),
    ),
    "random_coefficients_logit": Entry(
        models.random_coefficients_logit,
        {"mean_price": -1.0, "mean_const": -3.0, "variance_price": 0.3},
        4000,
        "variance_price",
    ),
    "long_run_risks": Entry(
        models.long_run_risks,
        _BANSAL_YARON,
        271,
        "gamma",
        {"hac": True},
        study_n=271,
        flat=("rho", "phi_e", "nu", "sigma_w", "phi", "phi_d", "gamma", "inverse_ies"),
    ),
}
