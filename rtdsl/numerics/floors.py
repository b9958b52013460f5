"""Floors that guard a division by zero. They are far below any value in SI units, so they tune nothing."""

LEAST_DIVISOR = 1e-300  # its reciprocal is finite
LEAST_ROOT = 1e-150  # for a divisor that is squared later: the reciprocal of its square is finite too
