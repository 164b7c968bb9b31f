"""What the builders share: checks on numbers, paths in graphs, phrases for reports."""
