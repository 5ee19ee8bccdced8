"""Checks of a derivation, each proved in symbols where that is quick and tried at points if not."""

from collections.abc import Callable, Iterable
from dataclasses import asdict, dataclass
from functools import cache
from typing import Any

import numpy as np
import sympy as sp

from reparam.derivation import charts
from reparam.derivation.equivalence import difference
from reparam.derivation.rank import DOUBTFUL, SURE, Structure
from reparam.derivation.result import Reparameterization
from reparam.errors import ReparamError
from reparam.model.space import describe_point
from reparam.numerics.floors import TINY
from reparam.symbolic import graph
from reparam.symbolic.budget import Budget
from reparam.text.document import Block, Document, Printable, Table

PROVED, SAMPLED = "proved symbolically", "checked at random points"
_TOLERANCE, _NOISY = 1e-8, 100  # the second is a multiple of the error of a model's own solver

# Tuned choices, which no theory fixes.
_SECONDS, _PROOF_SECONDS = 3.0, 1.0  # for all the proofs, and for one
_LONGEST_PROVED = 3000  # nodes in the largest model for which a proof is tried
_WORK = 200_000  # bounds the number of points times the cube of the number of parameters
_PART_WAY = 0.3  # the share of the way to another point's pi by which pi is moved

Proof = Callable[[Reparameterization], Iterable[sp.Expr]]  # expressions that must be zero


@dataclass(frozen=True)
class Check:
    """One claim, how it was examined, and the parameters at which it failed if it did."""

    name: str
    passed: bool
    how: str
    claim: str
    counterexample: dict[str, float] | None = None


@dataclass(frozen=True, repr=False)
class Verification(Printable):
    """The outcome of `Reparameterization.verify`, which is true if all its `checks` passed.

    Example:
        >>> # help(rp) defines model
        >>> bool(rp.derive(model).verify(points=20))
        True
    """

    checks: tuple[Check, ...]

    @property
    def passed(self) -> bool:
        """Whether every check passed."""
        return all(check.passed for check in self.checks)

    def __bool__(self) -> bool:
        return self.passed

    def to_dict(self) -> dict[str, Any]:
        """The outcome as plain values.

        Returns:
            "passed", and under "checks" a mapping for each check.

        Example:
            >>> # help(rp) defines model
            >>> rp.derive(model).verify(points=20).to_dict()["passed"]
            True
        """
        return {"passed": self.passed, "checks": [asdict(check) for check in self.checks]}

    def _document(self) -> Document:
        rows = [(c.name, "passed" if c.passed else "FAILED", c.how) for c in self.checks]
        parts: list[Block] = [Table(("check", "result", "how"), rows)]
        for check in self.checks:
            if point := check.counterexample:
                at = describe_point(list(point), list(point.values()))
                parts.append(f"{check.name}: it is not true that {check.claim}, at {at}.")
        return Document(parts)


