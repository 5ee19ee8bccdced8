"""The result of a derivation."""

from __future__ import annotations

import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import sympy as sp

from reparam.caches import DropsCaches
from reparam.derivation import characteristics
from reparam.derivation.branches import Branches
from reparam.derivation.charts import Chart, FormulaChart, Map, relation_steps
from reparam.derivation.doubts import why_unsure
from reparam.derivation.integrals import first_integrals
from reparam.derivation.jumps import switches
from reparam.derivation.rank import NullSpaces, Structure
from reparam.derivation.twins import Twins, find_twins, has_curved_moments, other_roots
from reparam.errors import ConvergenceError, ModelError, ReparamError
from reparam.model.aliases import Function, Values
from reparam.model.base import Model
from reparam.model.failure import coordinate
from reparam.model.space import describe_point, is_relation
from reparam.parser import formulas
from reparam.symbolic import graph
from reparam.symbolic.budget import Budget
from reparam.symbolic.functions import unsupported
from reparam.text.document import Document, Printable

if TYPE_CHECKING:
    import jax

    from reparam.derivation.verify import Verification

_SECONDS = 20.0  # for a matrix of formulas that the user asks for


@dataclass(frozen=True, eq=False, repr=False)
class Reparameterization(DropsCaches, Printable):
    """Coordinates (beta, zeta, pi) in which the model is free of pi at beta's failure value.

    `derive` returns one. `fit`, `compile` and `export` take it in place of its model.

    Attributes:
        model: The model that these coordinates belong to.
        coordinates: The symbols of (beta, zeta, pi). A parameter that is itself a coordinate keeps
            its symbol.
        zeta: What stays identified, in the original parameters. None where there is no formula.
        pi: The coordinates that are not identified.
        h: Each parameter other than beta, in declared order, in the new coordinates. None where
            there is no closed form.
        method: "symbolic" if h is in closed form, "mixed" if some of it is a numerical root,
            "numeric" if it comes from integrating the null vector fields.
        notes: What else a reader should know, such as a solver that ran out of time.
        regular: False if the coordinates are known to be only local.

    References:
        Han and McCloskey, Algorithm 3.1.

    Example:
        >>> # help(rp) defines model
        >>> rep = rp.derive(model)
        >>> rep.coordinates, rep.d_pi, rep.method
        ((g, t), 1, 'symbolic')
    """

    model: Model
    coordinates: tuple[sp.Symbol, ...]
    zeta: tuple[sp.Expr | None, ...]
    pi: tuple[sp.Symbol, ...]
    h: tuple[sp.Expr | None, ...]
    method: str
    notes: tuple[str, ...]
    structure: Structure
    chart: Chart
    solution: Mapping[sp.Symbol, sp.Expr] = field(default_factory=dict)  # h, step by step
    sources: tuple[str, ...] = ()  # where each entry of zeta came from
    regular: bool = True

    @property
    def rank(self) -> int:
        """The rank of the Jacobian in mu at the failure value of beta."""
        return len(self.zeta)

    @property
    def d_pi(self) -> int:
        """The number of directions that are not identified there."""
        return len(self.pi)

    @property
    def singular_values(self) -> np.ndarray:
        """Those of the scaled Jacobian in mu, at the point that shows its rank most clearly."""
        return self.structure.spectrum.copy()

    @property
    def gap(self) -> float:
        """The last singular value that counts, over the next one or over the numerical error."""
        values, rank = np.append(self.structure.spectrum, 0.0), self.rank
        return float(values[rank - 1] / max(values[rank], self.structure.noise)) if rank else np.inf

    @property
    def sure(self) -> bool:
        """Whether the rank stands clear of any numerical error. If not, `notes` says why."""
        return why_unsure(self.structure) is None

    @cached_property
    def identification(self) -> dict[str, str]:
        """For each parameter, "globally identified", "locally identified" or "not identified".

        The last is at beta's failure value. The second means that a search found a distant point
        within the bounds, there or elsewhere, with the same model and another value of it. For
        moments, a second root of their means counts too.
        """
        searches = [*self.twin_searches, *self.root_searches]
        local = np.any([twins.changed.any(axis=0) for twins in searches], axis=0)
        verdicts = [
            "locally identified" if has_twin else "globally identified" for has_twin in local
        ]
        lost = [*self.affected, *(j for j in self.model.failure if self._anywhere.moving[j])]
        return {
            n: "not identified" if j in lost else verdicts[j]
            for j, n in enumerate(self.model.names)
        }

    @cached_property
    def twin_searches(self) -> list[Twins]:
        """What the search for twins finds at random points, and then at the failure value."""
        structures = [self._anywhere, self.structure] if self.model.beta else [self.structure]
        return [find_twins(structure) for structure in structures]

    @cached_property
    def root_searches(self) -> list[Twins]:
        """For moments that are not linear, what the search for second roots finds."""
        return [other_roots(self._anywhere)] if has_curved_moments(self._anywhere) else []

    @cached_property
    def _anywhere(self) -> Structure:
        return Structure(self.structure.probe, {}) if self.model.beta else self.structure

    def twins(self, theta: Values) -> np.ndarray:
        """The distant points within the bounds that give the same model as `theta`.

        Args:
            theta: One point, in the declared order or by name.

        Returns:
            An array [twins, d], which has no rows if a search finds none. Points that differ only
            in what is not identified count as one.

        Raises:
            ReparamError: A value is missing, or the point is outside the bounds or constraints.

        Example:
            >>> rp.derive(rp.LinkModel(["s^2"], {"s": (-3, 3)})).twins([2]).round(6)
            array([[-2.]])
        """
        point = self.model.point(theta, "theta")
        has_failed = not self.model.space.gaps(point, self.model.failure).any()
        found = find_twins(self.structure if has_failed else self._anywhere, point[None])
        return found.distinct(list(combinations(self, found).values())).second

    @property
    def mu(self) -> tuple[sp.Symbol, ...]:
        """The parameters other than beta."""
        return tuple(self.structure.mu)

    @property
    def affected(self) -> list[int]:
        """The positions in theta of the parameters that move with pi."""
        pairs = zip(self.structure.free, self.structure.moving, strict=True)
        found = [j for j, moves in pairs if moves]
        if is_relation(failure := self.model.failure):  # a parameter that beta ties to others
            steady = self.structure.invariant([list(self.model.parameters)[j] for j in failure])
            found += [
                j
                for j, stays in zip(failure, steady, strict=True)
                if not stays and isinstance(failure[j], sp.Expr)
            ]
        return sorted(found)

    @property
    def pi_positions(self) -> list[int] | None:
        """The positions of pi in theta; None unless each entry of pi is itself a parameter."""
        if not set(self.pi) <= set(self.mu):
            return None
        return [self.model.names.index(symbol.name) for symbol in self.pi]

    @property
    def coordinate_names(self) -> list[str]:
        """The names of `coordinates`."""
        return [symbol.name for symbol in self.coordinates]

    @cached_property
    def jacobian(self) -> sp.Matrix | None:
        """The Jacobian of one row in mu at the failure value.

        None for a `FunctionModel`, or if the formulas are too large for sympy.
        """
        return self._if_feasible(lambda: characteristics.jacobian(self.structure))

    @cached_property
    def null_space(self) -> sp.Matrix | None:
        """Its null vectors, one column d mu / d pi for each pi; None where `jacobian` can be."""
        return self._if_feasible(self._null_vectors)

    def _if_feasible(self, call: Callable[[], sp.Matrix | None]) -> sp.Matrix | None:
        outputs = self.model.outputs
        if not outputs or max(map(graph.sizes(outputs).__getitem__, outputs)) > 100_000:
            return None
        return Budget(_SECONDS).attempt("", _SECONDS, call)

    def _null_vectors(self) -> sp.Matrix | None:
        if not set(self.pi) <= set(self.mu):
            return characteristics.derivative(sp.Matrix(self.h), self.pi)
        budget = Budget(4.0)
        zeta = self.zeta if None not in self.zeta else first_integrals(self.structure, budget).found
        if len(zeta) < self.rank:
            return None

        def tidy(entry: sp.Expr) -> sp.Expr:
            if not 1 < graph.size(entry) < 400:
                return entry
            return min(entry, budget.attempt("", 0.5, entry.factor) or entry, key=graph.size)

        return characteristics.null_vectors(zeta, self.mu, self.pi, tidy)

    @cached_property
    def transformed(self) -> tuple[sp.Expr, ...] | None:
        """The model's expressions in the new coordinates; None unless h is in closed form."""
        if None in self.h or not self.model.outputs:
            return None
        outputs = graph.substitute(
            self.model.outputs, {s.symbol: s.value for s in relation_steps(self.model)[1]}
        )
        return tuple(graph.substitute(outputs, dict(zip(self.mu, self.h, strict=True))))

    @property
    def transformed_at_failure(self) -> list[sp.Expr]:
        """`transformed`, which must exist, with beta at its failure value."""
        return graph.substitute(self.structure.outputs, dict(zip(self.mu, self.h, strict=True)))

    def to_new(self, theta: Values) -> np.ndarray | jax.Array:
        """Map the model's parameters to (beta, zeta, pi). This works under jit, vmap and grad.

        Args:
            theta: An array [..., d] in the declared order, or a mapping by name.

        Returns:
            An array [..., d] in the order of `coordinates`. It is a jax array only inside a jax
            trace.

        Raises:
            ReparamError: There is not one number for each coordinate.
            ConvergenceError: The change of coordinates is undefined at a point.

        Example:
            >>> # help(rp) defines model
            >>> rp.derive(model).to_new({"g": 0.5, "t": 2})
            array([0.5, 2. ])
        """
        return _apply(self.chart.to_new, self.chart.to_new.evaluate, theta, self.model.names)

    def to_original(self, new: Values, *, near: Values | None = None) -> np.ndarray | jax.Array:
        """Map (beta, zeta, pi) to the model's parameters. This works under jit, vmap and grad.

        Moving pi at fixed zeta can lead outside the model's bounds, and is followed there.

        Args:
            new: An array [..., d] in the order of `coordinates`, or a mapping by name.
            near: Parameters [..., d] whose branch of h is followed, where the coordinates are only
                local. It has no effect inside a jax trace.

        Returns:
            An array [..., d] in the declared order. It is a jax array only inside a jax trace.

        Raises:
            ReparamError: There is not one number for each coordinate.
            ConvergenceError: The change of coordinates is undefined at a point, or without
                `near`, several models within the bounds have these coordinates.

        Example:
            >>> # help(rp) defines model
            >>> rp.derive(model).to_original([0.5, 2])
            array([0.5, 2. ])
        """
        origin = None if near is None else _as_points(near, self.model.names)
        evaluate = partial(self._on_one_branch, near=origin)
        return _apply(self.chart.to_original, evaluate, new, self.coordinate_names)

    def _on_one_branch(self, new: np.ndarray, near: np.ndarray | None) -> np.ndarray:
        chart, theta = self.chart, self.chart.to_original.evaluate(new)
        if not isinstance(chart, FormulaChart) or chart.explicit is not chart.to_new:
            return theta  # h is a formula, or follows the one curve that led here
        if not chart.to_original.has_roots:
            return theta
        branches, shape = Branches(self.structure, chart.to_new), new.shape
        new, theta = new.reshape(-1, shape[-1]), theta.reshape(-1, shape[-1])
        if near is not None and not self.regular:
            return branches.followed(new, np.broadcast_to(near, shape).reshape(new.shape)).reshape(
                shape
            )
        astray = ~self.model.space.contains(theta) if self.regular else np.full(len(new), True)
        if astray.any():
            theta[astray] = branches.the_one_inside(
                new[astray], theta[astray], self.coordinate_names
            )
        return theta.reshape(shape)

    def is_identified(self, expression: Function, *, globally: bool = False) -> bool:
        """Whether a function of the parameters is identified at the failure value of beta.

        Args:
            expression: A parameter, a named quantity, or a formula in them.
            globally: Whether it must also be the same at every twin that a search finds, at the
                failure value or elsewhere.

        Returns:
            True if the function does not change as pi moves at fixed zeta.

        Raises:
            ModelError: The function cannot be read, or is undefined at the failure value.

        Example:
            >>> # help(rp) defines model
            >>> rp.derive(model).is_identified("t")
            False
        """
        structure = self.structure
        [function] = structure.pinned([written := self.model.function_of_parameters(expression)])
        if unsupported(function) is not None:
            raise ModelError(f"{expression} is undefined at the failure value of beta.")
        parts = [function, *switches([function], self.mu)]
        if not structure.invariant(parts, self._null_spaces).all():
            return False
        searches = [*self.twin_searches, *self.root_searches] if globally else []
        return not any(twins.compare([written])[2].any() for twins in searches)

    @cached_property
    def _null_spaces(self) -> NullSpaces:
        structure = self.structure
        if len(self.mu) >= 40 or structure.narrowed:
            return structure.null
        return structure.null_spaces(structure.points(200, seed=7))

    def verify(self, points: int = 200, seed: int = 0) -> Verification:
        """Check the rank, the assumptions and the coordinates, in symbols or at random points.

        Args:
            points: The number of random points for each numerical check.
            seed: The seed of those points.

        Returns:
            A report that is true if every check passed. Print it to see each check.

        References:
            Han and McCloskey, Assumptions ID and Jac.

        Example:
            >>> # help(rp) defines model
            >>> rp.derive(model).verify(points=20).passed
            True
        """
        from reparam.derivation.verify import verify

        return verify(self, points, seed)

    def to_dict(self) -> dict[str, Any]:
        """The derivation as plain values, with formulas as text.

        Returns:
            A dictionary with the keys "beta", "rank", "d_pi", "zeta", "pi", "h", "coordinates",
            "method", "notes", "singular_values" and "sure".

        Example:
            >>> # help(rp) defines model
            >>> rp.derive(model).to_dict()["pi"]
            ['t']
        """
        hidden = frozenset(self.model.names)

        def words(symbols: Any, entries: Any) -> dict[str, str | None]:
            pairs = zip(symbols, entries, strict=True)
            return {s.name: None if e is None else formulas.text(e, hidden) for s, e in pairs}

        return {
            "beta": {coordinate(key).name: value for key, value in self.model.beta.items()},
            "rank": self.rank,
            "d_pi": self.d_pi,
            "zeta": words(self.zeta_symbols, self.zeta),
            "pi": [s.name for s in self.pi],
            "h": words(self.mu, self.h),
            "coordinates": [s.name for s in self.coordinates],
            "method": self.method,
            "notes": list(self.notes),
            "singular_values": self.singular_values.tolist(),
            "sure": self.sure,
        }

    def report(self) -> Document:
        """The whole derivation, step by step.

        Returns:
            Text to print, which also has a `to_latex()`.

        Example:
            >>> # help(rp) defines model
            >>> "Jacobian" in rp.derive(model).report()
            True
        """
        from reparam.derivation.report import describe

        return describe(self, full=True)

    def to_latex(self) -> str:
        """The whole derivation in LaTeX.

        Returns:
            A fragment that needs only the amsmath package.

        Example:
            >>> # help(rp) defines model
            >>> latex = rp.derive(model).to_latex()
        """
        return self.report().to_latex()

    def _document(self) -> Document:
        from reparam.derivation.report import describe

        return describe(self, full=False)

    @property
    def zeta_symbols(self) -> tuple[sp.Symbol, ...]:
        """The symbols that stand for the expressions in `zeta`, as `h` uses them."""
        return self.coordinates[len(self.model.beta) : len(self.coordinates) - self.d_pi]


