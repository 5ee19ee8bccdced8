"""The slopes of a model's linear indexes, and a smaller model that leaves most of them out.

Thirty controls lose identification in the same ways as three, and take far longer to examine.
"""

from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass

import sympy as sp

from reparam.derivation.jacobians import Probe
from reparam.model.base import Model
from reparam.model.kinds import MomentModel
from reparam.symbolic import graph

# The slopes that stand for their kind. Two would do for continuous columns. Three dummies give an
# index eight values, which is enough to identify a model through its shape.
_KEPT = 3


@dataclass(frozen=True)
class Abridged:
    """A `model` with the Jacobian of another in which some slopes are held at zero.

    Attributes:
        omitted: For the names of some slopes that were kept, those of the rest of their kind.
    """

    model: Model
    omitted: dict[tuple[str, ...], tuple[str, ...]]
    has_moments: bool = True  # false if `model` only carries the outputs of another kind

    def probe(self, kind: type[Probe]) -> Probe:
        """A probe of this `kind` that reads `model` as the whole model would be read."""
        return kind(self.model, by_row=not self.has_moments)

    def restored(self, names: Collection[str]) -> set[str]:
        """`names`, and each omitted slope whose kept fellows are all among them."""
        extra = (rest for kept, rest in self.omitted.items() if set(kept) <= set(names))
        return set(names).union(*extra)


def slopes(model: Model) -> dict[sp.Symbol, tuple[sp.Expr, frozenset[sp.Basic]]]:
    """Each parameter that only multiplies one regressor in sums: that regressor, and the sums."""
    varying = graph.depending_on(model.outputs, model.parameters)
    parents = defaultdict(list)
    for node in graph.nodes(model.outputs):
        for arg in node.args:
            parents[arg].append(node)
    found = {}
    for symbol in model.parameters:
        terms = parents[symbol]
        if symbol in model.outputs or not all(term.is_Mul for term in terms):
            continue
        others = {tuple(a for a in t.args if a != symbol and not a.is_number) for t in terms}
        sums = frozenset(parent for term in terms for parent in parents[term])
        if len(others) != 1 or not sums or not all(node.is_Add for node in sums):
            continue
        [factors] = others
        if factors and not any(factor in varying for factor in factors):
            found[symbol] = (sp.Mul(*factors), sums)
    return found


def abridge(model: Model, kept: int = _KEPT) -> Abridged:
    """`model` with only so many slopes of each kind.

    Slopes are of one kind if they are in the same sums, their regressors are too, and those
    regressors enter in no other way than as instruments.
    """
    found = slopes(model)
    if len(found) <= kept:
        return Abridged(model, {})
    without = graph.substitute(model.outputs, dict.fromkeys(found, sp.S.Zero))
    special = graph.symbols_in([*(rest for _, rest in _split(model, without)), *model.space.slacks])
    entered: dict[sp.Expr, set[sp.Basic]] = defaultdict(set)
    for regressor, sums in found.values():
        entered[regressor] |= sums
    kinds = defaultdict(list)
    for symbol, (regressor, sums) in found.items():
        low, high = model.parameters[symbol]
        ordinary = low <= 0 <= high and model.beta.get(symbol, 0) == 0
        if ordinary and not special & {symbol, *regressor.free_symbols}:
            kinds[sums, frozenset(entered[regressor]), symbol in model.beta].append(symbol)
    large = [kind for kind in kinds.values() if len(kind) > kept]
    if not large:
        return Abridged(model, {})
    zeros = {symbol: sp.S.Zero for kind in large for symbol in kind[kept:]}
    omitted = {_names(kind[:kept]): _names(kind[kept:]) for kind in large}
    left_out = graph.symbols_in(found[s][0] for s in zeros)
    left_out -= graph.symbols_in(found[s][0] for s in found if s not in zeros)
    return Abridged(_held(model, zeros, left_out), omitted, model.is_quadratic)


def _held(model: Model, zeros: dict[sp.Symbol, sp.Expr], left_out: set[sp.Symbol]) -> Model:
    """The outputs of `model` at `zeros`, as moments, less those that need a column `left_out`."""
    outputs = graph.substitute(model.outputs, zeros)
    outputs = [output for output in outputs if left_out.isdisjoint(graph.symbols_in([output]))]
    used = graph.symbols_in(outputs)
    return MomentModel(
        [output for output in outputs if graph.symbols_in([output]) & set(model.parameters)],
        {symbol: ends for symbol, ends in model.parameters.items() if symbol not in zeros},
        constraints=model.constraints,
        data={column: domain for column, domain in model.data.items() if column in used},
    )


def _split(model: Model, outputs: list[sp.Expr]) -> list[tuple[sp.Expr, sp.Expr]]:
    """Each output as a factor that holds no parameter, and the rest."""
    varying = graph.depending_on(outputs, model.parameters)
    return [graph.split_factor(output, varying) for output in outputs]


def _names(symbols: list[sp.Symbol]) -> tuple[str, ...]:
    return tuple(symbol.name for symbol in symbols)
