"""Models, data and reference values that several tests share."""
