"""Models whose identification is known from the literature, with the answers given there."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import sympy as sp

import reparam as rp
from reparam.derivation.reduction import length

SHARE, RATE, REAL, SIGNED = (0.05, 0.95), (0.1, 3), (-2, 2), (-0.9, 0.9)


class Known(NamedTuple):
    """`zeta` lists all that is identified. `local` names the parameters that have a distant twin.

    `zeta` is None where every parameter is locally identified.
    """

    source: str
    build: Callable[[], rp.Model]
    zeta: str | None = None
    local: str = ""

    def functions(self, model):
        return list(model.names) if self.zeta is None else self.zeta.split("; ")

    def length_ratio(self, rep):
        """The length of our zeta over that of the source's."""
        theirs = map(rep.model.function_of_parameters, self.functions(rep.model))
        ours = sum(map(length, rep.zeta)) if None not in rep.zeta else float("inf")
        return ours / sum(map(length, theirs))


def within(*groups):
    """Bounds from pairs: some names, then their range."""
    pairs = zip(groups[::2], groups[1::2], strict=True)
    return {name: bounds for names, bounds in pairs for name in names.split()}


def link(formulas, *groups, **options):
    return lambda: rp.LinkModel(formulas.split("; "), within(*groups), **options)


def curve(mean, *groups, **options):
    return lambda: rp.RegressionModel("y", mean, within(*groups), **options)


def over_time(mean, *groups):
    return curve(mean, *groups, data={"t": (0.1, 5)})


def _in_shares(formulas):
    names = sorted(map(str, sp.Tuple(*formulas).free_symbols))
    return rp.LinkModel(list(formulas), dict.fromkeys(names, SHARE))


def recaptures(releases, survival, capture):
    """Cormack, Jolly and Seber's array: released at i, and next caught at j + 1."""

    def cell(i, j):
        phi = [sp.Symbol(survival.format(k + 1)) for k in range(i, j + 1)]
        *missed, caught = (sp.Symbol(capture.format(k + 2)) for k in range(i, j + 1))
        return sp.prod(phi) * sp.prod(1 - p for p in missed) * caught

    pairs = list(itertools.combinations_with_replacement(range(releases), 2))
    return lambda: _in_shares([cell(i, j) for i, j in pairs])


def recoveries(cohorts, years, survival, reporting):
    """Ringed in year i, and found dead in year j. Both rates are named from (i, age)."""

    def cell(i, j):
        *lived, last = (sp.Symbol(survival(i, age)) for age in range(j - i + 1))
        return sp.prod(lived) * (1 - last) * sp.Symbol(reporting(i, j - i))

    return lambda: _in_shares([cell(i, j) for i in range(cohorts) for j in range(i, years)])


def _chance(p, outcome):
    return p if outcome else 1 - p


def latent_classes(classes, items):
    def build():
        weights = list(sp.symbols(f"w1:{classes}"))
        p = sp.Matrix(classes, items, lambda c, j: sp.Symbol(f"p{c + 1}{j + 1}"))
        cells = {
            y: sum(
                w * sp.prod(map(_chance, p[c, :], y))
                for c, w in enumerate([*weights, 1 - sum(weights)])
            )
            for y in itertools.product((0, 1), repeat=items)
        }
        bounds = dict.fromkeys(weights, (0.05, 0.95 / (classes - 1))) | dict.fromkeys(p, SHARE)
        return rp.DiscreteModel([f"y{j}" for j in range(items)], cells, bounds)

    return build


def class_moments(classes, subsets):
    weights = [f"w{c}" for c in range(1, classes)]
    weights.append(f"(1 - {' - '.join(weights)})")
    return "; ".join(
        " + ".join("*".join([w, *(f"p{c}{j}" for j in subset)]) for c, w in enumerate(weights, 1))
        for subset in subsets.split()
    )


def two_tests(prevalences, accuracy):
    def build():
        se1, se2, sp1, sp2 = sp.symbols("se1 se2 sp1 sp2")
        cells = [
            r * _chance(se1, i) * _chance(se2, j)
            + (1 - r) * _chance(1 - sp1, i) * _chance(1 - sp2, j)
            for r in sp.symbols(prevalences, seq=True)
            for i, j in itertools.product((0, 1), repeat=2)
        ]
        return rp.LinkModel(cells, within(prevalences, SHARE, "se1 se2 sp1 sp2", accuracy))

    return build


def binomial_mixture(trials):
    cells = (
        f"{sp.binomial(trials, k)}*(w*p^{k}*(1 - p)^{trials - k}"
        f" + (1 - w)*q^{k}*(1 - q)^{trials - k})"
        for k in range(trials + 1)
    )
    return link("; ".join(cells), "w p q", SHARE)


