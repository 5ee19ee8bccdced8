"""The subvector Anderson-Rubin test, with the degrees of freedom of Forneron's section 2.3.

AR is the least n g'V^-1 g under the null. It is compared with chi-squared on the rank of V, less
the number of nuisance directions that are strongly identified. Where V is singular this is
Andrews and Guggenberger's SR-AR.
"""

import numpy as np
from scipy import linalg, special

from reparam.inference.diagnostics.nuisance import strong_nuisance
from reparam.inference.estimation.landscape import Landscape
from reparam.inference.hypotheses.concentrated import ConcentratedTester
from reparam.inference.hypotheses.options import Options
from reparam.inference.moments import cue
from reparam.inference.moments.moments import span
from reparam.inference.restrictions.restriction import Restriction

_DRAWS_PER_POINT = 16  # `draws` is sized for the limit experiment; a level set needs far fewer
_BESIDE = 0.05  # the share of the way to the estimate at which a neighbouring null lies

# Tuned choices, which no theory fixes.
_CANDIDATES = 32  # the most points of the level set that serve as starts
_RETRACTIONS = 30  # steps that bring a point onto the null
# Where to look for a set's ends, as shares of the closed-form interval: on a grid that reaches
# past it, and just either side of each end.
_BRACKETS = np.concatenate([np.linspace(-0.45, 1.45, 20), [-1e-7, 1e-7, 1 - 1e-7, 1 + 1e-7]])


