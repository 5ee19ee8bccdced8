"""The coordinates that an estimate is found in, and what the user should know beforehand."""

from typing import NamedTuple

from reparam.criterion.absorb import Rewritten
from reparam.criterion.families import criterion_for
from reparam.derivation.derive import derive_for
from reparam.derivation.result import Reparameterization
from reparam.errors import NothingFails
from reparam.model.base import Model


class Prepared(NamedTuple):
    """What to estimate, with a warning for each way in which that is not what the user wrote."""

    model: Model
    rep: Reparameterization | None
    warnings: list[str]


def prepare(rewritten: Rewritten, rep: Reparameterization | None = None) -> Prepared:
    """Derive the coordinates, unless `rep` holds them or the model has no beta."""
    (model, sample, absorbed), warnings = rewritten, []
    if absorbed and absorbed.unasked:
        warnings.append(
            f"The absorbed effects explain all of {', '.join(absorbed.unasked)}, so those terms "
            "are left out. A column must vary within the levels of the effects."
        )
    if model.cancelled:
        warnings.append(
            f"The model does not depend on {', '.join(model.cancelled)}, so the data say nothing "
            "of it. Check its spelling, or remove it."
        )
    try:
        rep = (rep or derive_for(model, sample.table)) if model.beta else None
    except NothingFails:
        # What was lost may have been absorbed, or a recursion's start-up may just identify it.
        if absorbed is None and criterion_for(model).has_formulas:
            raise
        beta = ", ".join(map(str, model.beta))
        warnings.append(
            f"No parameter is entirely lost at the failure value of {beta}, so the fit goes on "
            "with no beta. Its default tests are calibrated, and need none."
        )
        model, rep = model.replace(beta=None), None
    return Prepared(model, rep, warnings)
