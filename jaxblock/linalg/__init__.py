"""Linear operators and the factors of their Gram matrices."""

from jaxblock.linalg.consensus import consensus
from jaxblock.linalg.matrices import Diagonal, SparseStack

__all__ = ["Diagonal", "SparseStack", "consensus"]
