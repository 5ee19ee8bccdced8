"""What is minimized, compiled, for each family of models."""
