"""Models beyond the reference, each with what it identifies as worked out on paper."""

from collections.abc import Callable
from functools import cache
from math import inf
from typing import NamedTuple

import reparam as rp

REAL, POSITIVE, SHARE = (-inf, inf), (0, inf), (0.02, 0.98)


class Case(NamedTuple):
    build: Callable[[], rp.Model]
    identified: list[str]  # independent, and as many as the rank


def regression(mean, parameters, **common):
    return lambda: rp.RegressionModel("y", mean, parameters, **common)


def likelihood(loglik, parameters, **common):
    return lambda: rp.LikelihoodModel(loglik, parameters, **common)


def link(entries, parameters, **common):
    return lambda: rp.LinkModel(entries, parameters, **common)


def gaussian(u, v):
    return f"bivariate_normal_cdf(normal_quantile({u}), normal_quantile({v}), p3)"


def amh(u, v):
    return f"{u}*{v}/(1 - p3*(1 - {u})*(1 - {v}))"


def threshold(copula):
    v = "(zeta + beta*z)"
    c1, c2 = copula("p1", v), copula("p2", v)
    return lambda: rp.DiscreteModel(
        ["y", "d"],
        {"1,1": c2, "1,0": f"p1 - {c1}", "0,1": f"{v} - {c2}", "0,0": f"1 - {v} - p1 + {c1}"},
        {"beta": (-0.9, 0.9), "zeta": SHARE, "p1": SHARE, "p2": SHARE, "p3": (-0.9, 0.9)},
        beta="beta",
        constraints=["zeta + beta >= 0.02", "zeta + beta <= 0.98"],
        data={"z": "binary"},
    )