class AndersonRubin(ConcentratedTester):
    """Valid however weakly any parameter is identified.

    Strong directions are counted on the `centred` landscape, which by default is `landscape`. An
    uncentred criterion cannot exceed the number of units, so with few it would show none.
    """

    name, rule = "ar", "chi-squared"

    def __init__(
        self,
        landscape: Landscape,
        restriction: Restriction,
        options: Options,
        centred: Landscape | None = None,
    ) -> None:
        super().__init__(landscape, restriction)
        self._strong = 0
        if options.projection:
            self.rule = "projection"
        elif len(restriction) < len(landscape.model.names):
            draws = options.draws // _DRAWS_PER_POINT
            self._strong, points = strong_nuisance(
                centred or landscape, restriction.functions, draws, options.seed
            )
            self.candidates = points[:: len(points) // _CANDIDATES + 1]
        self.df = self._degrees(landscape.rank)
        self.notes = self._notes(options.projection)

    def _degrees(self, rank: int) -> int:
        return max(rank - self._strong, min(len(self.restriction), rank), 1)

    def statistics(
        self, values: np.ndarray, ceiling: float = np.inf, near: bool = False
    ) -> np.ndarray:
        """AR [nulls] at `values` [nulls, functions]. One above `ceiling` may be overstated."""
        return self.concentrate(values, ceiling, near)[1]

    def brackets(self, level: float) -> np.ndarray | None:
        """Null values around the set's ends, if a linear homoskedastic equation gives those."""
        if self._liml is None:
            return None
        if (gaps := self._liml.interval(self.floor(level) / self.landscape.nobs)) is None:
            return None
        values = self._at_origin + gaps[0] + _BRACKETS * np.ptp(gaps)
        return np.union1d(np.clip(values, *self.restriction.ranges[0]), self.centre)

    def degrees(self, value: np.ndarray) -> int:
        """The degrees of freedom at this null.

        They are fewer than `df` if it lowers the rank of V, as beta = 0 does for scores. Such
        nulls are isolated, so `floor` ignores them and a confidence set has no pinholes.
        """
        if self.df == 1 or self.landscape.linear is not None:
            return self.df
        landscape, rank = self.landscape, self._rank(value)
        if rank is None or rank == landscape.rank:
            return self.df
        # Far from the estimate V can also lose rank to rounding, but then its neighbours do too.
        ordinary = self.restriction.functions(landscape.moments.nearby[1:2])[0][0]
        isolated = self._rank(value + _BESIDE * (ordinary - value)) == landscape.rank
        return self._degrees(rank) if isolated else self.df

    def _rank(self, value: np.ndarray) -> int | None:
        """The rank of V at a few points that meet this null, or None if V is undefined there."""
        moments, frame = self.landscape.moments, self.landscape.objective.frame
        region = self.null_region(np.tile(value, (len(moments.nearby), 1)))
        units = np.tile(moments.anchor.units, (len(moments.nearby), 1))
        with np.errstate(all="ignore"):
            x, inside = region.retract(moments.nearby, units, _RETRACTIONS, frame)
            variance = moments.levels(x)[1]
        if not (inside & np.isfinite(variance).all(axis=(1, 2))).all():
            return None
        return int(moments.rank(variance).max())

    def strong_span(self, theta: np.ndarray) -> np.ndarray:
        """An orthonormal basis [moments, strong] of what strong nuisance directions do to W g.

        They are the solved controls, and then the directions within the null that move the moments
        most over the parameters' typical ranges.
        """
        landscape = self.landscape
        if not self._strong:
            return np.zeros((len(landscape.moments.sizes), 0))
        widths = landscape.objective.space.width
        slopes = np.nan_to_num(self.restriction.functions(theta[None])[1][0], posinf=0, neginf=0)
        jacobian = np.nan_to_num(self._jacobian(theta), posinf=0, neginf=0)
        solved = span(jacobian[:, list(landscape.solved)])
        others = np.setdiff1d(np.arange(len(theta)), landscape.solved)
        within = linalg.null_space((slopes * widths)[:, others])
        effects = (jacobian * widths)[:, others] @ within
        effects -= solved @ (solved.T @ effects)
        basis, sizes, _ = np.linalg.svd(effects, full_matrices=False)
        count = max(landscape.rank - self.df - solved.shape[1], 0)
        return np.hstack([solved, basis[:, sizes > 0][:, :count]])

    def _jacobian(self, theta: np.ndarray) -> np.ndarray:
        """W D [moments, parameters]. Without derivatives, secants over a standard error serve."""
        landscape, moments = self.landscape, self.landscape.moments
        if landscape.objective.smooth:
            return np.asarray(
                cue.expand(moments, theta[None]).jacobian[0] @ moments.anchor.inverse_frame
            )
        steps, space = np.diag(landscape.errors), landscape.model.space
        up, down = (np.clip(theta + side * steps, space.low, space.high) for side in (1, -1))
        secants = (moments.levels(up)[0] - moments.levels(down)[0]).T / np.diag(up - down)
        return np.asarray(moments.whitening(moments.levels(theta[None])[1])[0] @ secants)

    def critical(self, value: np.ndarray, level: float) -> float:
        """The critical value for this null."""
        return float(special.chdtri(self.degrees(value), 1 - level))

    def pvalue(self, value: np.ndarray, statistic: float) -> float:
        """The smallest significance level at which the test rejects."""
        return float(special.chdtrc(self.degrees(value), statistic))

    def _notes(self, projection: bool) -> tuple[str, ...]:
        landscape, model = self.landscape, self.landscape.model
        nuisance, notes = len(model.names) - len(self.restriction), []
        if not landscape.objective.criterion.has_moments:
            notes.append(
                "The moments are the scores, which vanish at every stationary point of the "
                "criterion, so values far from the estimate may be accepted."
            )
        if landscape.rank < (count := len(landscape.moments.sizes)):
            notes.append(
                f"The variance of the {count} moments has rank {landscape.rank}, so this is SR-AR."
            )
        if nuisance and projection:
            notes.append("Projection assumes nothing about the nuisance parameters.")
        elif nuisance:
            notes.append(
                f"Strongly identified nuisance directions: {self._strong} of {nuisance}, "
                f"so the degrees of freedom are {self.df}."
            )
        best, space = landscape.best, model.space
        if self._strong and ((best == space.low) | (best == space.high)).any():
            notes.append(
                "A continuously updated estimate is on its bound. If a strongly identified "
                "nuisance parameter truly lies there, only projection=True is sure to keep the "
                "level."
            )
        return tuple(notes)
