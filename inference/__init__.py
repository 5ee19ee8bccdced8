"""Estimation, limit theory, tests and diagnostics."""
