"""Models: problems that are built, and answered, in their own terms."""

from jaxblock.models.base import Model
from jaxblock.models.flat import linear_program
from jaxblock.models.flows import FlowModel
from jaxblock.models.generators import random_grid, random_qp, random_table
from jaxblock.models.network import Network
from jaxblock.models.routing import multicommodity_flow, traffic_assignment
from jaxblock.models.stacking import stack
from jaxblock.models.structure import find_blocks
from jaxblock.models.tables import TableModel, table_protection
from jaxblock.models.two_stage import two_stage

__all__ = [
    "FlowModel",
    "Model",
    "Network",
    "TableModel",
    "find_blocks",
    "linear_program",
    "multicommodity_flow",
    "random_grid",
    "random_qp",
    "random_table",
    "stack",
    "table_protection",
    "traffic_assignment",
    "two_stage",
]
