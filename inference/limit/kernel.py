"""pi* for each draw: the best node, then one Gauss-Newton step off it.

The step makes pi* continuous. It matters most at large b, where pi* stays so close to pi0 that no
fixed grid resolves it; there pi0 is itself a node, and the step is exact in the limit.
Arrays have the draws on their last axis, so that every operation runs along them.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from reparam.inference.limit.table import Table

_SNAPS = 65  # even steps across a cell, for each of which the nearest fine node is tabulated
_TILE = 32768  # draws times nodes in the coarse search, to fit the cache
_SLIGHT = 0.02  # tuned: the coarse search drops inputs that add less than this to the noise in c
_SWEEPS = 3  # of coordinate ascent, for a step in several directions that meets its box
_LARGE = 3000  # products for each node, beyond which it pays to give each its own matrix product
_RIDGE, _LEAST_RIDGE = 1e-13, 1e-150  # a share of each diagonal entry, and an amount beyond that


class Runs:
    """Draws in the order of their nodes, so that those which share a node stand together.

    Attributes:
        order: The place [draws] that each had before.
    """

    def __init__(self, node: np.ndarray) -> None:
        counts = np.bincount(node)
        self.order = np.argsort(node.astype(np.min_scalar_type(len(counts))), kind="stable")
        self._nodes = np.flatnonzero(counts)
        self._lengths = counts[self._nodes]

    def lookup(self, array: np.ndarray) -> np.ndarray:
        """array[node], with the draws last."""
        return np.moveaxis(array[self._nodes], 0, -1).repeat(self._lengths, axis=-1)

    def applied(self, matrices: np.ndarray, x: np.ndarray) -> np.ndarray:
        """matrices[node] @ x, for [nodes, ..., b] and x [k, b, draws], as [k, ..., draws]."""
        size, draws = math.prod(matrices.shape[1:-1]), len(self.order)
        flat = matrices.reshape(len(matrices), size, matrices.shape[-1])
        if size * x.size < _LARGE * len(self._nodes):
            product = np.einsum("abm,kbm->kam", self.lookup(flat), x)
        else:
            product, stops = np.empty((len(x), size, draws)), self._lengths.cumsum()
            for node, start, stop in zip(self._nodes, stops - self._lengths, stops, strict=True):
                np.matmul(flat[node], x[..., start:stop], out=product[..., start:stop])
        return np.asarray(product.reshape(len(x), *matrices.shape[1:-1], draws))

    def restored(self, values: np.ndarray) -> np.ndarray:
        """`values` [..., draws] in the order that the draws had before."""
        result = np.empty_like(values)
        result[..., self.order] = values
        return result


class Maximum(NamedTuple):
    """-2 xi at pi*, the nodes, the step from each, c = Q'Y, and the curvature in the step.

    The draws are in the order of `runs`.
    """

    value: np.ndarray  # [draws]
    runs: Runs
    delta: np.ndarray  # [t, draws]
    c: np.ndarray  # [q, draws]
    curvature: np.ndarray  # [t, t, draws]


def sums(noise: np.ndarray, means: np.ndarray, runs: Runs) -> np.ndarray:
    """Each of `means` [points, inputs] plus each row of `noise`, as [inputs, draws] in `runs`."""
    both = (means[:, None] + noise).reshape(len(runs.order), noise.shape[1])
    return both.take(runs.order, axis=0).T


def ridge_of(matrix: np.ndarray) -> np.ndarray:
    """What `solve` adds to the diagonal of `matrix` [n, n, draws], in case it is singular."""
    if len(matrix) == 1:
        return np.full(matrix.shape[1:], _LEAST_RIDGE)
    return np.asarray(_RIDGE * np.einsum("iim->im", matrix) + _LEAST_RIDGE)


def solve(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    """matrix^-1 right for nonnegative definite [n, n, draws] and [n, k, draws], by elimination."""
    size = len(matrix)
    if size == 1:
        return np.asarray(right / (matrix[0] + _LEAST_RIDGE))
    ridge = ridge_of(matrix)
    work = np.concatenate([matrix + np.eye(size)[:, :, None] * ridge, right], axis=1)
    for i in range(size):
        row = work[i, i:] / np.maximum(work[i, i], ridge[i])
        work[:, i:] -= work[:, i, None] * row
        work[i, i:] = row
    return work[:, size:]


def quadratic(matrix: np.ndarray, gap: np.ndarray) -> np.ndarray:
    """gap' matrix^-1 gap for nonnegative definite [n, n, draws] and [n, draws], by elimination."""
    ridge, total = ridge_of(matrix), np.zeros(gap.shape[1])
    work = np.concatenate([matrix, gap[:, None]], axis=1)
    for i, row in enumerate(work):  # only the upper triangle is kept up to date
        scaled = row[i + 1 :] / np.maximum(row[i] + ridge[i], ridge[i])
        total += row[-1] * scaled[-1]
        for j in range(i + 1, len(work)):
            work[j, j:] -= row[j] * scaled[j - i - 1 :]
    return total


