"""Each way in which identification can fail, and how far a fit is from it."""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

from reparam.derivation.propose import failures
from reparam.inference.estimation.analysis import Analysis


@dataclass(frozen=True)
class Source:
    """One source of failure.

    Attributes:
        failure: The value of each parameter of the block at which identification fails.
        affected: The parameters that lose identification there.
        strength: A_n of Andrews and Cheng's (5.29) for this block.
        declared: Whether the block is exactly the model's whole beta.
    """

    failure: dict[str, float]
    affected: tuple[str, ...]
    strength: float
    declared: bool


_known: WeakKeyDictionary[Analysis, tuple[Source, ...]] = WeakKeyDictionary()


def sources(analysis: Analysis) -> tuple[Source, ...]:
    """The model's beta if it has one, and then every smallest block that fails on its own."""
    if analysis not in _known:
        _known[analysis] = tuple(_blocks(analysis))
    return _known[analysis]


def _blocks(analysis: Analysis) -> list[Source]:
    model, found = analysis.model, []
    beta = {model.names[i]: value for i, value in model.failure.items()}
    if analysis.rep is not None and analysis.strength is not None:
        affected = tuple(model.names[j] for j in analysis.rep.affected)
        found.append(Source(beta, affected, analysis.strength, declared=True))
    for proposal in failures(model):
        if proposal.beta != beta:
            held = {model.names.index(name): value for name, value in proposal.beta.items()}
            strength = analysis._strength(analysis.information_form, held)
            found.append(Source(dict(proposal.beta), proposal.unidentified, strength, False))
    return found
