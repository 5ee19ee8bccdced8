"""What `quasi_jacobian` returns."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from reparam.text.digits import number, told_apart
from reparam.text.document import Block, Document, Heading, Printable, Table

if TYPE_CHECKING:
    import pandas as pd

_SHOWN = 6  # solutions, which fit across a page


@dataclass(frozen=True, eq=False, repr=False)
class QuasiJacobian(Printable):
    """The slope of the moments over the set of parameters that fit about as well as the best.

    `quasi_jacobian` returns one. Below, g is the mean of the moments and V is their variance.

    Attributes:
        matrix: The quasi-Jacobian B [moments, parameters].
        singular_values: Those of the normalized matrix V^-1/2 B Sigma^-1/2, one for each parameter,
            largest first.
        cutoff: A singular value under this marks a weak direction.
        weak_directions: A row of length one for each singular value under `cutoff`, weakest first.
        params: The continuously updated estimate.
        std_errors: The roots of the diagonal of (B'V^-1 B)^-1 / n. They mean little if there is a
            weak direction.
        range_shares: The share of each parameter's range that the set spans. For an infinite range
            it is one if the set shows no end, and otherwise zero.
        solutions: The best point of each connected piece of the set.
        solution_excess: How far n g'V^-1 g at each lies above its minimum.
        solution_shares: Each piece's share of the set's volume.
        sensitivity: The singular values (columns) at each bandwidth that was tried (rows).
        draws: Points uniform on the set.
        draw_excess: How far n g'V^-1 g at each draw lies above its minimum.
        effective_draws: The number of draws, discounted for repeats.
        bandwidth: The bandwidth that defined the set.
        kernel: The kernel that weighted its points.
        method: The sampler that drew them.
        nobs: The number of observations.
        notes: What else a reader should know.

    References:
        Forneron, section 2.

    Example:
        >>> # help(rp) defines model and data
        >>> rp.quasi_jacobian(model, data, draws=100, sensitivity=()).matrix.shape
        (2, 2)
    """

    matrix: np.ndarray
    singular_values: np.ndarray
    cutoff: float
    weak_directions: "pd.DataFrame"
    params: "pd.Series"
    std_errors: "pd.Series"
    range_shares: "pd.Series"
    solutions: "pd.DataFrame"
    solution_excess: np.ndarray
    solution_shares: np.ndarray
    sensitivity: "pd.DataFrame"
    draws: "pd.DataFrame"
    draw_excess: np.ndarray
    effective_draws: int
    bandwidth: float
    kernel: str
    method: str
    nobs: float
    notes: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        """Everything but the draws, as plain values.

        Returns:
            A dictionary of numbers, strings, lists and dictionaries, keyed by the attributes'
            names.

        Example:
            >>> # help(rp) defines model and data
            >>> rp.quasi_jacobian(model, data, draws=100, sensitivity=()).to_dict()["kernel"]
            'uniform'
        """
        plain = ("cutoff", "bandwidth", "kernel", "method", "nobs", "effective_draws")
        arrays = ("matrix", "singular_values", "solution_excess", "solution_shares")
        return {
            **{name: getattr(self, name) for name in plain},
            **{name: getattr(self, name).tolist() for name in arrays},
            **{n: getattr(self, n).to_dict() for n in ("params", "std_errors", "range_shares")},
            **{n: getattr(self, n).to_dict("records") for n in ("weak_directions", "solutions")},
            "sensitivity": [
                {"bandwidth": bandwidth, "singular_values": values.tolist()}
                for bandwidth, values in self.sensitivity.iterrows()
            ],
            "notes": list(self.notes),
        }

    def to_pandas(self) -> "pd.DataFrame":
        """The estimates as a table.

        Returns:
            One row for each parameter, with its estimate, standard error and share of its range.

        Example:
            >>> # help(rp) defines model and data
            >>> list(rp.quasi_jacobian(model, data, draws=100, sensitivity=()).to_pandas())
            ['estimate', 'std_error', 'range_share']
        """
        import pandas as pd

        return pd.concat([self.params, self.std_errors, self.range_shares], axis=1)

    def _document(self) -> Document:
        weak, count = len(self.weak_directions), len(self.singular_values)
        verdict = "identification is weak or fails" if weak else "no sign of weak identification"
        header = ["", "estimate", "std. error", "share of range"]
        header += [f"weak direction {i + 1}" for i in range(weak)]
        columns = np.column_stack([self.to_pandas(), self.weak_directions.T.round(4)])
        blocks: list[Block] = [
            Heading("Quasi-Jacobian"),
            f"{self.nobs:,.10g} observations; {self.effective_draws:,} effective draws on the "
            f"level set ({self.method}); {self.kernel} kernel.",
            f"Singular values: {', '.join(map(number, self.singular_values.tolist()))}. "
            f"{weak} of {count} under the cutoff {number(self.cutoff)}: {verdict}.",
            Table(
                header,
                [
                    [name, number(row[0], row[1]), *row[1:]]
                    for name, row in zip(self.params.index, columns.tolist(), strict=True)
                ],
            ),
            "The standard errors have the Gauss-Newton form, with the quasi-Jacobian as the slope.",
        ]
        if len(self.solutions) > 1:
            blocks += [f"There are {len(self.solutions)} distinct solutions.", self._solutions()]
        if len(self.sensitivity) > 1:
            rows = [
                [bandwidth, values.min(), int((values <= self.cutoff).sum())]
                for bandwidth, values in self.sensitivity.iterrows()
            ]
            blocks.append(Table(["bandwidth", "least singular value", "under the cutoff"], rows))
        return Document([*blocks, *self.notes])

    def _solutions(self) -> Table:
        shown = slice(_SHOWN)
        rows: list[list[Any]] = [
            [name, *told_apart(values.tolist()[shown])] for name, values in self.solutions.items()
        ]
        rows.append(["excess criterion", *self.solution_excess[shown].round(3).tolist()])
        rows.append(["share of the set", *self.solution_shares[shown].round(3).tolist()])
        return Table(["", *(f"solution {i}" for i in range(1, len(rows[0])))], rows)
