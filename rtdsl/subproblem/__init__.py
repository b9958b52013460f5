"""The convex subproblem in CVXPY: the mean trajectory, the policy, and the conic solver."""
