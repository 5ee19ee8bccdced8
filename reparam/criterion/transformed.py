"""A criterion in the coordinates (beta, zeta, pi): Han and McCloskey's transformed objective."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from reparam.criterion.base import Criterion
from reparam.criterion.objective import Objective
from reparam.derivation.charts import Chart, inverse_or_nan
from reparam.derivation.result import Reparameterization
from reparam.numerics.newton import Derivatives, Solutions
from reparam.numerics.region import Constraints, Region, finite

#: Compiled functions of arrays, by name
Functions = dict[str, Callable[..., Any]]

MAPS = ("to_original", "to_new")  # (point) -> point
OBJECTIVES = ("criterion", "gradient", "hessian")  # (new, table, weights, weighting)


def by_row_name(criterion: Criterion) -> str:
    """The name of the program (new, table) -> [rows, ...]."""
    return "moments" if criterion.has_moments else "scores"


def program_names(criterion: Criterion) -> tuple[str, ...]:
    """The programs that the transformed criterion has."""
    return (*MAPS, *OBJECTIVES, by_row_name(criterion))


@dataclass(frozen=True, eq=False)
class Transformed:
    """Q(beta, h(zeta, pi)), for the criterion Q and the `chart` that holds h."""

    criterion: Criterion
    chart: Chart

    def programs(self) -> Functions:
        """Each program, not yet traced. `weights` has one entry for each row, in any unit."""
        criterion, to_original = self.criterion, jax.jit(self.chart.to_original.trace)

        def terms(new: Any, table: Any) -> Any:
            value = criterion.terms(to_original(new), table)
            # The logarithm of a negative number would otherwise have a finite derivative.
            return value * jnp.where(jnp.isfinite(value), 1.0, jnp.nan)

        def objective(new: Any, table: Any, weights: Any, weighting: Any) -> Any:
            value = terms(new, table)
            weights = weights[table.shape[1] - value.shape[1] :]  # lags leave fewer rows
            mean = value @ weights / jnp.sum(weights)
            return mean @ weighting @ mean / 2 if criterion.has_moments else mean[0]

        programs: Functions = {
            "to_original": to_original,
            "to_new": self.chart.to_new.trace,
            "criterion": objective,
            "gradient": jax.grad(objective),
            "hessian": jax.hessian(objective),
            "moments": lambda new, table: terms(new, table).T,
            "scores": jax.jacfwd(lambda new, table: -terms(new, table)[0]),
        }
        return {name: jax.jit(programs[name]) for name in program_names(criterion)}

    def coordinates(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(beta, zeta, pi) at theta, and its derivatives [coordinates, parameters]."""
        return self.chart.to_new.evaluate(theta), inverse_or_nan(self.chart.dh(theta[None]))[0]


class TransformedObjective:
    """Q(beta, h(zeta, pi)) as `minimize` needs it: at many points, and with nothing to compile.

    The coordinates are put in the order of the parameters. One that is itself a parameter has that
    parameter's place, and the other zetas take the places of the `replaced` parameters.
    """

    def __init__(self, objective: Objective, rep: Reparameterization) -> None:
        self.objective, self.chart = objective, rep.chart
        self.frame, self.unit = objective.frame, objective.unit
        parameters, coordinates = list(objective.model.parameters), rep.coordinates
        self.replaced = np.array([symbol not in coordinates for symbol in parameters])
        zetas = (symbol for symbol in coordinates if symbol not in parameters)
        placed = [symbol if symbol in coordinates else next(zetas) for symbol in parameters]
        self._order = np.array([coordinates.index(symbol) for symbol in placed])
        self._last: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None

    def to_new(self, theta: np.ndarray) -> np.ndarray:
        """The coordinates of theta [..., d]."""
        return self.chart.to_new.evaluate(theta)[..., self._order]

    def to_original(self, new: np.ndarray) -> np.ndarray:
        """theta [..., d]; NaN where there is no such point."""
        return self.chart.to_original.evaluate(new[..., np.argsort(self._order)])

    def h(self, new: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """theta [points, d] and its derivatives. A step asks for the same points several times."""
        if self._last is None or not np.array_equal(new, self._last[0]):
            theta = self.to_original(new)
            self._last = new.copy(), theta, self.chart.dh(theta)[..., self._order]
        return self._last[1:]

    def _in_frame(self, slopes: np.ndarray) -> np.ndarray:
        """The derivatives of h, with the moves on both of its sides measured along the frame."""
        return slopes if self.frame is None else np.linalg.solve(self.frame, slopes @ self.frame)

    def derivatives(self, new: np.ndarray, owner: np.ndarray) -> Derivatives:
        """By the chain rule, without the curvature of h, whose term is zero at a minimum."""
        (theta, slopes), space = self.h(new), self.objective.space
        inside = np.clip(theta, space.low, space.high)
        value, gradient, hessian = self.objective.derivatives(inside, owner)
        slopes = self._in_frame(slopes)
        return value, (gradient[:, None] @ slopes)[:, 0], slopes.mT @ hessian @ slopes

    def region(self, original: Region, new: np.ndarray) -> Region:
        """The image of `original`, with typical sizes that suit the points `new`."""
        spans = finite(np.abs(inverse_or_nan(self.h(new)[1])) @ original.width).mean(axis=0)
        return replace(
            original,
            low=np.where(self.replaced, -np.inf, original.low),
            high=np.where(self.replaced, np.inf, original.high),
            width=np.where(self.replaced & (spans > 0), spans, original.width),
            middle=np.where(self.replaced, finite(new).mean(axis=0), original.middle),
            inequalities=_Limits(self, original.inequalities),
        )

    def in_original(self, found: Solutions) -> Solutions:
        """`found`, with its points and Hessians in the user's parameters."""
        (theta, slopes), space = self.h(found.x), self.objective.space
        back = inverse_or_nan(self._in_frame(slopes))
        inside = np.clip(theta, space.low, space.high)
        return replace(found, x=inside, hessian=back.mT @ found.hessian @ back)


class _Limits:
    """The bounds of the replaced parameters, and the user's `constraints`, as functions of the
    new coordinates that must not be negative."""

    linear = False

    def __init__(self, transformed: TransformedObjective, constraints: Constraints) -> None:
        self._h, self._constraints = transformed.h, constraints
        space = transformed.objective.space
        axes, ends = np.eye(len(space.low)), np.concatenate([space.low, -space.high])
        bounded = np.tile(transformed.replaced, 2) & np.isfinite(ends)
        self._normals, self._ends = np.vstack([axes, -axes])[bounded], ends[bounded]
        self.count, self.involved = len(self._ends) + constraints.count, list(range(len(axes)))

    def __call__(self, new: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        theta, slopes = self._h(new)
        slack, rates = self._constraints(theta)
        values = np.hstack([theta @ self._normals.T - self._ends, slack])
        return values, np.concatenate([self._normals @ slopes, rates @ slopes], axis=1)

    def curvature(self, new: np.ndarray, multipliers: np.ndarray, width: np.ndarray) -> np.ndarray:
        """Without that of h, which at a minimum cancels the term that the objective leaves out."""
        theta, slopes = self._h(new)
        bend = self._constraints.curvature(theta, multipliers[:, len(self._ends) :], width)
        return np.asarray(slopes.mT @ (bend + np.zeros_like(slopes)) @ slopes)
