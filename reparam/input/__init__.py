"""Reading expressions, model files and data."""
