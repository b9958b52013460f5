"""Numerical tools that know nothing of models: integrators, square-root factors and fast evaluation."""
