import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import reparam as rp
from reparam.criterion.families import criterion_for
from tests.support import designs

TRUTH = {**designs.THRESHOLD_TRUTH, "beta": 0.1}


def mean_model(simulator=lambda truth, n, rng: {"y": truth["m"] + rng.normal(size=n)}):
    return rp.RegressionModel("y", "m", {"m": (None, None)}, simulator=simulator)


@pytest.mark.slow
def test_size_power_and_length_are_those_of_the_t_test():
    study = rp.monte_carlo(
        mean_model(), {"m": [0, 0.3]}, 50, nulls=0, replications=1000, lengths=100,
        tests={"statistic": "wald"}, covariance="classical",
    )  # fmt: skip
    z = stats.norm.ppf(0.975)
    for _, row in study.table.iterrows():
        law = stats.nct(49, row.m * 50**0.5)
        assert row.rejection == pytest.approx(law.sf(z) + law.cdf(-z), abs=3 * row.error)
        assert row.median_length == pytest.approx(2 * z / 50**0.5, abs=3 * row.length_error)
    assert study.table.m.tolist() == [0, 0.3]
    assert len(study.replications) == 2000


def test_each_replication_is_what_fit_and_test_give():
    model = designs.threshold()
    study = rp.monte_carlo(
        model, TRUTH, 1000, "pi2", replications=12, nulls=0.2, tests=[{}], counts="count"
    )
    for number, row in study.replications.iterrows():
        data = model.simulate(TRUTH, 1000, np.random.default_rng([0, 0, number]))
        test = rp.fit(model, data, counts="count").test("pi2", 0.2)
        assert (row.statistic, row.reject) == (pytest.approx(test.statistic, abs=1e-4), test.reject)


@pytest.mark.slow
def test_replications_share_one_compilation():
    model = mean_model().replace(mean="m + m**3")
    rp.monte_carlo(model, {"m": [0, 1]}, [100, 110], replications=60)
    assert criterion_for(model).programs.slopes.jitted._cache_size() == 1


def test_failures_are_counted_and_shown():
    def sometimes_empty(truth, n, rng):
        return {"y": rng.normal(size=n) * (np.nan if rng.random() < 0.2 else 1)}

    study = rp.monte_carlo(mean_model(sometimes_empty), {"m": 0}, 30, replications=100, tests=[{}])
    [row] = study.table.itertuples()
    assert 5 < row.failed < 40
    assert row.rejection + row.coverage + row.failed / 100 == pytest.approx(1)
    assert f"{row.failed} failed: There are 0 usable rows" in repr(study)


def test_a_test_that_the_theory_refuses_fails_in_every_replication():
    model = designs.decay().replace(parameters={"a": (None, None), "b": (0, 9), "k": (0.3, 5)})
    tests, truth = {"named": {"critical_value": "type2"}, "default": {}}, {"a": 0, "b": 3, "k": 1}
    study = rp.monte_carlo(model, truth, 100, "k", replications=10, tests=tests)
    assert set(study.replications.rule.dropna()) == {"calibrated"}
    assert study.table.failed.tolist() == [10, 0]


SCRIPT = """
import sys, time
import reparam as rp

def draw(truth, n, rng):
    time.sleep(float(sys.argv[2]))
    return {"y": truth["m"] + rng.normal(size=n)}

model = rp.RegressionModel("y", "m", {"m": (None, None)}, simulator=draw)
rp.monte_carlo(model, {"m": 1}, 20, replications=400, checkpoint=sys.argv[1])
"""


@pytest.mark.slow
def test_a_killed_study_resumes_with_the_same_result(tmp_path):
    path = tmp_path / "study.jsonl"
    with subprocess.Popen([sys.executable, "-c", SCRIPT, path, "0.02"]) as process:
        while process.poll() is None and (not path.exists() or path.read_bytes().count(b"\n") < 3):
            time.sleep(0.05)
        process.kill()
    finished = path.read_bytes().count(b"\n") - 1
    assert 2 <= finished < 8
    path.write_bytes(path.read_bytes() + b'[[0, 350, 400], [{"cell')
    calls = []

    def counted(truth, n, rng):
        calls.append(n)
        return {"y": truth["m"] + rng.normal(size=n)}

    resumed = rp.monte_carlo(mean_model(counted), {"m": 1}, 20, replications=400, checkpoint=path)
    assert len(calls) == 1 + 400 - 50 * finished
    whole = rp.monte_carlo(mean_model(), {"m": 1}, 20, replications=400)
    pd.testing.assert_frame_equal(resumed.replications, whole.replications, check_exact=True)


def test_another_studys_checkpoint_is_left_alone(tmp_path):
    path = tmp_path / "study.jsonl"
    rp.monte_carlo(mean_model(), {"m": 1}, 20, replications=5, checkpoint=path)
    before = path.read_bytes()
    with pytest.raises(rp.ReparamError, match="another study"):
        rp.monte_carlo(mean_model(), {"m": 1}, 20, replications=5, checkpoint=path, seed=1)
    assert path.read_bytes() == before


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_gives_the_same_numbers(tmp_path):
    distributed = pytest.importorskip("distributed")
    marker, started = tmp_path / "killed", []

    def draw(truth, n, rng):
        y = truth["m"] + rng.normal(size=n)
        started.append(n)
        if len(started) > 60 and os.getpid() != parent:
            try:
                Path(marker).touch(exist_ok=False)
            except FileExistsError:
                return {"y": y}
            os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))
        return {"y": y}

    parent, arguments = os.getpid(), (mean_model(draw), {"m": [0, 1]}, 20)
    options = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "local_directory": str(tmp_path),
    }
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        remote = rp.monte_carlo(*arguments, replications=200, client=client)
    assert marker.exists()
    local = rp.monte_carlo(*arguments, replications=200)
    pd.testing.assert_frame_equal(remote.replications, local.replications, check_exact=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"truth": {"mm": 1}}, "'mm' is not a parameter"),
        ({"truth": [1, 0]}, "values by name"),
        ({"functions": "q"}, "unknown name 'q'"),
        ({"tests": [{"statistc": "wald"}]}, "Did you mean 'statistic'"),
        ({"clustr": "g"}, "Did you mean 'cluster'"),
        ({"replications": 0}, "replications"),
        ({"model": mean_model(None)}, "simulator"),
    ],
)
def test_a_mistake_is_named_before_any_work(options, message):
    with pytest.raises(rp.ReparamError, match=message):
        rp.monte_carlo(**{"model": mean_model(), "truth": {"m": 0}, "n": 20, **options})
