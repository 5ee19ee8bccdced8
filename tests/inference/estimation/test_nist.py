import numpy as np
import pytest

import reparam as rp
from tests.support import nist

QUICK = [
    "Bennett5",
    "BoxBOD",
    "Eckerle4",
    "Lanczos3",
    "MGH09",
    "MGH10",
    "MGH17",
    "Rat43",
    "Thurber",
]
PROBLEMS = [
    name if name in QUICK else pytest.param(name, marks=pytest.mark.slow) for name in nist.NAMES
]


@pytest.mark.parametrize("name", PROBLEMS)
def test_certified_values_from_both_starts(name):
    problem = nist.problem(name)
    for start in problem.starts:
        fit = rp.fit(problem.model, problem.data, start=start, covariance="classical")
        np.testing.assert_allclose(fit.params, problem.certified, rtol=1e-6)
        if name != "Lanczos1":  # its residuals are rounding error
            np.testing.assert_allclose(fit.std_errors, problem.errors, rtol=1e-4)
