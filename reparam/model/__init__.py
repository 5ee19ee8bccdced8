"""The model kinds and their parameter space."""
