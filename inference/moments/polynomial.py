"""Moments that are polynomials in the parameters, with the data compressed once.

Each moment is a sum of data terms times monomials in theta - origin, taken along the frame. Its
mean and a square root of its variance are then linear in the monomials, and cost nothing that grows
with the sample.
"""

import itertools
from collections.abc import Sequence
from functools import lru_cache, reduce
from typing import Any

import numpy as np
import sympy as sp
from scipy.linalg import lapack

from reparam.compiler import codegen, numeric
from reparam.criterion.instruments import factored
from reparam.data.sample import Sample
from reparam.inference.moments.anchor import Anchor
from reparam.inference.moments.moments import Moments, Slopes, span, square_root
from reparam.model.base import Model
from reparam.numerics.floors import TINY
from reparam.symbolic import graph

#: For each monomial, written as the sorted positions of its parameters, the coefficient's rows
Polynomial = dict[tuple[int, ...], Any]
Mixed = tuple[tuple[int, ...], ...]

# Tuned limits on the size of the compressed form. A larger model is traced instead.
_DEGREE = 4
_MONOMIALS = 128
_TERMS = 1200  # moments times monomials
_CELLS = 2e7  # of the largest array
_EXPLAINED = 1e-13  # a singular value of the scaled residuals that is only rounding