def combinations(rep: Reparameterization, twins: Twins) -> dict[sp.Symbol, sp.Expr]:
    """The entries of zeta that are longer formulas, if they hold where `twins` were found."""
    pairs = zip(rep.zeta_symbols, rep.zeta, strict=True)
    known = {symbol: z for symbol, z in pairs if z is not None and not z.is_Symbol}
    return known if twins.structure is rep.structure else {}


def _as_points(
    given: Any, names: Sequence[str], convert: Callable[[Any], Any] | None = None
) -> Any:
    """An array [..., names], from one or from a mapping by name."""
    if hasattr(given, "keys") and set(names) <= set(map(str, given.keys())):
        by_name = {str(key): given[key] for key in given.keys()}  # noqa: SIM118
        given = np.stack(np.broadcast_arrays(*(by_name[name] for name in names)), axis=-1)
    try:
        points = convert(given) if convert else np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        points = np.empty(0)
    if points.shape[-1:] != (len(names),):
        raise ReparamError(f"Expected one number for each of {', '.join(names)}, in that order.")
    return points


def _apply(
    direction: Map, evaluate: Callable[[np.ndarray], np.ndarray], given: Any, names: Sequence[str]
) -> Any:
    """`direction` inside a jax trace, and otherwise `evaluate`."""
    jax = sys.modules.get("jax")
    if jax and any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves([given])):
        from reparam.model.rows import check_traced, in_float64

        check_traced(points := _as_points(given, names, jax.numpy.asarray))
        return in_float64(jax.numpy.vectorize(direction.trace, signature="(d)->(d)"))(points)
    result = evaluate(points := _as_points(given, names))
    undefined = points[~np.isfinite(result).all(axis=-1)]
    if len(undefined):
        point = undefined[0]
        raise ConvergenceError(
            f"The change of coordinates is undefined at {describe_point(names, point)}. With this "
            "zeta, no parameters have this pi: the range of pi depends on zeta."
        )
    return result
