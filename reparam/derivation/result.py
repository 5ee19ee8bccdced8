"""The result of a derivation."""

from __future__ import annotations

import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import sympy as sp

from reparam.caches import DropsCaches
from reparam.derivation import characteristics
from reparam.derivation.charts import Chart, Map
from reparam.derivation.integrals import first_integrals
from reparam.derivation.jumps import switches
from reparam.derivation.rank import NullSpaces, Structure
from reparam.errors import ConvergenceError, ModelError, ReparamError
from reparam.model.aliases import Function, Values
from reparam.model.base import Model
from reparam.model.space import describe_point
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
    def mu(self) -> tuple[sp.Symbol, ...]:
        """The parameters other than beta."""
        return tuple(self.structure.mu)

    @property
    def affected(self) -> list[int]:
        """The positions in theta of the parameters that move with pi."""
        pairs = zip(self.structure.free, self.structure.moving, strict=True)
        return [j for j, moves in pairs if moves]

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
        return tuple(graph.substitute(self.model.outputs, dict(zip(self.mu, self.h, strict=True))))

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
        return _apply(self.chart.to_new, theta, self.model.names)

    def to_original(self, new: Values) -> np.ndarray | jax.Array:
        """Map (beta, zeta, pi) to the model's parameters. This works under jit, vmap and grad.

        Moving pi at fixed zeta can lead outside the model's bounds, and is followed there.

        Args:
            new: An array [..., d] in the order of `coordinates`, or a mapping by name.

        Returns:
            An array [..., d] in the declared order. It is a jax array only inside a jax trace.

        Raises:
            ReparamError: There is not one number for each coordinate.
            ConvergenceError: The change of coordinates is undefined at a point.

        Example:
            >>> # help(rp) defines model
            >>> rp.derive(model).to_original([0.5, 2])
            array([0.5, 2. ])
        """
        return _apply(self.chart.to_original, new, [s.name for s in self.coordinates])

    def is_identified(self, expression: Function) -> bool:
        """Whether a function of the parameters is identified at the failure value of beta.

        Args:
            expression: A parameter, a named quantity, or a formula in them.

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
        [function] = structure.pinned([self.model.function_of_parameters(expression)])
        if unsupported(function) is not None:
            raise ModelError(f"{expression} is undefined at the failure value of beta.")
        parts = [function, *switches([function], self.mu)]
        return bool(structure.invariant(parts, self._null_spaces).all())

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
            "method" and "notes".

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
            "beta": {s.name: value for s, value in self.model.beta.items()},
            "rank": self.rank,
            "d_pi": self.d_pi,
            "zeta": words(self.zeta_symbols, self.zeta),
            "pi": [s.name for s in self.pi],
            "h": words(self.mu, self.h),
            "coordinates": [s.name for s in self.coordinates],
            "method": self.method,
            "notes": list(self.notes),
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


def _apply(direction: Map, given: Any, names: Any) -> Any:
    jax = sys.modules.get("jax")
    if hasattr(given, "keys") and set(names) <= set(map(str, given.keys())):
        by_name = {str(key): given[key] for key in given.keys()}  # noqa: SIM118
        given = np.stack(np.broadcast_arrays(*(by_name[name] for name in names)), axis=-1)
    traced = jax and any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves([given]))
    try:
        points = jax.numpy.asarray(given) if jax and traced else np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        points = np.empty(0)
    if points.shape[-1:] != (len(names),):
        raise ReparamError(f"Expected one number for each of {', '.join(names)}, in that order.")
    if jax and traced:
        from reparam.model.rows import check_traced, in_float64

        check_traced(points)
        return in_float64(jax.numpy.vectorize(direction.trace, signature="(d)->(d)"))(points)
    result = direction.evaluate(points)
    undefined = points[~np.isfinite(result).all(axis=-1)]
    if len(undefined):
        point = undefined[0]
        raise ConvergenceError(
            f"The change of coordinates is undefined at {describe_point(names, point)}. With this "
            "zeta, no parameters have this pi: the range of pi depends on zeta."
        )
    return result
