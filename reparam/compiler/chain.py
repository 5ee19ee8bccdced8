"""A change of coordinates as source code: formulas and bounded roots, one after another."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp

from reparam.caches import DropsCaches
from reparam.compiler import codegen, roots
from reparam.symbolic import graph


@dataclass(frozen=True)
class Formula:
    """symbol = value."""

    symbol: sp.Symbol
    value: sp.Expr


@dataclass(frozen=True, eq=False)
class Root:
    """The `unknowns` at which `residuals` vanish, looked for first between `low` and `high`."""

    unknowns: Sequence[sp.Symbol]
    residuals: Sequence[sp.Expr]
    starts: np.ndarray
    low: np.ndarray
    high: np.ndarray


_GLUE = {
    "numpy": '''
def while_loop(proceed, step, state):
    while proceed(state):
        state = step(state)
    return state


def implicitly(residuals, known, search):
    """Most points are easy, so the full search gets only those that a quick one leaves."""
    shape = xp.broadcast_shapes(*(xp.shape(value) for value in known))
    given = [xp.broadcast_to(value, shape).ravel() for value in known]
    root = search(given, quick=True)
    hard = xp.isnan(root).any(axis=0)
    if hard.any():
        root[:, hard] = search([value[hard] for value in given])
    return root.reshape(len(root), *shape)
''',
    "jax": '''
import jax

while_loop = jax.lax.while_loop


def implicitly(residuals, known, search):
    """The root that `search` finds, with derivatives from the implicit function theorem."""
    root = search(jax.lax.stop_gradient(known))
    return jax.lax.custom_root(
        lambda x: xp.stack(residuals(x, known)),
        root,
        lambda _, x: x,
        lambda linear, y: xp.linalg.solve(jax.jacfwd(linear)(y), y),
    )
''',
}


def root_finder(backend: str) -> str:
    """Source that defines `bounded_root`, to run after the backend's special functions."""
    return _GLUE[backend] + "\n\n" + inspect.getsource(roots).split("# ---\n")[1]


@dataclass(frozen=True, eq=False)
class Chain(DropsCaches):
    """Computes `outputs` from `inputs` by `steps`."""

    inputs: Sequence[sp.Symbol]
    steps: Sequence[Formula | Root]
    outputs: Sequence[sp.Symbol]

    @property
    def has_roots(self) -> bool:
        """Whether the source needs `root_finder`."""
        return any(isinstance(step, Root) for step in self.steps)

    def source(self, name: str) -> str:
        """A function from a sequence of inputs to the list of outputs, and its helpers."""
        known, helpers, lines = list(self.inputs), [], ["x = list(point)"]
        for i, step in enumerate(self.steps):
            part = f"_{name}_step{i + 1}"
            if isinstance(step, Formula):
                helpers.append(codegen.generate(part, {"x": known}, [step.value]))
                lines.append(f"x += {part}(x)")
                known.append(step.symbol)
                continue
            used = graph.symbols_in(step.residuals)
            needs = [j for j, symbol in enumerate(known) if symbol in used]
            arguments = {"unknown": step.unknowns, "x": [known[j] for j in needs]}
            helpers.append(codegen.generate(part, arguments, step.residuals))
            box = (step.starts.T, step.low, step.high)
            numbers = ", ".join(str(a.tolist()).replace("inf", "xp.inf") for a in box)
            lines.append(f"x += list(bounded_root({part}, [x[j] for j in {needs}], {numbers}))")
            known.extend(step.unknowns)
        lines.append(f"return [x[j] for j in {[known.index(s) for s in self.outputs]}]")
        main = f"def {name}(point):\n" + "".join(f"    {line}\n" for line in lines)
        return "\n\n".join([*helpers, main])

    def _load(self, backend: str) -> Callable[[Any], list[Any]]:
        prelude = root_finder(backend) if self.has_roots else ""
        return codegen.load(prelude + self.source("chain"), "chain", backend)

    @cached_property
    def _in_numpy(self) -> Callable[[Any], list[Any]]:
        return self._load("numpy")

    @cached_property
    def _in_jax(self) -> Callable[[Any], list[Any]]:
        return self._load("jax")

    def evaluate(self, points: np.ndarray) -> np.ndarray:
        """Outputs [..., outputs] at points [..., inputs]; NaN where there is no solution."""
        with np.errstate(all="ignore"):
            values = self._in_numpy(np.moveaxis(points, -1, 0))
        return np.stack([np.broadcast_to(v, points.shape[:-1]) for v in values], axis=-1)

    def trace(self, point: Any) -> Any:
        """The outputs at one point, as a jax computation."""
        import jax.numpy as jnp

        return jnp.stack(self._in_jax(point))