def covariances(items, loadings, scale=""):
    """The distinct entries of L L' + diag(u), where column f of L is named loadings[f]."""
    return [
        " + ".join([*(f"{scale}{f}{i}*{f}{j}" for f in loadings), *[f"u{i}"] * (i == j)])
        for i, j in itertools.combinations_with_replacement(range(1, items + 1), 2)
    ]


def factors(items, loadings):
    names = " ".join(f"{f}{i}" for f in loadings for i in range(1, items + 1))
    unique = " ".join(f"u{i}" for i in range(1, items + 1))
    return link("; ".join(covariances(items, loadings)), names, REAL, unique, RATE)


def markov_parameters(rates, *groups):
    """c A^k b for a linear system that is dosed and sampled in its first compartment."""

    def build():
        matrix = sp.Matrix(sp.sympify(rates))
        entries = [(matrix**k)[0, 0] for k in range(1, 2 * matrix.rows)]
        return rp.LinkModel(entries, within(*groups))

    return build


def multinomial_logit():
    odds = [sp.exp(sp.sympify(f"a{j} + b*x{j}")) for j in range(3)]
    cells = {j: odd / sum(odds) for j, odd in enumerate(odds)}
    return rp.DiscreteModel("y", cells, within("a0 a1 a2 b", REAL))


def binary(chance, *groups, **options):
    cells = {1: chance, 0: f"1 - ({chance})"}
    return lambda: rp.DiscreteModel("y", cells, within(*groups), **options)


def ordered_probit():
    low, high = (f"normal_cdf({cut} - a - b*x)" for cut in ("c1", "c2"))
    cells = {0: low, 1: f"{high} - {low}", 2: f"1 - {high}"}
    return rp.DiscreteModel("y", cells, within("a b", REAL, "c1", (-2, 0), "c2", (0.1, 2)))


def _young(i, age):
    return "adult" if age else "young"


def _found(i, age):
    return "found_adult" if age else "found_young"


ORAL = "ka/(ka - ke)*(exp(-ke*t) - exp(-ka*t))"
CAPTURE_RECAPTURE = {
    "cjs": Known(
        "Lebreton et al. (1992)", recaptures(3, "phi{}", "p{}"), "phi1; phi2; p2; p3; phi3*p4"
    ),
    "cjs, six occasions": Known(
        "Lebreton et al. (1992)",
        recaptures(5, "phi{}", "p{}"),
        "phi1; phi2; phi3; phi4; p2; p3; p4; p5; phi5*p6",
    ),
    "cjs, constant survival": Known("Lebreton et al. (1992)", recaptures(3, "phi", "p{}")),
    "cjs, constant capture": Known("Lebreton et al. (1992)", recaptures(3, "phi{}", "p")),
    "recoveries by age class": Known(
        "Catchpole and Morgan (1997)",
        recoveries(3, 4, _young, _found),
        "adult; (1 - young)*found_young; young*found_adult",
    ),
    "recoveries, young vary by year": Known(
        "Cole, Morgan and Titterington (2010)",
        recoveries(3, 4, lambda i, age: "adult" if age else f"young{i}", _found),
    ),
    "recoveries by age": Known(
        "Seber (1971)",
        recoveries(3, 3, lambda i, age: f"s{age}", lambda i, age: "r"),
        "(1 - s0)*r; s0*(1 - s1)*r; s0*s1*(1 - s2)*r",
    ),
    "band recoveries": Known(
        "Brownie et al. (1985)",
        link(
            "f1; s1*f2; s1*s2*f3; s1*s2*s3*f4; f2; s2*f3; s2*s3*f4; f3; s3*f4",
            "f1 f2 f3 f4 s1 s2 s3",
            SHARE,
        ),
        "f1; f2; f3; s1; s2; s3*f4",
    ),
    "occupancy, one visit": Known(
        "MacKenzie et al. (2002)", binary("psi*p", "psi p", SHARE), "psi*p"
    ),
    "occupancy, two visits": Known(
        "MacKenzie et al. (2002)",
        link("psi*p^2; 2*psi*p*(1 - p); psi*(1 - p)^2 + 1 - psi", "psi p", SHARE),
    ),
    "abundance, one visit": Known(
        "Royle (2004)",
        lambda: rp.LikelihoodModel(
            "y*log(n*p) - n*p - loggamma(y + 1)",
            within("n", (1, 20), "p", SHARE),
            data={"y": "count"},
        ),
        "n*p",
    ),
}

