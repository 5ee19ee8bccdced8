"""Whole analyses: a fit with every interval, against iminuit's MINOS and lmfit."""

import warnings
from functools import partial
from typing import Any

import numpy as np

import reparam as rp
from benchmarks import workloads
from benchmarks.timing import once, row, warm

MINOS = "iminuit's fit and MINOS"


def intervals(model: rp.Model, data: Any, **options: Any) -> dict[str, Any]:
    """A fit, and the chi-squared profile interval of each parameter."""
    fit = rp.fit(model, data, **options)
    return {name: fit.confidence_set(name, critical_value="standard") for name in model.names}


def summary(model: rp.Model, data: Any) -> str:
    """A fit, and its default summary as it is printed."""
    return str(rp.fit(model, data).summary())


def minos(work: workloads.Workload) -> np.ndarray:
    """The ends [parameters, 2]."""
    from iminuit import Minuit

    search = Minuit(work.negative, work.start)
    search.errordef = Minuit.LIKELIHOOD
    for j, limits in work.limits.items():
        search.limits[j] = limits
    errors = search.migrad().minos(cl=0.95).merrors.values()
    return np.array([[e.min + e.lower, e.min + e.upper] for e in errors])


def by_lmfit(model: rp.Model, data: dict[str, np.ndarray]) -> Any:
    """Its fit, and its 95% profile intervals."""
    import lmfit

    def residuals(p: Any) -> np.ndarray:
        rise = (p["top"] - p["bottom"]) / (1 + (p["mid"] / data["dose"]) ** p["slope"])
        return np.asarray(p["bottom"] + rise - data["y"])

    parameters, starts = lmfit.Parameters(), (0, 10, 1, 1)
    for (symbol, (low, high)), start in zip(model.parameters.items(), starts, strict=True):
        parameters.add(symbol.name, start, min=low, max=high)
    minimizer = lmfit.Minimizer(residuals, parameters)
    return lmfit.conf_interval(minimizer, minimizer.minimize(), sigmas=[0.95])


def likelihood(name: str) -> list[dict[str, Any]]:
    """The intervals and the summary of one of the workloads."""
    work = workloads.LIKELIHOODS[name]()
    ours = partial(intervals, work.model, work.data)
    found, (theirs, ends) = ours(), once(partial(minos, work))
    theirs = min(theirs, once(partial(minos, work))[0]) if theirs < 5 else theirs
    hulls = np.array([np.ravel(found[name].intervals)[[0, -1]] for name in work.names])
    gaps = np.abs(hulls - ends).max(axis=1) / np.ptp(ends, axis=1)
    note = f"{(gaps < 0.01).sum()} of {len(gaps)} intervals agree within 1%"
    whole = partial(summary, work.model, work.data)
    rp.fit(work.model, work.data).summary(work.names[-1])  # this compiles all that a summary needs
    return [
        row(f"{name}: fit and intervals", MINOS, warm(ours, 3), theirs, note),
        row(f"{name}: fit and default summary", MINOS, warm(whole, 1), theirs),
    ]


def small_models() -> list[dict[str, Any]]:
    """The curve against lmfit, and two nonlinear terms against one."""
    curve = workloads.curve()
    ours = partial(intervals, *curve, covariance="classical")
    one, two = (partial(summary, *workloads.nonlinear_terms(count)) for count in (1, 2))
    for call in (ours, one, two):
        call()
    return [
        row("curve: fit and intervals", "lmfit", warm(ours), warm(partial(by_lmfit, *curve))),
        row("two nonlinear terms: fit and summary", "one term", warm(two, 1), warm(one, 3)),
    ]


def averages() -> list[dict[str, Any]]:
    """The default set for a quantity that averages over the rows, with its fit."""
    rows = []
    for name, quantity in (("iv_probit", "ape"), ("bivariate_probit", "ate")):
        work = workloads.LIKELIHOODS[name]()

        def ours(work: workloads.Workload = work, quantity: str = quantity) -> Any:
            return rp.fit(work.model, work.data).confidence_set(quantity)

        rows.append(row(f"{name}: fit and default set for {quantity}", None, warm(ours, 1), None))
    return rows


def selection_by_moments() -> dict[str, Any]:
    """Heckman's model by GMM, whose seven slopes of beta make its type2 values costly."""
    work = workloads.heckman(method="gmm")
    whole = partial(summary, work.model, work.data)
    rp.fit(work.model, work.data).summary("rho")  # this compiles all that a summary needs
    return row("heckman by GMM: fit and default summary", None, once(whole)[0], None)


def run() -> list[dict[str, Any]]:
    """All are warm times."""
    warnings.simplefilter("ignore")
    rows = [found for name in workloads.LIKELIHOODS for found in likelihood(name)]
    return [*rows, selection_by_moments(), *averages(), *small_models()]
