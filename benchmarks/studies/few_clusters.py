"""AR, K and CLR with few independent units: `python -m benchmarks.studies.few_clusters`."""

import argparse
import itertools
import re
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import signal

import reparam as rp

FREE = (None, None)
INSTRUMENTS = ("z1", "z2", "z3")
DRAWS = 1024
STATISTICS = ("ar", "k", "clr")
TESTS = {name: {"statistic": name, "draws": DRAWS} for name in STATISTICS}
STANDARD = {f"standard {name}": {"statistic": name, "critical_value": "standard"} for name in TESTS}
_BURN_IN = 50


class Design(NamedTuple):
    """y = a + t x + e, with three instruments and errors whose variance depends on the first.

    Attributes:
        clusters: Their sizes differ fourfold, and half of each variable's variance is shared
            within them. With none, each variable is an AR(1) with the coefficient `root`.
        income: Whether the model also has a lognormal control, which is shared in the same way.
        second: The strength of a second endogenous regressor, which is not tested.
    """

    n: int
    clusters: int = 0
    root: float = 0.0
    income: bool = False
    second: float | None = None

    @property
    def options(self) -> dict[str, Any]:
        """For `fit`."""
        return {"cluster": "group"} if self.clusters else {"hac": bool(self.root)}


DESIGNS = {
    "10 clusters": Design(600, 10),
    "15 clusters": Design(600, 15),
    "30 clusters": Design(600, 30),
    "AR(0.7), 200 periods": Design(200, root=0.7),
    "25 rows": Design(25),
    "15 clusters, skewed control": Design(600, 15, income=True),
}
SLOPES = {"weak": 0.02, "strong": 1.0}  # of x in each instrument


def simulate(
    design: Design, slope: float, params: dict[str, float], n: int, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """One sample."""
    shocks = rng.normal(size=(7, n + _BURN_IN))
    series = signal.lfilter([(1 - design.root**2) ** 0.5], [1, -design.root], shocks)[:, _BURN_IN:]
    group = (design.clusters * np.log1p(3 * np.arange(n) / n) / np.log(4)).astype(int)
    if design.clusters:
        series = (series + rng.normal(size=(7, design.clusters))[:, group]) / 2**0.5
    u, v, other, log_income, *z = series
    x = slope * sum(z) + 0.8 * u + 0.6 * v
    w = np.exp(log_income)
    if design.second is not None:
        w = design.second * (z[1] - z[2]) + 0.8 * u + 0.6 * other
    error = u * np.sqrt(0.25 + 0.75 * z[0] ** 2)
    y = params["a"] + params["t"] * x + params.get("b", 0) * w + error
    return {"y": y, "x": x, "w": w, "group": group, **dict(zip(INSTRUMENTS, z, strict=True))}


@cache
def model(design: Design, slope: float) -> rp.Model:
    """The moments, with their simulator."""
    has_w = design.income or design.second is not None
    residual = "y - a - t*x" + (" - b*w" if has_w else "")
    instruments = ["1", *INSTRUMENTS, *(["w"] if design.income else [])]
    return rp.MomentModel(
        [f"{z}*({residual})" for z in instruments],
        dict.fromkeys("atb" if has_w else "at", FREE),
        simulator=partial(simulate, design, slope),
    )


def study(
    design: Design, slope: float, replications: int, tests: Any = TESTS, **options: Any
) -> rp.Study:
    """Tests of t = 0, which is true."""
    truth = dict.fromkeys(model(design, slope).names, 0.0)
    options |= design.options
    return rp.monte_carlo(
        model(design, slope),
        truth,
        design.n,
        "t",
        replications=replications,
        tests=tests,
        **options,
    )


def main() -> None:
    """Print the percentages of rejections as a Markdown table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("designs", nargs="*", help=f"any of {list(DESIGNS)}; all by default")
    parser.add_argument("--replications", type=int, default=2000)
    parser.add_argument("--standard", action="store_true", help="use the standard critical values")
    parser.add_argument("--out", type=Path, default=Path("build/few-clusters"), help="checkpoints")
    given = parser.parse_args()
    for name in set(given.designs) - set(DESIGNS):
        parser.error(f"{name!r} is not one of {list(DESIGNS)}")
    given.out.mkdir(parents=True, exist_ok=True)
    tests, rule = (STANDARD, "standard") if given.standard else (TESTS, "default")
    header = ["design", "instruments", *tests, "failed"]
    print(f"| {' | '.join(header)} |\n{'|---' * len(header)}|")
    for name, (strength, slope) in itertools.product(given.designs or DESIGNS, SLOPES.items()):
        checkpoint = given.out / re.sub(r"\W+", "-", f"{name} {strength} {rule}")
        table = study(DESIGNS[name], slope, given.replications, tests, checkpoint=checkpoint).table
        rates = " | ".join(f"{100 * rate:.1f}" for rate in table["rejection"])
        print(f"| {name} | {strength} | {rates} | {table['failed'].max()} |", flush=True)


if __name__ == "__main__":
    main()
