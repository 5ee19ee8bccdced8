"""Formulas from text, and back to text and LaTeX."""
