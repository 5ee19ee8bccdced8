"""Studies on threads: the warning filters stay as they were, and a cancelled task is done again."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest

import reparam as rp
from reparam.inference.simulation.quiet import quietly

MODEL = rp.RegressionModel(
    "y", "m", {"m": (None, None)}, simulator=lambda truth, n, rng: {"y": rng.normal(size=n)}
)


def test_overlapping_threads_silence_only_themselves():
    entered, left = threading.Event(), threading.Event()

    def outlast():
        with quietly():
            entered.set()
            left.wait()
            warnings.warn("unseen", rp.ReparamWarning, stacklevel=1)

    with pytest.warns(rp.ReparamWarning) as seen, ThreadPoolExecutor(1) as pool:
        before = list(warnings.filters)
        with quietly():
            other = pool.submit(outlast)
            entered.wait()
        warnings.warn("seen", rp.ReparamWarning, stacklevel=1)
        left.set()
        other.result()
        assert warnings.filters == before
    assert [str(warning.message) for warning in seen] == ["seen"]


def test_a_cancelled_task_is_done_again_but_not_for_ever(tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp://"}
    with (
        distributed.LocalCluster(
            n_workers=1,
            threads_per_worker=2,
            processes=False,
            local_directory=str(tmp_path),
            **options,
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        submit, doomed = client.submit, [True]

        def cancelling(*arguments, **given):
            future = submit(*arguments, **given)
            if doomed and doomed.pop():
                future.cancel()
            return future

        monkeypatch.setattr(client, "submit", cancelling)
        remote = rp.monte_carlo(MODEL, {"m": [0, 1]}, 20, replications=4, client=client)
        doomed.extend([True] * 3)
        with pytest.raises(rp.ReparamError, match="keeps cancelling"):
            rp.monte_carlo(MODEL, {"m": 0}, 20, replications=4, client=client)
    local = rp.monte_carlo(MODEL, {"m": [0, 1]}, 20, replications=4)
    pd.testing.assert_frame_equal(remote.replications, local.replications, check_exact=True)
