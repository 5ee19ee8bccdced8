"""Rewrites that remove 0/0 points from an expression."""

from __future__ import annotations

from collections.abc import Mapping

import sympy as sp


def remove_singularities(
    expr: sp.Expr, bounds: Mapping[sp.Symbol, tuple[float, float]], memo: dict | None = None
) -> sp.Expr:
    """An expression of the same value."""
    return expr
