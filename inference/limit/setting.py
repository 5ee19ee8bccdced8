"""One restriction in one limit experiment: the law, and the true values, for each null value."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from reparam.criterion.functions import Functions
from reparam.errors import AssumptionError
from reparam.inference.limit.experiment import Experiment, Places
from reparam.inference.limit.law import Law
from reparam.inference.limit.null_set import meeting
from reparam.inference.limit.rotation import Rotation
from reparam.inference.limit.table import Table, tabulate


@dataclass(frozen=True, eq=False)
class Null:
    """A law, and the (b, pi0) that the null allows: pi0 among `nodes`, b = `offset` + `free` x."""

    law: Law
    nodes: np.ndarray
    offset: np.ndarray  # [q]
    free: np.ndarray  # [q, directions]


@dataclass(frozen=True, eq=False)
class Setting:
    """A statistic for the restrictions `r`, simulated with `draws` draws from `seed`."""

    experiment: Experiment
    r: Functions
    statistic: str
    draws: int
    seed: int
    sign: int = 1  # of a one-sided t statistic
    published: bool = False  # whether to drop the sqrt(n) part of rows that move, as the papers do

    @property
    def has_law(self) -> bool:
        """Whether the limit experiment determines the statistic.

        The QLR of an efficient criterion needs only the least values of xi. Every other statistic
        needs pi* or a variance there, and so needs the experiment to resolve pi.
        """
        needs_only_values = self.statistic == "qlr" and self.experiment.variance is None
        return needs_only_values or not self.experiment.unresolved

    @cached_property
    def rotation(self) -> Rotation:
        """The split of `r` into rows that move with pi and rows that stay."""
        if not self.has_law:
            names = ", ".join(self.experiment.unresolved)
            raise AssumptionError(
                f"Near the failure value of beta, a change in {names} has no first-order effect "
                "that a change in beta cannot undo. The limit theory then covers only the QLR test "
                'of an efficient criterion, such as one with covariance="classical". Use that, or '
                'critical_value="standard", which is not robust. Or make the first-order effect '
                "itself beta, as s is when c*exp(b*x) is written with s*(exp(b*x) - 1)/b."
            )
        rotation = Rotation.of(self.experiment, self.r)
        if rotation.turns and self.statistic != "qlr":
            raise AssumptionError(
                "These restrictions move with pi along a curve, not a line, so their joint Wald "
                "statistic diverges under the null (Han and McCloskey, Remark 5.1). Use "
                'statistic="qlr", or test them one at a time.'
            )
        if rotation.turns and len(rotation.moving) < len(self.experiment.orbit.pi):
            raise AssumptionError(
                "These restrictions repeat each other in pi without fixing it, which the theory "
                'does not cover. Test them one at a time, or use statistic="ar".'
            )
        return replace(rotation, keeps_both_parts=self.statistic != "qlr" and not self.published)

    @cached_property
    def _grid(self) -> Table:
        experiment = self.experiment
        table = tabulate(self.rotation, experiment.nodes, experiment.grid_frames)
        # pi*, and a variance there, need closer nodes than the value of a maximum does.
        if self.statistic != "qlr" and table.pi.shape[1] == 1 and len(experiment.between.pi):
            fine = tabulate(
                self.rotation, experiment.between, experiment.frames(experiment.between)
            )
            table += fine if self.statistic == "error" else replace(fine, coarse=~fine.coarse)
        return table

    def key(self, value: np.ndarray) -> bytes:
        """Equal for null values under which the law and the true values are the same."""
        if self.rotation.turns:
            return value.tobytes()
        return (np.vstack([self.rotation.moving, self.rotation.on_beta_alone[0]]) @ value).tobytes()

    def unrestricted(self, truth: Places | None = None) -> Law:
        """The law for restrictions that do not move with pi. `truth` becomes the last node."""
        table = self._with(self.rotation, self._grid, truth)
        return Law(
            self.rotation,
            self.statistic,
            table,
            table,
            self.draws,
            self.seed,
            self.sign,
        )

    def _with(self, rotation: Rotation, table: Table, places: Places | None) -> Table:
        if places is None:
            return table
        return table + tabulate(rotation, places, self.experiment.frames(places))

    def null(self, value: np.ndarray, truth: Places | None = None) -> Null:
        """Impose r = `value`, or the nearest value that some pi0 gives.

        With `truth`, that point becomes the table's last node and the null is taken as it is.
        """
        rotation, table, experiment = self.rotation, self._grid, self.experiment
        if not len(rotation.moving):
            law, nodes = self.unrestricted(truth), np.flatnonzero(table.coarse)
        else:
            places = meeting(experiment, lambda at: self._gaps(at, value))[0]
            if rotation.turns:
                rotation = Rotation.of(experiment, self.r, places)
                table = tabulate(rotation, experiment.nodes, experiment.grid_frames)
            frames, nodes = experiment.frames(places), len(table.pi) + np.arange(len(places.pi))
            table = self._with(rotation, table + tabulate(rotation, places, frames), truth)
            within = tabulate(rotation, places, frames, within_null=True)
            law = Law(rotation, self.statistic, table, within, self.draws, self.seed, self.sign)
            if rotation.has_mixed_rows:
                nodes = np.concatenate([self._meeting_with_both_parts(value), nodes])
        combinations, slopes = rotation.on_beta_alone
        gap = (
            np.sqrt(experiment.nobs)
            * combinations
            @ (value - self.r(experiment.nodes.theta[:1])[0][0])
        )
        free = np.linalg.svd(slopes)[2][len(slopes) :].T
        return Null(law, nodes, np.linalg.pinv(slopes) @ gap, free)

    @cached_property
    def _given_pi(self) -> tuple[np.ndarray, np.ndarray]:
        """The moving rows' estimates and standard errors [nodes, rows], were pi known at a node."""
        experiment = self.experiment
        law = self.unrestricted(experiment.places(experiment.orbit.outline[:1]))
        b = np.sqrt(experiment.nobs) * experiment.orbit.estimated_beta
        estimates, errors = law.given_pi(law.at(np.array([len(law.table.pi) - 1]), b[None]))
        nodes, moving = slice(len(experiment.nodes.pi)), slice(len(self.rotation.staying), None)
        return estimates[nodes, moving], errors[nodes, moving]

    def _meeting_with_both_parts(self, value: np.ndarray) -> np.ndarray:
        """The node that best meets the null when beta and zeta are estimated with pi held there.

        For a function that barely moves with pi it is every node: the null says nothing of pi0.
        """
        estimates = self._given_pi[0]
        if self.barely_moves:
            return np.arange(len(estimates))
        gaps = np.abs(estimates - self.rotation.moving @ value)
        return np.array([gaps.max(axis=1).argmin()])

    @cached_property
    def barely_moves(self) -> bool:
        """Whether pi moves some row by less than sqrt(log n) of its standard errors given pi."""
        if not self.rotation.has_mixed_rows:
            return False
        spread = np.ptp(self.rotation.levels(self.experiment.nodes)[0], axis=0)
        kappa = np.sqrt(np.log(self.experiment.nobs))
        return bool((spread < kappa * self._given_pi[1].max(axis=0)).any())

    def _gaps(self, places: Places, value: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rotation = self.rotation
        rows = np.vstack([rotation.moving, rotation.staying]) if rotation.turns else rotation.moving
        level, slopes = self.r(places.theta)
        return (level - value) @ rows.T, rows @ slopes @ places.in_pi

    def under(self, truth: Places, b: np.ndarray, value: np.ndarray | None = None) -> Law:
        """The law when pi0 is `truth`, as the last node, and r = `value` is tested.

        Without a value, the true one is tested.
        """
        level, slopes = (part[0] for part in self.r(truth.theta))
        law = self.null(level if value is None else value, truth).law
        if value is None:
            return law
        rotation, local = law.rotation, slopes[:, self.experiment.orbit.beta] @ b
        return replace(law, shift=rotation.rows @ (value - level) - rotation.root_n_rows @ local)
