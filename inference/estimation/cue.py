"""The continuously updated criterion g' Omega(theta)^-1 g / 2, differentiated by jax."""

from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from reparam.compile import numeric
from reparam.compile.rows import compile_rows, in_float64
from reparam.compile.terms import term_rows
from reparam.inference.estimation.instruments import homoskedastic_form
from reparam.inference.estimation.objective import Derivatives, Objective
from reparam.inference.estimation.sample import Sample
from reparam.model.base import Model


class UpdatedObjective(Objective):
    """GMM whose weights follow theta. `weights` holds fixed ones, for thinned samples only."""

    def values(self, theta: np.ndarray, owner: np.ndarray) -> np.ndarray:
        """The criterion; infinite where it is undefined."""
        value = self._each(0, theta, owner)[0]
        return np.where(np.isfinite(value), value, np.inf)

    def derivatives(self, theta: np.ndarray, owner: np.ndarray) -> Derivatives:
        """The criterion, its gradient and its Hessian."""
        value, gradient, hessian = self._each(1, theta, owner)
        return value, gradient, hessian

    classical = False

    def _each(self, order: int, theta: np.ndarray, owner: np.ndarray) -> list[np.ndarray]:
        program = _programs(self.model, self.classical)[order]
        results = [program(t, self._arrays[i]) for t, i in zip(theta, owner, strict=True)]
        return [np.array(part) for part in zip(*results, strict=True)]

    @cached_property
    def _arrays(self) -> list[dict[str, Any]]:
        return [self._arrays_of(sample) for sample in self.samples]

    def _arrays_of(self, sample: Sample) -> dict[str, Any]:
        noise = sample.noise
        arrays = {"table": sample.table, "mass": noise.mass, "nobs": noise.nobs}
        if self.classical:
            arrays["gram"] = homoskedastic_form(self.model).gram(sample)
        elif noise.hac is not None:
            lags = noise.hac.weights(len(noise.mass))
            arrays["spectrum"] = np.fft.rfft(np.concatenate([lags, [0], lags[:0:-1]])).real
        elif noise.clusters is not None:
            arrays["clusters"] = noise.clusters
        else:
            arrays["square_mass"] = noise.square_mass
        return arrays


class UpdatedClassicalObjective(UpdatedObjective):
    """With the homoskedastic variance, which makes a linear model's estimate LIML."""

    classical = True


@lru_cache(maxsize=16)
def _programs(model: Model, classical: bool) -> tuple[Callable[..., Any], Callable[..., Any]]:
    terms = term_rows(model)
    if classical:
        form = homoskedastic_form(model)
        residuals = compile_rows(model, numeric.stabilize(form.residuals, model.parameters))

    def criterion(theta: Any, arrays: dict[str, Any]) -> Any:
        rows, mass = terms(theta, arrays["table"]), arrays["mass"]
        weighted = rows * mass
        if classical:
            u = residuals(theta, arrays["table"])
            variance = ((u * mass) @ u.T)[np.ix_(form.group, form.group)] * arrays["gram"]
        elif "spectrum" in arrays:
            spectra = jnp.fft.rfft(weighted, 2 * len(mass)) * arrays["spectrum"]
            variance = arrays["nobs"] * weighted @ jnp.fft.irfft(spectra)[:, : len(mass)].T
        elif "clusters" in arrays:
            sums = jax.ops.segment_sum(weighted.T, arrays["clusters"], len(mass))
            variance = arrays["nobs"] * sums.T @ sums
        else:
            variance = (rows * arrays["square_mass"]) @ rows.T
        root = jnp.linalg.cholesky(variance)
        white = jax.scipy.linalg.solve_triangular(root, weighted.sum(axis=1), lower=True)
        return white @ white / 2

    def derivatives(theta: Any, arrays: dict[str, Any]) -> tuple[Any, Any, Any]:
        def gradient(point: Any) -> tuple[Any, Any]:
            value, slope = jax.value_and_grad(criterion)(point, arrays)
            return slope, (value, slope)

        hessian, (value, slope) = jax.jacfwd(gradient, has_aux=True)(theta)
        return value, slope, hessian

    value = jax.jit(lambda theta, arrays: (criterion(theta, arrays),))
    return in_float64(value), in_float64(jax.jit(derivatives))
