"""The two designs that the reference values are for."""

from functools import cache
from importlib import resources

import numpy as np
import pandas as pd

import reparam as rp

THRESHOLD_TRUTH = {"zeta": 0.2, "pi1": 0.6, "pi2": 0.4, "pi3": 0.4}
CELLS = pd.DataFrame(
    [(y, d, z) for z in (0, 1) for y in (1, 0) for d in (1, 0)], columns=list("ydz")
)
_CELL_COLUMNS = {name: CELLS[name].to_numpy(float) for name in CELLS}


@cache
def threshold():
    model = rp.load_model(resources.files("reparam.cli") / "threshold.toml")
    return model.replace(simulator=_threshold_counts)


def _threshold_counts(truth, n, rng):
    return {**_CELL_COLUMNS, "count": 1.0 * rng.multinomial(n, threshold_shares(**truth))}


def counts(sample):
    return pd.read_csv(resources.files("reparam.cli") / "counts.csv").query("sample == @sample")


def threshold_shares(beta, zeta, pi1, pi2, pi3):
    """The share of each of CELLS, written out apart from the model file."""
    shares = []
    for v in (zeta, zeta + beta):
        c1, c2 = (p * v / (1 - pi3 * (1 - p) * (1 - v)) for p in (pi1, pi2))
        shares += [c2, pi1 - c1, v - c2, 1 - v - pi1 + c1]
    return np.array(shares) / 2


def threshold_sample(beta, n, seed):
    shares = threshold_shares(beta, **THRESHOLD_TRUTH)
    return CELLS.assign(count=np.random.default_rng(seed).multinomial(n, shares))


@cache
def threshold_population(beta=0.0, n=1000):
    table = CELLS.assign(count=n * threshold_shares(beta, **THRESHOLD_TRUTH))
    return rp.fit(threshold(), table, counts="count")


@cache
def box_cox():
    """Andrews and Cheng's section 7."""
    residual = "(y - z0 - b*(Abs(x1)**p - 1)/p - c*x2)"
    return rp.MomentModel(
        [f"{z}*{residual}" for z in ("1", "z1", "z1**2", "z2", "z3")],
        {"b": (-10, 10), "z0": (-20, 20), "c": (-20, 20), "p": (1, 4)},
        beta="b",
        simulator=lambda truth, n, rng: box_cox_sample(truth["b"], truth["p"], n, rng),
    )


def box_cox_sample(beta, pi, n, seed):
    rng = np.random.default_rng(seed)
    z1, z2, z3 = rng.normal(size=(3, n))
    u, v1, v2 = rng.multivariate_normal(np.zeros(3), 0.5 + 0.5 * np.eye(3), n).T
    x1, x2 = 3 + z1 + v1, z2 + z3 + v2
    y = -2 + beta * (np.abs(x1) ** pi - 1) / pi + 2 * x2 + 0.5 * u
    return {"y": y, "x1": x1, "x2": x2, "z1": z1, "z2": z2, "z3": z3}


def box_cox_population():
    """The design at beta = 0 as a product of Gauss-Hermite rules, with counts that sum to 500."""
    rules = [np.polynomial.hermite_e.hermegauss(k) for k in (12, 24, 2, 2, 2, 2)]
    z1, v1, z2, z3, e1, e2 = (a.ravel() for a in np.meshgrid(*(nodes for nodes, _ in rules)))
    weights = np.prod(np.meshgrid(*(w for _, w in rules)), axis=0).ravel()
    _, u, v2 = np.linalg.cholesky(0.5 + 0.5 * np.eye(3)) @ np.stack([v1, e1, e2])
    x2 = z2 + z3 + v2
    columns = {
        "y": -2 + 2 * x2 + 0.5 * u,
        "x1": 3 + z1 + v1,
        "x2": x2,
        "z1": z1,
        "z2": z2,
        "z3": z3,
    }
    return {**columns, "count": 500 * weights / weights.sum()}


@cache
def linear_iv(instruments):
    """The reduced form of a linear IV model: first stage g, and g times the effect t."""
    first = [f"g{i + 1}" for i in range(instruments)]

    def simulate(truth, n, rng):
        g = np.array([truth[name] for name in first])
        variance = np.kron([[1, 0.8], [0.8, 1]], np.eye(instruments)) / n
        estimates = rng.multivariate_normal(np.concatenate([g, g * truth["t"]]), variance)
        return rp.ReducedForm(estimates, variance, n)

    bounds = {**dict.fromkeys(first, (-5, 5)), "t": (-3, 3)}
    return rp.LinkModel(
        [*first, *(f"{g}*t" for g in first)], bounds, beta=first, simulator=simulate
    )


def _transition_sample(truth, n, rng):
    x = rng.normal(size=n)
    bend = truth["b"] / (1 + np.exp(-truth["slope"] * (x - truth["place"])))
    return {"x": x, "y": truth["a0"] + truth["a1"] * x + bend + rng.normal(size=n)}


@cache
def transition():
    """A smooth transition, with two unidentified directions."""
    bounds = {
        "a0": (None, None),
        "a1": (None, None),
        "b": (None, None),
        "slope": (2, 10),
        "place": (-1, 1),
    }
    mean = "a0 + a1*x + b*logistic(slope*(x - place))"
    return rp.RegressionModel("y", mean, bounds, beta="b", simulator=_transition_sample)


def _clustered_sample(truth, n, rng):
    group = np.arange(n) // 5
    x = 1.5 + np.tanh(rng.normal(size=n // 5)[group] + 0.5 * rng.normal(size=n)) * 1.4
    noise = rng.normal(size=n // 5)[group] + 0.5 * rng.normal(size=n)
    return {
        "x": x,
        "y": truth["a"] + truth["b"] * np.exp(-truth["k"] * x) + noise,
        "group": 1.0 * group,
    }


@cache
def decay():
    """Exponential decay, sampled in clusters of five."""
    bounds = {"a": (None, None), "b": (None, None), "k": (0.3, 5)}
    return rp.RegressionModel("y", "a + b*exp(-k*x)", bounds, beta="b", simulator=_clustered_sample)
