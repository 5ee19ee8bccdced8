"""Rates with their simulation errors, and tables of them as Markdown."""

from typing import Any

import pandas as pd


def rate_error(rate: Any, replications: Any) -> Any:
    """The standard error of a share of independent replications."""
    return (rate * (1 - rate) / replications) ** 0.5


def markdown(table: pd.DataFrame) -> str:
    """With the index as the first columns."""
    flat = table.reset_index()
    rows = [list(flat.columns), ["---"] * flat.shape[1], *flat.itertuples(index=False)]
    return "\n".join(f"| {' | '.join(map(_cell, row))} |" for row in rows)


def _cell(value: Any) -> str:
    if not isinstance(value, float):
        return str(value)
    if pd.isna(value):
        return ""
    return f"{round(value, 3):g}" if value == 0 or 1e-3 <= abs(value) < 10 else f"{value:.3g}"
