"""Nonlinear GMM and likelihood fits on 100,000 rows, against statsmodels from the same start."""

import warnings
from typing import Any

import numpy as np
from scipy import special
from statsmodels.base.model import GenericLikelihoodModel
from statsmodels.sandbox.regression.gmm import GMM

import reparam as rp
from benchmarks.timing import once, row, warm

ROWS, COLUMNS = 100_000, 5
INDEX = "a + " + " + ".join(f"b{j}*x{j}" for j in range(COLUMNS))
FREE = dict.fromkeys(["a", *(f"b{j}" for j in range(COLUMNS))], (None, None))


class ExponentialMean(GMM):
    """E z (y exp(-x'b) - 1) = 0."""

    def momcond(self, params: np.ndarray) -> np.ndarray:
        """By row."""
        return self.instrument * (self.endog * np.exp(-self.exog @ params) - 1)[:, None]


class HeteroskedasticProbit(GenericLikelihoodModel):
    """P(y = 1) = Phi(x'b / exp(g x0))."""

    def loglikeobs(self, params: np.ndarray) -> np.ndarray:
        """By row."""
        index = self.exog @ params[:-1] * np.exp(-params[-1] * self.exog[:, 1])
        return special.log_ndtr((2 * self.endog - 1) * index)


def run() -> list[dict[str, Any]]:
    """Each side returns estimates and standard errors. Ours also searches for other optima."""
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(ROWS), rng.normal(size=(ROWS, COLUMNS))])
    index = x @ np.linspace(0.5, -0.3, COLUMNS + 1)
    data = {f"x{j}": x[:, j + 1].copy() for j in range(COLUMNS)}
    data |= {"y": np.exp(index) * rng.exponential(size=ROWS)}
    data |= {"d": 1.0 * (index > np.exp(0.3 * x[:, 1]) * rng.normal(size=ROWS))}
    z = np.column_stack([x, x[:, 1:3] ** 2])
    instruments = ["1", *(f"x{j}" for j in range(COLUMNS)), "x0**2", "x1**2"]
    moments = rp.MomentModel([f"{one}*(y*exp(-({INDEX})) - 1)" for one in instruments], FREE)
    loglik = f"log(normal_cdf((2*d - 1)*({INDEX})*exp(-g*x0)))"
    likelihood = rp.LikelihoodModel(loglik, {**FREE, "g": (None, None)})

    def gmm(start: np.ndarray) -> Any:
        options = {"maxiter": 2, "inv_weights": z.T @ z / ROWS, "optim_args": {"disp": 0}}
        return ExponentialMean(data["y"], x, z).fit(start, wargs={"centered": False}, **options)

    def probit(start: np.ndarray) -> Any:
        model = HeteroskedasticProbit(data["d"], x, extra_params_names=["g"])
        return model.fit(start, method="bfgs", disp=0)

    rows = []
    for name, model, peer, against in (
        ("two-step GMM", moments, gmm, "statsmodels GMM"),
        ("likelihood", likelihood, probit, "statsmodels GenericLikelihoodModel"),
    ):
        start = np.zeros(len(model.names))

        def ours(search: str = "global", model: Any = model, start: Any = start) -> Any:
            fit = rp.fit(model, data, start=start, search=search)
            return fit.params, fit.std_errors

        def theirs(peer: Any = peer, start: Any = start) -> Any:
            fit = peer(start)
            return fit.params, fit.bse

        (cold, (params, errors)), (first, (expected, _)) = once(ours), once(theirs)
        note = f"estimates within {np.abs((params - expected) / errors).max():.0e} standard errors"
        rows.append(row(f"{name}, 100,000 rows, cold", against, cold, first, note))
        again, local = warm(theirs, 3), warm(lambda ours=ours: ours("local"))
        rows.append(row(f"{name}, 100,000 rows, warm", against, warm(ours), again))
        rows.append(row(f'{name}, search="local", warm', against, local, again))
    return rows
