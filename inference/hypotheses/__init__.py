"""Test statistics and their inversion."""
