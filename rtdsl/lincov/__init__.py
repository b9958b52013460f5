"""Linear covariance analysis: the linearised mission, its Kalman filter, and a policy's spreads."""
