"""`read_columns`, under the path that it had in the first release."""

from reparam.data.tables import read_columns

__all__ = ["read_columns"]