LATENT_CLASSES = {
    "two tests, one population": Known(
        "Hui and Walter (1980)",
        two_tests("r", (0.6, 0.99)),
        "r*se1 + (1 - r)*(1 - sp1); r*se2 + (1 - r)*(1 - sp2); "
        "r*se1*se2 + (1 - r)*(1 - sp1)*(1 - sp2)",
    ),
    "two tests, two populations": Known(
        "Hui and Walter (1980)", two_tests("r1 r2", SHARE), local="r1 r2 se1 se2 sp1 sp2"
    ),
    "two tests that beat chance": Known("Hui and Walter (1980)", two_tests("r1 r2", (0.6, 0.99))),
    "two classes, three items": Known(
        "Lazarsfeld and Henry (1968)", latent_classes(2, 3), local="w1 p11 p12 p13 p21 p22 p23"
    ),
    "three classes, four items": Known(
        "Goodman (1974)",
        latent_classes(3, 4),
        class_moments(3, "1 2 3 4 12 13 14 23 24 34 123 124 134"),
    ),
    "binomial mixture, two trials": Known(
        "Teicher (1963)", binomial_mixture(2), "w*p + (1 - w)*q; w*p^2 + (1 - w)*q^2"
    ),
    "binomial mixture, three trials": Known("Teicher (1963)", binomial_mixture(3), local="w p q"),
    "one imperfect test": Known(
        "Rogan and Gladen (1978)",
        binary("r*se + (1 - r)*(1 - sp)", "r se sp", SHARE),
        "r*se + (1 - r)*(1 - sp)",
    ),
    "normal mixture": Known(
        "Teicher (1963)",
        lambda: rp.LikelihoodModel(
            "log(w*normal_pdf((y - m1)/s1)/s1 + (1 - w)*normal_pdf((y - m2)/s2)/s2)",
            within("w", SHARE, "m1 m2", REAL, "s1 s2", (0.5, 2)),
        ),
        local="w m1 m2 s1 s2",
    ),
    "misclassified probit": Known(
        "Hausman, Abrevaya and Scott-Morton (1998)",
        binary("a0 + (1 - a0 - a1)*normal_cdf(c + b*x)", "a0 a1", SHARE, "b c", REAL),
        local="a0 a1 b c",
    ),
}

STRUCTURAL = {
    "one factor, two items": Known(
        "Anderson and Rubin (1956)", factors(2, "l"), "l1*l2; l1^2 + u1; l2^2 + u2"
    ),
    "one factor, three items": Known(
        "Anderson and Rubin (1956)", factors(3, "l"), local="l1 l2 l3"
    ),
    "one factor with no scale": Known(
        "Bollen (1989)",
        link("; ".join(covariances(3, "l", "v*")), "l1 l2 l3 v u1 u2 u3", RATE),
        "u1; u2; u3; v*l1^2; l2/l1; l3/l1",
    ),
    "two factors, five items": Known(
        "Anderson and Rubin (1956)",
        factors(5, "ab"),
        "u1; u2; u3; u4; u5; "
        + "; ".join(
            f"a{i}*a{j} + b{i}*b{j}"
            for i, j in ["11", "12", "13", "14", "15", "22", "23", "24", "25"]
        ),
    ),
    "errors in variables": Known(
        "Reiersol (1950)",
        link("v + u; b*v; b^2*v + e", "b", REAL, "v u e", RATE),
        "v + u; b*v; b^2*v + e",
    ),
    "supply and demand": Known(
        "Working (1927)",
        link(
            "(u + v)/(s - d)^2; (s*u + d*v)/(s - d)^2; (s^2*u + d^2*v)/(s - d)^2",
            *("s u v", RATE, "d", (-3, -0.1)),
        ),
        "(u + v)/(s - d)^2; (s*u + d*v)/(s - d)^2; (s^2*u + d^2*v)/(s - d)^2",
    ),
    "a shift in demand traces supply": Known(
        "Koopmans (1949)",
        link(
            "(a - c)/(s - d); g/(s - d); (s*a - d*c)/(s - d); s*g/(s - d)",
            *("s g", RATE, "d", (-3, -0.1), "a c", REAL),
        ),
        "s; c; (a - c)/(s - d); g/(s - d)",
    ),
    "instrumental variables": Known(
        "Sargan (1958)",
        lambda: rp.MomentModel(["y - a - b*x", "z*(y - a - b*x)"], within("a b", REAL)),
    ),
    "an irrelevant instrument": Known(
        "Phillips (1989)",
        lambda: rp.MomentModel(
            ["x - c - g*z", "z*(x - c - g*z)", "y - a - b*x", "z*(y - a - b*x)"],
            within("a b c g", REAL),
            beta="g",
        ),
        "c; a + b*c",
    ),
    "twins, ACE": Known(
        "Neale and Cardon (1992)", link("a + c + e; a + c; a/2 + c", "a c e", RATE)
    ),
    "twins, ACDE": Known(
        "Neale and Cardon (1992)",
        link("a + c + d + e; a + c + d; a/2 + c + d/4", "a c d e", RATE),
        "e; a + 3*d/2; c - d/2",
    ),
    "age, period and cohort": Known(
        "Holford (1983)",
        curve("m + a*age + p*year + c*(year - age)", "m a p c", REAL),
        "m; a + p; p + c",
    ),
    "the reflection problem": Known(
        "Manski (1993)",
        curve("a/(1 - b) + (g + b*e)/(1 - b)*group + e*z", "a g e", REAL, "b", SIGNED),
        "e; a/(1 - b); (g + b*e)/(1 - b)",
    ),
}

