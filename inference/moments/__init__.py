"""Moments or scores whose variance follows theta, for CUE, AR, K and CLR."""
