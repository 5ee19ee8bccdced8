"""The options that tests, confidence sets and studies share."""

from dataclasses import dataclass
from numbers import Real

from reparam.errors import AssumptionError, ReparamError, check_choice, whole_number
from reparam.inference.limit.critical import RULES
from reparam.inference.limit.draws import BATCHES

DRAWS = 8192
FULLY_ROBUST = ("ar", "k", "clr")
_FEWEST_DRAWS = 8 * BATCHES


@dataclass(frozen=True)
class Options:
    """Which test to run. `rule` is None for the statistics that have only one critical value."""

    statistic: str
    rule: str | None
    alternative: str
    projection: bool
    draws: int
    seed: int
    named: str | None = None


def check_level(level: object) -> float:
    """A confidence level."""
    if not isinstance(level, Real) or not 0.5 <= float(level) < 1:
        raise ReparamError(
            f"level is a confidence level from 0.5 to 1, such as 0.95, not {level!r}."
        )
    return float(level)


def read_options(
    has_beta: bool,
    statistic: str = "qlr",
    critical_value: str | None = None,
    alternative: str = "two-sided",
    projection: bool = False,
    draws: int | None = None,
    seed: int = 0,
) -> Options:
    """Fill in the defaults, and refuse an option that would be ignored."""
    check_choice("statistic", statistic, ("qlr", "wald", "t", *FULLY_ROBUST))
    check_choice("alternative", alternative, ("two-sided", "less", "greater"))
    if critical_value is not None:
        calibrated = ("calibrated",) if statistic in FULLY_ROBUST else ()
        check_choice("critical_value", critical_value, (*RULES, "standard", *calibrated))
    if alternative != "two-sided" and statistic != "t":
        raise ReparamError('A one-sided alternative needs statistic="t".')
    if projection and statistic != "ar":
        raise ReparamError('projection=True is an option of statistic="ar".')
    rule = None
    if statistic not in FULLY_ROBUST:
        rule = critical_value or ("type2" if has_beta else "standard")
        if rule != "standard" and not has_beta:
            raise AssumptionError(
                f"critical_value={rule!r} needs the model's beta. Declare it (find_beta proposes "
                'one), or use statistic="ar", which needs none.'
            )
    elif critical_value not in (None, "standard", "calibrated"):
        raise ReparamError(
            f"statistic={statistic!r} has its own critical value. Leave out critical_value."
        )
    count = whole_number("draws", DRAWS if draws is None else draws, _FEWEST_DRAWS)
    count = BATCHES * -(-count // BATCHES)  # rounded up to whole batches
    seed = whole_number("seed", seed, 0)
    return Options(statistic, rule, alternative, projection, count, seed, critical_value)
