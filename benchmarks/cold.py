"""A fit and its default summary in a new process, against importing what reparam stands on."""

import sys
import tempfile
import warnings
from typing import Any

from benchmarks.startup import IMPORTS, run_python
from benchmarks.timing import once, row, warm

WORKLOADS = ["heckman", "iv_probit", "bivariate_probit", "zero_inflated_poisson"]


def run() -> list[dict[str, Any]]:
    """The first run fills the cache, and the second reads it. Each also loads its data."""
    run_python("-c", IMPORTS)
    rows = []
    for name in WORKLOADS:
        with tempfile.TemporaryDirectory() as folder:
            imports = warm(lambda: run_python("-c", IMPORTS), 3)
            for state in ("first run", "second run"):
                seconds = once(lambda name=name: run_python("-m", __name__, name, folder))[0]
                rows.append(row(f"{name}: fit and summary, {state}", IMPORTS, seconds, imports))
    return rows


def analyse(name: str, folder: str) -> None:
    """What the new process does."""
    import reparam as rp
    from benchmarks.workloads import LIKELIHOODS

    warnings.simplefilter("ignore")
    rp.use_cache(folder)
    work = LIKELIHOODS[name]()
    print(rp.fit(work.model, work.data).summary())


if __name__ == "__main__":
    analyse(*sys.argv[1:])
