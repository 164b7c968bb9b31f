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
    "methods.metric": "solution",
    "methods.sgs_admm": "methods.sgs.method",
}
# These need SciPy, so each is imported only when one of its names is asked for.
_MOVED_MODELS = {
    "commodities": "_imported.commodities",
    "flat": "programs",
    "partition": "_decompose.partition",
    "presolve": "_decompose.presolve",
    "semidefinite": "_imported.semidefinite",
    "structure": "_decompose.detect",
    "two_stage": "stochastic",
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


class _Forward(types.ModuleType):
    def __init__(self, old: str, new: str) -> None:
        super().__init__(old)
        self._new = new

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return getattr(importlib.import_module(self._new), name)


def register() -> None:
    for old, new in _MOVED_MODELS.items():
        name = f"jaxblock.models.{old}"
        sys.modules[name] = _Forward(name, f"jaxblock.models.{new}")
    for old, new in _MOVED.items():
        sys.modules[f"jaxblock.{old}"] = importlib.import_module(f"jaxblock.{new}")
    for old, names in _CACHED.items():
        module = sys.modules[f"jaxblock.{old}"] = types.ModuleType(f"jaxblock.{old}")
        vars(module).update(dict.fromkeys(names, _Dropped))
