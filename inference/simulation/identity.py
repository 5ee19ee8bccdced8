"""What tells one study from another, in a form that a later release can work out again."""

import dataclasses
import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from reparam.data.observations import model_columns
from reparam.data.reduced_form import ReducedForm
from reparam.data.roles import read_roles
from reparam.data.sample import evaluator
from reparam.errors import ReparamError
from reparam.inference.hypotheses.options import Options
from reparam.inference.simulation.plan import Plan
from reparam.model.function import FunctionModel

_POINTS = 8  # besides the truth, at which a function is evaluated
_SAME = 1e-9  # of the size of a function's values, whose last digits depend on the version of jax


@dataclasses.dataclass(frozen=True)
class Identity:
    """A study is known by its arguments, by the first sample of each cell, and by its function.

    Attributes:
        plan: A digest of the arguments and the samples.
        function: For a `FunctionModel`, pairs of a weighted sum of its values and their size.
    """

    plan: str
    function: list[list[float]]

    @classmethod
    def of(cls, plan: Plan) -> "Identity":
        """The identity of `plan`."""
        model = {k: v for k, v in plan.model.arguments().items() if k != "simulator"}
        tests = {label: _what_matters(test) for label, test in plan.tests.items()}
        asked = (plan.functions, plan.nulls, tests, plan.level, plan.lengths, plan.seed)
        whole = (plan.model.kind, model, plan.cells, asked, plan.settings, plan.hac)
        digest, sums = hashlib.sha256(repr(_plain(whole)).encode()), []
        for number, cell in enumerate(plan.cells):
            rng = plan.generator(number, 0)
            try:
                arrays = _as_read(plan, plan.simulate(number, rng))
                if isinstance(plan.model, FunctionModel):
                    sums += _sums(plan.model, cell.theta, arrays[0])
            except ReparamError:  # the study records this as a failed replication
                arrays = []
            # The next draw shows a simulator that also draws for an event that did not occur here.
            digest.update(repr(_plain([*arrays, rng.random()])).encode())
        return cls(digest.hexdigest(), sums)

    def matches(self, other: "Identity") -> bool:
        """Whether the two are the same study."""
        if self.plan != other.plan or np.shape(self.function) != np.shape(other.function):
            return False
        pairs = zip(self.function, other.function, strict=True)
        return all(np.allclose(own, given, rtol=0, atol=_SAME * own[1]) for own, given in pairs)


def _what_matters(test: Options) -> Options:
    """What the user left to the defaults counts only for a test that may be calibrated."""
    if test.statistic in ("wald", "t") or test.named not in (None, "calibrated"):
        return dataclasses.replace(test, named=None, given_draws=None)
    return dataclasses.replace(test, named=test.named or "default")


def _plain(value: Any) -> Any:
    """Lists of text and numbers. An option at its default is left out, so that one can be added."""
    if dataclasses.is_dataclass(value):
        given = ((field, getattr(value, field.name)) for field in dataclasses.fields(value))
        return sorted([f.name, _plain(v)] for f, v in given if _plain(v) != _plain(f.default))
    if hasattr(value, "__array__"):
        return np.asarray(value).tolist()
    if isinstance(value, Mapping):
        return _plain(list(value.items()))
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    is_function = callable(value) and not hasattr(value, "free_symbols")
    return "function" if is_function else str(value)


def _as_read(plan: Plan, data: Any) -> list[np.ndarray]:
    """All that a fit reads of `data`, with the weights and clusters."""
    if isinstance(data, ReducedForm):
        return [data.estimates, data.covariance, np.array(float(data.nobs))]
    return list(model_columns(plan.model, data, read_roles(**plan.columns).columns)[:2])


def _sums(model: FunctionModel, truth: np.ndarray, table: np.ndarray) -> list[list[float]]:
    """For each point and output, a weighted sum over the rows and the sum of their sizes."""
    rng, table = np.random.default_rng(0), table[:, ~np.isnan(table).any(axis=0)]
    low = np.maximum([ends[0] for ends in model.parameters.values()], truth - 1 - abs(truth))
    high = np.minimum([ends[1] for ends in model.parameters.values()], truth + 1 + abs(truth))
    sums = []
    for theta in [truth, *rng.uniform(low, high, (_POINTS, len(truth)))]:
        values = evaluator(model)(theta, table)
        values = np.where(np.isfinite(values), values, 0) / values.shape[1]
        weighted = values @ rng.random(values.shape[1])
        sums += np.column_stack([weighted, np.abs(values).sum(axis=1)]).tolist()
    return sums
