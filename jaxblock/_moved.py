"""Module names that released programs and pickles use, and where they now lead."""

import importlib
import sys
import types
from typing import Any

_MOVED = {
    "batch": "api.batch",
    "sharding": "api.sharding",
    "solve": "api.solve",
    "methods.alm": "methods.primal.alm",
    "methods.classic": "methods.sgs.classic",
    "methods.metric": "core.sweep",
    "methods.sgs_admm": "methods.sgs.method",
}
# Format 1 pickled each sparsity pattern with its cached analysis, which loading now drops.
_CACHED = {
    "linalg.gather": ("Pass", "Table"),
    "linalg.gram": ("GramPlan", "Products"),
    "linalg.layout": ("LaidOut", "Structure"),
    "linalg.partitioned": ("Stage", "Symbolic"),
}


class _Dropped:
    def __new__(cls, *_: Any) -> "_Dropped":
        return super().__new__(cls)


def register() -> None:
    for old, new in _MOVED.items():
        sys.modules[f"jaxblock.{old}"] = importlib.import_module(f"jaxblock.{new}")
    for old, names in _CACHED.items():
        module = sys.modules[f"jaxblock.{old}"] = types.ModuleType(f"jaxblock.{old}")
        vars(module).update(dict.fromkeys(names, _Dropped))
