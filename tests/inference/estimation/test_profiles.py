"""The profile over pi, which steps in (beta, zeta) and keeps to the user's bounds."""

import numpy as np
import pytest
from scipy import optimize

import reparam as rp
from reparam.criterion.families import criterion_for
from reparam.criterion.objective import Objective
from reparam.criterion.scaling import Scaling
from reparam.criterion.transformed import TransformedObjective
from reparam.data.sample import read_sample
from reparam.inference.estimation.profiles import resolved_profiles
from reparam.inference.estimation.search import polish

RNG = np.random.default_rng(0)
X, Z = RNG.normal(size=(2, 200))
Y = 1.5 * X + 0.1 * Z + RNG.normal(size=200)


def transformed(a=(0.5, 2), p=(0.25, 4), frame=None, method="symbolic", **options):
    """zeta is a*p, so the curve through the estimate leaves the bounds of a at both ends."""
    bounds = {"b": (-1, 1), "a": a, "p": p}
    model = rp.RegressionModel("y", "a*p*x + b*(z + p*x**2)", bounds, beta="b", **options)
    sample = read_sample(model, {"x": X, "y": Y, "z": Z}, None, None, None, None)
    scaling = Scaling(model.space, model.space.middle[None], frame)
    objective = Objective(criterion_for(model), [sample], scaling=scaling)
    return TransformedObjective(objective, rp.derive(model, pi=["p"], method=method))


def profile(along):
    best = polish(along.objective, np.array([[0.1, 1.2, 1.2]]))
    return next(resolved_profiles(along.objective, along, best, [2], fine=True))[0]


def least(p, low, high):
    columns = np.column_stack([Z + p * X**2, p * X])
    return optimize.lsq_linear(columns, Y, ([-1, low], [1, high]), method="bvls").cost / len(Y)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["symbolic", "numeric"])
@pytest.mark.parametrize("frame", [None, np.array([[1, 0.5, 0], [0, 1, -0.5], [0, 0, 1]])])
def test_the_profile_is_the_least_value_within_the_bounds(method, frame):
    along = transformed(frame=frame, method=method)
    found = profile(along)
    assert along.objective.space.contains(found.x).all()
    np.testing.assert_allclose(found.x[[0, -1], 1], [2, 0.5])
    np.testing.assert_allclose(found.value, [least(p, 0.5, 2) for p in found.x[:, 2]], rtol=1e-6)
    hessian = along.objective.derivatives(found.x, found.owner)[2]
    np.testing.assert_allclose(found.hessian, hessian, atol=1e-8)


def test_the_profile_keeps_to_a_constraint():
    found = profile(transformed(constraints=["a**2 <= 2.25"]))
    np.testing.assert_allclose(found.value, [least(p, 0.5, 1.5) for p in found.x[:, 2]], rtol=1e-6)


def test_the_profile_has_a_point_where_h_is_singular():
    found = profile(transformed(p=(0, 4)))
    assert found.x[0, 2] == 0
    np.testing.assert_allclose(found.value, [least(p, 0.5, 2) for p in found.x[:, 2]], rtol=1e-6)


def test_the_gradient_is_in_the_new_coordinates():
    along, owner = transformed(), np.zeros(3, dtype=int)
    new, steps = along.to_new(np.array([[0.2, 1.1, 2.0]])), 1e-6 * np.eye(3)
    ahead, behind = (along.derivatives(new + side * steps, owner)[0] for side in (1, -1))
    gradient = along.derivatives(new, owner[:1])[1][0]
    np.testing.assert_allclose(gradient, (ahead - behind) / 2e-6, rtol=1e-6)
