"""Designs in which a chi-squared critical value rejects a true null far too often."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import signal

import reparam as rp
from reparam import models

FREE = (None, None)
Truth = dict[str, float]
Columns = dict[str, np.ndarray]
Generator = np.random.Generator


@dataclass(frozen=True)
class Design:
    """`truth` lists values of one parameter, from no identification to strong."""

    model: rp.Model
    truth: Any
    n: int
    function: Any
    options: dict[str, Any] = field(default_factory=dict)


def _series(rng: Generator, rows: int, n: int, persistence: float) -> np.ndarray:
    """Independent AR(1) series [rows, n] with unit variance."""
    shocks = rng.normal(size=(rows, n + 50)) * (1 - persistence**2) ** 0.5
    return np.asarray(signal.lfilter([1], [1, -persistence], shocks)[:, 50:])


def _uneven_groups(n: int, count: int) -> np.ndarray:
    """Groups whose sizes differ fourfold."""
    return np.asarray((count * np.log1p(3 * np.arange(n) / n) / np.log(4)).astype(int))


# Regressions


def peak(clusters: int) -> Design:
    """The height of a peak, with a regressor and errors that are shared within clusters."""

    def simulate(t: Truth, n: int, rng: Generator) -> Columns:
        g = np.arange(n) % clusters
        x = 0.8 * rng.uniform(-3, 3, clusters)[g] + 0.6 * rng.normal(size=n)
        noise = 0.7 * rng.normal(size=clusters)[g] + 0.7 * rng.normal(size=n)
        return {"x": x, "g": g, "y": t["b"] * np.exp(-2 * (x - t["m"]) ** 2) + noise}

    bounds = {"a": FREE, "b": FREE, "m": (-2, 2)}
    model = rp.RegressionModel("y", "a + b*exp(-2*(x-m)^2)", bounds, beta="b", simulator=simulate)
    return Design(model, {"a": 0, "b": [0, 1, 5], "m": -1}, 600, "b", {"cluster": "g"})


def on_bounds() -> Design:
    """Four well-identified coefficients lie on their bound of zero."""
    controls = [f"c{j}" for j in range(4)]

    def simulate(t: Truth, n: int, rng: Generator) -> Columns:
        w, z = rng.normal(size=(4, n)), rng.uniform(0, 3, n)
        x = 0.95 * w.sum(0) / 2 + 0.3 * rng.normal(size=n)
        y = t["t"] * x + t["b"] * np.exp(-t["k"] * z) + rng.normal(size=n)
        return {"x": x, "z": z, "y": y, **{f"w{j}": w[j] for j in range(4)}}

    mean = "t*x + b*exp(-k*z) + " + " + ".join(f"c{j}*w{j}" for j in range(4))
    bounds = {"t": FREE, "b": FREE, "k": (0.3, 5), **dict.fromkeys(controls, (0, None))}
    model = rp.RegressionModel("y", mean, bounds, beta="b", simulator=simulate)
    return Design(model, {"t": 1, "b": [0, 1], "k": 1, **dict.fromkeys(controls, 0)}, 500, "t")


def second_term() -> Design:
    """The declared term is strong, and another one is not."""

    def simulate(t: Truth, n: int, rng: Generator) -> Columns:
        x = rng.uniform(-4, 4, n)
        mean = t["b1"] * np.exp(-t["k"] * (x + 4)) + t["b2"] * np.exp(-6 * (x - t["m"]) ** 2)
        return {"x": x, "y": t["a"] + mean + rng.normal(size=n)}

    bounds = {"a": FREE, "b1": FREE, "b2": FREE, "k": (0.2, 2), "m": (-3, 3)}
    mean = "a + b1*exp(-k*(x+4)) + b2*exp(-6*(x-m)^2)"
    model = rp.RegressionModel("y", mean, bounds, beta="b1", simulator=simulate)
    return Design(model, {"a": 0, "b1": 8, "b2": [0, 0.4, 2], "k": 0.7, "m": 0.5}, 500, "b2")


def enzyme(spread: float) -> Design:
    """Michaelis and Menten's curve on twelve rows. The noise grows as the mean to this power."""

    def simulate(t: Truth, n: int, rng: Generator) -> Columns:
        x = np.resize([0.02, 0.06, 0.11, 0.22, 0.56, 1.1], n)
        shape = x / (t["K"] + x)
        return {"x": x, "y": t["Vm"] * shape + 10.93 * shape**spread * rng.normal(size=n)}

    bounds = {"Vm": FREE, "K": (0.001, 5)}
    model = rp.RegressionModel("y", "Vm*x/(K+x)", bounds, beta="Vm", simulator=simulate)
    return Design(model, {"Vm": [0, 20, 212.68], "K": 0.0641}, 12, "Vm")


