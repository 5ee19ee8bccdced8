"""What is added to a divisor, or bounds it from below, so that 0/0 comes out as 0."""

TINY = 1e-300  # near the least float64
ROOT_TINY = 1e-150  # for a divisor that will be squared, or multiplied by another
