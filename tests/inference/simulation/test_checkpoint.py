"""A checkpoint of any format resumes its own study, and never returns another's results."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import reparam as rp

SAMPLES = Path(__file__).resolve().parents[2] / "samples"


def draw(truth, n, rng, *, slope=1, clusters=10):
    z, u = rng.normal(size=(2, n))
    return {"z": z, "x": z + u, "y": slope * truth["b"] * (z + u) + u, "g": np.arange(n) % clusters}


def instrumented(theta, data):
    return (data["y"] - theta[0] * data["x"]) * data["z"]


def least_squares(theta, data):
    return (data["y"] - theta[0] * data["x"]) * data["x"] + 0 * data["z"]


MODEL = rp.FunctionModel(instrumented, {"b": (-5, 5)}, simulator=draw)
OTHERS = {
    "function": MODEL.replace(moments=least_squares),
    "second cell": MODEL.replace(simulator=lambda *given: draw(*given, slope=2)),
}
CLUSTERS = MODEL.replace(simulator=lambda *given: draw(*given, clusters=4))


def study(model=MODEL, **options):
    """The call that wrote both samples."""
    tests = {"wald": {"statistic": "wald", "critical_value": "standard"}}
    return rp.monte_carlo(
        model, {"b": [0, 1]}, 60, replications=8, tests=tests, cluster="g", **options
    )


def sample(version, folder):
    return Path(shutil.copy(SAMPLES / f"checkpoint-format-{version}.jsonl", folder))


@pytest.mark.parametrize("version", [1, 2])
def test_a_sample_resumes(version, tmp_path):
    path = sample(version, tmp_path)
    header, first, _ = path.read_text().splitlines()
    batch, records = json.loads(first)
    for record in records:
        record["estimate"] *= 1 + 1e-7  # as another version might have rounded it
    path.write_text(f"{header}\n{json.dumps([batch, records])}\n")
    resumed = study(checkpoint=path).replications
    assert resumed.estimate[:8].tolist() == [record["estimate"] for record in records]
    stored, fresh = (rows.drop(columns="rule") for rows in (resumed, study().replications))
    pd.testing.assert_frame_equal(stored, fresh, rtol=1e-6)  # the samples name no rule
    pd.testing.assert_frame_equal(study(checkpoint=path).replications, resumed, check_exact=True)


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("change", OTHERS)
def test_another_study_is_refused(version, change, tmp_path):
    path = sample(version, tmp_path)
    before = path.read_bytes()
    with pytest.raises(rp.ReparamError, match="another study"):
        study(OTHERS[change], checkpoint=path)
    assert path.read_bytes() == before


def test_a_simulator_with_a_rare_event_is_another_study(tmp_path):
    def rarely_steeper(truth, n, rng):
        data = draw(truth, n, rng)
        return data | {"y": data["y"] + data["x"] * (rng.random() < 1e-3)}

    with pytest.raises(rp.ReparamError, match="another study"):
        study(MODEL.replace(simulator=rarely_steeper), checkpoint=sample(2, tmp_path))


def test_other_clusters_give_the_same_estimates_but_not_the_same_study(tmp_path):
    with pytest.raises(rp.ReparamError, match="another study"):
        study(CLUSTERS, checkpoint=sample(2, tmp_path))
    path = sample(1, tmp_path)
    before = path.read_bytes()
    with pytest.warns(rp.ReparamWarning, match="2 of 2 cells"):
        resumed = study(CLUSTERS, checkpoint=path)
    pd.testing.assert_frame_equal(resumed.replications, study(CLUSTERS).replications)
    assert Path(f"{path}.old").read_bytes() == before


@pytest.mark.parametrize(
    ("text", "message"), [('{"reparam_study": 3}', "Upgrade"), ("x,y", "no study")]
)
def test_a_newer_or_foreign_file_is_left_alone(text, message, tmp_path):
    (tmp_path / "file").write_text(text)
    with pytest.raises(rp.ReparamError, match=message):
        study(checkpoint=tmp_path / "file")
    assert (tmp_path / "file").read_text() == text