def half_life() -> Design:
    """Two exponential decays at the eleven times of the Indometh data."""

    def simulate(t: Truth, n: int, rng: Generator) -> Columns:
        time = np.resize([0.25, 0.5, 0.75, 1, 1.25, 2, 3, 4, 5, 6, 8], n)
        mean = t["A1"] * np.exp(-t["k1"] * time) + t["A2"] * np.exp(-t["k2"] * time)
        return {"time": time, "y": mean + 0.04 * rng.normal(size=n)}

    bounds = {"A1": FREE, "k1": (1, 10), "A2": FREE, "k2": (0.01, 0.8)}
    mean = "A1*exp(-k1*time) + A2*exp(-k2*time)"
    model = rp.RegressionModel("y", mean, bounds, beta="A2", simulator=simulate)
    return Design(model, {"A1": 2, "k1": 1.8, "A2": [0, 0.19, 1], "k2": 0.17}, 11, "log(2)/k2")


def two_peaks() -> Design:
    """The place of one peak beside another, on 30 rows with a classical variance."""

    def simulate(t: Truth, n: int, rng: Generator) -> Columns:
        x = np.linspace(0, 1, n)
        peaks = (t[f"b{j}"] * np.exp(-50 * (x - t[f"m{j}"]) ** 2) for j in (1, 2))
        return {"x": x, "y": sum(peaks) + rng.normal(size=n)}

    bounds = {"a": FREE, "b1": FREE, "b2": FREE, "m1": (0, 1), "m2": (0, 1)}
    mean = "a + b1*exp(-50*(x-m1)^2) + b2*exp(-50*(x-m2)^2)"
    model = rp.RegressionModel("y", mean, bounds, simulator=simulate)
    truths = [{"a": 0, "b1": b, "b2": b, "m1": 0.3, "m2": 0.65} for b in (0, 1, 4)]
    return Design(model, truths, 30, "m1", {"covariance": "classical"})


def emax() -> Design:
    """The largest effect of a dose, on 30 rows with a classical variance."""

    def simulate(t: Truth, n: int, rng: Generator) -> Columns:
        dose = np.resize([0, 0.05, 0.2, 0.6, 1], n)
        return {"dose": dose, "y": t["top"] * dose / (t["ed50"] + dose) + rng.normal(size=n)}

    bounds = {"e0": FREE, "top": FREE, "ed50": (0.001, 1.5)}
    model = rp.RegressionModel("y", "e0 + top*dose/(ed50 + dose)", bounds, simulator=simulate)
    truth = {"e0": 0, "top": [0.3, 1.2, 5], "ed50": 0.2}
    return Design(model, truth, 30, "top", {"covariance": "classical"})


def product() -> Design:
    """Mediation: the product of two coefficients, of which one is zero."""

    def simulate(t: Truth, n: int, rng: Generator) -> Columns:
        x, u, v = rng.normal(size=(3, n))
        return {"x": x, "m": t["a"] * x + u, "y": t["b"] * (t["a"] * x + u) + v}

    moments = ["x*(m - a*x)", "m*(y - b*m - c*x)", "x*(y - b*m - c*x)"]
    model = rp.MomentModel(moments, dict.fromkeys("abc", FREE), simulator=simulate)
    return Design(model, {"a": 0, "b": [0, 0.1, 1], "c": 0}, 200, "a*b")


# Likelihoods

