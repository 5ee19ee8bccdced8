"""Each way in which identification can fail, and how far a fit is from it."""

from collections.abc import Collection
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from reparam.derivation.propose import failures, fixed_at, is_lost
from reparam.errors import ModelError
from reparam.inference.estimation.analysis import Analysis
from reparam.inference.estimation.relevance import relevance
from reparam.model.base import Model
from reparam.model.failure import coordinate
from reparam.model.space import Fixed

JACOBIAN = "Jacobian"  # the name of the source that no parameter marks
# A weak column affects each estimate that owes it a quarter of its variance: a tuned choice, which
# takes in the intercept of a regressor with a mean, and leaves out unrelated controls.
_CORRELATED = 0.5


@dataclass(frozen=True)
class Source:
    """One source of failure.

    Attributes:
        failure: The value of each parameter of the block at which identification fails. It is
            empty for a weak Jacobian of the moments, as with weak instruments.
        affected: The parameters that lose identification there.
        strength: A_n of Andrews and Cheng's (5.29) for this block. For the Jacobian, the root of
            the least F statistic of `relevance`.
        declared: Whether the block is exactly the model's whole beta.
    """

    failure: dict[str, float]
    affected: tuple[str, ...]
    strength: float
    declared: bool

    @property
    def name(self) -> str:
        """The parameters of the block, as "b1, b2", or else "Jacobian"."""
        return ", ".join(self.failure) or JACOBIAN


_known: WeakKeyDictionary[Analysis, tuple[Source, ...]] = WeakKeyDictionary()


def sources(analysis: Analysis) -> tuple[Source, ...]:
    """The model's beta, each smallest block that fails on its own, and a noisy Jacobian."""
    if analysis not in _known:
        _known[analysis] = (*_blocks(analysis), *_jacobian(analysis))
    return _known[analysis]


def affects(
    source: Source, function: str, analysis: Analysis, involved: Collection[str] | None = None
) -> bool:
    """Whether `function` loses identification at `source`, as a sum of affected ones may not.

    `involved` are the parameters that it holds, if they are known.
    """
    model = analysis.model
    if function in model.names:
        return function in source.affected
    try:
        expression = model.function_of_parameters(function)
    except ModelError:  # its label is no formula that can be read back
        return involved is None or not set(involved).isdisjoint(source.affected)
    if not {symbol.name for symbol in expression.free_symbols} & set(source.affected):
        return False
    return not source.failure or is_lost(model, source.failure, expression)


def _blocks(analysis: Analysis) -> list[Source]:
    model, found = analysis.model, []
    beta = {coordinate(key).name: value for key, value in model.beta.items()}
    if analysis.rep is not None and analysis.strength is not None:
        affected = tuple(model.names[j] for j in analysis.rep.affected)
        found.append(Source(beta, affected, analysis.strength, declared=True))
    for proposal in failures(model):
        if not _is_same(held := fixed_at(model, proposal.beta), model):
            strength = analysis.strength_of(analysis.information_form, held)
            found.append(Source(dict(proposal.beta), proposal.unidentified, strength, False))
    return found


def _is_same(held: Fixed, model: Model) -> bool:
    """Whether `held` is the model's own failure, perhaps written in another way."""
    space = model.space
    point = space.pinned(space.middle + 0.1 * space.width / np.arange(2, 2 + len(space.low)), held)
    return len(held) == len(model.failure) and bool(
        np.allclose(space.gaps(point, model.failure), 0, atol=1e-12)
    )


def _jacobian(analysis: Analysis) -> list[Source]:
    """One source if the model has moments whose derivatives are noisy, and otherwise none."""
    criterion = analysis.criterion
    if not (criterion.has_moments and criterion.has_rows and criterion.smooth) or analysis.exact:
        return []
    with np.errstate(all="ignore"):
        statistics, correlations = relevance(analysis.design)
    strengths = np.sqrt(statistics)
    if np.isinf(strengths).all():
        return []
    weakest = strengths <= max(strengths.min(), analysis.kappa)
    moved = (np.abs(correlations[weakest]) >= _CORRELATED).any(axis=0)
    affected = tuple(analysis.model.names[j] for j in np.flatnonzero(moved))
    return [Source({}, affected, float(strengths.min()), declared=False)]