COMPARTMENTS = {
    "two compartments, two leaks": Known(
        "Cobelli and DiStefano (1980)",
        markov_parameters("[[-k01 - k21, k12], [k21, -k02 - k12]]", "k01 k02 k12 k21", RATE),
        "k01 + k21; k02 + k12; k12*k21",
    ),
    "two compartments, one leak": Known(
        "Bellman and Astrom (1970)",
        markov_parameters("[[-k01 - k21, k12], [k21, -k12]]", "k01 k12 k21", RATE),
    ),
    "three mammillary compartments": Known(
        "Cobelli and DiStefano (1980)",
        markov_parameters(
            "[[-k01 - k21 - k31, k12, k13], [k21, -k12, 0], [k31, 0, -k13]]",
            *("k01 k12 k21 k13 k31", RATE),
        ),
        local="k12 k21 k13 k31",
    ),
    "an oral dose": Known(
        "Godfrey (1983)", over_time(f"{ORAL}/v", "ka ke", RATE, "v", (0.1, 30)), local="ka ke v"
    ),
    "an oral dose, partly absorbed": Known(
        "Godfrey (1983)",
        over_time(f"f/v*{ORAL}", "ka ke", RATE, "v", (1, 30), "f", SHARE),
        "ka; ke; f/v",
        "ka ke",
    ),
    "two exponentials": Known(
        "Bates and Watts (1988)",
        over_time("a*exp(-j*t) + b*exp(-k*t)", "a b j k", RATE),
        local="a b j k",
    ),
    "enzyme kinetics": Known(
        "Briggs and Haldane (1925)",
        over_time("kcat*e0*t/((koff + kcat)/kon + t)", "kcat e0 koff kon", RATE),
        "kcat*e0; (koff + kcat)/kon",
    ),
    "a partial agonist": Known(
        "Black and Leff (1983)",
        over_time("em*tau*t/(ka + (1 + tau)*t)", "em tau ka", RATE),
        "em*tau/(1 + tau); ka/(1 + tau)",
    ),
    "Gompertz with a lag": Known(
        "Ratkowsky (1990)",
        over_time("a*exp(-b*exp(-c*(t - lag)))", "a b c lag", (0.2, 1.5)),
        "a; c; b*exp(c*lag)",
    ),
}

CHOICE = {
    "probit with a scale": Known(
        "Train (2009)", binary("normal_cdf((a + b*x)/s)", "a b", REAL, "s", RATE), "a/s; b/s"
    ),
    "a constant for each choice": Known("Train (2009)", multinomial_logit, "b; a1 - a0; a2 - a0"),
    "ordered probit": Known("McKelvey and Zavoina (1975)", ordered_probit, "b; c1 - a; c2 - a"),
    "correlated utilities": Known(
        "Train (2009)",
        binary(
            "normal_cdf((a1 - a2 + b*x)/sqrt(s1^2 + s2^2 - 2*r*s1*s2))",
            *("a1 a2 b", REAL, "s1 s2", (0.5, 2), "r", SIGNED),
        ),
        "(a1 - a2)/b; b/sqrt(s1^2 + s2^2 - 2*r*s1*s2)",
    ),
    "Rasch": Known(
        "Rasch (1960)",
        link(
            "; ".join(f"logistic(a{i} - d{j})" for i in (1, 2) for j in (1, 2, 3)),
            *("a1 a2 d1 d2 d3", REAL),
        ),
        "a1 - d1; a1 - d2; a1 - d3; a2 - d1",
    ),
    "paired comparisons": Known(
        "Bradley and Terry (1952)",
        link(
            "; ".join(f"{a}/({a} + {b})" for a, b in itertools.combinations("pqrs", 2)),
            *("p q r s", RATE),
        ),
        "q/p; r/p; s/p",
    ),
    "partial observability": Known(
        "Poirier (1980)",
        binary(
            "normal_cdf(a1 + b1*x + c1*z)*normal_cdf(a2 + b2*x + c2*z)",
            *("a1 b1 c1 a2 b2 c2", (-1, 1)),
        ),
        local="a1 b1 c1 a2 b2 c2",
    ),
}

