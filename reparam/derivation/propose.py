"""Looking for beta: which parameters, at which values, make the rank drop."""

import itertools
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np
import sympy as sp

from reparam.derivation.jacobians import Jacobians, Probe
from reparam.derivation.jumps import switches
from reparam.derivation.rank import SURE, Structure
from reparam.derivation.slopes import abridge, slopes
from reparam.errors import ModelError
from reparam.model.base import Model, check_model
from reparam.model.function import up_to_date
from reparam.symbolic import graph
from reparam.symbolic.budget import Budget
from reparam.symbolic.functions import unsupported
from reparam.symbolic.isolate import isolate

_MAX_PAIRS = 200
_BATCH = 32  # settings in one evaluation, enough to outweigh the cost of calling

# The cap on the search that every fit makes, in derivatives of one subexpression on one row.
# It is about half a second. The largest ready-made models reach it, with their sources found.
_RATION = 1e8
_CALL = 5000  # what a call costs for each subexpression, however few the points
_PRECISE = 1000  # how much dearer mpmath is
_FUNCTION_POINTS = 300  # the cap for a function, whose cost cannot be counted; 1.5 ms is usual

Setting = dict[int, float]


@dataclass(frozen=True)
class Proposal:
    """A `beta` for `model.replace(beta=...)`, with what is lost at it.

    Attributes:
        beta: The failure value of each parameter, by name.
        d_pi: The number of directions that are not identified there.
        unidentified: The names of the parameters that move in those directions.
    """

    beta: dict[str, float]
    d_pi: int
    unidentified: tuple[str, ...]


def find_beta(model: Model) -> list[Proposal]:
    """The smallest sets of parameter values at which other parameters lose identification.

    The values tried are 0, 1, -1 and those at which a part of the model vanishes. A failure at
    a relation between parameters, such as a = b, shows only once a - b is made a parameter.

    Args:
        model: Any model. A beta that it already has is ignored.

    Returns:
        The proposals, with the smallest sets first, or an empty list. Each has a `beta` for
        `model.replace(beta=...)`, the number `d_pi` of lost directions, and the names of the
        `unidentified` parameters.

    Raises:
        ModelError: `model` is not a model, or cannot be evaluated within its bounds.

    Example:
        >>> # help(rp) defines model
        >>> rp.find_beta(model)
        [Proposal(beta={'g': 0.0}, d_pi=1, unidentified=('t',))]
    """
    check_model(model)
    search = _Search(Probe(up_to_date(model)))
    search.run({})
    return search.proposals


@lru_cache(maxsize=32)
def failures(model: Model) -> tuple[Proposal, ...]:
    """What `find_beta` proposes, and the smallest blocks of the model's own beta, found quickly.

    The work is capped, so a very large model may get only some. One that cannot be examined gets
    none. `d_pi` does not count the slopes that `abridge` omits.
    """
    search = None
    # A user's function may fail in any way on random rows, and no fit should fail for that.
    with suppress(Exception), np.errstate(all="ignore"):
        abridged = abridge(model)
        names = abridged.model.names
        search = _Search(_RationedProbe(abridged.model))
        search.run({names.index(s.name): v for s, v in model.beta.items() if s.name in names})
    if search is None:
        return ()
    found = []
    for proposal in search.proposals:
        zeros = abridged.restored([name for name, value in proposal.beta.items() if value == 0])
        held = dict.fromkeys(zeros, 0.0) | proposal.beta
        lost = abridged.restored(proposal.unidentified)
        beta = {name: held[name] for name in model.names if name in held}
        found.append(Proposal(beta, proposal.d_pi, tuple(n for n in model.names if n in lost)))
    return tuple(found)


def is_lost(model: Model, failure: Mapping[str, float], expression: sp.Expr) -> bool:
    """Whether `expression` is not identified at `failure`; also true if that cannot be read."""
    structure = _structure_at(model, tuple(failure.items()))
    try:
        [function] = structure.pinned([expression])
        if unsupported(function) is not None:
            return True
        return not structure.invariant([function, *switches([function], structure.mu)]).all()
    except ModelError:
        return True


@lru_cache(maxsize=32)
def _structure_at(model: Model, failure: tuple[tuple[str, float], ...]) -> Structure:
    return Structure(Probe(model), {model.names.index(name): value for name, value in failure})


class _OutOfWork(Exception):
    """The search has used its ration."""


class _RationedProbe(Probe):
    """Counts the numbers that it computes, and stops at `_RATION` of them."""

    left = _RATION

    def at(
        self, theta: np.ndarray, unit: np.ndarray | None = None, *, precise: bool = False
    ) -> Jacobians:
        numbers = theta.size * sum(map(len, self.tables)) * (_PRECISE if precise else 1)
        if self.model.outputs:
            self.left -= self._node_count * (numbers + _CALL)
        else:
            self.left -= _RATION * len(theta) / _FUNCTION_POINTS
        if self.left < 0 and not precise:  # `Structure` would take that for a low rank
            raise _OutOfWork
        return super().at(theta, unit, precise=precise)