EIGHT = [f"z{j}" for j in range(8)]


def _instrument_strengths(truth: Truth, prefix: str) -> list[Truth]:
    return [truth | {f"{prefix}_{z}": slope for z in EIGHT} for slope in (0.02, 0.3)]


def heckman() -> Design:
    """Heckman's likelihood with eight instruments and a strong covariate."""
    model = models.sample_selection("y", "s", ["w", *EIGHT], "w", method="ml")
    truth = dict.fromkeys(model.names, 0.0) | {"s_w": 0.5, "y_w": 1, "rho": 0.5, "sigma": 1}
    return Design(model, _instrument_strengths(truth, "s"), 400, "y_w")


def bivariate_probit() -> Design:
    """With eight instruments and a strong covariate."""
    model = models.bivariate_probit("y", "d", EIGHT, "w")
    truth = dict.fromkeys(model.names, 0.0) | {"d_w": 0.4, "y_w": 0.4, "rho": 0.7}
    return Design(model, _instrument_strengths(truth, "d"), 600, "effect")


def mixture() -> Design:
    """The weight of a second normal component, from its bound of zero on."""

    def simulate(t: Truth, n: int, rng: Generator) -> Columns:
        return {"y": t["mu"] + rng.normal(size=n) + t["shift"] * (rng.random(n) < t["w"])}

    loglik = "log((1 - w)*normal_pdf(y - mu) + w*normal_pdf(y - mu - shift))"
    bounds = {"w": (0, 0.5), "mu": FREE, "shift": (0.5, 4)}
    model = rp.LikelihoodModel(loglik, bounds, beta="w", simulator=simulate)
    return Design(model, {"w": [0, 0.03, 0.3], "mu": 0, "shift": 2}, 300, "w")


def _garch_loglik(theta: Any, data: Any) -> Any:
    omega, alpha, beta = theta

    def step(variance: Any, square: Any) -> tuple[Any, Any]:
        return omega + alpha * square + beta * variance, variance

    squares = data["y"] ** 2
    variances = jax.lax.scan(step, omega / (1 - beta) + alpha * squares.mean(), squares)[1]
    return -(jnp.log(2 * jnp.pi * variances) + squares / variances) / 2


def garch() -> Design:
    """GARCH(1,1), from alpha's bound of zero on."""

    def simulate(t: Truth, n: int, rng: Generator) -> Columns:
        y, variance = rng.normal(size=n), t["omega"] / (1 - t["alpha"] - t["beta"])
        for i in range(n):
            y[i] *= variance**0.5
            variance = t["omega"] + t["alpha"] * y[i] ** 2 + t["beta"] * variance
        return {"y": y}

    bounds = {"omega": (0.001, 5), "alpha": (0, 0.6), "beta": (0, 0.95)}
    model = rp.FunctionModel(parameters=bounds, loglik=_garch_loglik, simulator=simulate)
    return Design(model, {"omega": 0.3, "alpha": [0, 0.05, 0.25], "beta": 0.6}, 500, "alpha")


# Moments


def linear_iv(
    instruments: int,
    n: int,
    clusters: int = 0,
    persistence: float = 0,
    endogenous: int = 1,
    heteroskedastic: bool = True,
) -> Design:
    """Linear IV. The simulator reads the concentration parameter from the intercept."""
    zs, xs = [f"z{j}" for j in range(instruments)], ["x", "x2"][:endogenous]

    def simulate(t: Truth, n: int, rng: Generator) -> Columns:
        draws, g = _series(rng, instruments + 3, n, persistence), _uneven_groups(n, clusters)
        if clusters:
            draws = (draws + rng.normal(size=(len(draws), clusters))[:, g]) / 2**0.5
        (u, v, v2), z = draws[:3], draws[3:]
        x = (t["y_const"] / n / instruments) ** 0.5 * z.sum(0) + 0.8 * u + 0.6 * v
        x2 = (30 / n / instruments) ** 0.5 * (-1) ** np.arange(instruments) @ z + 0.8 * u + 0.6 * v2
        y = t["y_const"] + t["y_x"] * x + u * (0.25 + 0.75 * z[0] ** 2) ** (heteroskedastic / 2)
        return dict(zip(zs, z, strict=True)) | {"x": x, "x2": x2, "y": y, "g": g}

    model = models.linear_iv("y", xs, zs).replace(simulator=simulate)
    options: dict[str, Any] = {"cluster": "g"} if clusters else {"hac": True} if persistence else {}
    truth = dict.fromkeys(model.names, 0) | {"y_const": [0, 10, 1000]}
    return Design(model, truth, n, "y_x", options)


