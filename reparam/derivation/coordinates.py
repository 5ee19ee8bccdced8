"""Choosing pi: the original parameters that can index every non-identification curve."""

import itertools
import math
from collections.abc import Sequence
from graphlib import TopologicalSorter
from typing import NamedTuple

import numpy as np
import sympy as sp
from scipy import linalg, sparse
from scipy.sparse import csgraph

from reparam.compiler import numeric
from reparam.derivation.rank import Structure
from reparam.errors import ModelError
from reparam.numerics.floors import TINY
from reparam.symbolic import graph

_MAX_CHOICES = 300

# Tuned choices, which no theory fixes.
_SIGN_POINTS = 500  # at which the determinant's sign is read, and as many again near the corners
_NO_SIGN = 1e-9  # a determinant this small beside the median one is rounding


class Choice(NamedTuple):
    """pi, and whether d zeta / d (the other parameters) stays nonsingular within the bounds."""

    pi: list[sp.Symbol]
    regular: bool


def blocks(
    equations: Sequence[sp.Expr], unknowns: Sequence[sp.Symbol]
) -> list[tuple[list[int], list[sp.Symbol]]]:
    """The smallest groups of equations and unknowns that can be solved one after another."""
    if not unknowns:
        return []
    holds = np.array([[u in held for u in unknowns] for held in map(_symbols, equations)])
    solves = csgraph.maximum_bipartite_matching(sparse.csr_array(holds), perm_type="row")
    needs = holds[solves]
    count, label = csgraph.connected_components(needs, connection="strong")
    before = {k: set(label[needs[label == k].any(axis=0)]) - {k} for k in range(count)}
    members = [
        np.flatnonzero(label == k).tolist() for k in TopologicalSorter(before).static_order()
    ]
    return [([int(solves[j]) for j in group], [unknowns[j] for j in group]) for group in members]


def _symbols(expression: sp.Expr) -> set[sp.Symbol]:
    return graph.symbols_in([expression])


def choose_pi(
    structure: Structure, zeta: Sequence[sp.Expr], wanted: Sequence[sp.Symbol] | None = None
) -> Choice:
    """Prefer determinants of one sign, then small blocks, then the parameters that recur."""
    moving = list(itertools.compress(structure.mu, structure.moving))
    coupled = [z for z in zeta if not z.is_Symbol]
    theta = np.concatenate([structure.points(_SIGN_POINTS, 2, corners=c) for c in (False, True)])
    stable = numeric.stabilize(coupled, structure.probe.model.parameters)
    symbols = list(structure.probe.model.parameters)
    values = dict(zip(symbols, theta.T, strict=True))
    duals = numeric.forward(stable, values, moving)
    _, gradient, magnitude = numeric.stack(duals, stable, (len(theta),), len(moving))
    assert gradient is not None and magnitude is not None
    usable = np.isfinite(gradient + magnitude).all(axis=(1, 2))
    width = structure.probe.model.space.width[[symbols.index(s) for s in moving]]
    size = np.linalg.norm(magnitude[usable] * width, axis=2, keepdims=True)
    slopes = gradient[usable] * width / np.maximum(size, TINY)
    held = [_symbols(z) for z in coupled]

    def turns(equations: list[int], unknowns: list[sp.Symbol]) -> bool:
        determinant = np.linalg.det(slopes[:, equations][:, :, list(map(moving.index, unknowns))])
        noise = _NO_SIGN * np.median(np.abs(determinant))
        return bool((determinant > noise).any() and (determinant < -noise).any())

    def score(pi: Sequence[sp.Symbol]) -> tuple[float, ...]:
        groups = blocks(coupled, [s for s in moving if s not in pi])
        work = sum(len(unknowns) ** 3 for _, unknowns in groups)
        recurrence = sum(s in used for s in pi for used in held)
        late = sum(map(moving.index, pi))
        return any(turns(*group) for group in groups), work, -recurrence, -late

    best = min(_choices(structure, wanted), key=score)
    return Choice(list(best), not score(best)[0])


def choose_pi_numerically(structure: Structure, wanted: Sequence[sp.Symbol] | None) -> Choice:
    """The parameters that the curves are least ever parallel to."""
    null = structure.null_spaces(structure.points(200 if len(structure.mu) < 40 else 20, 2))
    width = structure.probe.model.space.width[structure.free]
    basis = np.linalg.qr(null.basis * (null.scale / width)[:, :, None]).Q

    def steepness(pi: Sequence[sp.Symbol]) -> float:
        return float(np.abs(np.linalg.det(basis[:, [structure.mu.index(s) for s in pi]])).min())

    return Choice(list(max(_choices(structure, wanted), key=steepness)), True)


def _choices(structure: Structure, wanted: Sequence[sp.Symbol] | None) -> list[Sequence[sp.Symbol]]:
    """The sets of parameters that are coordinates on the curves, at least locally."""
    mu, basis, d_pi = structure.mu, structure.null.basis, structure.d_pi

    def works(positions: Sequence[int]) -> bool:
        smallest = np.linalg.svd(basis[:, list(positions)], compute_uv=False)[:, -1]
        return bool((smallest > structure.null.tolerance).any())

    movers = np.flatnonzero(structure.moving).tolist()
    if wanted is not None:
        fits = len(wanted) == d_pi and set(wanted) <= set(mu)
        if not fits or not works([mu.index(s) for s in wanted]):
            raise ModelError(
                f"pi=[{', '.join(map(str, wanted))}] cannot index what is unidentified. Choose "
                f"{d_pi} that move independently from {', '.join(str(mu[i]) for i in movers)}."
            )
        return [wanted]
    if math.comb(len(movers), d_pi) <= _MAX_CHOICES:
        sets = list(itertools.combinations(movers, d_pi))
    else:
        tilts = np.random.default_rng(0).lognormal(0, 3, (_MAX_CHOICES, len(mu)))
        pivots = (linalg.qr(basis[0].T * t * structure.moving, pivoting=True)[2] for t in tilts)
        sets = list(dict.fromkeys(tuple(sorted(order[:d_pi])) for order in pivots))
    return [[mu[i] for i in positions] for positions in sets if works(positions)]
