"""The transformed criterion as a Python module that needs no reparam."""