class _Search:
    """Tries settings from the cheapest to the dearest, and keeps those at which the rank drops."""

    def __init__(self, probe: Probe) -> None:
        self._probe, self._model = probe, probe.model
        self._generic = Structure(probe, {})
        theta = self._generic.points(8)
        self._point, self._anywhere = theta[0], self._generic.jacobians(theta).stacked
        self._verdicts: dict[frozenset[tuple[int, float]], Proposal | None] = {}
        self._found: list[Setting] = []

    @property
    def proposals(self) -> list[Proposal]:
        """What has been found so far, with the smallest sets first."""
        order = sorted(self._found, key=lambda setting: (len(setting), sorted(setting)))
        return [self._proposal(setting) for setting in order]

    def run(self, declared: Setting) -> None:
        """Search among the special values, and within the setting `declared`."""
        values = list(dict.fromkeys([*_special_values(self._model), *declared.items()]))
        self._try_each([{i: v} for i, v in sorted(values, key=lambda pair: pair[1] != 0)])
        rest = [(i, v) for i, v in values if {i: v} not in self._found]
        self._try_within(declared)
        zeros = {i: 0.0 for i, v in rest if v == 0 and self._is_possible({i: v})}
        positions = [self._model.names.index(symbol.name) for symbol in slopes(self._model)]
        self._try_within({i: 0.0 for i in positions if i in zeros})
        self._try_within(zeros)
        pairs = (dict(pair) for pair in itertools.combinations(rest, 2) if pair[0][0] != pair[1][0])
        self._try_each(list(itertools.islice(pairs, _MAX_PAIRS)))

    def _try_each(self, settings: list[Setting]) -> None:
        for start in range(0, len(settings), _BATCH):
            batch = [s for s in settings[start : start + _BATCH] if not self._is_known(s)]
            for setting in itertools.compress(batch, self._suspects(batch)):
                if self._confirm(setting):
                    self._found.append(setting)

    def _try_within(self, whole: Setting) -> None:
        """Hold all of `whole` but one, and if the rank is low release each that is not needed."""
        for spared in [*whole, None]:
            setting: Setting = {}
            for i, value in whole.items():
                if i != spared and not self._is_known({**setting, i: value}):
                    setting[i] = value
            if self._drops(setting):
                self._found.append(self._least(setting))

    def _least(self, setting: Setting) -> Setting:
        """A part of `setting` at which the rank drops, and from which nothing can be released.

        Holding a parameter can block the direction that is lost, so one release may allow another.
        """
        while True:
            before = setting
            for i in before:
                if self._drops(smaller := {j: v for j, v in setting.items() if j != i}):
                    setting = smaller
            if setting is before:
                return setting

    def _is_known(self, setting: Setting) -> bool:
        return any(known.items() <= setting.items() for known in self._found)

    def _is_possible(self, setting: Setting) -> bool:
        try:
            point = self._model.space.sample(np.random.default_rng(0), 1, setting)
        except ModelError:
            return False
        return bool(self._generic.jacobians(point).defined.any())

    def _drops(self, setting: Setting) -> bool:
        return bool(setting) and self._suspects([setting])[0] and self._confirm(setting)

    def _usual_rank(self, structure: Structure) -> int:
        return int((structure.singular_values(self._anywhere).max(axis=0) > SURE).sum())

    def _suspects(self, settings: list[Setting]) -> list[bool]:
        """Whether the rank is low at one point, which never shows too high a rank."""
        if not settings:
            return []
        points = np.tile(self._point, (len(settings), 1))
        for point, setting in zip(points, settings, strict=True):
            point[list(setting)] = list(setting.values())
        low = []
        for setting, matrix in zip(settings, self._generic.jacobians(points).stacked, strict=True):
            structure = Structure(self._probe, setting)
            rank = int((structure.singular_values(matrix[None]) > SURE).sum())
            low.append(rank < len(structure.free) and rank < self._usual_rank(structure))
        return low

    def _confirm(self, setting: Setting) -> bool:
        """Whether the rank is low at every point."""
        key = frozenset(setting.items())
        if key not in self._verdicts:
            structure, proposal = Structure(self._probe, dict(sorted(setting.items()))), None
            with suppress(ModelError):  # the model is undefined there, or a constraint excludes it
                if structure.rank < self._usual_rank(structure):
                    moving = itertools.compress(structure.mu, structure.moving)
                    beta = {self._model.names[i]: value for i, value in structure.fixed.items()}
                    proposal = Proposal(beta, structure.d_pi, tuple(s.name for s in moving))
            self._verdicts[key] = proposal
        return self._verdicts[key] is not None

    def _proposal(self, setting: Setting) -> Proposal:
        proposal = self._verdicts[frozenset(setting.items())]
        assert proposal is not None
        return proposal


def _special_values(model: Model) -> list[tuple[int, float]]:
    values = {symbol: [0.0, 1.0, -1.0] for symbol in model.parameters}
    budget = Budget(2.0)
    for node, size in graph.sizes(model.outputs).items():
        if node.is_Add and size < 12 and len(held := graph.symbols_in([node])) == 1:
            [symbol] = held
            if symbol in values:
                solve = partial(isolate, node, sp.S.Zero, symbol)
                roots = budget.attempt("", 0.5, solve) or []
                values[symbol] += [float(root) for root in roots if root.is_real]
    return [
        (i, value)
        for i, (symbol, (low, high)) in enumerate(model.parameters.items())
        for value in dict.fromkeys(values[symbol])
        if low <= value <= high
    ]
