"""CVXPY models in jaxblock: a back end for `problem.solve`, and a differentiable layer."""

try:
    from cvxpy.constraints import SvecPSD  # noqa: F401
except ImportError as error:
    raise ImportError(
        "jaxblock.cvxpy needs CVXPY 1.9 or newer. Install the extra with "
        '`pip install ".[cvxpy]"` in the jaxblock checkout, or run `pip install "cvxpy>=1.9"`.'
    ) from error

from jaxblock.cvxpy.layer import Layer
from jaxblock.cvxpy.result import LayerCertificate, LayerResult
from jaxblock.cvxpy.solver import Solver

__all__ = ["Layer", "LayerCertificate", "LayerResult", "Solver"]
