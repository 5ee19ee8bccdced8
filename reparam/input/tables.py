"""The readers of tables, under the path that they had in the first release."""

from reparam.data.tables import column_names, read_columns, read_table

__all__ = ["column_names", "read_columns", "read_table"]
