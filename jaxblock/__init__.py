"""A differentiable JAX solver for block-angular convex programs."""

import importlib
from typing import TYPE_CHECKING, Any

from jaxblock import _moved
from jaxblock.api.batch import solve_batch
from jaxblock.api.sharding import shard
from jaxblock.api.solve import factorize, residuals, solve
from jaxblock.api.vjp import vjp
from jaxblock.derivative import Derivative, DerivativeStatus
from jaxblock.linalg import Diagonal, SparseStack, consensus
from jaxblock.methods import (
    ALM,
    ALMIAPG,
    DQA,
    SGSADMM,
    SPALM,
    Auto,
    ClassicSGSADMM,
    DQAMod,
    InteriorPoint,
)
from jaxblock.problem import Blocks, Problem
from jaxblock.prox import (
    BPR,
    L1,
    Box,
    Divergence,
    Entropy,
    Exponential,
    ExponentialCone,
    Hinge,
    Huber,
    Kleinrock,
    L2Norm,
    LInfNorm,
    Logistic,
    LogSumExp,
    NegativeLog,
    NonNegative,
    Power,
    PowerCone,
    Product,
    Projection,
    Prox,
    PSDCone,
    SecondOrderCone,
    Separable,
    Simplex,
    SumLargest,
)
from jaxblock.solution import Solution, Start, Status

_HOMES = {
    "Routing": "generation.routing",
    "read": "io",
    "solve_paths": "generation.solve",
    "stack": "models",
}

if TYPE_CHECKING:
    from jaxblock import models
    from jaxblock.generation.routing import Routing
    from jaxblock.generation.solve import solve_paths
    from jaxblock.io import read
    from jaxblock.models import stack
else:

    def __getattr__(name: str) -> Any:
        """Models and readers need SciPy, so they are imported on first use."""
        if name in ("io", "models"):
            return importlib.import_module(f"jaxblock.{name}")
        if name in _HOMES:
            return getattr(importlib.import_module(f"jaxblock.{_HOMES[name]}"), name)
        raise AttributeError(f"module 'jaxblock' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


_moved.register()

__all__ = [
    "ALM",
    "ALMIAPG",
    "BPR",
    "DQA",
    "L1",
    "SGSADMM",
    "SPALM",
    "Auto",
    "Blocks",
    "Box",
    "ClassicSGSADMM",
    "DQAMod",
    "Derivative",
    "DerivativeStatus",
    "Diagonal",
    "Divergence",
    "Entropy",
    "Exponential",
    "ExponentialCone",
    "Hinge",
    "Huber",
    "InteriorPoint",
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
    "Problem",
    "Product",
    "Projection",
    "Prox",
    "Routing",
    "SecondOrderCone",
    "Separable",
    "Simplex",
    "Solution",
    "SparseStack",
    "Start",
    "Status",
    "SumLargest",
    "consensus",
    "factorize",
    "models",
    "read",
    "residuals",
    "shard",
    "solve",
    "solve_batch",
    "solve_paths",
    "stack",
    "vjp",
]
