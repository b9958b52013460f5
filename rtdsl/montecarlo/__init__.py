"""Monte Carlo: fly a design through the nonlinear equations, and judge its promises."""

from rtdsl.montecarlo.run import monte_carlo

__all__ = ["monte_carlo"]
