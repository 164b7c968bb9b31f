"""Stochastic programs in SMPS: a core, a time and a stochastic file."""
