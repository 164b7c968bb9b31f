"""The entry points, and the derivative rules that they attach."""
