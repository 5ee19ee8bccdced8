"""The limit experiment put to other uses: laws, the standard test's size, and local power."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from reparam.criterion.functions import plain_functions
from reparam.errors import ReparamError
from reparam.inference.hypotheses.results import statistic_name
from reparam.inference.hypotheses.robust import RobustTester
from reparam.inference.limit.experiment import Experiment, Places
from reparam.inference.limit.law import Draws, Law
from reparam.inference.limit.null_set import meeting
from reparam.inference.limit.scan import Scan, spread
from reparam.inference.limit.setting import Null, Setting
from reparam.model import fields
from reparam.model.space import describe_point
from reparam.text.document import Document, Printable

# Tuned choices, which no theory fixes.
_MET, _NEARLY_MET = 1e-6, 1e-2  # how closely `at` must be met, as a share of each range
_TRUE_VALUES = 9  # of pi, at which the size is sought when the tested function moves with pi


def true_place(experiment: Experiment, at: Any) -> Places:
    """The point of the orbit at which the parameters named in `at` have their values."""
    orbit, model = experiment.orbit, experiment.orbit.rep.model
    nearest = experiment.orbit.outline[0]
    if at is None:
        return experiment.places(nearest[None])
    if not hasattr(at, "items"):
        raise ReparamError(
            f"at must map names to values, such as {{{orbit.rep.pi[0].name!r}: 0.5}}."
        )
    symbols = tuple(fields.find_parameter(key, model.parameters, "at") for key in at.keys())  # noqa: SIM118
    values = np.array([fields.number(value, "at") for _, value in at.items()])
    for symbol in symbols:
        if symbol not in orbit.rep.mu or orbit.rep.is_identified(symbol):
            raise ReparamError(
                f"at: {symbol} is identified, so it stays at its estimate. Name {orbit.rep.pi[0]}."
            )
    if set(symbols) <= set(orbit.rep.pi):
        given = dict(zip(symbols, values, strict=True))
        pi = np.array([given.get(s, v) for s, v in zip(orbit.rep.pi, nearest, strict=True)])
        if orbit.allows(pi):
            return experiment.places(pi[None])
    width = np.array([model.space.width[model.names.index(s.name)] for s in symbols])

    def gaps(places: Places) -> tuple[np.ndarray, np.ndarray]:
        level, slopes = plain_functions(model, symbols)(places.theta)
        return (level - values) / width, slopes @ places.in_pi / width[:, None]

    places = meeting(experiment, gaps)[0]
    best = np.abs((places.pi - nearest) / experiment.grid.cells(places.pi)).sum(axis=1).argmin()
    # Several names may be met only to the accuracy with which zeta is estimated.
    tolerance = _MET if len(symbols) <= len(orbit.pi) else _NEARLY_MET
    if np.abs(gaps(places)[0][best]).max() > tolerance:
        closest = plain_functions(model, symbols)(places.theta)[0][best]
        raise ReparamError(
            f"at: with the estimated zeta, the bounds allow no point with "
            f"{describe_point(symbols, values)}. "
            f"The nearest has {describe_point(symbols, closest)}."
        )
    return experiment.places(places.pi[[best]])


def local_beta(experiment: Experiment, b: Any) -> np.ndarray:
    """b from a number, a sequence in the order of beta, or a mapping by name."""
    beta = experiment.orbit.rep.coordinates[: len(experiment.orbit.beta)]
    if isinstance(b, Mapping):
        given = {fields.find_parameter(key, beta, "b"): value for key, value in b.items()}
        b = [given.get(symbol, 0.0) for symbol in beta]
    values = np.array([fields.number(v, "b") for v in fields.as_list(np.asarray(b).tolist())])
    if len(values) != len(beta) and values.tolist() != [0] or not np.isfinite(values).all():
        raise ReparamError(f"b needs one finite value for each of {', '.join(map(str, beta))}.")
    return np.resize(values, len(beta))


def _at_truth(law: Law, b: np.ndarray) -> Draws:
    return law.simulate(law.at(np.array([len(law.table.pi) - 1]), b[None]))


def _as_n_grows(setting: Setting) -> Setting:
    """The papers' limit, unless the sqrt(n) part that they drop is of the first order here."""
    return setting if setting.barely_moves else replace(setting, published=True)


