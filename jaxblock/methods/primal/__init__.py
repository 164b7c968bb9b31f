"""The augmented Lagrangian methods on the primal problem."""
