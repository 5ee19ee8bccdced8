"""The errors and the warning that users see."""

import difflib
from collections.abc import Iterable
from numbers import Integral


class ReparamError(Exception):
    """A mistake in a request. The message names the cause and what to try.

    Every other error of this package is one of these, so one `except` catches them all.

    Example:
        >>> # help(rp) defines fit
        >>> fit.test("t", level=95)
        Traceback (most recent call last):
        reparam.errors.ReparamError: level is a confidence level from 0.5 to 1, ...
    """


class ModelError(ReparamError):
    """The model, or an expression in its parameters, is not well formed.

    Example:
        >>> rp.LinkModel(["g"], {"g": (2, -2)})
        Traceback (most recent call last):
        reparam.errors.ModelError: parameters.g: the bounds (2, -2) are reversed. ...
    """


class NothingFails(ModelError):
    """Every other parameter stays identified at the failure value of the model's beta."""


class DataError(ReparamError):
    """The data cannot be read, or do not suit the model.

    Example:
        >>> rp.ReducedForm([0.5, 0.4], [[0.01]], nobs=100)
        Traceback (most recent call last):
        reparam.errors.DataError: ReducedForm: 2 estimates need a 2 by 2 covariance, ...
    """


class AssumptionError(ReparamError):
    """The theory does not cover this request.

    Example:
        >>> # help(rp) defines fit
        >>> fit.j_test()  # the model has no more moments than parameters
        Traceback (most recent call last):
        reparam.errors.AssumptionError: ...
    """


class ConvergenceError(ReparamError):
    """A numerical search failed, so there is no number to report.

    Example:
        >>> # help(rp) defines fit
        >>> try:
        ...     result = fit.test("t", 1, critical_value="standard")
        ... except rp.ConvergenceError:
        ...     result = None  # a failed search is no evidence against the null
    """


class ReparamWarning(UserWarning):
    """A result was computed, but an assumption behind it is in doubt.

    Example:
        >>> # help(rp) defines model and data
        >>> import warnings
        >>> with warnings.catch_warnings(action="error", category=rp.ReparamWarning):
        ...     fit = rp.fit(model, data)  # any doubt would now be raised
    """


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