class Maximizer:
    """Maximizes the fit of Y over one table, with the staying rows imposed if `own` is given.

    `own` is the curvature variance [rows, rows] that those rows get from zeta.
    """

    def __init__(self, table: Table, own: np.ndarray | None = None) -> None:
        self.table, self.q = table, table.frame.shape[2]
        self.rows = 0 if own is None else len(own)
        if own is not None and self.rows:
            loading = table.loading[:, :, self.q : self.q + self.rows]
            variance = own + loading[:, 0] @ loading[:, 0].swapaxes(1, 2)
            ridge = 1e-12 * np.diag(np.diagonal(variance, axis1=1, axis2=2).max(axis=0))
            self._whiten = np.linalg.inv(np.linalg.cholesky(variance + ridge))
            self._loading = self._whiten[:, None] @ loading

    @cached_property
    def _coarse(self) -> np.ndarray:
        """From inputs to c and the whitened gaps at the coarse nodes [q + rows, input, nodes]."""
        frame = self.table.frame[:, 0]
        if self.rows:
            top = np.pad(frame, [(0, 0), (0, 0), (self.rows, 0)])
            gaps = np.concatenate([self._whiten, self._loading[:, 0] @ frame], axis=2)
            frame = np.concatenate([top, gaps], axis=1)
        return np.ascontiguousarray(frame[self.table.coarse].transpose(1, 2, 0))

    @cached_property
    def _nearest(self) -> np.ndarray:
        """For each node, the node nearest to each of some even steps from it."""
        pi, steps = self.table.pi[:, 0], np.linspace(-1, 1, _SNAPS)
        order = np.argsort(pi)
        aims = pi[:, None] + self.table.tangent[:, 0] * steps
        return order[np.searchsorted((pi[order][1:] + pi[order][:-1]) / 2, aims)].ravel()

    def __call__(self, noise: np.ndarray, means: np.ndarray) -> Maximum:
        """For each of `means` [points, inputs] with each of `noise` [draws, inputs].

        The inputs are the rows' noise less their null value, then Y.
        """
        size = self._coarse.shape[1]
        noise, means = noise[:, -size:], means[:, -size:]
        node = np.flatnonzero(self.table.coarse)[self._best_nodes(noise, means)]
        best = self._step(node, noise, means)
        if self.table.coarse.all():
            return best
        place = ((best.runs.restored(best.delta[0]) + 1) * (_SNAPS // 2) + 0.5).astype(np.intp)
        return self._step(self._nearest[node * _SNAPS + place], noise, means)

    def _step(self, node: np.ndarray, noise: np.ndarray, means: np.ndarray) -> Maximum:
        table, runs = self.table, Runs(node)
        y = sums(noise, means, runs)
        both = runs.applied(table.frame, y[None, self.rows :])[0]
        c, pull = both[0], both[1:]
        value = np.einsum("qm,qm->m", c, c)
        if self.rows:
            loading = runs.lookup(self._loading)
            gap = np.einsum("ijm,jm->im", runs.lookup(self._whiten), y[: self.rows])
            gap += np.einsum("iqm,qm->im", loading[0], c)
            value -= np.einsum("im,im->m", gap, gap)
            c = c - np.einsum("iqm,im->qm", loading[0], gap)
        gradient = np.einsum("tqm,qm->tm", pull, c)
        curvature = np.einsum("klam,am->klm", runs.applied(table.bend, c[None])[0], c)
        if self.rows:
            drift = np.einsum("tiqm,qm->tim", loading[1:], c)
            gradient -= np.einsum("tim,im->tm", drift, gap)
            curvature += np.einsum("kim,lim->klm", drift, drift)
        delta = _boxed(curvature, gradient, *runs.lookup(table.room))
        value += np.einsum(
            "tm,tm->m", delta, 2 * gradient - np.einsum("klm,lm->km", curvature, delta)
        )
        return Maximum(value, runs, delta, c, curvature)

    @cached_property
    def _leading(self) -> np.ndarray:
        """`_coarse` without the last inputs, whose noise is too slight to change the best node."""
        tails = (self._coarse[: self.q, ::-1] ** 2).cumsum(axis=1).max(axis=(0, 2))
        return np.asarray(self._coarse[:, : max((tails > _SLIGHT**2).sum(), 1)], dtype=np.float32)

    def _best_nodes(self, noise: np.ndarray, means: np.ndarray) -> np.ndarray:
        """The fit at a node is (noise part)^2 + 2 (noise part)(mean part) + (mean part)^2. The
        first is shared by all points and the rest is one matrix product, in single precision."""
        node = np.zeros((len(means), len(noise)), dtype=np.intp)
        leading = self._leading
        if leading.shape[2] == 1:
            return node.ravel()
        unit = np.abs(noise[:64, self.rows :]).max() + 1e-300
        signs = np.where(np.arange(len(leading)) < self.q, 1, -1).astype(np.float32)
        centres = means / unit @ self._coarse
        level = np.einsum("j,jkn,jkn->kn", signs, centres, centres)
        level = (level - level.max(axis=1, keepdims=True)).astype(np.float32)
        slopes = (2 * signs[:, None, None] * centres).astype(np.float32)
        inputs = np.ones((len(noise), leading.shape[1] + 1), dtype=np.float32)
        inputs[:, :-1] = noise[:, : leading.shape[1]] / unit
        direct = leading.shape[1] > 8 * len(leading)  # then the product costs more than it saves
        if not direct:
            weights = np.einsum("jkn,jrn->krn", slopes, leading)
            weights = np.concatenate([weights, level[:, None]], axis=1)
        size = max(64, _TILE // leading.shape[2])
        for start in range(0, len(noise), size):
            tile = inputs[start : start + size]
            parts = tile[:, :-1] @ leading
            shared = np.square(parts[0]) if len(parts) == 1 else np.tensordot(signs, parts**2, 1)
            work = np.empty_like(shared)
            for k, found in enumerate(node[:, start : start + size]):
                if direct:
                    np.einsum("jmn,jn->mn", parts, slopes[:, k], out=work)
                    work += level[k]
                else:
                    np.matmul(tile, weights[k], out=work)
                np.add(work, shared, out=work).argmax(axis=1, out=found)
        return node.ravel()


def _boxed(
    curvature: np.ndarray, gradient: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """The step in a box that maximizes 2 gradient'step - step' curvature step."""
    if not len(gradient):
        return gradient
    delta = np.minimum(np.maximum(solve(curvature, gradient[:, None])[:, 0], low), high)
    if len(delta) > 1:
        for k in np.tile(np.arange(len(delta)), _SWEEPS):
            left = gradient[k] - np.einsum("lm,lm->m", curvature[k], delta)
            delta[k] = np.clip(delta[k] + left / (curvature[k, k] + 1e-150), low[k], high[k])
    return np.asarray(delta)
