"""Solve, fly, and tighten the limits that the flights break."""

from rtdsl.tighten.loop import solve_and_verify

__all__ = ["solve_and_verify"]
