"""Small models, data and functions drawn from a seed, for the property tests.

Nothing is tuned to succeed: signals run from none to strong, samples are small, and most bounds
are infinite, so many cases are weakly identified and some have no finite estimate.
"""

import warnings
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np
import sympy as sp
from scipy import special

import reparam as rp

FREE, POSITIVE = (-np.inf, np.inf), (0.0, np.inf)
_NAMES = {"logistic": rp.logistic, "normal_cdf": rp.normal_cdf}
NUMPY = [{"logistic": special.expit, "normal_cdf": special.ndtr}, "numpy"]


def expression(text):
    return sp.sympify(text, locals=_NAMES)


@dataclass(frozen=True)
class Family:
    """`formulas` are a mean, a log likelihood, a probability, residual times instruments, or links.

    `truth` is the value at full strength, of which `signal` is scaled down. `units` gives each
    parameter's powers of the units of x and y. `steady` parameters do not change when x is shifted.
    """

    kind: str
    formulas: tuple[str, ...]
    bounds: dict
    truth: dict
    signal: str
    functions: tuple[str, ...]
    units: dict = field(default_factory=dict)
    steady: tuple[str, ...] = ()
    outcome: object = None  # (truth, x, rng) -> y, for a likelihood


def _counts(t, x, rng):
    return rng.poisson(np.exp(t["a"] + t["b"] * x)) * 1.0


def _lifetimes(t, x, rng):
    return t["s"] * np.exp(t["b"] * x) * rng.weibull(t["k"], len(x))


def _normal(t, x, rng):
    return t["a"] * np.exp(t["b"] * x) + t["s"] * rng.normal(size=len(x))


FAMILIES = {
    "quadratic": Family(
        "regression", ("a + b*x + c*x**2",), dict.fromkeys("abc", FREE),
        {"a": 1, "b": 2, "c": -0.7}, "c", ("c", "-b/(2*c)", "a*c", "a - b**2/(4*c)"),
        {"a": (0, 1), "b": (-1, 1), "c": (-2, 1)}, ("c",),
    ),
    "decay": Family(
        "regression", ("a + b*exp(-k*x)",), {"a": FREE, "b": FREE, "k": (0.2, 4.0)},
        {"a": 1, "b": 3, "k": 1.2}, "b", ("k", "b", "b*k", "b/a"),
        {"a": (0, 1), "b": (0, 1), "k": (-1, 0)}, ("k", "a"),
    ),
    "growth": Family(
        "regression", ("a*exp(b*x)",), dict.fromkeys("ab", FREE),
        {"a": 2, "b": 0.5}, "b", ("b", "a", "a*b"),
        {"a": (0, 1), "b": (-1, 0)}, ("b",),
    ),
    "saturation": Family(
        "regression", ("v*x/(k + x)",), {"v": FREE, "k": POSITIVE},
        {"v": 6, "k": 1.5}, "v", ("k", "v", "v/k"),
        {"v": (0, 1), "k": (1, 0)},
    ),
    "peak": Family(
        "regression", ("b*exp(-(x - m)**2/(2*s**2))",),
        {"b": FREE, "m": (0.0, 3.0), "s": (0.2, 2.0)},
        {"b": 3, "m": 1.7, "s": 0.4}, "b", ("m", "b", "b*s"),
        {"b": (0, 1), "m": (1, 0), "s": (1, 0)},
    ),
    "sigmoid": Family(
        "regression", ("v*logistic((x - m)/s)",), {"v": FREE, "m": FREE, "s": (0.1, 2.0)},
        {"v": 8, "m": 1.4, "s": 0.3}, "s", ("m", "v", "v/s"),
        {"v": (0, 1), "m": (1, 0), "s": (1, 0)}, ("v", "s"),
    ),
    "counts": Family(
        "likelihood", ("y*(a + b*x) - exp(a + b*x)",), dict.fromkeys("ab", FREE),
        {"a": -0.5, "b": 0.6}, "b", ("b", "-a/b", "exp(a) + b"),
        {"a": (0, 0), "b": (-1, 0)}, ("b",), _counts,
    ),
    "lifetimes": Family(
        "likelihood", ("log(k) + k*(log(y/s) - b*x) - exp(k*(log(y/s) - b*x))",),
        {"s": POSITIVE, "b": FREE, "k": POSITIVE},
        {"s": 2, "b": 0.5, "k": 1.5}, "b", ("k", "s", "b*k", "1/b + k"),
        {"s": (0, 1), "b": (-1, 0), "k": (0, 0)}, ("b", "k"), _lifetimes,
    ),
    "normal": Family(
        "likelihood", ("-log(s) - (y - a*exp(b*x))**2/(2*s**2)",),
        {"a": FREE, "b": FREE, "s": POSITIVE},
        {"a": 2, "b": 0.4, "s": 0.7}, "b", ("b", "s", "a/s"),
        {"a": (0, 1), "b": (-1, 0), "s": (0, 1)}, ("b", "s"), _normal,
    ),
    "probit": Family(
        "discrete", ("normal_cdf(a + b*x)",), dict.fromkeys("ab", FREE),
        {"a": -1, "b": 1.5}, "b", ("b", "-a/b", "a + 2*b"),
        {"a": (0, 0), "b": (-1, 0)}, ("b",),
    ),
    "instruments": Family(
        "moments", ("y - a - t*x", "1", "z", "w"), dict.fromkeys("at", FREE),
        {"a": 1, "t": 0.5, "first": 0.8}, "first", ("t", "a", "a/t"),
        {"a": (0, 1), "t": (-1, 1)}, ("t",),
    ),
    "exponential instruments": Family(
        "moments", ("y - a*exp(t*x)", "1", "z", "w"), {"a": FREE, "t": (-2.0, 2.0)},
        {"a": 2, "t": 0.3, "first": 0.8}, "first", ("t", "a*t"),
        {"a": (0, 1), "t": (-1, 0)}, ("t",),
    ),
    "ratio": Family(
        "link", ("g", "g*t", "h"), dict.fromkeys("gth", FREE),
        {"g": 1, "t": 2, "h": 0.3}, "g", ("t", "h/g", "t*h"),
    ),
}  # fmt: skip


