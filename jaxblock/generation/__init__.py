"""Path generation: a flow model solved on a working set of paths."""
