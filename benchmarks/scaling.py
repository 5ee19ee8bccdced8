"""How cost grows at ten times the rows, the parameters and the draws; and the kernel's speed."""

import sys
import tracemalloc
from typing import Any

import numpy as np

import reparam as rp
from benchmarks.startup import run_python
from benchmarks.timing import row, warm
from reparam.inference.hypotheses.options import read_options
from tests.support import designs


def regression(parameters: int, rows: int) -> Any:
    """A call that fits a weakly identified regression and finds the robust set for its rate."""
    rng, count = np.random.default_rng(0), parameters - 3
    data = {f"x{j}": rng.normal(size=rows) for j in range(count)} | {"t": rng.uniform(0, 3, rows)}
    data["y"] = data["x0"] + 40 / rows**0.5 * np.exp(-1.5 * data["t"]) + rng.normal(size=rows)
    mean = "a + b*exp(-k*t) + " + " + ".join(f"c{j}*x{j}" for j in range(count))
    free = dict.fromkeys(["a", "b", *(f"c{j}" for j in range(count))], (None, None))
    model = rp.RegressionModel("y", mean, {**free, "k": (0.3, 5)}, beta="b")
    return lambda: rp.fit(model, data).confidence_set("k")


def _growth(work: str, small: Any, large: Any, against: str) -> dict[str, Any]:
    small()
    first = warm(small, 1)
    large()
    second = warm(large, 1)
    return row(work, against, second, first, f"{second / first:.1f} times the time")


def _memory() -> str:
    """The peaks of three new processes. The smallest shows what does not depend on the rows."""
    base, small, large = (run_python("-m", __name__, str(rows)) for rows in (10**3, 10**5, 10**6))
    return (
        f"{large:.0f} MB against {small:.0f}, of which {base:.0f} is fixed: "
        f"the rest grows {(large - base) / (small - base):.1f} times"
    )


def _kernel() -> dict[str, Any]:
    fit = designs.threshold_population()
    tester = fit._testers.tester("pi2", read_options(True, draws=2**17))
    law = tester.setting.null(np.array([0.4])).law
    points = law.at(np.full(4, len(law.table.pi) - 1), np.arange(4.0)[:, None])
    law.simulate(points)
    seconds, draws = warm(lambda: law.simulate(points)), 4 * law.draws
    tracemalloc.start()
    law.simulate(points)
    memory = tracemalloc.get_traced_memory()[1] / draws
    tracemalloc.stop()
    operations = draws * (3 * len(law.table.pi) + 70)  # add, square, compare; then the two steps
    matrix = np.ones((1000, 1000))
    peak = 2e9 / warm(lambda: matrix @ matrix)
    note = f"{seconds / draws * 1e9:.0f} ns and {memory:.0f} bytes a draw, "
    note += f"at {operations / seconds / peak:.1%} of the peak"
    return row(
        "QLR kernel, 524,288 draws",
        "its arithmetic at a matrix product's rate",
        seconds,
        operations / peak,
        note,
    )


def run() -> list[dict[str, Any]]:
    """All times are warm."""
    memory = _memory()  # first, since a child's peak is at least the size of its parent
    fit = designs.threshold_population(0.1)

    def critical(draws: int) -> Any:
        return lambda: rp.Fit(fit._testers.analysis).test("pi2", 0.4, statistic="wald", draws=draws)

    rows = [
        _growth("type 2 value, 200,000 draws", critical(20_000), critical(200_000), "20,000 draws"),
        _kernel(),
        _growth(
            "fit and robust set, 50 parameters",
            regression(5, 2000),
            regression(50, 2000),
            "5 parameters",
        ),
    ]
    small, large = regression(10, 10**5), regression(10, 10**6)
    many_rows = _growth("fit and robust set, 1,000,000 rows", small, large, "100,000 rows")
    many_rows["note"] += f"; {memory}"
    return [*rows, many_rows]


if __name__ == "__main__":
    regression(10, int(sys.argv[1]))()
