"""The search for the smallest settings of parameters at which the rank drops."""

import itertools
import math
from contextlib import suppress

import numpy as np
import sympy as sp

from reparam.derivation import candidates
from reparam.derivation.jacobians import Jacobians, Probe
from reparam.derivation.mirrors import mirrors
from reparam.derivation.rank import SURE, Structure
from reparam.derivation.slopes import slopes
from reparam.errors import ModelError
from reparam.model.failure import failure_of

#: The value of each of some parameters, or of some relations
Setting = dict[sp.Expr, float]

_BATCH = 32  # settings in one evaluation, enough to outweigh the cost of calling
_MOST_SETS = 3_000_000  # of one size, that are kept track of
_INVOLVED = 1e-6  # the least entry of a unit null vector that counts
_CALL = 5000  # what a call costs for each subexpression, however few the points
_PRECISE = 1000  # how much dearer mpmath is
_FUNCTION_POINT = 3e5  # what a point of a function is taken to cost; 1.5 ms is usual


class OutOfWork(Exception):
    """The search has used its ration."""


class RationedProbe(Probe):
    """Counts derivatives of one subexpression on one row, and stops when none are `left`."""

    left = np.inf

    def at(
        self,
        theta: np.ndarray,
        unit: np.ndarray | None = None,
        moves: np.ndarray | None = None,
        *,
        precise: bool = False,
    ) -> Jacobians:
        numbers = theta.size * sum(map(len, self.tables)) * (_PRECISE if precise else 1)
        if self.model.outputs:
            self.left -= self.node_count * (numbers + _CALL)
        else:
            self.left -= _FUNCTION_POINT * len(theta)
        if self.left < 0 and not precise:  # `Structure` would take that for a low rank
            raise OutOfWork
        return super().at(theta, unit, moves, precise=precise)


