"""The whole process of `reparam demo`, against importing the libraries that it stands on."""

import os
import subprocess
import sys
import tempfile
from typing import Any

from benchmarks.timing import peak_megabytes, row, warm

IMPORTS = "import jax, sympy, pandas, scipy.optimize"


def run_python(*arguments: str, cache: str = "off") -> float:
    """The peak megabytes of one Python process."""
    environment = {**os.environ, "REPARAM_CACHE": cache}
    command = [sys.executable, *arguments]
    with subprocess.Popen(command, env=environment, stdout=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise subprocess.CalledProcessError(status, command)
    return peak_megabytes(usage)


def run() -> list[dict[str, Any]]:
    """Cold means an empty compile cache. Python's own bytecode is cached on both sides."""
    demo = ("-m", "reparam", "demo")
    with tempfile.TemporaryDirectory() as folder:
        note = f"its process peaks at {run_python(*demo, cache=folder):.0f} MB"
        run_python("-c", IMPORTS)
        imports = warm(lambda: run_python("-c", IMPORTS))
        cold = warm(lambda: run_python(*demo, cache=tempfile.mkdtemp(dir=folder)), 3)
        cached = warm(lambda: run_python(*demo, cache=folder), 3)
    return [
        row("demo, cold", IMPORTS, cold, imports, note),
        row("demo, cache filled", IMPORTS, cached, imports),
    ]
