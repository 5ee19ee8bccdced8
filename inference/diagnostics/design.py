"""Standard errors for moments with no derivative: the quasi-Jacobian takes the Jacobian's place."""

from dataclasses import dataclass, field

import numpy as np

from reparam.criterion.absorb import Absorbed
from reparam.criterion.design import Design, Slopes
from reparam.derivation.result import Reparameterization
from reparam.inference.diagnostics.level_set import DRAWS_PER_PARAMETER, Surface, default_bandwidth
from reparam.inference.diagnostics.linearization import linearize
from reparam.inference.estimation.analysis import Analysis
from reparam.inference.estimation.estimate import Estimates
from reparam.inference.estimation.landscape import Landscape
from reparam.inference.estimation.settings import Settings

_DRAWS = 1000


@dataclass(frozen=True, eq=False)
class QuasiDesign(Design):
    """A design whose Jacobian is `slope` [moments, parameters] everywhere."""

    slope: np.ndarray = field(kw_only=True)

    @property
    def bread(self) -> str:
        """What H is, in words."""
        return "Gauss-Newton matrix of the quasi-Jacobian"

    def in_parameters(self, point: np.ndarray) -> Slopes:
        """The quasi-Jacobian, in place of the mean derivatives."""
        return lambda table, mass: self.slope.T[:, :, None] * mass.sum()


def quasi_design(design: Design, landscape: Landscape) -> QuasiDesign:
    """`design` with the slope of the moments over the default level set."""
    surface, draws = Surface(landscape), max(_DRAWS, DRAWS_PER_PARAMETER * len(design.at))
    level_set = surface.sample(default_bandwidth(landscape.nobs), draws, seed=0)
    return QuasiDesign(**vars(design), slope=linearize(surface, level_set).matrix)


def analysis_of(
    estimates: Estimates,
    owner: int,
    rep: Reparameterization | None,
    settings: Settings,
    absorbed: Absorbed | None = None,
) -> Analysis:
    """The analysis of one sample, which uses the quasi-Jacobian if it needs to."""
    objective = estimates.objective
    sample = objective.samples[owner]
    return Analysis(
        objective.model, rep, sample, settings, estimates[owner], quasi_design, absorbed
    )
