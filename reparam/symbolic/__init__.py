"""Tools on sympy expressions that know nothing of models."""
