"""The choices behind an estimate, checked against the model."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from reparam.criterion.families import criterion_for
from reparam.criterion.instruments import check_one_equation, homoskedastic_form
from reparam.criterion.weighting import SCHEMES
from reparam.errors import AssumptionError, ReparamError, check_choice
from reparam.model import fields
from reparam.model.base import Model

CORRECTIONS = ("hc1", "hc2", "hc3")
_SPELLINGS = {"hc0": "robust", "cr0": "robust"} | {
    f"{prefix}{number}": f"hc{number}" for prefix in ("hc", "cr") for number in (1, 2, 3)
}


@dataclass(frozen=True, eq=False)
class Settings:
    """How to weight, which variance to report, and where and how far to search.

    Attributes:
        correction: "hc1", "hc2" or "hc3", if the robust covariance has one.
        small_sample: Whether standard critical values come from t and F.
    """

    weighting: Any  # a scheme, a matrix, or None for a kind without weights
    covariance: str
    start: np.ndarray | None
    search: str
    correction: str | None = None
    small_sample: bool = False

    @property
    def scheme(self) -> str | None:
        """The name of the weighting."""
        return (
            self.weighting if self.weighting is None or isinstance(self.weighting, str) else "given"
        )

    @property
    def covariance_name(self) -> str:
        """The covariance as the user would ask for it."""
        return self.correction or self.covariance

    @property
    def classical(self) -> bool:
        """Whether the variance comes from the model, not from the residuals of each row."""
        return self.covariance != "robust"

    @property
    def is_updated(self) -> bool:
        """Whether the weights follow the parameters."""
        return self.scheme in ("cue", "liml")

    @property
    def has_homoskedastic_weights(self) -> bool:
        """Whether the last weights assume that the errors have one variance."""
        return self.covariance == "classical" or self.scheme in ("2sls", "liml")

    def for_parameters(self, names: tuple[str, ...], kept: tuple[str, ...]) -> "Settings":
        """These settings for a model that has `kept` only some of the parameters `names`."""
        if self.start is None:
            return self
        return replace(self, start=self.start[[names.index(name) for name in kept]])


def read_settings(
    model: Model,
    weighting: Any = None,
    covariance: str | None = None,
    start: Any = None,
    search: str = "global",
    small_sample: bool = False,
    *,
    weighted: bool = False,
    dependent: bool = False,
) -> Settings:
    """Fill in the defaults, and refuse an option that would be ignored."""
    criterion = criterion_for(model)
    check_choice("search", search, ("global", "local"))
    if not criterion.has_moments and weighting is not None:
        raise ReparamError(
            "weighting= is for moment and link models. For sampling weights, use weights=."
        )
    if criterion.has_moments and (weighting is None or isinstance(weighting, str)):
        check_choice("weighting", weighting := (weighting or "two-step").lower(), SCHEMES)
        if weighting in ("2sls", "liml"):
            check_one_equation(model, f'weighting="{weighting}"')
    if not isinstance(small_sample, bool | np.bool_):
        raise ReparamError(f"small_sample must be True or False, not {small_sample!r}.")
    if small_sample and not criterion.has_rows:
        raise AssumptionError(
            "small_sample counts the rows of the data, and a reduced form has none."
        )
    if covariance is None:
        plain = criterion.is_likelihood and not (weighted or dependent)
        covariance = "classical" if plain else "robust"
    covariance = _SPELLINGS.get(str(covariance).lower(), covariance)
    check_choice("covariance", covariance, ("robust", "classical", "hessian", *CORRECTIONS))
    correction = covariance if covariance in CORRECTIONS else None
    if correction is not None:
        covariance = "robust"
        if not criterion.has_rows:
            raise AssumptionError(f"{correction} corrects a variance from rows. Leave it out.")
    if covariance != "robust" and dependent:
        raise ReparamError(f'cluster= and hac= need covariance="robust", not {covariance!r}.')
    if covariance == "classical" and criterion.has_moments and criterion.has_rows:
        homoskedastic_form(model)
    if start is None and search == "local":
        raise ReparamError('search="local" needs start=.')
    start = None if start is None else _start(model, start)
    return Settings(weighting, covariance, start, search, correction, bool(small_sample))


def _start(model: Model, start: Any) -> np.ndarray:
    """The user's point. Parameters that a mapping leaves out start in the middle of their range."""
    if hasattr(start, "items"):
        middle = dict(zip(model.parameters, model.space.middle, strict=True))
        given = {fields.find_parameter(k, middle, "start"): v for k, v in start.items()}
        start = {**middle, **given}
    return model.point(start, "start")
