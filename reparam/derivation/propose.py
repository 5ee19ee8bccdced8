"""Looking for beta: which parameters, at which values, make the rank drop."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import sympy as sp

from reparam.derivation.failure_search import OutOfWork, RationedProbe, Search, Setting
from reparam.derivation.jacobians import Probe
from reparam.derivation.jumps import switches
from reparam.derivation.own_rows import own_rows
from reparam.derivation.rank import Structure
from reparam.derivation.slopes import Abridged, abridge
from reparam.errors import ModelError, ReparamWarning
from reparam.model.aliases import Data
from reparam.model.base import Model, check_model
from reparam.model.failure import coordinate, failure_of, read_beta
from reparam.model.function import up_to_date
from reparam.model.space import Fixed
from reparam.symbolic.functions import unsupported

# Caps on the searches, in derivatives of one subexpression on one row. That of a fit is about half
# a second. The largest ready-made models reach it, with their sources found.
_RATION, _QUICK_RATION = 1e10, 1e8
_KEPT = 5  # slopes of a kind: with six or more, a set of three cannot leave just two of them free
_MOST_UNIONS = 60


@dataclass(frozen=True)
class Proposal:
    """A `beta` for `model.replace(beta=...)`, with what is lost at it.

    Attributes:
        beta: The failure value of each parameter, by name, or of a relation such as "a - b".
        d_pi: The number of directions that are not identified there.
        unidentified: The names of the parameters that move in those directions.
    """

    beta: dict[str, float]
    d_pi: int
    unidentified: tuple[str, ...]


class Proposals(list[Proposal]):
    """A list, and whether the search that made it was `complete`."""

    complete = True


def find_beta(model: Model, *, data: Data | None = None) -> Proposals:
    """The sets of parameter values at which other parameters lose identification.

    It tries every set of up to three parameters at 0, 1, -1 and the values at which a short part of
    the model vanishes, and larger sets of zeros. It also tries relations such as a - b = 0, and
    those that make two like terms one. Others, such as a determinant, are tried only if the model
    holds them as written.

    Args:
        model: Any model. A beta that it already has is ignored.
        data: Your own rows, on which to read the model in place of random ones.

    Returns:
        A list of proposals: the smallest sets first, and then the unions of those that fail apart.
        Each has a `beta` for `model.replace(beta=...)`, the number `d_pi` of lost directions, and
        the names of the `unidentified` parameters. If the search stopped early, the list's
        `complete` is false, and there is a `ReparamWarning`.

    Raises:
        ModelError: `model` is not a model, or cannot be evaluated within its bounds.
        DataError: `data` cannot be read, or lacks a column.

    Example:
        >>> # help(rp) defines model
        >>> rp.find_beta(model)
        [Proposal(beta={'g': 0.0}, d_pi=1, unidentified=('t',))]
    """
    check_model(model)
    model = up_to_date(model)
    rows = None if data is None else own_rows(model, data)
    whole, proposals = Search(Probe(model, rows)), Proposals()
    abridged = abridge(model, _KEPT) if rows is None else Abridged(model, {})
    probe = abridged.probe(RationedProbe) if rows is None else RationedProbe(model, rows)
    vars(probe)["left"] = _RATION
    search = Search(probe)
    try:
        search.run({}, 3)
        search.try_like_parts()
    except OutOfWork:
        proposals.complete = False
        warnings.warn(
            "find_beta stopped early, since the model is large. What it lists does fail, but other "
            "sets may too. Try it on the model with fewer controls.",
            ReparamWarning,
            stacklevel=2,
        )
    sources = []
    for setting in search.found:
        settings = [setting, _restored(setting, abridged, model)] if abridged.omitted else [setting]
        sources += [s for s in settings if whole.structure_if_lost(s)][:1]
    for setting in [*sources, *_unions(sources, whole)]:
        proposals.append(_proposal(setting, whole.structure_if_lost(setting)))
    return proposals


def _restored(setting: Setting, abridged: Abridged, model: Model) -> Setting:
    """`setting` with each omitted slope at zero, if all the kept ones of its kind are."""
    zeros = abridged.restored([str(key) for key, value in setting.items() if value == 0])
    return {s: 0.0 for s in model.parameters if s.name in zeros} | setting


def _proposal(setting: Setting, structure: Structure | None) -> Proposal:
    assert structure is not None
    ordered = read_beta(setting, structure.probe.model.parameters)
    moving = tuple(s.name for s in itertools.compress(structure.mu, structure.moving))
    return Proposal({coordinate(k).name: v for k, v in ordered.items()}, structure.d_pi, moving)


def _unions(sources: list[Setting], search: Search) -> list[Setting]:
    """Of sources that share no parameter, and of which neither loses a parameter of the other."""
    structures = [search.structure_if_lost(source) for source in sources]
    held = [set().union(*(key.free_symbols for key in source)) for source in sources]
    lost = [set(itertools.compress(s.mu, s.moving)) for s in filter(None, structures)]

    def are_apart(group: tuple[int, ...]) -> bool:
        pairs = itertools.permutations(group, 2)
        return all(held[i].isdisjoint(held[j] | lost[j]) for i, j in pairs)

    groups: list[tuple[int, ...]] = []
    newest: list[tuple[int, ...]] = [(i,) for i in range(len(sources))]
    while newest:
        grown = ((*group, j) for group in newest for j in range(group[-1] + 1, len(sources)))
        room = max(1, _MOST_UNIONS - len(groups))  # so that the largest is always reached
        newest = list(itertools.islice(filter(are_apart, grown), room))
        groups += newest
    unions: list[Setting] = []
    for group in groups:
        union = {key: value for i in group for key, value in sources[i].items()}
        most = max(structure.d_pi for i in group if (structure := structures[i]))
        is_new = union not in [*sources, *unions]
        if is_new and (found := search.structure_if_lost(union)) and found.d_pi > most:
            unions.append(union)
    return unions


@lru_cache(maxsize=32)
def failures(model: Model) -> tuple[Proposal, ...]:
    """The smallest sources of failure, with the blocks of the model's own beta, found quickly.

    The work is capped, so a very large model may get only some. One that cannot be examined gets
    none. `d_pi` does not count the slopes that `abridge` omits.
    """
    search = None
    # A user's function may fail in any way on random rows, and no fit should fail for that.
    with suppress(Exception), np.errstate(all="ignore"):
        abridged = abridge(model)
        probe = abridged.probe(RationedProbe)
        vars(probe)["left"] = _QUICK_RATION
        search = Search(probe)
        search.run({s: v for s, v in model.beta.items() if s in abridged.model.parameters}, 2)
    found = []
    for setting in search.found if search else ():
        assert search is not None
        proposal = _proposal(setting, search.structure_if_lost(setting))
        whole = read_beta(_restored(setting, abridged, model), model.parameters)
        beta = {coordinate(key).name: value for key, value in whole.items()}
        lost = abridged.restored(proposal.unidentified)
        found.append(Proposal(beta, proposal.d_pi, tuple(n for n in model.names if n in lost)))
    return tuple(found)


def is_lost(model: Model, beta: Mapping[str, float], expression: sp.Expr) -> bool:
    """Whether `expression` is not identified at `beta`; also true if that cannot be read."""
    structure = _structure_at(model, tuple(beta.items()))
    try:
        [function] = structure.pinned([expression])
        if unsupported(function) is not None:
            return True
        return not structure.invariant([function, *switches([function], structure.mu)]).all()
    except ModelError:
        return True


def fixed_at(model: Model, beta: Mapping[str, float]) -> Fixed:
    """What `model.failure` would be with the `beta` of a proposal."""
    return failure_of(read_beta(beta, model.parameters), model.parameters)


@lru_cache(maxsize=32)
def _structure_at(model: Model, beta: tuple[tuple[str, float], ...]) -> Structure:
    return Structure(Probe(model), fixed_at(model, dict(beta)))
