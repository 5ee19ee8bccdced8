"""The choices behind an estimate, checked against the model."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from reparam.criterion.families import criterion_for
from reparam.criterion.instruments import homoskedastic_form
from reparam.criterion.weighting import SCHEMES
from reparam.errors import ReparamError, check_choice
from reparam.model import fields
from reparam.model.base import Model


@dataclass(frozen=True, eq=False)
class Settings:
    """How to weight, which variance to report, and where and how far to search."""

    weighting: Any  # a scheme, a matrix, or None for a kind without weights
    covariance: str
    start: np.ndarray | None
    search: str

    @property
    def scheme(self) -> str | None:
        """The name of the weighting."""
        return (
            self.weighting if self.weighting is None or isinstance(self.weighting, str) else "given"
        )

    @property
    def classical(self) -> bool:
        """Whether the variance comes from the model, not from the residuals of each row."""
        return self.covariance != "robust"


def read_settings(
    model: Model,
    weighting: Any = None,
    covariance: str | None = None,
    start: Any = None,
    search: str = "global",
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
        check_choice("weighting", weighting := weighting or "two-step", SCHEMES)
    if covariance is None:
        plain = criterion.is_likelihood and not (weighted or dependent)
        covariance = "classical" if plain else "robust"
    check_choice("covariance", covariance, ("robust", "classical", "hessian"))
    if covariance != "robust" and dependent:
        raise ReparamError(f'cluster= and hac= need covariance="robust", not {covariance!r}.')
    if covariance == "classical" and criterion.has_moments and criterion.has_rows:
        homoskedastic_form(model)
    if start is None and search == "local":
        raise ReparamError('search="local" needs start=.')
    return Settings(weighting, covariance, None if start is None else _start(model, start), search)


def _start(model: Model, start: Any) -> np.ndarray:
    """The user's point. Parameters that a mapping leaves out start in the middle of their range."""
    if hasattr(start, "items"):
        middle = dict(zip(model.parameters, model.space.middle, strict=True))
        given = {fields.find_parameter(k, middle, "start"): v for k, v in start.items()}
        start = {**middle, **given}
    return model.point(start, "start")