def verify(rep: Reparameterization, count: int, seed: int) -> Verification:
    """Examine `rep` at `count` fresh points, and try to prove what holds at all of them."""
    for name, value, lowest in (("points", count, 2), ("seed", seed, 0)):
        if not isinstance(value, int | np.integer) or value < lowest:
            raise ReparamError(f"{name} must be a whole number, at least {lowest}, not {value!r}.")
    structure, model, budget = rep.structure, rep.model, Budget(_SECONDS)
    count = min(count, max(6, _WORK // len(model.names) ** 3))
    theta = structure.points(count, seed + 100)
    jacobians = structure.jacobians(theta)
    least, most = (structure.ranks(jacobians, threshold) for threshold in (SURE, DOUBTFUL))
    dh = rep.chart.dh(theta)

    def check(name: str, claim: str, failed: np.ndarray, proof: Proof | None = None) -> Check:
        if failed.any():
            point = dict(zip(model.names, theta[failed][0].tolist(), strict=True))
            return Check(name, False, SAMPLED, claim, point)
        return Check(name, True, PROVED if proof and proves(proof) else SAMPLED, claim)

    @cache
    def proves(proof: Proof) -> bool:
        if rep.method == "numeric" or not rep.d_pi or not structure.is_lost_by_row:
            return False
        if sum(map(graph.size, model.outputs)) > _LONGEST_PROVED:
            return False
        return bool(budget.attempt("", _PROOF_SECONDS, lambda: all(map(_is_zero, proof(rep)))))

    claim = f"the Jacobian in mu has rank {rep.rank}"
    # Null vectors in symbols bound the rank from above, and any one point bounds it from below.
    checks = [check("rank", claim, (least > rep.rank) | (most.max() < rep.rank), _annihilated)]
    if not rep.sure:
        checks = [Check("rank", False, "unsure, as the notes say", claim)]
    if model.beta:
        away = Structure(structure.probe, {})
        point = dict(zip(model.names, away.points(1, seed)[0].tolist(), strict=True))
        claim = "every parameter is locally identified away from the failure value"
        identified = not away.d_pi
        checks.append(
            Check("Assumption ID", identified, SAMPLED, claim, None if identified else point)
        )
    null = np.linalg.solve(model.space.along(theta, structure.fixed), np.nan_to_num(dh))
    drift = _drift(jacobians.stacked, null[:, :, len(model.names) - rep.d_pi :], jacobians.scale)
    regular = np.isfinite(dh).all(axis=(1, 2))
    served = "row" if structure.is_lost_by_row else "distribution in which the moments hold"
    checks += [
        check(
            "Assumption Jac",
            f"one null space, free of the data, serves every {served}",
            (drift > np.maximum(_tolerance(rep), jacobians.error))
            | (structure.mean_rank < rep.rank),
            _annihilated,
        ),
        check(
            "invariance in pi",
            "the model is free of pi at the failure value",
            changes_with_pi(rep, theta),
            _slopes_in_pi,
        ),
        check("full rank of dh", "dh keeps full rank within the bounds", _turns(dh, regular)),
        check(
            "round trip",
            "h returns each point from its new coordinates",
            round_trip_fails(rep, theta),
            _round_trip_gaps,
        ),
    ]
    return Verification(tuple(checks))


def _tolerance(rep: Reparameterization) -> float:
    return max(_TOLERANCE, _NOISY * rep.structure.noise)


def _annihilated(rep: Any) -> Iterable[sp.Expr]:
    return list(rep.jacobian * rep.null_space)


def _slopes_in_pi(rep: Any) -> Iterable[sp.Expr]:
    return list(sp.Matrix(rep.transformed_at_failure).jacobian(rep.pi))


def _round_trip_gaps(rep: Any) -> Iterable[sp.Expr]:
    zeta = dict(zip(rep.zeta_symbols, rep.zeta, strict=True))
    return [h.xreplace(zeta) - s for s, h in zip(rep.mu, rep.h, strict=True)]


def _is_zero(expression: sp.Expr) -> bool:
    return bool(expression == 0 or sp.cancel(sp.together(expression)) == 0)


def _drift(stacked: np.ndarray, null: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """The largest derivative of the model along `null`, as a share of what it could be."""
    scaled = np.nan_to_num(null / scale[:, :, None])
    length = np.maximum(np.linalg.norm(scaled, axis=1), TINY)
    return np.asarray((np.linalg.norm(stacked @ scaled, axis=1) / length).max(axis=1, initial=0))


def _turns(dh: np.ndarray, regular: np.ndarray) -> np.ndarray:
    """The points at which det dh has the rarer sign."""
    sign = np.linalg.slogdet(np.where(regular[:, None, None], dh, 0)).sign
    return np.asarray(sign == -np.sign(sign.sum() + 0.5)) | (regular.mean() < 0.9) & ~regular


def round_trip_fails(rep: Reparameterization, theta: np.ndarray) -> np.ndarray:
    """The points that h misses by more than rounding explains."""
    chart, width = rep.chart, rep.model.space.width
    allowed: Any = _tolerance(rep) * width
    if isinstance(chart, charts.FormulaChart) and chart.explicit is chart.to_new:
        allowed = np.maximum(allowed, charts.rounding_error(chart.to_new, theta, width))
    error = np.abs(chart.to_original.evaluate(chart.to_new.evaluate(theta)) - theta)
    failed = ~((error <= allowed) | np.isinf(allowed)).all(axis=1)
    if rep.method == "numeric" and failed.any():
        failed[failed] = ~(error[failed] <= _resolution(rep, theta[failed])).all(axis=1)
    return np.asarray(failed)


def _resolution(rep: Reparameterization, theta: np.ndarray) -> np.ndarray:
    """The change in each parameter that rounding hides in the outputs, which a flow follows."""
    structure, width = rep.structure, rep.model.space.width
    jacobians = structure.jacobians(structure.space.pinned(theta, structure.fixed))
    gap = np.maximum(structure.singular_values(jacobians.stacked)[:, [rep.rank - 1]], 1e-16)
    return np.asarray(np.clip(1e-14 * jacobians.scale / gap, _TOLERANCE * width, 1e-3 * width))


def changes_with_pi(rep: Reparameterization, theta: np.ndarray) -> np.ndarray:
    """The points whose outputs change when pi moves part of the way to another point's."""
    new = rep.chart.to_new.evaluate(theta)
    lost = slice(len(rep.coordinates) - rep.d_pi, None)
    new[:, lost] += _PART_WAY * (np.roll(new, 1, axis=0) - new)[:, lost]
    moved = rep.chart.to_original.evaluate(new)
    inside = rep.model.space.contains(moved)
    moved = np.where(inside[:, None], moved, theta)
    return np.asarray(difference(rep.structure.probe, theta, moved) > _tolerance(rep))
