"""Simulated size and coverage. Each module prints the table that the manual shows."""
