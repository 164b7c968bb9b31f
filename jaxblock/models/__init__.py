"""Models: problems that are built, and answered, in their own terms."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxblock.models._decompose.detect import find_blocks
    from jaxblock.models.base import Model
    from jaxblock.models.engineering import traffic_engineering
    from jaxblock.models.flows import FlowModel
    from jaxblock.models.generators import random_city, random_grid, random_qp, random_table
    from jaxblock.models.network import Network
    from jaxblock.models.path_flows import PathModel
    from jaxblock.models.paths import Paths, k_shortest_paths
    from jaxblock.models.programs import linear_program
    from jaxblock.models.routing import multicommodity_flow, traffic_assignment
    from jaxblock.models.stacking import stack
    from jaxblock.models.stochastic import two_stage
    from jaxblock.models.tables import TableModel, table_protection
    from jaxblock.models.trees import multistage

__all__ = [
    "FlowModel",
    "Model",
    "Network",
    "PathModel",
    "Paths",
    "TableModel",
    "find_blocks",
    "k_shortest_paths",
    "linear_program",
    "multicommodity_flow",
    "multistage",
    "random_city",
    "random_grid",
    "random_qp",
    "random_table",
    "stack",
    "table_protection",
    "traffic_assignment",
    "traffic_engineering",
    "two_stage",
]

# Each builder is imported on first use, so that a model pays only for the parts of SciPy it needs.
_HOMES = {
    "FlowModel": "flows",
    "Model": "base",
    "Network": "network",
    "PathModel": "path_flows",
    "Paths": "paths",
    "TableModel": "tables",
    "find_blocks": "_decompose.detect",
    "k_shortest_paths": "paths",
    "linear_program": "programs",
    "multicommodity_flow": "routing",
    "multistage": "trees",
    "random_city": "generators",
    "random_grid": "generators",
    "random_qp": "generators",
    "random_table": "generators",
    "stack": "stacking",
    "table_protection": "tables",
    "traffic_assignment": "routing",
    "traffic_engineering": "engineering",
    "two_stage": "stochastic",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
