"""Optimizers and root finders, which know only arrays."""
