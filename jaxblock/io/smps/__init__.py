"""Stochastic programs in SMPS: a core, a time and a stochastic file."""

from jaxblock.io.smps.programs import SmpsProgram

__all__ = ["SmpsProgram"]  # released pickles name it here