CALVO = "(1 - xi)*(1 - b*xi)/xi"
DSGE = {
    "the Phillips curve's slope": Known(
        "Canova and Sala (2009)",
        curve(f"b*future + {CALVO}*(s + f)*gap", "b xi", SHARE, "s f", RATE),
        f"b; {CALVO}*(s + f)",
    ),
    "Calvo beside Kimball": Known(
        "Iskrev (2010)",
        curve(f"b*future + {CALVO}/(m*k + 1)*gap", "b xi m", SHARE, "k", (1, 20)),
        f"b; {CALVO}/(m*k + 1)",
    ),
    "price adjustment costs": Known(
        "An and Schorfheide (2007)",
        link("tau; p; tau*(1 - nu)/(nu*p^2*phi)", "tau p", RATE, "nu", SHARE, "phi", (1, 100)),
        "tau; p; (1 - nu)/(nu*phi)",
    ),
    "two adjustment costs": Known(
        "Kim (2003)",
        curve("a*k + (phi + theta)/(1 + theta)*i", "a", SHARE, "phi theta", RATE),
        "a; (phi + theta)/(1 + theta)",
    ),
    "a Taylor rule": Known(
        "Cochrane (2011)",
        link(
            "s^2/((phi - r)^2*(1 - r^2)); r*s^2/((phi - r)^2*(1 - r^2))",
            *("s", RATE, "phi", (1.1, 3), "r", SHARE),
        ),
        "r; s/(phi - r)",
    ),
    "biased technical change": Known(
        "Diamond, McFadden and Rodriguez (1978)",
        curve(
            "(d*(a*k)^r + (1 - d)*(b*l)^r)^(1/r)",
            *("d r", SHARE, "a b", RATE),
            data={"k": (0.5, 5), "l": (0.5, 5)},
        ),
        "r; d*a^r; (1 - d)*b^r",
    ),
}

TIME_SERIES = {
    "MA(1)": Known(
        "Hamilton (1994)", link("v*(1 + m^2); v*m", "m", (-3, 3), "v", (0.01, 10)), local="m v"
    ),
    "ARMA(1,1) with a common root": Known(
        "Ansley and Newbold (1980)",
        link(
            "v*(1 + 2*a*m + m^2)/(1 - a^2); v*(a + m)*(1 + a*m)/(1 - a^2); "
            "a*v*(a + m)*(1 + a*m)/(1 - a^2)",
            *("a m", SIGNED, "v", RATE),
            beta="a + m",
        ),
        "v",
    ),
    "AR(1) with noise": Known(
        "Harvey (1989)",
        link("q/(1 - a^2) + r; a*q/(1 - a^2); a^2*q/(1 - a^2)", "a", SHARE, "q r", RATE),
    ),
    "a state with no scale": Known(
        "Hamilton (1994)",
        link(
            "c^2*q/(1 - a^2) + r; a*c^2*q/(1 - a^2); a^2*c^2*q/(1 - a^2)",
            *("a", SHARE, "c q r", RATE),
        ),
        "a; r; c^2*q",
    ),
    "a trend correlated with its noise": Known(
        "Watson (1986)",
        link("q + 2*r + 2*c; -r - c", "q r", RATE, "c", (-0.09, 0.09)),
        "q; r + c",
    ),
    "a structural VAR": Known(
        "Rubio-Ramirez, Waggoner and Zha (2010)",
        link("a^2 + b^2; a*c + b*d; c^2 + d^2", "a b c d", REAL),
        "a^2 + b^2; a*c + b*d; c^2 + d^2",
    ),
    "cointegration": Known(
        "Johansen (1991)",
        link("a1*b1; a1*b2; a2*b1; a2*b2", "a1 a2 b1 b2", RATE),
        "a1*b1; a2/a1; b2/b1",
    ),
    "GARCH with no ARCH": Known(
        "Andrews (2001)",
        curve("w/(1 - b) + a*(e1 + b*e2 + b^2*e3)", "w", RATE, "b", SHARE, "a", (0, 0.5), beta="a"),
        "w/(1 - b)",
    ),
}

CORPUS = (
    CAPTURE_RECAPTURE | LATENT_CLASSES | STRUCTURAL | COMPARTMENTS | CHOICE | DSGE | TIME_SERIES
)
