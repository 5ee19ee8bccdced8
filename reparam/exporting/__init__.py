"""Compiled models that outlive the process."""
