"""The errors and the warning that users see."""

import difflib
from collections.abc import Iterable
from numbers import Integral


class ReparamError(Exception):
    """A mistake in a request. The message names the cause and what to try."""


class ModelError(ReparamError):
    """The model, or an expression in its parameters, is not well formed."""


class DataError(ReparamError):
    """The data cannot be read, or do not suit the model."""


class AssumptionError(ReparamError):
    """The theory does not cover this request."""


class ConvergenceError(ReparamError):
    """A numerical search failed, so there is no number to report."""


class ReparamWarning(UserWarning):
    """A result was computed, but an assumption behind it is in doubt."""


def suggest(name: str, known: Iterable[str]) -> str:
    """The sentence " Did you mean ...?" for a misspelt name, or nothing."""
    by_case = {other.lower(): other for other in known}
    close = difflib.get_close_matches(name.lower(), by_case, n=1)
    return f" Did you mean {by_case[close[0]]!r}?" if close else ""


def check_choice(option: str, value: object, choices: Iterable[str]) -> None:
    """Refuse a value of `option` that is not among `choices`."""
    allowed = list(choices)
    if not isinstance(value, str) or value not in allowed:
        raise ReparamError(
            f"{option} must be one of {', '.join(map(repr, allowed))}, not {value!r}."
            + suggest(str(value), allowed)
        )


def whole_number(name: str, value: object, least: int) -> int:
    """A count of at least `least`."""
    whole = isinstance(value, Integral) or isinstance(value, float) and value.is_integer()
    if not whole or int(value) < least:  # type: ignore[call-overload]
        raise ReparamError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)  # type: ignore[call-overload,no-any-return]
