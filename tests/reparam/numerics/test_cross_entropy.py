"""The searches without derivatives, on problems with known answers."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize

from reparam.numerics.cross_entropy import descend_in_cube, evolve
from tests.support.problems import CONSTRAINED, ROSENBROCK, region


def evolved(objective, **limits):
    where, owner, scale = region(1, 2, **limits), np.zeros(1, dtype=int), np.ones((1, 2))
    x = where.retract(np.array([[-1.2, 1.0]]), scale, 30)[0]
    value = objective.values(x, owner)
    assert evolve(objective, where, x, value, owner, scale, np.arange(1)).all()
    return x[0], value[0]


def descended(function, root=((0.2, 0), (0, 0.2)), stop=lambda least: False):
    rng, start = np.random.default_rng(0), np.full(2, 0.5)
    return descend_in_cube(function, start, np.array(root), rng, tolerance=1e-10, stop=stop)


@pytest.mark.parametrize("name", CONSTRAINED)
def test_evolve_under_bounds_and_constraints(name):
    objective, limits, answer = CONSTRAINED[name]
    value = evolved(objective, **limits)[1]
    assert value == pytest.approx(objective.value(np.array(answer)), abs=2e-3)


def test_evolve_on_a_staircase():
    stairs = replace(ROSENBROCK, value=lambda x: np.floor(20 * np.abs(x - [2, -3])).sum())
    x, value = evolved(stairs)
    assert value == 0
    np.testing.assert_allclose(x, [2, -3], atol=0.05)


def test_descent_on_rosenbrock():
    x = descended(lambda unit: optimize.rosen(4 * unit.T - 2))[0]
    np.testing.assert_allclose(4 * x - 2, 1, atol=1e-3)


def test_descent_reaches_a_face():
    x = descended(lambda unit: np.square(unit - [1.5, 0.3]).sum(axis=1))[0]
    assert x[0] == 1
    assert x[1] == pytest.approx(0.3, abs=1e-4)


def test_descent_keeps_to_its_directions():
    x = descended(lambda unit: np.square(unit - [0.9, 0.5]).sum(axis=1), root=[[0.1, 0.1]])[0]
    np.testing.assert_allclose(x, 0.7, atol=1e-4)


def test_descent_stops_when_told():
    batches = []

    def function(unit):
        batches.append(unit)
        return unit.sum(axis=1)

    assert descended(function, stop=lambda least: least < 1)[1] < 1
    assert len(batches) == 1
