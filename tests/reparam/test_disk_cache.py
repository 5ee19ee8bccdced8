import subprocess
import sys

import pytest

import reparam as rp

SCRIPT = """
import sys
import reparam as rp
model = rp.RegressionModel("y", "exp(k*x)", ["k"])
data = {"x": [0, 1, 2, 3], "y": [1.1, 1.6, 2.8, 4.4]}
rp.fit(model.replace(parameters={"k": (0, 1)}), data)  # jax has compiled before the cache is on
folder = rp.use_cache(sys.argv[1])
print(rp.fit(model, data).params["k"], sorted(path.name for path in folder.glob("*-cache")))
"""


@pytest.mark.slow
def test_a_second_run_finds_its_programs_and_gives_the_same_result(tmp_path):
    command = [sys.executable, "-c", SCRIPT, str(tmp_path)]
    first, second = (subprocess.check_output(command, text=True) for _ in range(2))
    assert "jit_" in first
    assert second == first


def test_a_folder_that_cannot_be_made_is_named(tmp_path):
    (tmp_path / "taken").write_text("")
    with pytest.raises(rp.ReparamError, match="taken cannot be written"):
        rp.use_cache(tmp_path / "taken")
