"""Names for the types that the public functions take."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence, Set
from typing import Any, Protocol, TypeAlias

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from reparam.model.levels import Levels


class Frame(Protocol):
    """A table with named columns, such as a pandas or polars frame."""

    @property
    def columns(self) -> Iterable[Any]:
        """The names of the columns."""


Name: TypeAlias = str | sp.Symbol
Names: TypeAlias = Name | Iterable[Name]
Function: TypeAlias = str | sp.Expr | float  # a name or a formula, as text or in sympy
Functions: TypeAlias = Function | Iterable[Function]
Constraints: TypeAlias = str | sp.Basic | Iterable[str | sp.Basic]
Quantities: TypeAlias = Mapping[str, Function]

# The keys of these mappings are each a `Name`. A type checker would refuse a dict[str, ...] if
# they said so, because the keys of a mapping must have exactly the declared type.
# Bounds (low, high), with None for an open end; or just the names
Parameters: TypeAlias = Mapping[Any, Sequence[float | None] | None] | Sequence[Name]
# (low, high), "binary", "count", a set of values or {"levels": [...]}
Domains: TypeAlias = Mapping[
    Any, Sequence[float | None] | str | Set[Any] | Mapping[str, Sequence[Any]] | Levels
]
Beta: TypeAlias = Functions | Mapping[Any, float | sp.Expr]
Values: TypeAlias = ArrayLike | Mapping[Any, ArrayLike]  # in order, or by name

FilePath: TypeAlias = str | os.PathLike[str]
Data: TypeAlias = Frame | Mapping[Any, ArrayLike] | np.ndarray | FilePath
Column: TypeAlias = Name | ArrayLike  # the name of a column, or its values
Groups: TypeAlias = Column | Sequence[Column]  # one column of labels, or several
Hac: TypeAlias = bool | int | str | tuple[str, float | None]
Weighting: TypeAlias = str | ArrayLike
Simulator: TypeAlias = Callable[[dict[str, float], int, np.random.Generator], Any]
