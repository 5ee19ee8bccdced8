"""The options that tests, confidence sets and studies share."""

from dataclasses import dataclass, replace
from numbers import Real

from reparam.errors import AssumptionError, ReparamError, check_choice, whole_number
from reparam.inference.limit.critical import RULES
from reparam.inference.limit.draws import BATCHES

DRAWS = 8192
FULLY_ROBUST = ("ar", "k", "clr")
_FEWEST_DRAWS = 8 * BATCHES


@dataclass(frozen=True)
class Options:
    """Which test to run.

    Attributes:
        rule: None for AR, K and CLR. Unless it was `named`, the data may change it.
        named: The `critical_value` that the user gave, and `given_draws` their `draws`.
    """

    statistic: str
    rule: str | None
    alternative: str
    projection: bool
    draws: int
    seed: int
    named: str | None = None
    given_draws: int | None = None

    def standard(self) -> "Options":
        """The same test with the standard critical value."""
        return replace(self, rule=self.rule and "standard", named="standard")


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
        check_choice("critical_value", critical_value, (*RULES, "calibrated", "standard"))
    if alternative != "two-sided" and statistic != "t":
        raise ReparamError('A one-sided alternative needs statistic="t".')
    if projection and statistic != "ar":
        raise ReparamError('projection=True is an option of statistic="ar".')
    rule = None
    if statistic not in FULLY_ROBUST:
        without_beta = "calibrated" if statistic == "qlr" else "standard"
        rule = critical_value or ("type2" if has_beta else without_beta)
        if rule == "calibrated" and statistic != "qlr":
            raise ReparamError('critical_value="calibrated" serves statistic="qlr", not Wald or t.')
        if rule in RULES and not has_beta:
            raise AssumptionError(
                f"critical_value={rule!r} needs the model's beta. Declare it (find_beta proposes "
                'one), or use critical_value="calibrated" or statistic="ar", which need none.'
            )
    elif critical_value not in (None, "standard", "calibrated"):
        raise ReparamError(
            f"statistic={statistic!r} has its own critical value. Leave out critical_value."
        )
    count = whole_number("draws", DRAWS if draws is None else draws, _FEWEST_DRAWS)
    count = BATCHES * -(-count // BATCHES)  # rounded up to whole batches
    seed, given = whole_number("seed", seed, 0), None if draws is None else count
    return Options(statistic, rule, alternative, projection, count, seed, critical_value, given)
