"""The paper's methods. Each is an `init` and an `advance` under one driver."""

from jaxblock.methods.base import Method
from jaxblock.methods.sgs_admm import SGSADMM

METHODS: dict[str, Method] = {"sgs-admm": SGSADMM()}

__all__ = ["METHODS", "SGSADMM", "Method"]