CASES = {
    "gaussian threshold": Case(
        threshold(gaussian), ["zeta", gaussian("p2", "zeta"), f"p1 - {gaussian('p1', 'zeta')}"]
    ),
    "amh threshold": Case(threshold(amh), ["zeta", amh("p2", "zeta"), f"p1 - {amh('p1', 'zeta')}"]),
    "emax": Case(
        regression(
            "e0 + emax*dose^n/(ed50^n + dose^n)",
            {"e0": REAL, "emax": REAL, "ed50": POSITIVE, "n": (0.5, 5)},
            beta="emax",
            data={"dose": (0, 100)},
        ),
        ["e0"],
    ),
    "emax, flat": Case(
        regression(
            "e0 + emax*dose^n/(ed50^n + dose^n)",
            {"e0": REAL, "emax": (0.1, 5), "ed50": POSITIVE, "n": (0, 5)},
            beta="n",
        ),
        ["e0 + emax/2"],
    ),
    "smooth transition": Case(
        regression(
            "a0 + a1*x + (d0 + d1*x)*logistic(gamma*(s - c))",
            {"a0": REAL, "a1": REAL, "d0": REAL, "d1": REAL, "gamma": POSITIVE, "c": REAL},
            beta="gamma",
        ),
        ["a0 + d0/2", "a1 + d1/2"],
    ),
    "kink": Case(
        regression(
            "a + c*x + b*Max(x - knot, 0)",
            {"a": REAL, "c": REAL, "b": REAL, "knot": (1950, 2000)},
            beta="b",
        ),
        ["a", "c"],
    ),
    "box-cox": Case(
        regression(
            "a + b*(x^lambda - 1)/lambda", {"a": REAL, "b": REAL, "lambda": (-2, 2)}, beta="b"
        ),
        ["a"],
    ),
    "power at one": Case(
        regression("a*x + c*x^k", {"a": REAL, "c": (0.5, 3), "k": (0, 3)}, beta={"k": 1}),
        ["a + c"],
    ),
    "normal mixture": Case(
        likelihood(
            "log(w*normal_pdf((y - m - delta)/s)/s + (1 - w)*normal_pdf((y - m)/s)/s)",
            {"w": SHARE, "m": REAL, "delta": REAL, "s": POSITIVE},
            beta="delta",
        ),
        ["m", "s"],
    ),
    "zero-inflated poisson": Case(
        likelihood(
            "Piecewise((log(w + (1 - w)*exp(-rate)), Eq(y, 0)),"
            " (log(1 - w) - rate + y*log(rate) - loggamma(y + 1), True))",
            {"w": (0, 1), "rate": POSITIVE},
        ),
        ["w", "rate"],
    ),
    "tobit": Case(
        likelihood(
            "Piecewise((log(normal_cdf(-(a + c*x)/s)), y <= 0),"
            " (log(normal_pdf((y - a - c*x)/s)/s), True))",
            {"a": REAL, "c": REAL, "s": POSITIVE},
        ),
        ["a", "c", "s"],
    ),
    "probit with a scale": Case(
        likelihood(
            "y*log(normal_cdf((a + c*x)/(s*exp(g*z))))"
            " + (1 - y)*log(1 - normal_cdf((a + c*x)/(s*exp(g*z))))",
            {"a": REAL, "c": REAL, "s": POSITIVE, "g": REAL},
            data={"y": "binary"},
        ),
        ["a/s", "c/s", "g"],
    ),
    "ordered logit": Case(
        lambda: rp.DiscreteModel(
            "y",
            {
                0: "logistic(k1 - a - c*x)",
                1: "logistic(k2 - a - c*x) - logistic(k1 - a - c*x)",
                2: "1 - logistic(k2 - a - c*x)",
            },
            {"a": REAL, "c": REAL, "k1": REAL, "k2": REAL},
            constraints="k1 <= k2",
        ),
        ["c", "k1 - a", "k2 - a"],
    ),
    "misclassified logit": Case(
        lambda: rp.DiscreteModel(
            "y",
            {
                1: "f0 + (1 - f0 - f1)*logistic(a + b*x)",
                0: "1 - f0 - (1 - f0 - f1)*logistic(a + b*x)",
            },
            {"b": REAL, "a": (-3, 3), "f0": (0, 0.4), "f1": (0, 0.4)},
            beta="b",
        ),
        ["f0 + (1 - f0 - f1)*logistic(a)"],
    ),
    "selection likelihood": Case(
        likelihood(
            "(1 - d)*log(normal_cdf(-g - b*z)) + d*(log(normal_pdf((y - a)/s)/s)"
            " + log(normal_cdf((g + b*z + r*(y - a)/s)/sqrt(1 - r^2))))",
            {"b": REAL, "g": REAL, "a": REAL, "s": POSITIVE, "r": (-0.95, 0.95)},
            data={"d": "binary"},
        ),
        ["b", "g", "a", "s", "r"],
    ),
    "weibull hazard": Case(
        likelihood(
            "d*(log(k/s) + (k - 1)*log(t/s) + a + c*x) - (t/s)^k*exp(a + c*x)",
            {"k": (0.3, 4), "s": POSITIVE, "a": REAL, "c": REAL},
            data={"d": "binary", "t": POSITIVE},
        ),
        ["k", "c", "a - k*log(s)"],
    ),
    "oral dose": Case(
        regression(
            "f*dose*ka/(v*(ka - cl/v))*(exp(-cl/v*t) - exp(-ka*t))",
            {"f": (0.1, 1), "ka": (2, 5), "v": (5, 50), "cl": (0.5, 5)},
        ),
        ["ka", "cl/v", "f/v"],
    ),
    "gompertz": Case(
        regression(
            "a*exp(-c*exp(-k*(t - t0)))", {"a": POSITIVE, "c": POSITIVE, "k": (0.1, 2), "t0": REAL}
        ),
        ["a", "k", "log(c) + k*t0"],
    ),
    "nelson-siegel": Case(
        regression(
            "b0 + b1*(1 - exp(-m/tau))/(m/tau) + b2*((1 - exp(-m/tau))/(m/tau) - exp(-m/tau))",
            {"b0": REAL, "b1": REAL, "b2": REAL, "tau": (0.1, 30)},
            beta=["b1", "b2"],
            data={"m": (0.1, 30)},
        ),
        ["b0"],
    ),
    "garch": Case(
        likelihood(
            "-log(w/(1 - g) + a*(e1^2 + g*e2^2 + g^2*e3^2))/2"
            " - y^2/(w/(1 - g) + a*(e1^2 + g*e2^2 + g^2*e3^2))/2",
            {"a": (0, 1), "w": POSITIVE, "g": (0, 0.99)},
            beta="a",
        ),
        ["w/(1 - g)"],
    ),
    "euler equation": Case(
        lambda: rp.MomentModel(
            [f"{z}*(delta*(1 - tax)*growth^(-gamma)*r - 1)" for z in ("1", "z1", "z2")],
            {"delta": (0.8, 1.1), "tax": (0, 0.5), "gamma": (0, 20)},
        ),
        ["gamma", "delta*(1 - tax)"],
    ),
    "awkward names": Case(
        regression(
            "zeta1 + pi*exp(beta*x + e) + E*zeta2 + gamma*I + beta*e*z",
            {
                "beta": (-1, 1),
                "zeta1": REAL,
                "pi": (0.5, 2),
                "e": (-1, 1),
                "E": REAL,
                "gamma": REAL,
            },
            beta="beta",
            data={"zeta2": REAL, "I": REAL},
        ),
        ["zeta1 + pi*exp(e)", "E", "gamma"],
    ),
    "nothing identified": Case(
        regression("b*exp(c*x)", {"b": REAL, "c": (-1, 1)}, beta="b"),
        [],
    ),
    "wide bounds": Case(
        regression(
            "a + c*logistic(g + b*x)",
            {"b": (-100, 100), "a": (-1e3, 1e3), "c": (-1e3, 1e3), "g": (-50, 50)},
            beta="b",
        ),
        ["a + c*logistic(g)"],
    ),
    "wide bounds, identified": Case(
        regression(
            "a + c*exp(-k*x) + d*logistic(g + b*z)",
            dict.fromkeys("ackdgb", (-1e3, 1e3)),
        ),
        list("ackdgb"),
    ),
    "quartic trend": Case(
        regression(
            "a + b*t + c*t^2 + d*t^3 + f*t^4",
            dict.fromkeys("abcdf", REAL),
            data={"t": (1990, 2020)},
        ),
        list("abcdf"),
    ),
    "phase": Case(
        regression(
            "a*sin(w*t + f) + c*cos(w*t)", {"a": (0.5, 2), "f": (-1, 1), "c": (-1, 1), "w": (1, 2)}
        ),
        ["w", "a*cos(f)", "a*sin(f) + c"],
    ),
    "cubic in disguise": Case(
        regression("(a + x)^3 - 3*a*x*(a + x) + a*c", {"a": (0.5, 2), "c": (-1, 1)}),
        ["a^3 + a*c"],
    ),
    "quotient in disguise": Case(
        regression(
            "((a + x)^3 - 3*a*x*(a + x) - x^3 + c*a)/(a*(a + c))",
            {"a": (0.5, 2), "c": (0.5, 2)},
        ),
        ["(a^2 + c)/(a + c)"],
    ),
    "log-periodic": Case(
        regression("c*(sin(log(x) + a) + sin(log(x) - a))", {"a": (0.1, 1.2), "c": (0.5, 2)}),
        ["c*cos(a)"],
    ),
    "tangled log-periodic": Case(
        regression(
            "sin(log(x) + a) + sin(log(x) - a) + sin(log(x))*(c + sin(a*c)/2)",
            {"a": (0.1, 1.2), "c": (0.5, 2)},
        ),
        ["2*cos(a) + c + sin(a*c)/2"],
    ),
    "lambert": Case(
        link(["u*exp(u) + v*exp(v)", "b*v", "b"], {"b": REAL, "u": (0, 2), "v": (0, 2)}, beta="b"),
        ["u*exp(u) + v*exp(v)"],
    ),
    "circle": Case(
        link(["u^2 + v^2", "b*u", "b"], {"b": REAL, "u": (-1, 1), "v": (-1, 1)}, beta="b"),
        ["u^2 + v^2"],
    ),
}


@cache
def zoo_model(name):
    return CASES[name].build()


# The names of the shared reference structures, which are needed before that file is looked for.
REFERENCE = [
    "engel",
    *(f"tc_{copula}" for copula in ("amh", "fgm", "clayton", "frank", "gumbel")),
    "heckman_k3",
    "heckman_k20",
    "roy_k3",
    "lstar_zero_columns",
    "linear_iv_vector_beta",
    "one_factor_weak_loading",
    "arma11_autocovariances",
    "cormack_jolly_seber",
    "ces_factor_augmenting",
    "svar3_heteroskedastic",
    "no_closed_form",
]


@cache
def engel(p2=(-2, 2)):
    """Han and McCloskey's (2.7)."""
    first, second = "(w1 - p1*(p2 + p3 + b*log(p1*y)))", "(w2 - (1 - p1)*(p2 + b*log((1 - p1)*y)))"
    return rp.MomentModel(
        [first, f"y*{first}", second, f"y*{second}"],
        {"b": (-1, 1), "p1": (0.05, 0.95), "p2": p2, "p3": (-2, 2)},
        beta="b",
        data={"y": (0.5, 3)},
    )
