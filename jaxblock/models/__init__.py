"""Models: problems in their own terms."""
