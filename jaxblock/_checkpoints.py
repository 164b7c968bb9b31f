"""Register the pytrees with Flax, whether it is imported before or after jaxblock.

Flax keeps a registry of its own, and importing it takes too long to do for everyone.
"""

import importlib.util
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

import jax
import numpy as np

_MODULE = "flax.serialization"
_CLASSES: list[type] = []


def register(cls: type) -> None:
    _CLASSES.append(cls)
    if hasattr(module := sys.modules.get(_MODULE), "register_serialization_state"):
        _register_with(module, cls)


def _register_with(module: Any, cls: type) -> None:
    module.register_serialization_state(cls, _to_state, _from_state, override=True)


def _name(path: Any) -> str:
    return jax.tree_util.keystr(path, simple=True, separator="_")


def _to_state(tree: Any) -> dict[str, Any]:
    """The arrays by name. Empty ones hold nothing, and Orbax refuses them."""
    return {_name(path): leaf for path, leaf in jax.tree.leaves_with_path(tree) if np.size(leaf)}


def _from_state(target: Any, state: dict[str, Any]) -> Any:
    wanted, found = ({k: np.shape(v) for k, v in d.items()} for d in (_to_state(target), state))
    for name in sorted(wanted.keys() | found.keys()):
        # A layer's result that an earlier release stored has no diagnosis, and keeps the target's.
        older = name.startswith("diagnosis_") and name not in found
        if wanted.get(name) != found.get(name) and not older:
            raise ValueError(
                f"the checkpoint is of another {type(target).__name__}: its {name} has shape "
                f"{found.get(name)}, but the target's has {wanted.get(name)}"
            )
    return jax.tree.map_with_path(lambda path, leaf: state.get(_name(path), leaf), target)


class _AfterImport:
    """An import finder that lets the others find Flax's module, and registers once it has run."""

    def __init__(self) -> None:
        self._searching = False

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name != _MODULE or self._searching:
            return None
        self._searching = True
        try:
            spec = importlib.util.find_spec(name)
        finally:
            self._searching = False
        if spec is not None and spec.loader is not None:
            spec.loader = _Registering(spec.loader)  # type: ignore[assignment]
        return spec


class _Registering:
    def __init__(self, loader: Any) -> None:
        self._loader = loader

    def __getattr__(self, name: str) -> Any:
        return getattr(self._loader, name)

    def exec_module(self, module: ModuleType) -> None:
        self._loader.exec_module(module)
        for cls in _CLASSES:
            _register_with(module, cls)


if _MODULE not in sys.modules:
    sys.meta_path.insert(0, _AfterImport())