class Search:
    """Tries settings from the cheapest to the dearest, and keeps those at which the rank drops."""

    def __init__(self, probe: Probe) -> None:
        self._probe, self._model = probe, probe.model
        self._generic = Structure(probe, {})
        theta = self._generic.null.theta[:8]
        self._point, self._anywhere = theta[0], self._generic.jacobians(theta)
        self._verdicts: dict[frozenset[tuple[sp.Expr, float]], Structure | None] = {}
        self._found: list[Setting] = []
        self._relations: list[Setting] = []

    @property
    def found(self) -> list[Setting]:
        """What has been found so far, with the smallest sets first."""
        place = {symbol: j for j, symbol in enumerate(self._model.parameters)}
        values = [setting for setting in self._found if not self._meets_a_relation(setting)]
        values.sort(key=lambda setting: (len(setting), sorted(map(place.__getitem__, setting))))
        return sorted([*values, *self._relations], key=len)

    def run(self, declared: Setting, size: int) -> None:
        """Try every setting of up to `size` parameters, then within `declared` and all zeros."""
        symbols, linear = list(self._model.parameters), slopes(self._model)
        special = [(symbols[j], value) for j, value in candidates.special_values(self._model)]
        values = list(dict.fromkeys([*special, *declared.items()]))
        values.sort(key=lambda pair: pair[1] != 0)
        values = self._try_singles(values)
        zeros = {symbol: 0.0 for symbol, value in values if value == 0}
        self._try_within(declared)
        self._try_within({symbol: 0.0 for symbol in linear if symbol in zeros})
        self._try_within(zeros)
        self._try_relations(candidates.relations(self._model, linear))
        for count in range(2, size + 1):
            self._try_all(values, count)

    def try_like_parts(self) -> None:
        """Try the settings that make two like parts of the model one, as in a mixture."""
        symbols = list(self._model.parameters)
        orders, _, likely = mirrors(self._model)
        for order in orders[likely]:
            setting = {symbols[i] - symbols[j]: 0.0 for i, j in enumerate(order) if i < j}
            if not self._is_implied(setting) and self.structure_if_lost(setting):
                self._relations.append(setting)

    def structure_if_lost(self, setting: Setting) -> Structure | None:
        """The structure at `setting`, if its rank is lower than usual at every point."""
        key = frozenset(setting.items())
        if key not in self._verdicts:
            self._verdicts[key] = None
            with suppress(ModelError):  # the model is undefined there, or a constraint excludes it
                structure = Structure(self._probe, self._fixed(setting))
                if structure.free and structure.rank < self._usual_rank(setting):
                    self._verdicts[key] = structure
        return self._verdicts[key]

    def _fixed(self, setting: Setting) -> dict[int, float | sp.Expr]:
        return dict(sorted(failure_of(setting, self._model.parameters).items()))

    def _usual_rank(self, setting: Setting) -> int:
        usual = Structure(self._probe, self._fixed(setting), anywhere=True)
        if all(key.is_Symbol for key in setting):
            return int(usual.ranks(self._anywhere, SURE).max())
        return usual.rank

    def _at(self, settings: list[Setting]) -> Jacobians:
        """At one point of each setting, which never shows too high a rank."""
        points = [self._model.space.pinned(self._point, self._fixed(s)) for s in settings]
        return self._generic.jacobians(np.array(points))

    def _suspects(self, settings: list[Setting]) -> tuple[list[bool], list[bool]]:
        """For each setting, whether the rank is low at one point, and whether it is defined."""
        low, defined = [], []
        for start in range(0, len(settings), _BATCH):
            found = self._at(batch := settings[start : start + _BATCH])
            defined += found.defined.tolist()
            for k, setting in enumerate(batch):
                structure = Structure(self._probe, self._fixed(setting))
                rank = structure.ranks(Jacobians(*(part[[k]] for part in found)), SURE)[0]
                low.append(rank < len(structure.free) and rank < self._usual_rank(setting))
        return low, defined

    def _try_singles(self, values: list[tuple[sp.Symbol, float]]) -> list[tuple[sp.Symbol, float]]:
        """Returns the values that are possible, and at which nothing fails."""
        rest = []
        for pair, low, defined in zip(
            values, *self._suspects([{s: v} for s, v in values]), strict=True
        ):
            if low and self.structure_if_lost(dict([pair])):
                self._found.append(dict([pair]))
            elif defined and self._is_possible(dict([pair])):
                rest.append(pair)
        return rest

    def _is_possible(self, setting: Setting) -> bool:
        try:
            if self._model.constraints:
                self._model.space.sample(np.random.default_rng(0), 1, self._fixed(setting))
        except ModelError:
            return False
        return True

    def _try_relations(self, relations: list[sp.Expr]) -> None:
        full = self._generic.rank
        for start in range(0, len(relations), _BATCH):
            batch = [{relation: 0.0} for relation in relations[start : start + _BATCH]]
            ranks = self._generic.ranks(self._at(batch), SURE)
            for setting, rank in zip(batch, ranks, strict=True):
                suspect = rank < full or self._generic.d_pi
                if suspect and not self._is_implied(setting) and self.structure_if_lost(setting):
                    self._relations.append(setting)

    def _is_implied(self, relation: Setting) -> bool:
        """Whether a relation is a known one, or a known value, written in another way."""
        point = self._model.space.pinned(self._point, self._fixed(relation))
        return self._is_on(point, [*self._relations, *self._found])

    def _meets_a_relation(self, setting: Setting) -> bool:
        point = self._model.space.pinned(self._point, self._fixed(setting))
        return len(setting) > 1 and self._is_on(point, self._relations)

    def _is_on(self, point: np.ndarray, settings: list[Setting]) -> bool:
        gaps = (self._model.space.gaps(point, self._fixed(setting)) for setting in settings)
        return any((np.abs(gap) < 1e-12).all() for gap in gaps)

    def _try_within(self, whole: Setting) -> None:
        """Hold all of `whole` but one, and if the rank is low release each that is not needed."""
        for spared in [*whole, None] if len(whole) > 1 else ():
            setting: Setting = {}
            for symbol, value in whole.items():
                if symbol != spared and not self._is_known({**setting, symbol: value}):
                    setting[symbol] = value
            if self._drops(setting):
                self._keep(self._least(setting))

    def _keep(self, setting: Setting) -> None:
        larger = [known for known in self._found if setting.items() <= known.items()]
        self._found = [*(known for known in self._found if known not in larger), setting]

    def _least(self, setting: Setting) -> Setting:
        """A part of `setting` at which the rank drops, and from which nothing can be released.

        Holding a parameter can block the direction that is lost, so one release may allow another.
        """
        while True:
            before = setting
            for symbol in before:
                if self._drops(smaller := {s: v for s, v in setting.items() if s != symbol}):
                    setting = smaller
            if setting is before:
                return setting

    def _is_known(self, setting: Setting) -> bool:
        return any(known.items() <= setting.items() for known in self._found)

    def _drops(self, setting: Setting) -> bool:
        return bool(setting and self._suspects([setting])[0][0] and self.structure_if_lost(setting))

    def _try_all(self, values: list[tuple[sp.Symbol, float]], size: int) -> None:
        """Every setting of `size` of the `values`, many in one evaluation.

        A rank is never higher at a special point than around it. So a point that holds many
        values, and loses nothing, clears every set among them.
        """
        if math.comb(len(values), size) > _MOST_SETS:
            raise OutOfWork
        owners = np.array([self._model.names.index(symbol.name) for symbol, _ in values], int)
        sets = np.fromiter(itertools.combinations(range(len(values)), size), (np.int32, size))
        sets = sets[(np.diff(np.sort(owners[sets], axis=1), axis=1) > 0).all(axis=1)]
        clash = owners[:, None] == owners
        for known in [*self._found, *self._pairs_on_relations(values)]:
            members = np.array([pair in known.items() for pair in values], bool)
            sets = sets[members[sets].sum(axis=1) < len(known)]
            clash |= np.outer(members, members) & (len(known) == 2)
        rng, extra = np.random.default_rng(0), len(self._point)
        usual = self._null_space(self._anywhere, 0)
        while len(sets):
            seeds = sets[rng.choice(len(sets), min(_BATCH, len(sets)), replace=False)]
            groups = [_extended(list(seed), clash, extra, rng) for seed in seeds]
            found, cleared = self._at([dict(values[k] for k in group) for group in groups]), 0
            for k, (seed, group) in enumerate(zip(seeds, groups, strict=True)):
                inside = np.flatnonzero(np.isin(np.arange(len(values)), group)[sets].all(axis=1))
                null = self._null_space(found, k)
                clean = _lost(null, owners[sets[inside]]) <= _lost(usual, owners[sets[inside]])
                sets = np.delete(sets, inside[clean], axis=0)
                cleared += not (sets == seed).all(axis=1).any()
            left = [seed for seed in seeds if (sets == seed).all(axis=1).any()]
            self._try_each([dict(values[k] for k in seed) for seed in left])
            for seed in left:
                sets = sets[(sets != seed).any(axis=1)]
            extra = extra + 1 if 2 * cleared > len(seeds) else extra // 2

    def _pairs_on_relations(self, values: list[tuple[sp.Symbol, float]]) -> list[Setting]:
        held = {
            symbol
            for relation in self._relations
            for key in relation
            for symbol in key.free_symbols
        }
        pairs = map(dict, itertools.combinations([pair for pair in values if pair[0] in held], 2))
        return [setting for setting in pairs if self._meets_a_relation(setting)]

    def _null_space(self, found: Jacobians, k: int) -> np.ndarray:
        _, values, right = np.linalg.svd(found.stacked[k])
        return np.asarray(right[values <= max(SURE, found.error[k])].T)

    def _try_each(self, settings: list[Setting]) -> None:
        settings = [setting for setting in settings if not self._meets_a_relation(setting)]
        for setting in itertools.compress(settings, self._suspects(settings)[0]):
            if self.structure_if_lost(setting):
                self._keep(setting)


def _extended(
    group: list[int], clash: np.ndarray, extra: int, rng: np.random.Generator
) -> list[int]:
    """`group` with up to `extra` more random values, of which no two clash."""
    barred, most = np.asarray(clash[group].any(axis=0)), len(group) + extra
    for k in rng.permutation(len(clash)):
        if len(group) < most and not barred[k]:
            group.append(k)
            barred = barred | clash[k]
    return group


def _lost(null: np.ndarray, held: np.ndarray) -> np.ndarray:
    """For each row of positions in `held`, the number of null vectors that leave those alone."""
    if not null.size or not len(held):
        return np.zeros(len(held), dtype=int)
    return np.asarray(null.shape[1] - np.linalg.matrix_rank(null[held], _INVOLVED))
