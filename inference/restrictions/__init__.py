"""The functions that a user asks about, and their nulls as equations."""
