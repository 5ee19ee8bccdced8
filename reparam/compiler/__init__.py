"""From sympy expressions to NumPy and jax functions."""