@cache
def build(kind, formulas, bounds):
    """The model. Equal arguments share one, and so its compiled programs."""
    parameters = dict(bounds)
    if kind == "regression":
        return rp.RegressionModel("y", formulas[0], parameters)
    if kind == "likelihood":
        return rp.LikelihoodModel(formulas[0], parameters)
    if kind == "discrete":
        [index] = formulas[0].args
        return rp.DiscreteModel("y", {1: formulas[0], 0: rp.normal_cdf(-index)}, parameters)
    if kind == "moments":
        return rp.MomentModel([formulas[0] * z for z in formulas[1:]], parameters)
    return rp.LinkModel(formulas, parameters)


@dataclass(frozen=True)
class Case:
    family: Family
    formulas: tuple
    bounds: dict
    data: object
    function: sp.Expr
    options: dict

    @property
    def model(self):
        return build(self.family.kind, self.formulas, tuple(self.bounds.items()))

    def fit(self):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", rp.ReparamWarning)
            return rp.fit(self.model, self.data, **self.options)

    def substituted(self, name, formula, bounds):
        """With `formula`, in a new parameter of the same name, in the place of that parameter."""
        change = {sp.Symbol(name): formula}
        return replace(
            self,
            formulas=tuple(f.subs(change) for f in self.formulas),
            bounds={**self.bounds, name: bounds},
            function=self.function.subs(change),
        )


def generated(name, seed):
    """One case of the family `name`."""
    family, rng = FAMILIES[name], np.random.default_rng([seed, list(FAMILIES).index(name)])
    truth = dict(family.truth)
    truth[family.signal] *= rng.choice([0.02, 0.15, 0.4, 1]) if name != "sigmoid" else 1
    formulas = tuple(map(expression, family.formulas))
    options = {}
    if family.kind != "link":
        options["covariance"] = str(rng.choice(["robust", "classical"]))
    function = expression(rng.choice(family.functions))
    data = _data(family, formulas, truth, int(rng.choice([40, 96, 200])), rng)
    return Case(family, formulas, family.bounds, data, function, options)


def _data(family, formulas, truth, n, rng):
    x, (u, v, z, w) = rng.uniform(0.05, 3, n), rng.normal(size=(4, n))
    if family.kind == "link":
        mixing = rng.normal(size=(3, 3)) + 2 * np.eye(3)
        mean = [float(f.subs(truth)) for f in formulas]
        return rp.ReducedForm(mean + 0.1 * mixing @ u[:3], 0.01 * mixing @ mixing.T, n)
    if family.kind == "likelihood":
        return {"x": x, "y": family.outcome(truth, x, rng)}
    if family.kind == "moments":
        x = truth["first"] * (z + 0.5 * w) + 0.6 * u + 0.8 * v
        fitted = -sp.lambdify("x", formulas[0].subs({**truth, "y": 0}))(x)
        return {"x": x, "y": fitted + u, "z": z, "w": w}
    mean = sp.lambdify("x", formulas[0].subs(truth), NUMPY)(x)
    if family.kind == "discrete":
        return {"x": x, "y": 1.0 * (rng.random(n) < mean)}
    return {"x": x, "y": mean + u * (0.4 + 0.3 * x)}
