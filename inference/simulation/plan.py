"""What a Monte Carlo study is to do, checked before any of it is done."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from reparam.criterion.absorb import check_additive
from reparam.data.noise import Hac, read_hac
from reparam.errors import ModelError, ReparamError, check_choice, whole_number
from reparam.inference.estimation.settings import Settings, read_settings
from reparam.inference.hypotheses.options import Options, check_level, read_options
from reparam.inference.hypotheses.results import method
from reparam.inference.restrictions.restriction import read_restriction
from reparam.model import fields
from reparam.model.base import Model, check_model
from reparam.model.function import up_to_date

_BATCH = 50
_DATA_OPTIONS = ("counts", "weights", "cluster")
_SEARCH_OPTIONS = ("weighting", "covariance", "start", "search", "small_sample")
_TEST_OPTIONS = ("statistic", "critical_value", "alternative", "projection", "draws", "seed")


class Cell(NamedTuple):
    """One true value and one sample size."""

    theta: np.ndarray
    n: int


class Batch(NamedTuple):
    """Replications `start` to `stop` of one cell."""

    cell: int
    start: int
    stop: int


@dataclass(frozen=True, eq=False)
class Plan:
    """A study. Every replication's result follows from the plan and its number alone."""

    model: Model
    cells: list[Cell]
    functions: list[Any]
    nulls: list[Any]  # None stands for the true value
    tests: dict[str, Options]
    level: float
    lengths: int  # the replications in each cell for which sets are computed
    seed: int
    settings: Settings
    columns: dict[str, Any]  # counts, weights, cluster and absorb
    hac: Hac | None

    def batches(self, replications: int) -> list[Batch]:
        """The work, in pieces that do not depend on who does them."""
        starts = itertools.product(range(len(self.cells)), range(0, replications, _BATCH))
        return [Batch(cell, start, min(start + _BATCH, replications)) for cell, start in starts]

    def generator(self, cell: int, replication: int) -> np.random.Generator:
        """The random stream of one replication."""
        return np.random.default_rng([self.seed, cell, replication])

    def simulate(self, cell: int, rng: np.random.Generator) -> Any:
        """One sample of the cell."""
        theta, n = self.cells[cell]
        assert self.model.simulator is not None
        truth = dict(zip(self.model.names, theta.tolist(), strict=True))
        return self.model.simulator(truth, n, rng)


def read_plan(
    model: Model,
    truth: Any,
    n: Any,
    functions: Any,
    nulls: Any,
    tests: Any,
    level: float,
    lengths: int,
    seed: int,
    fit_options: dict[str, Any],
) -> Plan:
    """The plan from the arguments of `monte_carlo`."""
    check_model(model)
    model = up_to_date(model)
    if model.simulator is None:
        raise ModelError("A study needs a simulator. Add one with model.replace(simulator=...).")
    for option in fit_options:
        check_choice(
            "An option for fit", option, (*_DATA_OPTIONS, "hac", "absorb", *_SEARCH_OPTIONS)
        )
    columns = {name: fit_options.get(name) for name in _DATA_OPTIONS}
    if fit_options.get("absorb") is not None:
        check_additive(model)
        columns["absorb"] = fit_options["absorb"]
    hac = read_hac(fit_options.get("hac"))
    settings = read_settings(
        model,
        **{name: fit_options[name] for name in _SEARCH_OPTIONS if name in fit_options},
        weighted=columns["weights"] is not None,
        dependent=columns["cluster"] is not None or hac is not None,
    )
    sizes = [whole_number("n", size, 2) for size in fields.as_list(n)]
    cells = [Cell(model.point(point, "truth"), size) for size in sizes for point in _points(truth)]
    listed = list(model.names) if functions is None else fields.as_list(functions)
    for function in listed:
        if len(read_restriction(model, function, None)) > 1 and lengths:
            raise ReparamError("lengths= needs single functions: a joint set has no length.")
    if not cells:
        raise ReparamError("Give at least one true value and one sample size.")
    values = [None] if nulls is None else fields.as_list(np.asarray(nulls, dtype=object).tolist())
    level, seed = check_level(level), whole_number("seed", seed, 0)
    options = _tests(model, tests)
    return Plan(model, cells, listed, values, options, level, lengths, seed, settings, columns, hac)


def _points(truth: Any) -> list[Any]:
    if not hasattr(truth, "items"):
        try:
            listed = [dict(one) for one in fields.as_list(truth)]
        except (TypeError, ValueError):
            raise ReparamError(
                'truth gives values by name, as in {"b": 0.5, "c": 1}, or is a list of such.'
            ) from None
        return [point for one in listed for point in _points(one)]
    truth = dict(truth)
    grid = itertools.product(*map(fields.as_list, truth.values()))
    return [dict(zip(truth, point, strict=True)) for point in grid]


def _tests(model: Model, tests: Any) -> dict[str, Options]:
    if tests is None:
        tests = [{}, {"statistic": "wald", "critical_value": "standard"}]
    elif isinstance(tests, Mapping) and not all(isinstance(v, Mapping) for v in tests.values()):
        tests = [tests]
    named = tests.items() if isinstance(tests, Mapping) else [(None, one) for one in tests]
    result = {}
    for name, given in named:
        if not isinstance(given, Mapping):
            raise ReparamError('Each test is a mapping of options, such as {"statistic": "wald"}.')
        for option in given:
            check_choice("An option of a test", option, _TEST_OPTIONS)
        options = read_options(bool(model.beta), **given)
        default = method(options.statistic, options.rule or "its own")
        if options.projection:
            default += ", projected"
        if (label := str(name or default)) in result:
            raise ReparamError(f"Two tests are both called {label!r}. Name them in a mapping.")
        result[label] = options
    return result
