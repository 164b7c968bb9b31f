"""What every method shares: the standard form, its scaling, its tests and its linear systems."""