def statistic_draws(setting: Setting, truth: Places, b: np.ndarray) -> np.ndarray:
    """The limit law of the statistic when the true value is tested."""
    draws = _at_truth(_as_n_grows(setting).under(truth, b), b).statistic[0]
    return np.copysign(np.sqrt(np.abs(draws)), draws) if setting.statistic == "t" else draws


def estimator_draws(setting: Setting, truth: Places, b: np.ndarray) -> np.ndarray:
    """The limit law of the estimator of one function, in its own units (Corollary 4.1)."""
    setting = _as_n_grows(setting)
    level, slopes = (part[0, 0] for part in setting.r(truth.theta))
    local = setting.rotation.root_n_rows[0, 0] * slopes[setting.experiment.orbit.beta] @ b
    error = _at_truth(setting.under(truth, b), b).statistic[0]
    return np.asarray(level + (local + error) / setting.rotation.rows[0, 0])


def local_power(
    tester: RobustTester, truth: Places, b: np.ndarray, value: np.ndarray, level: float
) -> float:
    """The limit probability of rejecting r = `value` (Andrews and Cheng, section 5.6)."""
    rule = tester.rule_for(value) if tester.simulated else None
    law = replace(tester.setting.under(truth, b, value), detailed=bool(rule and rule.detailed))
    draws = _at_truth(law, b)
    return float(np.mean(draws.statistic > (rule(draws, level) if rule else tester.floor(level))))


@dataclass(frozen=True, repr=False)
class AsymptoticSize(Printable):
    """The standard test at its worst over the strength of identification and the true pi.

    Attributes:
        size: The largest probability of rejecting a true null; `coverage` is one minus it.
        b, at: Where it is reached, as `limit_distribution` takes them.

    Example:
        >>> # help(rp) defines fit
        >>> fit.asymptotic_size("t", draws=256).coverage < 0.95
        True
    """

    functions: tuple[str, ...]
    statistic: str
    level: float
    size: float
    b: tuple[float, ...]
    at: dict[str, float]
    simulation_error: float

    @property
    def coverage(self) -> float:
        """The lowest coverage of the standard confidence set."""
        return 1 - self.size

    def to_dict(self) -> dict[str, Any]:
        """The result as plain values.

        Returns:
            Each attribute under its name, and `coverage`.

        Example:
            >>> # help(rp) defines fit
            >>> fit.asymptotic_size("t", draws=256).to_dict()["functions"]
            ['t']
        """
        return {
            **vars(self),
            "functions": list(self.functions),
            "b": list(self.b),
            "coverage": self.coverage,
        }

    def _document(self) -> Document:
        return Document(
            [
                f"The standard {100 * self.level:g}% {statistic_name(self.statistic)} set for "
                f"{', '.join(self.functions)} covers as little as {100 * self.coverage:.1f}% "
                f"of the time, at b = {', '.join(f'{b:.3g}' for b in self.b)} and "
                f"{describe_point(list(self.at), list(self.at.values()))}."
            ]
        )


def asymptotic_size(tester: RobustTester, level: float) -> AsymptoticSize:
    """Andrews and Cheng's Theorem 5.3, at the estimated zeta."""
    setting, floor = _as_n_grows(tester.setting), tester.floor(level)
    nodes, q = setting.experiment.nodes, len(setting.experiment.orbit.beta)
    chosen = spread(nodes.pi, _TRUE_VALUES) if len(setting.rotation.moving) else [0]

    def rejections(draws: Draws) -> np.ndarray:
        return np.asarray((draws.statistic > floor).mean(axis=-1))

    worst = []
    for value in setting.r(nodes.theta[chosen])[0]:
        null = setting.null(value)
        scan = Scan(
            Null(null.law, null.nodes, np.zeros(q), np.eye(q)), floor, signed=bool(tester.sign)
        )
        scan.climb(rejections, 1.05 * (1 - level))
        points = scan.leading(rejections(scan.screened))
        rates = rejections(scan.full(points))
        point = scan.points[points[[rates.argmax()]]]
        worst.append((float(rates.max()), null.law.b(point)[0], null.law.table.pi[point.node[0]]))
    size, b, pi = max(worst, key=lambda found: found[0])
    size = max(size, 1 - level)
    at = dict(zip((s.name for s in setting.experiment.orbit.rep.pi), pi.tolist(), strict=True))
    error = (size * (1 - size) / setting.draws) ** 0.5
    return AsymptoticSize(
        tester.restriction.labels, tester.name, level, size, tuple(b.tolist()), at, error
    )
