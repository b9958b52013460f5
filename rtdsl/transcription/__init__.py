"""The problem as a nonlinear program: multiple shooting, constraints, scales and step sizes."""
