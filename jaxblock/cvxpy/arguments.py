"""What a layer is called with: values by position or by name, options, and a warm start."""

from __future__ import annotations

import inspect
from collections.abc import Mapping, Sequence
from typing import Any

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxblock._tree import as_float
from jaxblock.api.solve import solve
from jaxblock.cvxpy.form import Form
from jaxblock.cvxpy.result import LayerResult

_OPTIONS = list(inspect.signature(solve).parameters)[1:]
# What to write in place of cvxpylayers' options.
_INSTEAD = {
    "solver_args": "give the options themselves, as in layer(*values, tol=1e-6, max_iter=5000)",
    "solver": "jaxblock is the solver; method= chooses its algorithm, and the default suits most",
    "gp": "it belongs to the model, so write Layer(problem, parameters, variables, gp=True)",
}


def checked(options: dict, parameters: Sequence[cp.Parameter] = ()) -> dict:
    for key in options.keys() - _OPTIONS:
        if key in _INSTEAD:
            raise TypeError(f"{key} is not an option here: {_INSTEAD[key]}")
        names = f", and the parameters {_listed(parameters)}" if parameters else ""
        raise TypeError(f"unknown option {key!r}; a Layer takes {', '.join(_OPTIONS)}{names}")
    if isinstance(options.get("warm_start"), bool | np.bool_):
        raise TypeError(
            "a Layer keeps no state between calls, so warm_start is not a flag. Write "
            "result = layer.solve(*values), and then layer.solve(*values, warm_start=result); "
            "or leave it out for a cold start"
        )
    return options


def _listed(leaves: Sequence[Any]) -> str:
    return f"[{', '.join(leaf.name() for leaf in leaves)}]"


def bound(
    parameters: Sequence[cp.Parameter], values: Sequence[Any], keywords: dict
) -> tuple[list[Any], dict]:
    """A value for each parameter, and the options. A name that is both means the option."""
    found, options = dict(enumerate(values)), dict(keywords)
    names = [parameter.name() for parameter in parameters]
    for key in [key for key in keywords if key in names and key not in _OPTIONS]:
        if names.count(key) > 1:
            raise TypeError(f"several parameters are named {key}, so give them by position")
        if names.index(key) in found:
            raise TypeError(f"{key} is given twice, by position and by name")
        found[names.index(key)] = options.pop(key)
    checked(options, parameters)
    if len(found) != len(parameters):
        text = f"the layer takes a value for each of {_listed(parameters)}, not {len(found)}"
        for name in (name for k, name in enumerate(names) if k not in found):
            text += f"; {name} is missing"
            text += ", and must come by position as an option has its name" * (name in _OPTIONS)
        raise TypeError(text)
    return [found[k] for k in range(len(found))], options


def as_value(
    value: Any, name: str, shape: tuple[int, ...], is_complex: bool
) -> tuple[Array, tuple[int, ...]]:
    """The value of a parameter or a variable as an array, and its batch axes."""
    array = jnp.asarray(value) if is_complex and np.iscomplexobj(value) else as_float(value, name)
    lead = array.ndim - len(shape)
    if lead < 0 or array.shape[lead:] != shape:
        raise ValueError(f"{name} has shape {array.shape}, but must end in {shape}")
    return array, array.shape[:lead]


def start_values(start: Any, form: Form) -> dict[int, Any]:
    """By each variable's place, its name and its value in a mapping or a tuple like the outputs."""
    count = len(form.variables)
    names = [item.name for item in form.names.variables] if form.names else [""] * count
    if isinstance(start, Mapping):
        found, keys = {}, (form.ids[:count], names)
        places = {key: k for own in keys for k, key in enumerate(own)}
        for key, value in start.items():
            place = places.get(key if isinstance(key, str) else getattr(key, "id", -1))
            if place is None:
                raise ValueError(f"warm_start: {key} is not among the variables {names}")
            found[place] = value
    elif len(start) == len(form.outputs):
        pairs = zip(form.outputs, start, strict=True)
        found = {k: a for k, a in pairs if isinstance(k, int) and k < count and a is not None}
    else:
        raise ValueError(f"warm_start has {len(start)} values, for {len(form.outputs)} outputs")
    if not found:
        raise ValueError("warm_start holds no value of a variable of the problem")
    return {k: (names[k], value) for k, value in found.items()}


def as_cotangent(cotangent: Any, result: LayerResult) -> tuple[Any, ...]:
    """The gradient in a result's variables, duals and objective. What is None or absent is 0."""
    whole = isinstance(cotangent, LayerResult)
    given = cotangent.variables if whole else cotangent
    if not isinstance(given, tuple | list) or len(given) != len(result.variables):
        raise TypeError(
            f"the cotangent must be a tuple with an array for each of the {len(result.variables)} "
            "outputs, or a LayerResult"
        )

    def filled(own: Any, like: Any) -> Any:
        if own is None:
            return jax.tree.map(jnp.zeros_like, like)
        if jnp.shape(own) != like.shape:
            raise ValueError(f"a cotangent has shape {jnp.shape(own)}, but its array {like.shape}")
        return jnp.asarray(own, like.dtype)

    parts = tuple(given), *(cotangent[1:3] if whole else (None, None))
    return jax.tree.map(filled, parts, result[:3], is_leaf=lambda own: own is None)
