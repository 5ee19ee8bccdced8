"""The root finders, on standard problems."""

import numpy as np
import pytest

from reparam.numerics.bracketing import bisect, neighbouring_floats, regula_falsi

#: By name: a function that is negative at the first end, the two ends, and the root
PROBLEMS = {
    "Wallis": (lambda x: x**3 - 2 * x - 5, 2, 3, 2.0945514815423265),
    "Dottie, falling": (lambda x: np.cos(x) - x, 1, 0, 0.7390851332151607),
    "omega": (lambda x: x * np.exp(x) - 1, -1, 30, 0.5671432904097838),
    "one end sticks": (lambda x: x**10 - 1, 0, 1.3, 1),
    "infinite slope": (lambda x: np.cbrt(x - 0.3), -1, 5, 0.3),
    "tiny": (lambda x: 1e20 * x - 1, 0, 1, 1e-20),
    "jump to infinity": (lambda x: np.where(x > 0.3, np.inf, -1.0), 0, 1, 0.3),
}


def solved(function, ends, close=1e-40):
    ends, calls = np.array(ends, dtype=float), []

    def counted(x):
        calls.append(len(x))
        return function(x)

    return regula_falsi(counted, ends, function(ends), np.full(ends.shape[1], close), 1e-12), calls


@pytest.mark.parametrize("name", PROBLEMS)
def test_regula_falsi(name):
    function, first, second, root = PROBLEMS[name]
    assert solved(function, [[first], [second]])[0][0] == pytest.approx(root, rel=1e-10, abs=0)


def test_a_triple_root_is_found_by_its_height():
    assert solved(lambda x: (x - 1) ** 3, [[0], [3]], 1e-18)[0][0] == pytest.approx(1, abs=1e-6)


def test_a_smooth_root_takes_few_steps():
    assert len(solved(PROBLEMS["Wallis"][0], [[2], [3]])[1]) <= 10


def test_finished_brackets_are_not_evaluated_again():
    roots, calls = solved(lambda x: x * (x * x - 2), [[-2, 0.5, 1], [-1, -0.5, 9]])
    np.testing.assert_allclose(roots, [-(2**0.5), 0, 2**0.5], atol=1e-11)
    assert calls[:2] == [3, 2]


@pytest.mark.parametrize("name", PROBLEMS)
def test_neighbouring_floats(name):
    function, first, second, root = PROBLEMS[name]
    ends = np.array([[first], [second]], dtype=float)
    inside, outside = neighbouring_floats(lambda x: function(x) < 0, *ends)
    assert function(inside) < 0 <= function(outside)
    assert np.nextafter(inside, outside) == outside
    assert inside[0] == pytest.approx(root, rel=1e-15, abs=0)


def test_neighbouring_floats_on_the_whole_line():
    edges = np.array([-1e300, -1e-300, 0.0, 1.0, 1e300])
    found = neighbouring_floats(lambda x: x <= edges, np.full(5, -np.inf), np.full(5, np.inf))
    assert (found[0] == edges).all()


def test_bisection_along_segments():
    def in_disc(points):
        return np.linalg.norm(points, axis=1, keepdims=True) < 1

    inside, outside = bisect(in_disc, np.zeros((2, 2)), np.array([[3.0, 4], [0, -2]]), 40)
    assert in_disc(inside).all()
    assert not in_disc(outside).any()
    np.testing.assert_allclose(inside, [[0.6, 0.8], [0, -1]], atol=1e-11)
