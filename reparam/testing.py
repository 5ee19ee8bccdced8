"""Hypothesis strategies and assertions for testing what your own model identifies.

Every function takes a model, or a `Reparameterization` where the coordinates matter. A point is
a dictionary from parameter names to values.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from random import Random
from typing import Any, TypeVar

import numpy as np

from reparam.compiler import numeric
from reparam.derivation import verify
from reparam.derivation.derive import derive
from reparam.derivation.equivalence import difference
from reparam.derivation.result import Reparameterization
from reparam.errors import ModelError
from reparam.model.aliases import Function
from reparam.model.base import Model, check_model
from reparam.model.space import Fixed, describe_point

try:
    import hypothesis
    from hypothesis import strategies as st
except ImportError as error:
    raise ModuleNotFoundError(
        "reparam.testing needs hypothesis. Install it with: pip install 'reparam[testing]'",
        name="hypothesis",
    ) from error

__all__ = [
    "assert_identified",
    "assert_not_identified",
    "assert_rank",
    "assert_valid",
    "curve_pairs",
    "failure_points",
    "points",
]

T = TypeVar("T")
Point = dict[str, float]
Subject = Model | Reparameterization

_TOLERANCE = 1e-7
_HALVINGS = 0.5 ** np.arange(16)


def points(model: Subject) -> st.SearchStrategy[Point]:
    """Points strictly inside the bounds that meet the constraints. They shrink towards zero.

    Args:
        model: A model, or what `derive` made of one.

    Returns:
        A Hypothesis strategy. Each point is a dictionary from the parameters' names to values.

    Raises:
        ModelError: `model` is not a model.

    Example:
        >>> # help(rp) defines model
        >>> from hypothesis import given, settings
        >>> @settings(max_examples=5, deadline=None)
        ... @given(rp.testing.points(model))
        ... def test_inside(point):
        ...     assert -5 < point["t"] < 5
        >>> test_inside()
    """
    return _points(_model(model), {})


def failure_points(model: Subject) -> st.SearchStrategy[Point]:
    """Points inside the bounds and the constraints, with beta at its failure value.

    Args:
        model: A model, or what `derive` made of one.

    Returns:
        A Hypothesis strategy. Each point is a dictionary from the parameters' names to values.

    Raises:
        ModelError: `model` is not a model, or its constraints exclude the failure value.

    Example:
        >>> # help(rp) defines model
        >>> from hypothesis import find
        >>> find(rp.testing.failure_points(model), lambda point: True)["g"]
        0.0
    """
    return _points(_model(model), _model(model).failure)


def curve_pairs(model: Subject) -> st.SearchStrategy[tuple[Point, Point]]:
    """Two different failure points on one non-identification curve: no data tell them apart.

    Args:
        model: A model, or what `derive` made of one.

    Returns:
        A Hypothesis strategy of pairs of points, which have the same zeta and different pi.

    Raises:
        ModelError: The model identifies all of its parameters.

    Example:
        >>> # help(rp) defines model
        >>> from hypothesis import given, settings
        >>> @settings(max_examples=5, deadline=None)
        ... @given(rp.testing.curve_pairs(model))
        ... def test_same_first_stage(pair):
        ...     assert pair[0]["g"] == pair[1]["g"]
        >>> test_same_first_stage()
    """
    rep = _derived(model)
    if not rep.d_pi:
        raise ModelError("This model identifies all of its parameters, so it has no such curves.")
    chart, space, lost = rep.chart, rep.model.space, slice(-rep.d_pi, None)

    def along(ends: tuple[Point, Point]) -> tuple[Point, Point]:
        """The first point, and its curve's point as near to the second's pi as the bounds allow."""
        start, goal = chart.to_new.evaluate(np.array([_array(end) for end in ends]))
        new = np.tile(start, (len(_HALVINGS), 1))
        new[:, lost] += _HALVINGS[:, None] * (goal - start)[lost]
        moved = chart.to_original.evaluate(new)
        moved = moved[space.contains(moved)]
        hypothesis.assume(len(moved) and (goal != start)[lost].any())
        return ends[0], _named(rep.model, moved[0])

    return st.tuples(failure_points(rep), failure_points(rep)).map(along)


def assert_rank(model: Subject, rank: int) -> None:
    """Assert how many functions of the other parameters are identified at beta's failure value.

    Args:
        model: A model, or what `derive` made of one.
        rank: The number that you expect, which is the length of zeta.

    Raises:
        AssertionError: The rank is another. The message shows the derivation.

    Example:
        >>> # help(rp) defines model
        >>> rp.testing.assert_rank(model, 0)
    """
    __tracebackhide__ = True
    rep = _derived(model)
    if rep.rank != rank:
        raise AssertionError(f"The rank is {rep.rank}, not {rank}.\n\n{rep}")


def assert_identified(model: Subject, *expressions: Function, examples: int = 100) -> None:
    """Assert that each function of the parameters is the same at points that no data tell apart.

    Args:
        model: A model, or what `derive` made of one.
        *expressions: One or more parameters, named quantities, or formulas in them.
        examples: The most points that each search for a counterexample tries.

    Raises:
        AssertionError: One is not identified. The message gives two such points at which it
            differs, if the search finds them.
        ModelError: No function is given, or one cannot be read.

    Example:
        >>> # help(rp) defines model
        >>> rp.testing.assert_identified(model, "g", "g*t")
    """
    __tracebackhide__ = True
    rep = _derived(model)
    for expression in _some(expressions):
        if rep.is_identified(expression):
            continue
        evaluate = _evaluator(rep, expression)
        lines = [f"{expression} is not identified."]
        if pair := _pair_that_differs(rep, evaluate, examples):
            lines.append("No data tell these points apart:")
            lines += [f"  it is {evaluate(_array(p)):.6g} at {_describe(p)}" for p in pair]
        raise AssertionError("\n".join(lines))


def assert_not_identified(model: Subject, *expressions: Function) -> None:
    """Assert that each function of the parameters changes along some non-identification curve.

    Args:
        model: A model, or what `derive` made of one.
        *expressions: One or more parameters, named quantities, or formulas in them.

    Raises:
        AssertionError: One is identified. The message shows the derivation.
        ModelError: No function is given, or one cannot be read.

    Example:
        >>> # help(rp) defines model
        >>> rp.testing.assert_not_identified(model, "t")
    """
    __tracebackhide__ = True
    rep = _derived(model)
    for expression in _some(expressions):
        if rep.is_identified(expression):
            raise AssertionError(f"{expression} is identified.\n\n{rep}")


def assert_valid(model: Subject, *, examples: int = 100) -> None:
    """Assert that `verify()` passes, and that the coordinates hold at edges and round numbers.

    Args:
        model: A model, or what `derive` made of one.
        examples: The most points that each search for a counterexample tries.

    Raises:
        AssertionError: A check fails. The message says which, and where.

    Example:
        >>> # help(rp) defines model
        >>> rp.testing.assert_valid(model, examples=5)
    """
    __tracebackhide__ = True
    rep = _derived(model)

    def lost(point: Point) -> bool:
        return bool(verify.round_trip_fails(rep, _array(point)[None])[0])

    def differ(pair: tuple[Point, Point]) -> bool:
        first, second = (_array(point)[None] for point in pair)
        return bool(difference(rep.structure.probe, first, second)[0] > _TOLERANCE)

    if point := _smallest(points(rep), lost, examples):
        raise AssertionError(f"h does not return to {_describe(point)} from its new coordinates.")
    if rep.d_pi and (pair := _smallest(curve_pairs(rep), differ, examples)):
        first, second = map(_describe, pair)
        raise AssertionError(f"The model differs at {first} and {second}, which share one zeta.")
    if not (report := rep.verify()):
        raise AssertionError(f"The derivation fails its checks.\n\n{report}")


def _model(subject: Subject) -> Model:
    model = subject.model if isinstance(subject, Reparameterization) else subject
    check_model(model)
    return model


def _derived(subject: Subject) -> Reparameterization:
    return subject if isinstance(subject, Reparameterization) else derive(subject)


def _some(expressions: tuple[Any, ...]) -> tuple[Any, ...]:
    if not expressions:
        raise ModelError("Give one or more functions of the parameters, or nothing is tested.")
    return expressions


def _points(model: Model, fixed: Fixed) -> st.SearchStrategy[Point]:
    space = model.space
    inside = space.sample(np.random.default_rng(0), 1, fixed)[0]

    def feasible(values: tuple[float, ...]) -> Point:
        # Rejecting draws would starve Hypothesis where the constraints leave little room.
        path = np.vstack([values, inside + _HALVINGS[1:, None] * (values - inside), inside])
        path = space.pinned(path, fixed)
        return _named(model, path[space.contains(path)][0])

    ranges = enumerate(zip(*space.typical, strict=True))
    axes = (st.just(inside[i]) if i in fixed else _decimals(*ends) for i, ends in ranges)
    return st.tuples(*axes).map(feasible)


def _decimals(low: float, high: float) -> st.SearchStrategy[float]:
    """Short decimals between the ends, on a grid of 100 to 1,000 steps."""
    digits = 2 - math.floor(math.log10(high - low))
    step = 10.0**-digits
    counts = st.integers(math.floor(low / step + 1.001), math.ceil(high / step - 1.001))
    return counts.map(lambda count: round(count * step, digits))


def _evaluator(rep: Reparameterization, expression: Any) -> Callable[[np.ndarray], Any]:
    """The function's value at theta [..., d]. A quantity with data is taken at one random row."""
    model, row = rep.model, rep.structure.probe.tables[0][0]
    function = rep.structure.pinned([model.function_of_parameters(expression)])
    evaluate = numeric.vectorize([*model.parameters, *model.column_symbols], function)
    return lambda theta: evaluate(
        np.concatenate([theta, np.tile(row, (*theta.shape[:-1], 1))], axis=-1)
    )[..., 0]


def _pair_that_differs(
    rep: Reparameterization, evaluate: Callable[[np.ndarray], Any], examples: int
) -> tuple[Point, Point] | None:
    values = evaluate(rep.structure.points(50))
    visible = 1e-4 * np.abs(values[np.isfinite(values)]).max(initial=0)

    def differ(pair: tuple[Point, Point]) -> bool:
        first, second = (float(evaluate(_array(point))) for point in pair)
        return abs(first - second) > visible

    return _smallest(curve_pairs(rep), differ, examples) if rep.d_pi else None


def _smallest(strategy: st.SearchStrategy[T], fails: Callable[[T], bool], count: int) -> T | None:
    """The simplest example that `fails`. The search is repeatable."""
    settings = hypothesis.settings(max_examples=count, database=None, deadline=None)
    try:
        return hypothesis.find(strategy, fails, settings=settings, random=Random(0))
    except hypothesis.errors.NoSuchExample:
        return None


def _array(point: Point) -> np.ndarray:
    return np.array(list(point.values()))


def _named(model: Model, theta: np.ndarray) -> Point:
    return dict(zip(model.names, theta.tolist(), strict=True))


def _describe(point: Point) -> str:
    return describe_point(list(point), list(point.values()))
