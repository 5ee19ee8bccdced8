"""Hansen's J test, and Ketz's modification for an estimate on a bound.

    J_M = n g'Wg - n g'WG (G'WG)^-1 G'Wg

is chi-squared on (moments - parameters) wherever the true value lies, and equals J at an interior
estimate. Both assume strong identification.
"""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from reparam.criterion import weighting
from reparam.errors import AssumptionError, ReparamError, ReparamWarning
from reparam.inference.estimation.active import active_limits
from reparam.inference.estimation.analysis import Analysis
from reparam.inference.moments import cue
from reparam.inference.moments.moments import span
from reparam.text.document import Document, Printable, Table

# The signs of weakness are tuned choices. They decide a warning, and never the statistic.
_PROBE = 3.0  # standard errors from the estimate
_DISTORTION = (0.5, 4.0)  # the moments' squared move there, over its linear approximation
_SINGULAR = 1e-13  # a singular value of the variance, over its largest, that is only rounding


@dataclass(frozen=True, repr=False)
class JTest(Printable):
    """A test that all the moments have mean zero at some value of the parameters.

    Attributes:
        statistic: J, which is compared with a chi-squared law on `df` degrees of freedom.
        pvalue: The probability of a larger J under that law.
        modified: Whether this is the modified test of `Fit.j_test`.
        notes: What the test assumes, or what the reader should doubt.

    Example:
        >>> # help(rp) defines data
        >>> equal = rp.LinkModel(["m", "m"], {"m": (-2, 2)})
        >>> rp.fit(equal, data).j_test().df
        1
    """

    statistic: float
    df: int
    pvalue: float
    modified: bool
    notes: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        """The result as plain values.

        Returns:
            Each attribute under its name.

        Example:
            >>> # help(rp) defines data
            >>> equal = rp.LinkModel(["m", "m"], {"m": (-2, 2)})
            >>> rp.fit(equal, data).j_test().to_dict()["df"]
            1
        """
        names = ("statistic", "df", "pvalue", "modified")
        return {**{name: getattr(self, name) for name in names}, "notes": list(self.notes)}

    def _document(self) -> Document:
        name = "Ketz's modified" if self.modified else "Hansen's"
        row = [self.statistic, self.df, self.pvalue]
        table = Table(["statistic", "degrees of freedom", "p-value"], [row])
        return Document([f"{name} J test of the overidentifying restrictions.", table, *self.notes])


def j_statistic(analysis: Analysis, modified: bool) -> JTest:
    """Ketz's statistic, or Hansen's, with the weights of the estimate's own criterion."""
    df = _spare_moments(analysis)
    statistic = 2 * analysis.nobs * analysis.value
    if modified:
        mean, jacobian = _whitened(analysis)
        basis = span(jacobian)
        statistic = analysis.nobs * float(np.square(mean - basis @ (basis.T @ mean)).sum())
    return JTest(statistic, df, float(special.chdtrc(df, statistic)), modified, ())


def j_test(analysis: Analysis, modified: bool) -> JTest:
    """`j_statistic`, with notes on any reason to doubt it."""
    if not isinstance(modified, bool | np.bool_):
        raise ReparamError(f"modified must be True or False, not {modified!r}.")
    result, notes = j_statistic(analysis, bool(modified)), []
    if not modified and (limits := active_limits(analysis)):
        notes.append(
            f"The estimate is on a bound ({', '.join(limits)}), where Hansen's test rejects too "
            "often. The modified test does not."
        )
    if doubt := _weakness(analysis):
        notes.append(
            f"Identification looks weak: {doubt}. The J test assumes that it is strong. An empty "
            'confidence set from statistic="ar" rejects the model without that assumption.'
        )
        warnings.warn(notes[-1], ReparamWarning, stacklevel=3)
    return replace(result, notes=tuple(notes))


def _spare_moments(analysis: Analysis) -> int:
    if analysis.objective.roots is None:
        raise AssumptionError(
            "The J test is for moment and link models. A likelihood or a regression has one score "
            "for each parameter, so it is exactly identified."
        )
    k, d = analysis.objective.roots.shape[1], len(analysis.theta)
    if k <= d:
        raise AssumptionError(
            f"With {k} moments for {d} parameters the model is "
            f"{'exactly identified' if k == d else 'under-identified'}, so there is no "
            "overidentifying restriction to test."
        )
    if not analysis.efficient:
        raise AssumptionError(
            f"The J test needs efficient weights, not {analysis.settings.scheme} ones. Fit with "
            'weighting="two-step", "iterated" or "cue".'
        )
    return int(k - d)


def _whitened(analysis: Analysis) -> tuple[np.ndarray, np.ndarray]:
    """g and G, times a root of W. Updated weights take the G of their own first-order condition."""
    objective, theta, design = analysis.objective, analysis.theta, analysis.design
    if isinstance(objective, cue.UpdatedObjective) and objective.smooth:
        at = cue.expand(objective.moments[0], theta[None])
        mean, jacobian = at.mean[0], at.jacobian[0]
    else:
        jacobian = design.columns(design.in_frame(theta)).T
        mean = design.root @ objective.means(theta[None], np.zeros(1, dtype=int))[0]
    if not np.isfinite(jacobian).all():
        raise AssumptionError("The moments have no finite derivative at the estimate.")
    return mean, jacobian


def _weakness(analysis: Analysis) -> str | None:
    """Why identification looks weak, if it does. No sign depends on the parameters' units."""
    n, optima = analysis.nobs, analysis.found.optima
    if analysis.strength is not None and analysis.strength <= np.sqrt(np.log(n)):
        return f"the strength statistic is only {analysis.strength:.3g}"
    covariance = analysis.information_form
    if covariance.null.shape[1]:
        return "the criterion is flat at the estimate"
    root = covariance.carried(np.eye(len(analysis.theta)), curvature=True) / np.sqrt(n)
    errors = np.linalg.norm(root, axis=1)
    far = (np.abs(optima.x - analysis.theta) > 2 * _PROBE * errors).any(axis=1)
    if (far & (2 * n * (optima.value - analysis.value) < _PROBE**2)).any():
        return "a distant solution fits about as well"
    if names := _distorted(analysis, root):
        return f"the criterion is far from quadratic in {', '.join(names)}"
    return None


def _distorted(analysis: Analysis, root: np.ndarray) -> list[str]:
    """The parameters along whose profile the standardized moments are far from linear."""
    model, theta, sample = analysis.model, analysis.theta, analysis.design.sample
    whitening = analysis.design.root
    assert whitening is not None
    errors = np.linalg.norm(root, axis=1)
    moves = _PROBE * root @ root.T / errors[:, None]
    points = np.clip(
        theta + np.vstack([0 * theta, moves, -moves]), model.space.low, model.space.high
    )
    means = analysis.objective.means(points, np.zeros(len(points), dtype=int))
    expected = np.square(np.linalg.solve(root, (points - theta).T)).sum(axis=0)
    flagged = np.zeros(len(theta), dtype=bool)
    for i in np.flatnonzero((expected > 1) & model.space.contains(points)):
        classical = analysis.settings.covariance == "classical"
        variance = weighting.moment_variance(model, points[i], sample, classical)(whitening)
        if np.isfinite(variance).all():
            move = whitening @ (means[i] - means[0])
            weighted = np.linalg.lstsq(variance, move, _SINGULAR)[0]
            ratio = analysis.nobs * move @ weighted / expected[i]
            flagged[(i - 1) % len(theta)] |= not _DISTORTION[0] < ratio < _DISTORTION[1]
    return [model.names[j] for j in np.flatnonzero(flagged)]
