"""From one matrix to groups of blocks: presolve, detection, grouping and the cut."""
