"""Programs in one matrix: MPS, QPS and LP files, and the `.dec` files that name their blocks."""