def exponential_iv(
    spread: float = 0.7, slopes: tuple[float | None, float | None] = (-2, 2)
) -> Design:
    """Skewed multiplicative errors. The concentration parameter is read from the intercept."""
    zs = [f"z{j}" for j in range(6)]

    def simulate(t: Truth, n: int, rng: Generator) -> Columns:
        z, (u, v) = rng.normal(size=(6, n)), rng.normal(size=(2, n))
        x = (1000 * t["c"] ** 2 / n / 6) ** 0.5 * z.sum(0) + 0.8 * u + 0.6 * v
        y = np.exp(t["c"] + t["t"] * x + spread * u - spread**2 / 2)
        return dict(zip(zs, z, strict=True)) | {"x": x, "y": y}

    moments = [f"{z}*(y*exp(-c - t*x) - 1)" for z in ("1", *zs)]
    model = rp.MomentModel(moments, {"t": slopes, "c": FREE}, simulator=simulate)
    return Design(model, {"t": 0, "c": [0, 0.1, 1]}, 500, "t")


def euler(persistence: float) -> Design:
    """An Euler equation, with two lags of growth and of the return as instruments."""
    lags = [f"{name}{lag}" for name in "gr" for lag in (1, 2)]

    def simulate(t: Truth, n: int, rng: Generator) -> Columns:
        a, b = rng.normal(size=(2, n + 52))
        g = 0.02 + signal.lfilter([0.02], [1, -persistence], a)
        r = t["gamma"] * g - np.log(t["delta"]) + 0.04 * (0.6 * b - 0.8 * a) - 0.0008
        past = [series[52 - lag : -lag] for series in (g, r) for lag in (1, 2)]
        return dict(zip(lags, past, strict=True)) | {"g": g[52:], "r": r[52:]}

    moments = [f"{z}*(delta*exp(r - gamma*g) - 1)" for z in ("1", *lags)]
    model = rp.MomentModel(moments, {"delta": (0.5, 1.5), "gamma": (-18, 22)}, simulator=simulate)
    return Design(model, {"delta": 0.97, "gamma": 2}, 200, ["gamma", "delta"])


def capm() -> Design:
    """The consumption CAPM with a HAC variance."""
    truth = {"delta": 0.97, "gamma": 1.3}
    return Design(models.consumption_capm(), truth, 250, ["gamma", "delta"], {"hac": True})


# Designs that were chosen to break the method


def overdispersed() -> Design:
    """A Poisson likelihood for counts that are not Poisson, in 20 clusters, with a weak term."""

    def simulate(t: Truth, n: int, rng: Generator) -> Columns:
        g, x = _uneven_groups(n, 20), rng.uniform(0, 3, n)
        frailty = rng.gamma(1, 1, n) * rng.gamma(8, 1 / 8, 20)[g]
        mean = np.exp(t["a"] + t["b"] * np.exp(-t["k"] * x))
        return {"x": x, "g": g, "y": rng.poisson(mean * frailty)}

    loglik = "y*(a + b*exp(-k*x)) - exp(a + b*exp(-k*x))"
    model = rp.LikelihoodModel(loglik, {"a": FREE, "b": FREE, "k": (0.3, 8)}, simulator=simulate)
    return Design(model, {"a": 1, "b": [0, 0.4, 2], "k": 2}, 400, "b", {"cluster": "g"})


