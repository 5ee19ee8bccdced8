"""What holds for every entry of the catalogue."""

import cloudpickle
import numpy as np
import pytest

import reparam as rp
from tests.support.catalogue import CATALOGUE

# Compiling dominates the time, so one model of each kind runs by default.
QUICK = {"threshold_amh", "box_cox", "emax", "engel", "ma1", "capm", "linear_iv"}
WITH_BETA = [name for name, entry in CATALOGUE.items() if entry.model.beta]


def cases(names):
    return [pytest.param(n, marks=[] if n in QUICK else [pytest.mark.slow]) for n in names]


def test_every_function_is_in_the_catalogue():
    built = {getattr(entry.build, "func", entry.build).__name__ for entry in CATALOGUE.values()}
    assert built == set(rp.models.__all__)


@pytest.mark.parametrize("name", rp.models.__all__)
def test_the_default_call_simulates_its_own_columns(name):
    entry = next(
        e for e in CATALOGUE.values() if getattr(e.build, "func", e.build).__name__ == name
    )
    model = getattr(rp.models, name)()
    truth = {parameter: entry.truth.get(parameter, 0.5) for parameter in model.names}
    sample = model.simulate(truth, 50)
    assert set(sample) == set(model.columns)
    for column in sample.values():
        assert column.shape == (50,) and column.dtype == np.float64 and np.isfinite(column).all()
    assert all(name.isidentifier() for name in (*model.names, *model.quantities))


@pytest.mark.parametrize("name", CATALOGUE)
def test_a_model_sent_to_a_worker_simulates_the_same(name):
    entry = CATALOGUE[name]
    copy = cloudpickle.loads(cloudpickle.dumps(entry.model))
    np.testing.assert_equal(copy.simulate(entry.truth, 30), entry.model.simulate(entry.truth, 30))


@pytest.mark.parametrize("name", cases(CATALOGUE))
def test_the_simulators_parameters_are_recovered(name):
    entry = CATALOGUE[name]
    fit = rp.fit(entry.model, entry.model.simulate(entry.truth, entry.n), **entry.fit_options)
    assert fit.converged
    for parameter in entry.truth.keys() - entry.flat:
        truth, error = entry.truth[parameter], fit.std_errors[parameter]
        assert abs(fit.params[parameter] - truth) < 4 * error, parameter
        assert error < 0.1 * max(abs(truth), 1), parameter


@pytest.mark.parametrize("name", cases(WITH_BETA))
def test_the_reparameterization_verifies_and_the_function_is_at_risk(name):
    entry = CATALOGUE[name]
    rep = rp.derive(entry.model)
    assert rep.verify().passed
    assert np.isfinite([entry.model.parameters[s] for s in rep.pi]).all()
    assert not rep.is_identified(entry.function)


@pytest.mark.parametrize("name", cases(WITH_BETA))
def test_the_default_set_is_robust_and_wider_at_the_failure(name):
    entry, lengths = CATALOGUE[name], []
    for strength in (0, 1):
        sample = entry.model.simulate(entry.weak(strength), entry.study_n)
        fit = rp.fit(entry.model, sample, **entry.fit_options)
        found = fit.confidence_set(entry.function)
        assert "standard" not in found.method.lower()
        lengths.append(sum(high - low for low, high in found.intervals))
    assert lengths[0] > lengths[1] > 0


def test_weak_moves_beta_alone():
    entry = CATALOGUE["threshold_amh"]
    assert entry.weak(1) == entry.truth
    assert entry.weak(0) == entry.truth | {"beta": 0}


@pytest.mark.parametrize("name", [n for n, e in CATALOGUE.items() if e.model.kind != "function"])
def test_symbolic_models_are_saved_and_loaded(name, tmp_path):
    model = CATALOGUE[name].model
    model.save(tmp_path / "model.toml")
    loaded = rp.load_model(tmp_path / "model.toml")
    assert (loaded.names, loaded.columns, loaded.beta) == (model.names, model.columns, model.beta)
