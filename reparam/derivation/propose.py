"""Looking for beta: which parameters, at which values, make the rank drop."""

import itertools
from dataclasses import dataclass
from functools import partial

import numpy as np
import sympy as sp

from reparam.derivation.jacobians import Probe
from reparam.derivation.rank import SURE, Structure
from reparam.errors import ModelError
from reparam.model.base import Model, check_model
from reparam.model.function import up_to_date
from reparam.symbolic import graph
from reparam.symbolic.budget import Budget
from reparam.symbolic.isolate import isolate

_MAX_PAIRS = 200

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
    model = up_to_date(model)
    probe = Probe(model)
    generic = Structure(probe, {})
    theta = generic.points(8)
    anywhere = generic.jacobians(theta).stacked

    def drops(setting: Setting) -> bool:
        structure = Structure(probe, setting)
        if not structure.free or not setting:
            return False
        usual = int((structure.singular_values(anywhere).max(axis=0) > SURE).sum())
        point = theta[:1].copy()
        point[0, list(setting)] = list(setting.values())
        if (structure.singular_values(generic.jacobians(point).stacked) > SURE).sum() >= usual:
            return False  # one point never shows too high a rank, and settles most settings
        try:
            return structure.rank < usual
        except ModelError:  # the model is undefined there, or the constraints exclude it
            return False

    def possible(setting: Setting) -> bool:
        try:
            point = model.space.sample(np.random.default_rng(0), 1, setting)
        except ModelError:
            return False
        return bool(generic.jacobians(point).defined.any())

    values = _special_values(model)
    found = [{i: v} for i, v in values if drops({i: v})]
    rest = [(i, v) for i, v in values if {i: v} not in found]
    pairs = (dict(pair) for pair in itertools.combinations(rest, 2) if pair[0][0] != pair[1][0])
    found += filter(drops, itertools.islice(pairs, _MAX_PAIRS))
    zeros = [i for i, v in rest if v == 0 and possible({i: v})]
    for spared in range(len(model.names)):
        # Hold every zero but one, and if the rank is low release each that is not needed.
        setting: Setting = {}
        for i in zeros:
            trial = {**setting, i: 0.0}
            if i != spared and not any(known.items() <= trial.items() for known in found):
                setting = trial
        if drops(setting):
            for i in list(setting):
                if drops(smaller := {j: v for j, v in setting.items() if j != i}):
                    setting = smaller
            found.append(setting)
    structures = [Structure(probe, dict(sorted(setting.items()))) for setting in found]
    return [
        Proposal(
            {model.names[i]: value for i, value in s.fixed.items()},
            s.d_pi,
            tuple(symbol.name for symbol in itertools.compress(s.mu, s.moving)),
        )
        for s in sorted(structures, key=lambda s: len(s.fixed))
    ]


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
