"""A differentiable JAX solver for block-angular convex programs."""

from jaxblock import _moved, models
from jaxblock.api.batch import solve_batch
from jaxblock.api.sharding import shard
from jaxblock.api.solve import factorize, residuals, solve
from jaxblock.io import read
from jaxblock.linalg import Diagonal, SparseStack, consensus
from jaxblock.methods import ALM, ALMIAPG, DQA, SGSADMM, SPALM, ClassicSGSADMM, DQAMod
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

_moved.register()

__all__ = [
    "ALM",
    "ALMIAPG",
    "BPR",
    "DQA",
    "L1",
    "SGSADMM",
    "SPALM",
    "Blocks",
    "Box",
    "ClassicSGSADMM",
    "DQAMod",
    "Diagonal",
    "Kleinrock",
    "L2Norm",
    "NonNegative",
    "PSDCone",
    "Problem",
    "Product",
    "Projection",
    "Prox",
    "SecondOrderCone",
    "Separable",
    "Simplex",
    "Solution",
    "SparseStack",
    "Start",
    "Status",
    "consensus",
    "factorize",
    "models",
    "read",
    "residuals",
    "shard",
    "solve",
    "solve_batch",
    "stack",
]
