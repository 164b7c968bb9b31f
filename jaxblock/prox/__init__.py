"""Sets with their projections, and functions with their proximal maps."""

from jaxblock.prox.atoms import Divergence, Exponential, Huber, Logistic, NegativeLog, Power
from jaxblock.prox.cones import Projection, PSDCone, SecondOrderCone, Simplex
from jaxblock.prox.entropy import Entropy
from jaxblock.prox.hinge import Hinge
from jaxblock.prox.largest import LInfNorm, LogSumExp, SumLargest
from jaxblock.prox.nonsymmetric import ExponentialCone, PowerCone
from jaxblock.prox.norms import L1, L2Norm, Prox
from jaxblock.prox.product import Product
from jaxblock.prox.sets import Box, NonNegative
from jaxblock.prox.smooth import BPR, Kleinrock, Separable

__all__ = [
    "BPR",
    "L1",
    "Box",
    "Divergence",
    "Entropy",
    "Exponential",
    "ExponentialCone",
    "Hinge",
    "Huber",
    "Kleinrock",
    "L2Norm",
    "LInfNorm",
    "LogSumExp",
    "Logistic",
    "NegativeLog",
    "NonNegative",
    "PSDCone",
    "Power",
    "PowerCone",
    "Product",
    "Projection",
    "Prox",
    "SecondOrderCone",
    "Separable",
    "Simplex",
    "SumLargest",
]
