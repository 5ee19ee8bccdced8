"""What the options `counts`, `weights`, `cluster` and `absorb` ask to be read."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp

from reparam.data.effects import Grouping, crossed, renumbered
from reparam.errors import DataError, ReparamError

_CLUSTERS = ("cluster", "the second cluster")
_MOST_NAMES = 3  # a longer list of text for cluster= holds the rows' own labels


@dataclass(frozen=True)
class Roles:
    """The columns that have a part in a fit without being in the model.

    Attributes:
        columns: For each role, the name of its column, or its values.
        clusters: The roles of the one or two ways of clustering.
        effects: For the name of each set of effects, the roles whose labels it combines.
    """

    columns: dict[str, Any]
    clusters: list[str]
    effects: dict[str, list[str]]

    @property
    def options(self) -> list[str]:
        """The names of the options that were given."""
        given: list[str] = [
            role for role in ("counts", "weights", "cluster") if role in self.columns
        ]
        return [*given, "absorb"] if self.effects else given

    def codes(self, groups: np.ndarray) -> dict[str, np.ndarray]:
        """By role, from the `groups` that follow the counts and weights in `Given.extras`."""
        others = (role for role in self.columns if role not in ("counts", "weights", "cluster"))
        return dict(zip(["cluster", *others], groups.astype(int), strict=True))

    def clusterings(self, codes: dict[str, np.ndarray]) -> list[np.ndarray | None]:
        """The way with fewer clusters and the other, each None if there is none.

        A way whose clusters lie within those of the other adds nothing, and is left out.
        """
        ways = sorted((renumbered(codes[role]) for role in self.clusters), key=np.max)
        if ways and not ways[0].any():
            raise DataError("All rows are in one cluster, so no variance can be estimated.")
        if len(ways) == 2 and Grouping("", ways[1], {}).is_nested_in(ways[0]):
            ways.pop()
        return [*ways, None, None][:2]

    def effect_codes(self, codes: dict[str, np.ndarray]) -> list[np.ndarray]:
        """Each row's level in each set of effects."""
        return [crossed(*(codes[role] for role in parts)) for parts in self.effects.values()]

    def groupings(
        self, codes: dict[str, np.ndarray], labels: dict[str, np.ndarray]
    ) -> tuple[Grouping, ...]:
        """The sets of effects. `labels` are those that each role's codes stand for."""
        found = []
        for name, levels in zip(self.effects, self.effect_codes(codes), strict=True):
            row_of = np.zeros(levels.max() + 1, dtype=int)
            row_of[levels] = np.arange(len(levels))
            named = [role for role in self.effects[name] if isinstance(self.columns[role], str)]
            own = {self.columns[role]: labels[role][codes[role][row_of]] for role in named}
            found.append(Grouping(name, levels, own))
        return tuple(found)


def read_roles(
    counts: Any = None, weights: Any = None, cluster: Any = None, absorb: Any = None
) -> Roles:
    """From the options as `fit` takes them."""
    columns = {"counts": counts, "weights": weights}
    columns = {role: _plain(value) for role, value in columns.items() if value is not None}
    ways = _several(cluster, _MOST_NAMES)
    if len(ways) > len(_CLUSTERS):
        raise ReparamError(f"cluster= takes one column or two, not {len(ways)}.")
    columns |= dict(zip(_CLUSTERS, ways, strict=False))
    effects = {}
    for number, given in enumerate(_several(absorb, np.inf), 1):
        if not isinstance(given, str):
            name = str(getattr(given, "name", None) or f"effect {number}")
            effects[name], columns[f"absorb[{number}]"] = [f"absorb[{number}]"], given
            continue
        for term in re.split("[+,]", given):
            parts = {f"absorb {part}": part for part in re.split(r"\s*[:^#]\s*", term.strip())}
            effects[term.strip()] = list(parts)
            columns |= parts
    return Roles(columns, list(_CLUSTERS[: len(ways)]), effects)


def _several(given: Any, most_names: float) -> list[Any]:
    """The columns in `given`, which is one or a collection of them, by name or as values."""
    if given is None:
        return []
    if hasattr(given, "columns"):
        return [given[name] for name in given.columns]
    if getattr(given, "ndim", 1) == 2:
        return list(given.T)
    is_short_list = isinstance(given, list | tuple) and len(given) <= most_names
    if is_short_list and all(isinstance(c, sp.Symbol) or hasattr(c, "__len__") for c in given):
        return [_plain(column) for column in given]
    return [_plain(given)]


def _plain(column: Any) -> Any:
    return column.name if isinstance(column, sp.Symbol) else column
