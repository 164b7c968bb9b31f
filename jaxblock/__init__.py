"""A differentiable JAX solver for block-angular convex programs."""

from jaxblock import models
from jaxblock.io import read
from jaxblock.linalg import Diagonal, SparseStack, consensus
from jaxblock.methods import SGSADMM
from jaxblock.models import stack
from jaxblock.problem import Blocks, Problem
from jaxblock.prox import (
    BPR,
    L1,
    Box,
    Kleinrock,
    L2Norm,
    NonNegative,
    Product,
    Projection,
    Prox,
    PSDCone,
    SecondOrderCone,
    Separable,
    Simplex,
)
from jaxblock.solution import Solution, Start, Status
from jaxblock.solve import factorize, residuals, solve
