"""The ways of steering the covariance, one to a file. `steering` has what they share."""