class PolynomialMoments(Moments):
    """g = `mean` phi, and V = R'R for R = `root` phi, where phi(theta) holds the `monomials`."""

    cheap = True

    def __init__(
        self,
        model: Model,
        sample: Sample,
        anchor: Anchor,
        turn: np.ndarray,
        monomials: Sequence[tuple[int, ...]],
        mean: np.ndarray,
        root: np.ndarray,
    ) -> None:
        super().__init__(model, sample, anchor, turn)
        self.mean, self.root = mean, np.ascontiguousarray(root)
        d, degree = len(anchor.origin), len(monomials[-1])
        self._factors = np.array([[*m, *[d] * (degree - len(m))] for m in monomials])
        self._derivative = np.zeros((len(monomials), d, len(monomials)))
        place = {monomial: i for i, monomial in enumerate(monomials)}
        for i, monomial in enumerate(monomials):
            for k, j in enumerate(monomial):
                self._derivative[i, j, place[monomial[:k] + monomial[k + 1 :]]] += 1

    def _basis(self, theta: np.ndarray) -> np.ndarray:
        moved = (theta - self.origin) @ self.anchor.inverse_frame.T
        moved = np.column_stack([moved, np.ones(len(theta))])
        return np.asarray(moved[:, self._factors].prod(axis=2))

    def levels(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """g [points, moments] and V [points, moments, moments]."""
        basis = self._basis(theta)
        rows = _applied(self.root, basis)
        return basis @ self.mean.T, rows.mT @ rows

    def beside(self, theta: np.ndarray, other: np.ndarray) -> tuple[np.ndarray, ...]:
        """`levels`, and the covariance [points, moments, moments] with the moments at `other`."""
        basis, there = self._basis(theta), _applied(self.root, self._basis(other[None])[0])
        rows = _applied(self.root, basis)
        return basis @ self.mean.T, rows.mT @ rows, rows.mT @ there

    def slopes(self, theta: np.ndarray, multiplier: np.ndarray) -> Slopes:
        """The derivatives at each point, with its own multiplier."""
        basis = self._basis(theta)
        rows, rates = _applied(self.root, basis), _applied(self._derivative, basis)
        pulled = np.tensordot((rows @ multiplier[:, :, None])[..., 0], self.root, 1)
        pushed = np.tensordot(multiplier, self.root, (1, 1)) @ rates
        loadings = (multiplier[:, None] @ (self.mean - pulled))[:, 0]
        curvature = np.tensordot(loadings, self._derivative, 1) @ rates - pushed.mT @ pushed
        return Slopes(self.mean @ rates, pulled @ rates, rows.mT @ pushed, curvature)

    def tangent(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """g [points, moments] and its Jacobian [points, moments, parameters]."""
        basis = self._basis(theta)
        return basis @ self.mean.T, self.mean @ _applied(self._derivative, basis)

    def joint_variance(self, theta: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """The variance of g and its derivatives along directions [points, parameters, q]."""
        basis = self._basis(theta)
        along = (_applied(self._derivative, basis) @ directions).mT
        rows = _applied(self.root, np.concatenate([basis[:, None], along], axis=1)).swapaxes(1, 2)
        flat = rows.reshape(*rows.shape[:2], -1)
        return np.asarray((flat.mT @ flat).reshape(len(theta), *rows.shape[2:] * 2))


def _applied(array: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """array [i, j, monomials] at each of basis [..., monomials], as [..., i, j]."""
    product = basis @ array.reshape(-1, array.shape[2]).T
    return np.asarray(product.reshape(*basis.shape[:-1], *array.shape[:2]))


def compress(
    model: Model, sample: Sample, anchor: Anchor, turn: np.ndarray, classical: bool, centred: bool
) -> PolynomialMoments | None:
    """The compressed moments; None if they are no polynomials, or too large to gain by it."""
    if (form := factored(model)) is None or sample.whole:
        return None
    mixed = tuple(tuple(np.flatnonzero(row).tolist()) for row in anchor.frame)
    if (plan := _plan(model, tuple(form.residuals), mixed)) is None:
        return None
    terms = len(form.residuals if classical else form.group) * len(plan.monomials)
    if terms > _TERMS or terms * len(sample.mass) > _CELLS:
        return None
    instruments, rows = form.instrument_rows(sample).T, plan.coefficients(anchor, sample)
    if not (np.isfinite(instruments).all() and np.isfinite(rows).all()):
        return None  # multiplying out has lost a limit, as of x*log(x) at zero
    instruments = turn @ instruments
    if classical:
        mean, root = _homoskedastic(sample, instruments, rows, form.group, centred)
    else:
        mean, root = _robust(sample, instruments[:, None] * rows[form.group], centred)
    return PolynomialMoments(model, sample, anchor, turn, plan.monomials, mean, root)


def _robust(sample: Sample, rows: np.ndarray, centred: bool) -> tuple[np.ndarray, np.ndarray]:
    mean = rows @ sample.mass
    basis, triangle = np.linalg.qr((rows - centred * mean[..., None]).reshape(mean.size, -1).T)
    root = square_root(sample.noise.covariance(basis)) @ triangle
    return mean, root.reshape(-1, *mean.shape)


def _homoskedastic(
    sample: Sample, instruments: np.ndarray, rows: np.ndarray, group: np.ndarray, centred: bool
) -> tuple[np.ndarray, np.ndarray]:
    """With `centred`, the residuals' variance is u'M_Z u / (n - k); otherwise u'u / n."""
    k = len(instruments)
    both, root = np.empty((k + len(rows) * rows.shape[1], rows.shape[2])), np.sqrt(sample.mass)
    np.multiply(instruments, root, out=both[:k])
    np.multiply(rows.reshape(-1, rows.shape[2]), root, out=both[k:])
    factored = lapack.dgeqrt(min(8, *both.shape), both.T, overwrite_a=True)[0]  # the fastest QR
    z, u = np.split(np.triu(factored[: len(both)]), [k], axis=1)
    mean = (z.T @ u).reshape(k, *rows.shape[:2])[np.arange(k), group]
    basis, lengths = span(z), np.linalg.norm(u, axis=0) + TINY
    if centred:
        u = (u - basis @ (basis.T @ u)) * np.sqrt(sample.nobs / sample.noise.spare(basis.shape[1]))
    else:
        u = u * np.sqrt(sample.nobs / sample.noise.spare(0))
    _, values, right = np.linalg.svd(u / lengths, full_matrices=False)
    kept = max(1, (values > _EXPLAINED).sum())  # exogenous regressors leave nothing
    spread = (values[:kept, None] * right[:kept] * lengths).reshape(-1, *rows.shape[:2])
    root = spread[:, None, group] * (basis.T @ z)[:, :, None]
    return mean, root.reshape(-1, *mean.shape)


class _Plan:
    """How to expand `expressions`: the steps that hold parameters, and the data terms below.

    mixed[j] lists the columns of the frame that move parameter j.
    """

    def __init__(self, model: Model, expressions: tuple[sp.Expr, ...], mixed: Mixed) -> None:
        self.model, self.expressions, self.mixed = model, expressions, mixed
        varying = graph.depending_on(expressions, model.parameters)
        self.steps = [n for n in graph.nodes(expressions) if n in varying and not n.is_Symbol]
        below = [*expressions, *(arg for step in self.steps for arg in step.args)]
        self.leaves = list(dict.fromkeys(node for node in below if node not in varying))
        ones = np.ones((len(mixed), len(mixed)))
        expanded = self._expand(ones[0], ones, np.ones(len(self.leaves)))
        first = [(), *((j,) for j in range(len(model.names)))]
        self.monomials = sorted(set(first).union(*expanded), key=lambda m: (len(m), m))
        stable = numeric.stabilize(self.leaves, model.parameters)
        source = codegen.generate("f", {"x": model.column_symbols}, stable)
        self._leaves = codegen.load(source, "f", "numpy")

    def coefficients(self, anchor: Anchor, sample: Sample) -> np.ndarray:
        """[expressions, monomials, rows]."""
        with np.errstate(all="ignore"):
            expanded = self._expand(anchor.origin, anchor.frame, self._leaves(sample.table))
        rows = np.zeros((len(expanded), len(self.monomials), len(sample.mass)))
        for row, polynomial in zip(rows, expanded, strict=True):
            for i, monomial in enumerate(self.monomials):
                row[i] = polynomial.get(monomial, 0.0)
        return rows

    def _expand(self, origin: np.ndarray, frame: np.ndarray, leaves: Any) -> list[Polynomial]:
        known: dict[sp.Basic, Polynomial] = {
            leaf: {(): np.asarray(value, dtype=float)[()]}
            for leaf, value in zip(self.leaves, leaves, strict=True)
        }
        for j, symbol in enumerate(self.model.parameters):
            known[symbol] = {(): origin[j], **{(i,): frame[j, i] for i in self.mixed[j]}}
        for step in self.steps:
            parts = [known[arg] for arg in step.args]
            if step.is_Pow and step.exp.is_Integer and 0 < step.exp <= _DEGREE:
                parts = parts[:1] * int(step.exp)
            elif not (step.is_Add or step.is_Mul):
                raise _NoPolynomial
            known[step] = reduce(_sum if step.is_Add else _product, parts)
        return [known[expression] for expression in self.expressions]


class _NoPolynomial(Exception):
    """An expression is no polynomial of modest size."""


@lru_cache(maxsize=32)
def _plan(model: Model, expressions: tuple[sp.Expr, ...], mixed: Mixed) -> _Plan | None:
    try:
        plan = _Plan(model, expressions, mixed)
    except _NoPolynomial:
        return None
    return plan if len(plan.monomials) <= _MONOMIALS else None


def _sum(a: Polynomial, b: Polynomial) -> Polynomial:
    return a | {m: a[m] + value if m in a else value for m, value in b.items()}


def _product(a: Polynomial, b: Polynomial) -> Polynomial:
    if len(a) * len(b) > 8 * _MONOMIALS or max(map(len, a)) + max(map(len, b)) > _DEGREE:
        raise _NoPolynomial
    product: Polynomial = {}
    for (m, x), (n, y) in itertools.product(a.items(), b.items()):
        key = tuple(sorted(m + n))
        product[key] = product[key] + x * y if key in product else x * y
    return product
