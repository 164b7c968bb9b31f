"""The methods. All run under one driver; a first-order one is an `init` and an `advance`."""

from jaxblock.methods.auto import Auto
from jaxblock.methods.base import Method
from jaxblock.methods.primal.alm import ALM, ALMIAPG, DQA, SPALM, DQAMod
from jaxblock.methods.second_order.interior_point import InteriorPoint
from jaxblock.methods.sgs.classic import ClassicSGSADMM
from jaxblock.methods.sgs.method import SGSADMM

METHODS: dict[str, Method] = {
    "auto": Auto(),
    "interior-point": InteriorPoint(),
    "sgs-admm": SGSADMM(),
    "sgs-admm-classic": ClassicSGSADMM(),
    "alm": ALM(),
    "spalm": SPALM(),
    "spalm-b": SPALM(majorant="E"),
    "dqa": DQA(),
    "dqa-mod": DQAMod(),
    "alm-iapg": ALMIAPG(),
}

__all__ = [
    "ALM",
    "ALMIAPG",
    "DQA",
    "METHODS",
    "SGSADMM",
    "SPALM",
    "Auto",
    "ClassicSGSADMM",
    "DQAMod",
    "InteriorPoint",
    "Method",
]
