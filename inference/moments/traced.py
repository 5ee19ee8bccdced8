"""The moments or scores of any model, and their variance, as jax programs."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from reparam.criterion.batches import lanes_for
from reparam.criterion.families import criterion_for
from reparam.criterion.instruments import homoskedastic_form
from reparam.criterion.programs import Program
from reparam.data.sample import Sample
from reparam.inference.moments.anchor import Anchor
from reparam.inference.moments.moments import Moments, Slopes, span, square_root
from reparam.model.base import Model
from reparam.model.rows import in_float64, output_rows, residual_rows
from reparam.numerics.floors import ROOT_TINY

# Tuned choices, which no theory fixes.
_RIDGE = 1e-12  # lets collinear derivatives of unit length be regressed on
_IMPOSSIBLE = 1e-100  # an outcome with no more probability adds nothing to the information
_LOPSIDED = 5  # times fewer rows than at the origin carry moments that are lopsided
_ENOUGH_ROWS = 100  # so many are never too few, which lets a large sample keep every point
_MORE_LANES = 4  # times as many for `beside`, which calibration calls on thousands of points

Arrays = dict[str, Any]
#: (theta, arrays) -> the mean moments, and rows [moments, rows] for which V = `_cross`(rows, rows)
Parts = Callable[[Any, Arrays], tuple[Any, Any]]


class TracedMoments(Moments):
    """With `classical`, the variance that the model implies, if it implies one.

    Far from the estimate, an exponential or a power can put all of the moments' weight on a few
    rows. They are then *lopsided*, and n g'V^-1 g is about the number of those rows whatever the
    data. With `even`, the variance is undefined at such points, so that no search ends there.
    """

    def __init__(
        self,
        model: Model,
        sample: Sample,
        anchor: Anchor,
        turn: np.ndarray,
        classical: bool,
        centred: bool,
        even: bool = False,
    ) -> None:
        super().__init__(model, sample, anchor, turn)
        classical = classical and model.kind in _CLASSICAL
        self._programs = _programs(model, classical, centred)
        self._least_share = 0.0
        arrays = _arrays(model, sample, turn, classical) | {"frame": anchor.frame}
        self._arrays = in_float64(jax.device_put)(arrays | {"sizes": np.ones(len(turn))})
        if even and model.kind == "moments":
            self._arrays["sizes"] = in_float64(jax.device_put)(self.sizes)
            [share] = self._run("levels", self.origin[None])[2]
            self._least_share = min(share / _LOPSIDED, _ENOUGH_ROWS / sample.nobs)

    def _run(self, name: str, *given: np.ndarray, arrays: Arrays | None = None) -> list[np.ndarray]:
        program, arrays = self._programs[name], arrays or self._arrays
        count = len(given[0])
        lanes = lanes_for(len(arrays["mass"]) // (_MORE_LANES if name == "beside" else 1))
        order = np.minimum(np.arange(-(-count // lanes) * lanes), count - 1).reshape(-1, lanes)
        batches = [program(arrays, *(a[batch] for a in given)) for batch in order]
        return [np.concatenate(part)[:count] for part in zip(*batches, strict=True)]

    def levels(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """g [points, moments] and V [points, moments, moments]."""
        mean, variance, share = self._run("levels", theta)
        return mean, self._where_even(variance, share)

    def is_lopsided(self, theta: np.ndarray) -> np.ndarray:
        """Whether each point is left out because too few rows carry its moments."""
        if not self._least_share:
            return super().is_lopsided(theta)
        return np.asarray(self._run("levels", theta)[2] < self._least_share)

    def _where_even(self, variance: np.ndarray, share: np.ndarray) -> np.ndarray:
        return np.where(share[:, None, None] < self._least_share, np.nan, variance)

    def beside(self, theta: np.ndarray, other: np.ndarray) -> tuple[np.ndarray, ...]:
        """`levels`, and the covariance [points, moments, moments] with the moments at `other`."""
        arrays = self._arrays | {"other": other}
        mean, variance, share, cross = self._run("beside", theta, arrays=arrays)
        return mean, self._where_even(variance, share), cross

    def slopes(self, theta: np.ndarray, multiplier: np.ndarray) -> Slopes:
        """The derivatives at each point, with its own multiplier."""
        return Slopes(*self._run("slopes", theta, multiplier))

    def tangent(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """g [points, moments] and its Jacobian [points, moments, parameters]."""
        mean, jacobian = self._run("tangent", theta)
        return mean, jacobian

    def joint_variance(self, theta: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """The variance of g and its derivatives along directions [points, parameters, q]."""
        return self._run("joint", theta, directions)[0]


def _arrays(model: Model, sample: Sample, turn: np.ndarray, classical: bool) -> Arrays:
    """The sample, padded as for estimation so that nearby sizes share their programs."""
    noise, (tables, masses) = sample.noise, sample.chunks
    arrays: dict[str, Any] = {
        "table": np.hstack(list(tables)),
        "mass": masses.ravel(),
        "nobs": np.array(noise.nobs),
        "unabsorbed": np.array(float(noise.spare(0))),
        "turn": turn,
    }

    def padded(rows: np.ndarray) -> np.ndarray:
        return np.pad(rows, [(0, masses.size - len(rows)), *[(0, 0)] * (rows.ndim - 1)])

    if sample.given_variance is not None:
        arrays["root"] = turn @ square_root(sample.given_variance).T
    elif classical and model.kind == "moments":
        z = (
            homoskedastic_form(model).instrument_rows(sample)
            @ turn.T
            * np.sqrt(noise.mass)[:, None]
        )
        arrays |= {"gram": z.T @ z, "basis": padded(span(z))}
    elif noise.hac is not None:
        lags = noise.hac.weights(masses.size)
        arrays["spectrum"] = np.fft.rfft(np.concatenate([lags, [0], lags[:0:-1]])).real
    elif noise.clusters is not None:
        arrays["clusters"] = [(np.array(sign), padded(labels)) for sign, labels in noise.partitions]
    elif not classical:
        arrays["square_mass"] = padded(noise.square_mass)
    return arrays


def _cross(left: Any, right: Any, arrays: Arrays) -> Any:
    """The covariance of two sets of rows: `Noise.covariance`, unless they are already weighted."""
    mass, rows = arrays["mass"], len(arrays["mass"])
    if "spectrum" in arrays:
        smoothed = jnp.fft.irfft(jnp.fft.rfft(right * mass, 2 * rows) * arrays["spectrum"])
        return arrays["nobs"] * (left * mass) @ smoothed[:, :rows].T
    if "clusters" in arrays:
        total = 0.0
        for sign, labels in arrays["clusters"]:
            a, b = (jax.ops.segment_sum((x * mass).T, labels, rows) for x in (left, right))
            total += sign * a.T @ b
        return arrays["nobs"] * total
    return (left * arrays.get("square_mass", 1.0)) @ right.T * arrays.get("gram", 1.0)


def _carrying_share(model: Model, theta: Any, arrays: Arrays) -> Any:
    """The share of the rows that would carry the moments, if they were equal and the rest zero."""
    if model.kind != "moments":
        return jnp.ones(())
    rows = criterion_for(model).terms(theta, arrays["table"])
    lengths = jnp.abs(arrays["turn"] @ rows / arrays["sizes"][:, None]).sum(axis=0) + ROOT_TINY
    lengths /= lengths @ arrays["mass"]
    return jnp.where(jnp.isinf(rows).any(), 0.0, 1 / (lengths**2 @ arrays["mass"]))


def _empirical(model: Model, centred: bool) -> Parts:
    terms = criterion_for(model).terms

    def parts(theta: Any, arrays: Arrays) -> tuple[Any, Any]:
        if model.is_quadratic:
            rows = terms(theta, arrays["table"])
        else:
            rows = jax.jacfwd(terms)(theta, arrays["table"])[0].T
        rows = arrays["turn"] @ rows
        mean = rows @ arrays["mass"]
        return mean, arrays.get("root", rows - mean[:, None] if centred else rows)

    return parts


def _homoskedastic(model: Model, centred: bool) -> Parts:
    form, terms = homoskedastic_form(model), criterion_for(model).terms
    residuals = residual_rows(model, form.residuals)

    def parts(theta: Any, arrays: Arrays) -> tuple[Any, Any]:
        u = residuals(theta, arrays["table"]) * jnp.sqrt(arrays["mass"])
        basis, spare = arrays["basis"], arrays["unabsorbed"]
        if centred:
            u, spare = u - u @ basis @ basis.T, spare - basis.shape[1]
        u *= jnp.sqrt(arrays["nobs"] / spare)
        return arrays["turn"] @ terms(theta, arrays["table"]) @ arrays["mass"], u[form.group]

    return parts


def _least_squares(model: Model, centred: bool) -> Parts:
    """Homoskedastic scores, whose instruments Z are the derivatives of the mean."""
    outputs, observed = output_rows(model), criterion_for(model).observed

    def parts(theta: Any, arrays: Arrays) -> tuple[Any, Any]:
        table, root, n = arrays["table"], jnp.sqrt(arrays["mass"]), arrays["nobs"]
        u = (outputs(theta, table) - observed(theta, table))[0] * root
        z = arrays["turn"] @ jax.jacfwd(outputs)(theta, table)[0].T * root
        unit = z / jax.lax.stop_gradient(jnp.linalg.norm(z, axis=1, keepdims=True) + ROOT_TINY)
        fitted = jnp.linalg.solve(unit @ unit.T + _RIDGE * jnp.eye(len(z)), unit @ u) @ unit
        return z @ u, z * jnp.sqrt(jnp.sum((u - fitted) ** 2) * n / (arrays["unabsorbed"] - len(z)))

    return parts


def _information(model: Model, centred: bool) -> Parts:
    """The scores of a discrete model, with the exact information as their variance."""
    outputs, observed = output_rows(model), criterion_for(model).observed

    def parts(theta: Any, arrays: Arrays) -> tuple[Any, Any]:
        table, mass = arrays["table"], arrays["mass"]
        p, slopes = outputs(theta, table), jnp.moveaxis(jax.jacfwd(outputs)(theta, table), -1, 0)
        slopes = jnp.tensordot(arrays["turn"], slopes, 1)
        seen = observed(theta, table) > 0
        scores = jnp.where(seen, slopes, 0).sum(axis=1) / jnp.where(seen, p, 0).sum(axis=0)
        possible = p > _IMPOSSIBLE
        rows = slopes * jnp.sqrt(mass) / jnp.sqrt(jnp.where(possible, p, 1.0)) * possible
        return -scores @ mass, rows.reshape(len(theta), -1)

    return parts


_CLASSICAL = {"moments": _homoskedastic, "regression": _least_squares, "discrete": _information}


@lru_cache(maxsize=32)
def _programs(model: Model, classical: bool, centred: bool) -> dict[str, Callable[..., Any]]:
    parts = (_CLASSICAL[model.kind] if classical else _empirical)(model, centred)

    def levels(arrays: Arrays, theta: Any) -> tuple[Any, ...]:
        mean, rows = parts(theta, arrays)
        return mean, _cross(rows, rows, arrays), _carrying_share(model, theta, arrays)

    def beside(arrays: Arrays, theta: Any) -> tuple[Any, ...]:
        rows, there = (parts(point, arrays)[1] for point in (theta, arrays["other"]))
        return *levels(arrays, theta), _cross(rows, there, arrays)

    def slopes(arrays: Arrays, theta: Any, a: Any) -> tuple[Any, ...]:
        def dual(move: Any) -> tuple[Any, Any]:
            mean, rows = parts(theta + arrays["frame"] @ move, arrays)
            fixed = jax.lax.stop_gradient(rows)
            if "gram" in arrays:  # the variance is then no plain product of rows
                half, whole = (_cross(rows, other, arrays) for other in (fixed, rows))
                return a @ mean - a @ whole @ a / 2, (mean, half @ a, a @ half)
            combined = a[None] @ rows
            with_moments = _cross(rows, a[None] @ fixed, arrays)[:, 0]
            with_jacobian = _cross(combined, fixed, arrays)[0]
            variance = _cross(combined, combined, arrays)[0, 0]
            return a @ mean - variance / 2, (mean, with_moments, with_jacobian)

        curvature, first = jax.jacfwd(jax.grad(dual, has_aux=True))(jnp.zeros_like(theta))
        return *first, curvature

    def tangent(arrays: Arrays, theta: Any) -> tuple[Any, ...]:
        mean, along = jax.linearize(lambda point: parts(point, arrays)[0], theta)
        return mean, jax.vmap(along, 1, 1)(arrays["frame"])

    def joint(arrays: Arrays, theta: Any, directions: Any) -> tuple[Any, ...]:
        rows, along = jax.linearize(lambda point: parts(point, arrays)[1], theta)
        both = jnp.concatenate([rows[None], jax.vmap(along, 1)(arrays["frame"] @ directions)])
        against = jax.vmap(_cross, (None, 0, None), 1)
        return (jax.vmap(against, (0, None, None))(both, both, arrays),)

    return {
        "levels": Program(jax.vmap(levels, (None, 0))),
        "beside": Program(jax.vmap(beside, (None, 0))),
        "slopes": Program(jax.vmap(slopes, (None, 0, 0))),
        "tangent": Program(jax.vmap(tangent, (None, 0))),
        "joint": Program(jax.vmap(joint, (None, 0, 0))),
    }
