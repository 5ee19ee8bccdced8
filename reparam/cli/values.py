"""Option values and small files, as the arguments that the library takes."""

import json
import tomllib
from typing import Any

from reparam.data.reduced_form import ReducedForm
from reparam.errors import DataError, ReparamError, suggest
from reparam.model import fields
from reparam.text.decoding import decode, read_bytes

_KEYS = ("estimates", "covariance", "nobs")


def reduced_form(path: str) -> ReducedForm:
    """The data of a link model, from JSON or TOML."""
    needs = f"A link model's data are a JSON or TOML file with the keys {', '.join(_KEYS)}."
    text = decode(read_bytes(path, "data file"), path)
    try:
        document = json.loads(text) if text.lstrip().startswith("{") else tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise DataError(f"Cannot read {path}: {error}. {needs}") from None
    if unknown := [key for key in document if key not in _KEYS]:
        key = unknown[0]
        raise DataError(f"{path} has the unknown key {key!r}.{suggest(key, _KEYS)} {needs}")
    if lacking := [key for key in _KEYS if key not in document]:
        raise DataError(f"{path} lacks the key {lacking[0]!r}. {needs}")
    try:
        return ReducedForm(**document)
    except DataError as error:
        raise DataError(path + str(error).removeprefix("ReducedForm")) from None


def weighting(text: str) -> Any:
    """The name of a scheme, or the matrix in a JSON file."""
    if not text.lower().endswith(".json"):
        return text
    try:
        matrix = json.loads(decode(read_bytes(text, "weighting file"), text))
    except (ValueError, RecursionError):
        matrix = None
    if not isinstance(matrix, list):
        raise DataError(f"{text} must hold a matrix as JSON, such as [[1, 0], [0, 2]].")
    return matrix


def hac(text: str) -> tuple[str, float | None]:
    """A kernel and its bandwidth, from "auto", "4", "parzen" or "parzen,8"."""
    kernel, comma, bandwidth = (part.strip() for part in text.partition(","))
    if not comma and kernel[:1].isalpha():
        return kernel, None
    try:
        lags = float(bandwidth if comma else kernel)
    except ValueError:
        lags = -1.0
    if not 0 <= lags < float("inf"):
        raise ReparamError(
            f"--hac takes auto, a number of lags, a kernel, or both as in parzen,8, not {text!r}."
        )
    return kernel if comma else "bartlett", lags


def start(text: str) -> dict[str, float]:
    """Values by name, from "a=1,c=0.5"."""
    return _by_name("--start", text)


def fix(text: str) -> dict[str, float]:
    """Values by name, from "h=1"."""
    return _by_name("--fix", text)


def scale(text: str) -> str | float | dict[str, float]:
    """The word "range", one number, or numbers by name."""
    if "=" in text:
        return _by_name("--scale", text)
    return text if text == "range" else fields.number(text, "--scale")


def _by_name(option: str, text: str) -> dict[str, float]:
    pairs = [item.rpartition("=") for item in text.split(",")]
    if not all(equals for _, equals, _ in pairs):
        raise ReparamError(f"{option} takes NAME=VALUE, as in {option} a=1,c=0.5.")
    return {name.strip(): fields.number(value, option) for name, _, value in pairs}


def hypothesis(text: str) -> list[str]:
    """The equations of "a = 0; c = 1"."""
    return [part.strip() for part in text.split(";") if part.strip()]
