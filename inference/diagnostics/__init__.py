"""Forneron's quasi-Jacobian, for failure of unknown source."""