def cycle() -> Design:
    """The size of a cycle of unknown frequency, in AR(0.5) noise with a HAC variance."""

    def simulate(t: Truth, n: int, rng: Generator) -> Columns:
        time = np.arange(n)
        return {"time": time, "y": t["b"] * np.sin(t["w"] * time) + _series(rng, 1, n, 0.5)[0]}

    bounds = {"a": FREE, "b": FREE, "w": (0.3, 1)}
    model = rp.RegressionModel("y", "a + b*sin(w*time)", bounds, simulator=simulate)
    return Design(model, {"a": 0, "b": [0, 0.5, 2], "w": 0.6}, 120, "b", {"hac": True})


def few_treated() -> Design:
    """Three treated clusters out of forty."""

    def simulate(t: Truth, n: int, rng: Generator) -> Columns:
        g = np.arange(n) % 40
        noise = 0.7 * rng.normal(size=40)[g] + 0.7 * rng.normal(size=n)
        return {"d": 1.0 * (g < 3), "g": g, "y": t["a"] + t["b"] * (g < 3) + noise}

    model = rp.RegressionModel("y", "a + b*d", {"a": FREE, "b": FREE}, simulator=simulate)
    return Design(model, {"a": 0, "b": 1}, 400, "b", {"cluster": "g"})


def heavy_weights() -> Design:
    """Log-normal sampling weights and skewed errors, for a ratio of coefficients."""

    def simulate(t: Truth, n: int, rng: Generator) -> Columns:
        x, z, spread = rng.normal(size=(3, n))
        y = t["a"] * x + t["b"] * z + (rng.exponential(size=n) - 1) * (0.5 + np.abs(x))
        return {"x": x, "z": z, "y": y, "w": np.exp(1.5 * spread)}

    model = rp.RegressionModel("y", "c + a*x + b*z", dict.fromkeys("abc", FREE), simulator=simulate)
    return Design(model, {"a": 0.2, "b": [0.05, 1], "c": 0}, 300, "a/b", {"weights": "w"})


def small_logit() -> Design:
    """A logit with five parameters on 25 rows, which often separate."""

    def simulate(t: Truth, n: int, rng: Generator) -> Columns:
        x = rng.normal(size=(4, n))
        y = t["b0"] * x[0] + 0.5 * x[1] + rng.logistic(size=n) > 0
        return {f"x{j}": x[j] for j in range(4)} | {"y": 1.0 * y}

    index = "c + " + " + ".join(f"b{j}*x{j}" for j in range(4))
    bounds = dict.fromkeys(["b0", "b1", "b2", "b3", "c"], (-20, 20))
    model = rp.LikelihoodModel(f"log(logistic((2*y - 1)*({index})))", bounds, simulator=simulate)
    return Design(model, {"b0": [0, 1], "b1": 0.5, "b2": 0, "b3": 0, "c": 0}, 25, "b0")


DESIGNS: dict[str, Callable[[], Design]] = {
    "peak_10_clusters": partial(peak, 10),
    "peak_30_clusters": partial(peak, 30),
    "peak_100_clusters": partial(peak, 100),
    "on_bounds": on_bounds,
    "second_term": second_term,
    "enzyme": partial(enzyme, 0),
    "enzyme_heteroskedastic": partial(enzyme, 1),
    "half_life": half_life,
    "two_peaks": two_peaks,
    "emax": emax,
    "product": product,
    "heckman": heckman,
    "bivariate_probit": bivariate_probit,
    "mixture": mixture,
    "garch": garch,
    "iv_10_instruments": partial(linear_iv, 10, 500),
    "iv_two_endogenous": partial(linear_iv, 10, 500, endogenous=2),
    "iv_15_clusters": partial(linear_iv, 3, 600, clusters=15),
    "iv_persistent": partial(linear_iv, 3, 200, persistence=0.7),
    "exponential_iv": exponential_iv,
    "euler_weak": partial(euler, 0),
    "euler_strong": partial(euler, 0.6),
    "capm": capm,
    "overdispersed": overdispersed,
    "cycle": cycle,
    "few_treated": few_treated,
    "heavy_weights": heavy_weights,
    "small_logit": small_logit,
    "lognormal_iv": partial(exponential_iv, 1.4, FREE),
}
