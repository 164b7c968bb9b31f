"""Factors of Gram matrices and of `Q`."""
