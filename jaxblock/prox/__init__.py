"""Sets with their projections, and functions with their proximal maps."""

from jaxblock.prox.cones import Projection, PSDCone, SecondOrderCone, Simplex
from jaxblock.prox.entropy import Entropy
from jaxblock.prox.nonsymmetric import ExponentialCone, PowerCone
from jaxblock.prox.norms import L1, L2Norm, Prox
from jaxblock.prox.product import Product
from jaxblock.prox.sets import Box, NonNegative
from jaxblock.prox.smooth import BPR, Kleinrock, Separable

__all__ = [
    "BPR",
    "L1",
    "Box",
    "Entropy",
    "ExponentialCone",
    "Kleinrock",
    "L2Norm",
    "NonNegative",
    "PSDCone",
    "PowerCone",
    "Product",
    "Projection",
    "Prox",
    "SecondOrderCone",
    "Separable",
    "Simplex",
]
