"""Maps between theta and (beta, zeta, pi) whose one direction, at least, is a formula."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import sympy as sp

from reparam.compiler import numeric
from reparam.compiler.chain import Chain, Formula
from reparam.derivation.inverse import Witnesses
from reparam.derivation.rank import Structure
from reparam.model.base import Model
from reparam.model.failure import coordinate

# Tuned choices, which no theory fixes.
_OFFSETS = (0.0, 1e-8, -1e-5)  # from 0 and 1, as shares of a range, where formulas tend to be 0/0
_LEAST_ERROR, _MOST_ERROR = 1e-11, 1e-3  # shares of a range; past the second a point tells nothing
_ROUNDING = 1e-13  # the relative error allowed in evaluating a formula


class Map(Protocol):
    """One direction of a change of coordinates."""

    def evaluate(self, points: np.ndarray) -> np.ndarray:
        """Map points [..., d] in NumPy. The result is NaN where there is no solution."""

    def trace(self, point: Any) -> Any:
        """Map one point [d], as a jax computation."""


class Chart(Protocol):
    """Both directions."""

    @property
    def to_new(self) -> Map:
        """theta -> (beta, zeta, pi)."""

    @property
    def to_original(self) -> Map:
        """(beta, zeta, pi) -> theta."""

    def dh(self, theta: np.ndarray) -> np.ndarray:
        """d theta / d (beta, zeta, pi) at theta [..., d]; NaN where it does not exist."""


@dataclass(frozen=True, eq=False)
class FormulaChart:
    """A chart of which `explicit` is the direction that consists of formulas in its inputs."""

    to_new: Chain
    to_original: Chain
    explicit: Chain

    def dh(self, theta: np.ndarray) -> np.ndarray:
        """d theta / d (beta, zeta, pi) at theta [..., d]; NaN where it does not exist."""
        forward = self.explicit is self.to_new
        points = theta if forward else self.to_new.evaluate(theta)
        slopes = numeric.jacobian(formulas_of(self.explicit), self.explicit.inputs, points)[1]
        return inverse_or_nan(slopes) if forward else slopes


def beta_symbols(model: Model) -> list[sp.Symbol]:
    """The coordinates of beta. For a relation, it is one parameter less its failure value."""
    symbols = list(model.parameters)
    pairs = zip(model.beta, model.failure.items(), strict=True)
    return [key if key.is_Symbol else coordinate(symbols[j] - value) for key, (j, value) in pairs]


def relation_steps(model: Model) -> tuple[list[Formula], list[Formula]]:
    """For each relation in beta: its coordinate from theta, and the parameter that it replaces."""
    to_beta, from_beta, symbols = [], [], list(model.parameters)
    for symbol, (j, value) in zip(beta_symbols(model), model.failure.items(), strict=True):
        if symbol != symbols[j]:
            to_beta.append(Formula(symbol, symbols[j] - value))
            from_beta.append(Formula(symbols[j], symbol + value))
    return to_beta, from_beta


def formulas_of(chain: Chain) -> list[sp.Expr]:
    """The outputs of a chain whose steps are formulas in its inputs."""
    values = {step.symbol: step.value for step in chain.steps if isinstance(step, Formula)}
    return [values.get(symbol, symbol) for symbol in chain.outputs]


def inverse_or_nan(matrices: np.ndarray) -> np.ndarray:
    """The inverse of each matrix, or NaN for a singular one."""
    finite = np.nan_to_num(matrices, posinf=0, neginf=0)
    regular = np.isfinite(matrices).all(axis=(-1, -2)) & (np.linalg.slogdet(finite).sign != 0)
    regular = regular[..., None, None]
    inverse = np.linalg.inv(np.where(regular, finite, np.eye(matrices.shape[-1])))
    return np.where(regular, inverse, np.nan)


def delicate_points(structure: Structure, symbols: Sequence[sp.Symbol]) -> np.ndarray:
    """Points of the failure set with one of `symbols` at or next to 0 or 1."""
    space = structure.probe.model.space
    base, found = structure.points(4, seed=4), []
    for j in map(space.symbols.index, symbols):
        for value in (0.0, 1.0):
            for offset in _OFFSETS:
                moved = base.copy()
                moved[:, j] = value + offset * space.width[j]
                moved = space.pinned(moved, structure.fixed)
                found.append(moved[space.contains(moved)])
    return np.concatenate([base[:0], *found])


def rounding_error(chain: Chain, points: np.ndarray, width: np.ndarray) -> np.ndarray:
    """The error in each input [points, d] that rounding explains, after a round trip."""
    formulas = formulas_of(chain)
    duals = numeric.forward(formulas, dict(zip(chain.inputs, points.T, strict=True)), chain.inputs)
    value, slopes, magnitude = numeric.stack(duals, formulas, (len(points),), len(width))
    assert slopes is not None and magnitude is not None
    with np.errstate(all="ignore"):
        noise = np.abs(value) + np.einsum("pij,pj->pi", magnitude, np.abs(points))
        spread = np.einsum("pji,pi->pj", np.abs(inverse_or_nan(slopes)), noise)
    error = _LEAST_ERROR * width + _ROUNDING * spread
    return np.where(error < _MOST_ERROR * width, error, np.inf)


def witnesses(
    chain: Chain, points: np.ndarray, ordinary: int, bounds: numeric.Bounds, width: np.ndarray
) -> Witnesses:
    """The `points` in the inputs of `chain`, with its outputs there."""
    images = chain.evaluate(points)
    defined = np.isfinite(images).all(axis=1)
    points, images = points[defined], images[defined]
    values = dict(zip([*chain.inputs, *chain.outputs], [*points.T, *images.T], strict=True))
    tolerance = dict(zip(chain.inputs, rounding_error(chain, points, width).T, strict=True))
    return Witnesses(values, tolerance, bounds, int(defined[:ordinary].sum()))
