"""A user's jax function as it was at one moment, with the outside values that it read."""

import hashlib
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")  # of a callback, which is new in every trace


@dataclass(frozen=True)
class Snapshot:
    """One trace. Two of the same function have the same `digest` unless a value has changed."""

    program: Any  # a closed jaxpr
    digest: bytes
    single_precision: bool  # whether a constant has fewer digits than float64

    @classmethod
    def of(cls, function: Callable[..., Any], *shapes: tuple[int, ...]) -> "Snapshot":
        """Trace `function`, which takes float64 arrays of `shapes` and returns one array."""
        import jax

        with jax.enable_x64(True):
            # jax remembers the trace of a function that it has seen, so it is given a new one.
            program = jax.make_jaxpr(lambda *arrays: function(*arrays))(
                *(jax.ShapeDtypeStruct(shape, np.float64) for shape in shapes)
            )
        digest = hashlib.sha256(_ADDRESS.sub("", str(program)).encode())
        single_precision = False
        for constant in _constants(program):
            if jax.dtypes.issubdtype(constant.dtype, jax.dtypes.prng_key):
                constant = jax.random.key_data(constant)
            elif jax.dtypes.issubdtype(constant.dtype, np.floating):
                single_precision |= constant.dtype != np.float64
            digest.update(np.asarray(constant).tobytes())
        # NumPy's arrays are copied, since their owner may change them in place.
        own = [c if isinstance(c, jax.Array) else np.array(c) for c in program.consts]
        return cls(program.replace(consts=own), digest.digest(), single_precision)

    def __call__(self, *arrays: Any) -> Any:
        """The function's value, inside a jax trace or outside."""
        return self._function(*arrays)

    @cached_property
    def _function(self) -> Callable[..., Any]:
        from reparam.model.solvers import differentiable

        return differentiable(self.program)


def _constants(program: Any) -> Iterator[Any]:
    """The arrays that a jaxpr holds, with those of its loops and inner calls."""
    from reparam.model.solvers import parts_of

    for part in parts_of(program):
        yield from getattr(part, "consts", ())
        for operand in (operand for equation in part.eqns for operand in equation.invars):
            if np.ndim(getattr(operand, "val", 0)):  # a printed jaxpr shows only its scalars
                yield operand.val
