"""The flights: the true state, the navigation filter and the policy."""
