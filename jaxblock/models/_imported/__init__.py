"""Models that only a reader or CVXPY builds."""
