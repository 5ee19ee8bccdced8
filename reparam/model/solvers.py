"""Two derivatives, in either mode, of a user's function that calls an iterative solver.

jax's odeint and diffrax's default have only a reverse derivative, and a while loop has only a
forward one. A fit needs both. So the Jacobian is computed by the mode that works, and declared as
the function's derivative.
"""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core

Function = Callable[[Any, Any], Any]  # (theta, table) -> values

_STEP = 1e-5  # relative, for second derivatives by differences
# The loops in these solvers have the right forward derivative, which their reverse rule hides.
_SOLVERS = ("/diffrax/", "/jax/experimental/ode.py")
_BETWEEN = ("/jax/", "/equinox/", "/jaxtyping/", "contextlib.py")  # frames that only pass a call on
_STEP_CONTROL = ("initial_step_size", "optimal_step_size")  # of odeint


def parts_of(program: Any) -> Iterator[Any]:
    """A jaxpr, and those of its loops and inner calls."""
    yield program
    for equation in getattr(program, "eqns", ()):
        for value in equation.params.values():
            for inner in value if isinstance(value, tuple) else (value,):
                if hasattr(inner, "eqns"):
                    yield from parts_of(inner)


def iterates(program: Any) -> bool:
    """Whether the jaxpr has a loop that runs to a tolerance, or a derivative rule of its own."""
    names = {equation.primitive.name for part in parts_of(program) for equation in part.eqns}
    return bool(names & {"while", "custom_vjp_call"})


def differentiable(program: Any) -> Function:
    """The closed jaxpr `program` as a function that jax can differentiate twice in theta."""
    plain = _as_function(program)
    if not iterates(program) or _works(jax.jacfwd(jax.jacrev(plain)), program):
        return plain
    forward = _as_function(_opened(program))
    if _works(jax.jacfwd(forward), program):
        return _declared(plain, jax.jacfwd(_twice(forward), has_aux=True))
    return _declared(plain, _by_differences(jax.jacrev(_twice(plain), has_aux=True)))


def _as_function(program: Any) -> Function:
    return lambda theta, table: core.jaxpr_as_fun(program)(theta, table)[0]


def _twice(function: Function) -> Function:
    return lambda theta, table: (function(theta, table),) * 2


def _works(derivative: Function, program: Any) -> bool:
    try:
        jax.eval_shape(derivative, *program.in_avals)
    except Exception:  # each library refuses a mode with an exception of its own
        return False
    return True


def _declared(function: Function, with_jacobian: Function) -> Function:
    custom = jax.custom_jvp(function)

    @custom.defjvp
    def rule(primals: Any, tangents: Any) -> tuple[Any, Any]:
        jacobian, value = with_jacobian(*primals)
        return value, jacobian @ tangents[0]

    return custom


def _by_differences(with_jacobian: Function) -> Function:
    custom = jax.custom_jvp(with_jacobian)

    @custom.defjvp
    def rule(primals: Any, tangents: Any) -> tuple[Any, Any]:
        (theta, table), direction = primals, tangents[0]
        steps = _STEP * (jnp.abs(theta) + 0.01)
        moves = jnp.concatenate([jnp.diag(steps), -jnp.diag(steps)])
        up, down = jnp.split(jax.vmap(with_jacobian, (0, None))(theta + moves, table)[0], 2)
        jacobian, value = with_jacobian(theta, table)
        bend = jnp.tensordot(direction / (2 * steps), up - down, 1)
        return (jacobian, value), (bend, jacobian @ direction)

    return custom


def _opened(part: Any) -> Any:
    """A jaxpr in which the known solvers have no reverse rule, and their step sizes no slope."""
    if isinstance(part, core.ClosedJaxpr):
        return part.replace(jaxpr=_opened(part.jaxpr))
    if isinstance(part, core.Jaxpr):
        return part.replace(eqns=[_opened_equation(equation) for equation in part.eqns])
    if type(part) is tuple:
        return tuple(map(_opened, part))
    return part


def _opened_equation(equation: Any) -> Any:
    frames = getattr(equation.source_info.traceback, "frames", ())
    if any(frame.function_name.endswith(_STEP_CONTROL) for frame in frames):
        inner = _without_slope(equation)
    elif equation.primitive.name == "custom_vjp_call" and _is_in_a_solver(frames):
        inner = _opened(equation.params["call_jaxpr"])
    else:
        return equation.replace(params={k: _opened(v) for k, v in equation.params.items()})
    return equation.replace(primitive=core.primitives.closed_call_p, params={"call_jaxpr": inner})


def _is_in_a_solver(frames: Any) -> bool:
    """Whether a solver made the call, and not the user's own code inside it."""
    for path in (frame.file_name.replace("\\", "/") for frame in frames):
        if any(solver in path for solver in _SOLVERS):
            return True
        if not any(library in path for library in _BETWEEN):
            break
    return False


def _without_slope(equation: Any) -> Any:
    shapes = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in equation.invars]
    inputs = [core.Var(variable.aval) for variable in equation.invars]
    alone = jax.make_jaxpr(lambda: ())()
    alone = alone.replace(
        jaxpr=alone.jaxpr.replace(
            invars=inputs, outvars=equation.outvars, eqns=[equation.replace(invars=inputs)]
        )
    )
    call = core.jaxpr_as_fun(alone)
    return jax.make_jaxpr(lambda *arrays: call(*jax.lax.stop_gradient(arrays)))(*shapes)
