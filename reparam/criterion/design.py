"""The criterion near an estimate, in the one form that covariances and limit laws need.

Near the truth every criterion is a least-squares problem. Derivatives of the model become the
columns of a design X, with curvature H = X'X, and rows of influence whose variance is that of
the criterion's gradient. This is the table of H and G(pi) in the manual's page on methods.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from reparam.criterion.base import Criterion
from reparam.criterion.families import Likelihood
from reparam.criterion.programs import Programs
from reparam.criterion.scaling import Scaling
from reparam.data.sample import Sample
from reparam.model.base import Model

#: (table, mass) of one chunk -> derivatives [columns, outputs, rows]; for moments, their means
Slopes = Callable[[np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class Design:
    """The design at the point `at`, with residuals taken at `estimate`.

    For moments and links, `root` is R with W = R'R, and `omega` the variance of R times the
    moments. For the other kinds, `sigma2` is the factor that makes the variance equal H, or None
    for a sandwich. `scaling` holds the sizes of the parameters, and any frame.
    """

    criterion: Criterion
    sample: Sample
    scaling: Scaling
    estimate: np.ndarray
    at: np.ndarray
    root: np.ndarray | None = None
    omega: np.ndarray | None = None
    sigma2: float | None = None

    @property
    def model(self) -> Model:
        """The model whose criterion this is."""
        return self.criterion.model

    @property
    def programs(self) -> Programs:
        """The programs for the outputs whose derivatives are the columns."""
        return self.criterion.programs

    @property
    def bread(self) -> str:
        """What H is, in words."""
        return self.criterion.bread

    @property
    def lacks_curvature(self) -> bool:
        """Whether a sandwich is wanted, and H is only the outer product, which is its middle."""
        return self.sigma2 is None and self.bread == Likelihood.bread

    def _residuals(self, table: np.ndarray) -> np.ndarray | float:
        return self.criterion.residuals(self.estimate, table)

    def _blocks(self, slopes: Slopes) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For each chunk: X' [columns, design rows], the derivatives times precision, the table."""
        for table, mass in zip(*self.sample.chunks, strict=True):
            values, precision = slopes(table, mass), self.criterion.precision(self.at, table)
            block = (values * np.sqrt(mass * precision)).reshape(len(values), -1)
            yield block, values if np.isscalar(precision) else values * precision, table

    def columns(self, slopes: Slopes) -> np.ndarray:
        """X' [columns, design rows], which is large unless the sample is small."""
        if self.root is None:
            return np.concatenate([block for block, _, _ in self._blocks(slopes)], axis=1)
        means = sum(slopes(*chunk) for chunk in zip(*self.sample.chunks, strict=True))
        return np.asarray(means[..., 0] @ self.root.T)  # type: ignore[index]

    def factor(self, slopes: Slopes) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
        """R with R'R = H, and a function from T to the variance of the gradient in T'X'."""
        if (omega := self.omega) is not None:
            columns = self.columns(slopes)
            return triangle(columns.T), lambda t: (t.T @ columns) @ omega @ (t.T @ columns).T
        triangles, influence = [], []
        for block, scores, table in self._blocks(slopes):
            triangles.append(triangle(block.T))
            if self.sigma2 is None:
                influence.append((scores * self._residuals(table)).sum(axis=1).T)
        r = triangle(np.concatenate(triangles))
        if self.sigma2 is not None:
            return r, lambda t: self.sigma2 * (r @ t).T @ (r @ t)

        def variance(t: np.ndarray) -> np.ndarray:
            rows = np.concatenate([part @ t for part in influence])[: len(self.sample.mass)]
            rows -= self.sample.mass @ rows
            return self.sample.noise.covariance(rows)

        return r, variance

    def in_parameters(self, point: np.ndarray) -> Slopes:
        """The derivatives in each parameter at `point`."""

        def slopes(table: np.ndarray, mass: np.ndarray) -> np.ndarray:
            values = np.asarray(self.programs.linear(point, table))[2:]
            return values if self.root is None else values @ mass[:, None]

        return slopes

    def along(self, point: np.ndarray, directions: np.ndarray) -> Slopes:
        """The derivatives at `point` along each column of `directions`."""
        if self.scaling.frame is None:
            plain = self.in_parameters(point)
            return lambda table, mass: np.tensordot(directions.T, plain(table, mass), 1)

        def slopes(table: np.ndarray, mass: np.ndarray) -> np.ndarray:
            values = np.asarray(self.programs.along(point, directions, table))
            return values if self.root is None else values @ mass[:, None]

        return slopes

    def in_frame(self, point: np.ndarray) -> Slopes:
        """The derivatives at `point` along the frame, or in each parameter if there is none."""
        frame = self.scaling.frame
        return self.in_parameters(point) if frame is None else self.along(point, frame)

    def influence(self) -> np.ndarray:
        """Each row's contribution [rows, parameters] to the gradient, for the kinds with scores."""
        blocks = self._blocks(self.in_frame(self.at))
        parts = [(scores * self._residuals(table)).sum(axis=1).T for _, scores, table in blocks]
        return np.concatenate(parts)[: len(self.sample.mass)]


def triangle(matrix: np.ndarray) -> np.ndarray:
    """The square R of `matrix` = QR, however few its rows."""
    r = np.linalg.qr(matrix, mode="r")
    return np.vstack([r, np.zeros((matrix.shape[1] - len(r), matrix.shape[1]))])
