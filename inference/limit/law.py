"""The limit laws of the statistics under one null hypothesis, at any (b, pi0)."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from reparam.errors import AssumptionError
from reparam.inference.limit import draws
from reparam.inference.limit.kernel import Maximizer, Maximum, quadratic, ridge_of, solve, sums
from reparam.inference.limit.rotation import Rotation
from reparam.inference.limit.table import Table

_BLOCK = 8192  # draws times points that are worked on at once
_BLOCK_POINTS = 16  # the most points among them


@dataclass(frozen=True, eq=False)
class Points:
    """True values: pi0 as a node of the table, and b as c = R(pi0) b [points, q]."""

    node: np.ndarray
    c: np.ndarray

    def __len__(self) -> int:
        return len(self.node)

    def __getitem__(self, which: np.ndarray | list[int]) -> "Points":
        return Points(self.node[which], self.c[which])

    def __add__(self, other: "Points") -> "Points":
        return Points(np.concatenate([self.node, other.node]), np.vstack([self.c, other.c]))


@dataclass(frozen=True, eq=False)
class Draws:
    """Arrays [..., points, draws]. The last two are filled only for `detailed` laws."""

    statistic: np.ndarray
    strength: np.ndarray  # A(h) of Andrews and Cheng's (5.31)
    estimate: np.ndarray  # of (b, pi)
    variance: np.ndarray  # of that estimate, as the Wald statistic has it

    def map(self, function: Callable[..., np.ndarray]) -> "Draws":
        """With `function` applied to each array."""
        return Draws(*(function(getattr(self, field.name)) for field in fields(self)))

    @staticmethod
    def join(parts: list["Draws"], axis: int) -> "Draws":
        """Along the points (-2) or the draws (-1)."""
        names = [field.name for field in fields(Draws)]
        return Draws(*(np.concatenate([getattr(p, n) for p in parts], axis) for n in names))


@dataclass(frozen=True, eq=False)
class Law:
    """`statistic` is "wald", "qlr", "t" (t |t| times `sign`) or "error" (of the estimator).

    The unrestricted estimator ranges over `table`, and the restricted one over `null_table`.
    The rows are tested `shift` above their true value.
    """

    rotation: Rotation
    statistic: str
    table: Table
    null_table: Table
    draws: int
    seed: int
    sign: int = 1
    shift: np.ndarray | float = 0.0
    detailed: bool = False

    @property
    def q(self) -> int:
        """The number of components of beta."""
        return int(self.table.frame.shape[2])

    @property
    def _is_efficient(self) -> bool:
        return self.rotation.experiment.variance is None

    @cached_property
    def _stretch(self) -> np.ndarray:
        """The derivatives in delta of b's loadings on c, relative to them [nodes, t, q, q]."""
        loading = self.table.loading[:, :, : self.q]
        return np.linalg.solve(loading[:, :1], loading[:, 1:])

    @cached_property
    def noise_variance(self) -> np.ndarray:
        """Of z, and then of Y."""
        return draws.joint_variance(self.rotation)

    @cached_property
    def _noise(self) -> np.ndarray:
        return draws.noise(self.noise_variance, self.draws, self.seed)

    @cached_property
    def _staying(self) -> np.ndarray:
        """The staying rows as functions of z [rows, m], which for QLR do not depend on pi."""
        return self.table.on_zeta[0, 0, : len(self.rotation.staying)]

    @cached_property
    def _maximizers(self) -> tuple[Maximizer, Maximizer]:
        return Maximizer(self.table), Maximizer(self.null_table, self._staying @ self._staying.T)

    @cached_property
    def _sandwich(self) -> np.ndarray:
        """The variance of (z, Q'Y, dQ'Y) at each node."""
        rows, frame = len(self.rotation.zeta_axes), self.table.frame
        carry = np.pad(
            frame.reshape(len(frame), -1, frame.shape[3]), [(0, 0), (rows, 0), (rows, 0)]
        )
        carry[:, :rows, :rows] = np.eye(rows)
        return np.asarray(carry @ self.noise_variance @ carry.swapaxes(1, 2))

    @cached_property
    def _noise_in_c(self) -> np.ndarray:
        """The mean variance of the components of c = Q'Y at each node."""
        c = len(self.rotation.zeta_axes) + np.arange(self.q)
        return np.asarray(np.maximum(self._sandwich[:, c, c].mean(axis=1), 0))

    def b(self, points: Points) -> np.ndarray:
        """The true b [points, q]."""
        return np.asarray(
            np.einsum("kij,kj->ki", self.table.loading[points.node, 0, : self.q], points.c)
        )

    def at(self, node: np.ndarray, b: np.ndarray) -> Points:
        """The points with these nodes and b [points, q]."""
        to_beta = self.table.loading[node, 0, : self.q]
        return Points(node, np.linalg.solve(to_beta, b[:, :, None])[:, :, 0])

    def _means(self, points: Points) -> tuple[np.ndarray, np.ndarray]:
        """The means of z [points, m] and of Y [points, R]."""
        z = np.einsum("kzq,kq->kz", self.table.true_zeta[points.node], points.c)
        return z, np.einsum("kqr,kq->kr", self.table.frame[points.node, 0], points.c)

    def _rows(self, points: Points, z: np.ndarray) -> np.ndarray:
        """The rows' values [points, rows], with z [points, m]."""
        table, node = self.table, points.node
        on_c = np.einsum("kiq,kq->ki", table.loading[node, 0, self.q :], points.c)
        on_z = np.einsum("kiz,kz->ki", table.on_zeta[node, 0], z)
        return np.asarray(table.level[node, 0] + on_c + on_z)

    def given_pi(self, point: Points) -> tuple[np.ndarray, np.ndarray]:
        """With pi held at each node: the rows' means at one `point`, and their standard errors.

        Both are [nodes, rows].
        """
        table, (z, signal) = self.table, self._means(point)
        fitted = Points(np.arange(len(table.pi)), table.frame[:, 0] @ signal[0])
        slopes = np.concatenate([table.on_zeta[:, 0], table.loading[:, 0, self.q :]], axis=2)
        variance = self._sandwich[:, : slopes.shape[2], : slopes.shape[2]]
        errors = np.sqrt(np.abs(np.einsum("nia,nab,nib->ni", slopes, variance, slopes)))
        return self._rows(fitted, z.repeat(len(fitted), axis=0)), errors

    def simulate(self, points: Points, start: int = 0, stop: int | None = None) -> Draws:
        """The draws from `start` to `stop` at each point. Memory does not grow with the grid."""
        noise, (z, signal) = self._noise[start:stop], self._means(points)
        means = np.hstack([self._rows(points, z) + self.shift, z, signal])
        step = min(len(means), _BLOCK_POINTS)
        runs = math.ceil(len(noise) * step / _BLOCK)
        count = math.ceil(len(noise) / runs)
        parts = []
        for first in range(0, len(means), step):
            some = means[first : first + step]
            blocks = [self._block(noise[i : i + count], some) for i in range(0, len(noise), count)]
            parts.append(Draws.join(blocks, -1))
        return Draws.join(parts, -2)

    def _block(self, noise: np.ndarray, means: np.ndarray) -> Draws:
        """`means` [points, rows + m + R] holds the values that are tested, then z and Y."""
        best = self._maximizers[0](noise, means)
        if self.statistic == "qlr":
            restricted = self._restricted(noise, means)[best.runs.order]
            statistic = np.maximum(best.value - restricted, 0)
            if not self._is_efficient:
                _, variance, curvature = self._estimated_rows(best, noise, means)
                statistic *= (curvature[0, 0] + 1e-200) / (variance[0, 0] + 1e-200)
        else:
            gap, variance, _ = self._estimated_rows(best, noise, means)
            statistic = gap[0] if self.statistic == "error" else quadratic(variance, gap)
            if self.statistic == "t":
                statistic = np.copysign(statistic, self.sign * gap[0])
        strength = np.sqrt(self._wald_of_b(best) / self.q)
        if np.isnan(statistic).any() or np.isnan(strength).any():
            raise breakdown("some of its draws are not numbers")
        estimate, spread = np.empty((0, len(statistic))), np.empty((0, 0, len(statistic)))
        if self.detailed:
            b, direct, drift = self._loaded(best, slice(self.q))
            tangent = best.runs.lookup(self.table.tangent)
            pi = best.runs.lookup(self.table.pi) + np.einsum("tpm,tm->pm", tangent, best.delta)
            estimate = np.concatenate([b, pi])
            spread = self._variance(best, direct, np.concatenate([drift, tangent], axis=1))[0]
        result = Draws(statistic, strength, estimate, spread).map(best.runs.restored)
        return result.map(lambda a: a.reshape(*a.shape[:-1], len(means), len(noise)))

    def _loaded(self, best: Maximum, which: slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """What c adds to some of b and the rows, and the derivatives of that in c and in delta."""
        loading = best.runs.lookup(self.table.loading[:, :, which])
        direct = _stepped(loading, best.delta)
        drift = np.einsum("tiqm,qm->tim", loading[1:], best.c)
        return np.einsum("iqm,qm->im", direct, best.c), direct, drift

    def _estimated_rows(
        self, best: Maximum, noise: np.ndarray, means: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rows' estimates less their null values, their sandwich and inverse curvature."""
        table, runs = self.table, best.runs
        rows, m = table.on_zeta.shape[2:]
        tested = means.T[:rows, runs.order // len(noise)]
        z = sums(noise[:, :m], means[:, rows : rows + m], runs)
        fitted, direct, drift = self._loaded(best, slice(self.q, None))
        level, on_zeta = runs.lookup(table.level), runs.lookup(table.on_zeta)
        own = _stepped(on_zeta, best.delta)
        gap = _stepped(level, best.delta) - tested + fitted + np.einsum("izm,zm->im", own, z)
        slopes = level[1:] + drift + np.einsum("tizm,zm->tim", on_zeta[1:], z)
        return gap, *self._variance(best, direct, slopes, own)

    def _wald_of_b(self, best: Maximum) -> np.ndarray:
        """The Wald statistic for b = 0.

        In terms of c, an efficient criterion gives b the variance I + U' curvature^-1 U, where U is
        the drift of b. Woodbury's identity inverts that with no matrix of b's size for each draw.
        """
        if not self._is_efficient:
            b, direct, drift = self._loaded(best, slice(self.q))
            return quadratic(self._variance(best, direct, drift)[0], b)
        runs, c, stretch = best.runs, best.c, self._stretch
        growth = runs.lookup(np.trace(stretch, axis1=2, axis2=3)) / self.q
        drift = runs.applied(stretch, c[None])[0] / (1 + np.einsum("tm,tm->m", growth, best.delta))
        inner = best.curvature + np.einsum("kqm,lqm->klm", drift, drift)
        lost = quadratic(inner, np.einsum("tqm,qm->tm", drift, c))
        return np.asarray(np.maximum(np.einsum("qm,qm->m", c, c) - lost, 0))

    def _restricted(self, noise: np.ndarray, means: np.ndarray) -> np.ndarray:
        """-2 xi at its least under the null."""
        rows, m = self.table.on_zeta.shape[2:]
        tested, z, signal = np.split(means, [rows, rows + m], axis=1)
        gaps = z @ self._staying.T - tested[:, : len(self._staying)]
        noise = np.hstack([noise[:, :m] @ self._staying.T, noise[:, m:]])
        best = self._maximizers[1](noise, np.hstack([gaps, signal]))
        return best.runs.restored(best.value)

    def _variance(
        self, best: Maximum, direct: np.ndarray, slopes: np.ndarray, own: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The sandwich and the inverse curvature of functions with derivatives `slopes` in delta.

        The first of them have derivatives `direct` in c, and `own` in z.
        """
        m = 0 if own is None else own.shape[1]
        in_psi = direct if own is None else np.concatenate([own, direct], axis=1)
        through_pi = solve(best.curvature, slopes)
        curvature = np.einsum("tim,tjm->ijm", slopes, through_pi)
        curvature[: len(direct), : len(direct)] += np.einsum("iqm,jqm->ijm", in_psi, in_psi)
        if self._is_efficient:
            return curvature, curvature
        count, skipped = slopes.shape[1], len(self.rotation.zeta_axes) - m
        influence = np.zeros((count, self._sandwich.shape[1] - skipped, len(best.value)))
        influence[: len(direct), : m + self.q] = in_psi
        turned = np.einsum("tim,qm->itqm", through_pi, best.c)
        influence[:, m + self.q :] = turned.reshape(count, -1, len(best.value))
        spread = best.runs.applied(self._sandwich[:, skipped:, skipped:], influence)
        variance = np.einsum("iam,jam->ijm", spread, influence)
        # Where the frame stands still, the ridge is all the curvature in pi. It gets noise like
        # that of c, so that the sandwich grows with the inverse curvature and does not fall to 0.
        noise = ridge_of(best.curvature) * best.runs.lookup(self._noise_in_c)
        unresolved = through_pi * np.sqrt(noise)[:, None]
        return variance + np.einsum("tim,tjm->ijm", unresolved, unresolved), curvature


def breakdown(symptom: str) -> AssumptionError:
    """The error for a simulation whose result cannot be believed."""
    return AssumptionError(
        f"The simulation of the limit experiment broke down: {symptom}. Narrow the bounds of the "
        "parameters that can lose identification, or try another statistic. "
        'QLR with critical_value="calibrated" needs no limit experiment.'
    )


def _stepped(values: np.ndarray, delta: np.ndarray) -> np.ndarray:
    """A value and its derivatives [1 + t, ..., draws], carried a step `delta` off the node."""
    return np.asarray(values[0] + np.einsum("t...m,tm->...m", values[1:], delta))
