"""What a layer's solve returns, and why it has no solution, in the model's own terms."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxblock._tree import pytree, static
from jaxblock.solution import Solution, Status

# An explanation covers this many lanes of each status, and this many items in each.
_LANES, _ITEMS = 3, 8
# A certificate need not be the smallest one. What weighs less than this is listed apart.
_FAINT = 0.01


class Item(NamedTuple):
    """A constraint or a variable: its name, and the shape of each of its arrays."""

    name: str
    shapes: tuple[tuple[int, ...], ...]
    is_complex: tuple[bool, ...]


class Names(NamedTuple):
    """What the entries of a `Diagnosis` stand for. It holds no object of the model."""

    constraints: tuple[Item, ...]
    attributes: tuple[Item, ...]
    variables: tuple[Item, ...]
    faults: tuple[str, ...]


@pytree
class Diagnosis:
    """Flat vectors: the constraints' and attributes' `weights`, the variables' `ray`, and flags."""

    weights: Array
    ray: Array
    faults: Array
    names: Names = static()


class LayerCertificate(NamedTuple):
    """Why a lane has no solution. It is zero in the other lanes, and its largest entry is 1.

    Attributes:
        constraints: for `PRIMAL_INFEASIBLE`, a weight for each entry of each constraint, with the
            shapes and signs of `duals`. Added up with these, the constraints contradict the
            variables' attributes or each other.
        attributes: by a variable's name, the weight of its sign, bounds or definiteness in that.
        variables: for `DUAL_INFEASIBLE`, by name, a direction along which the objective improves
            for ever.
    """

    constraints: tuple[Any, ...]
    attributes: dict[str, Array]
    variables: dict[str, Array]


@pytree
class LayerSolution(Solution):
    """The solution of a layer's problem in blocks, which explains itself in the model's terms."""

    diagnosis: Diagnosis | None = None

    def _advice(self, status: Status, lanes: np.ndarray, problem: Any) -> str:
        if self.diagnosis is None or status not in _OPENINGS:
            return super()._advice(status, lanes, problem)
        own, lines = self.diagnosis, []
        vectors = [np.asarray(vector) for vector in (own.weights, own.ray, own.faults)]
        for lane in lanes[:_LANES]:
            found = list(_findings(status, own.names, *(a[tuple(lane)] for a in vectors)))
            more = [f"and {len(found) - _ITEMS} more"] if len(found) > _ITEMS else []
            label = f"lane {lane.tolist()}: " if len(lane) else ""
            lines += [f"  {label}{text}" for text in found[:_ITEMS] + more]
        if not lines and status in (Status.INVALID_DATA, Status.NUMERICAL_ERROR):
            return _OTHERWISE
        lines = lines or ["  the domains of the objective's atoms"]
        more = [f"  and {len(lanes) - _LANES} more lanes"] if len(lanes) > _LANES else []
        return "\n".join([_OPENINGS[status], *lines, *more])


_OTHERWISE = (
    "Each value is finite and has its parameter's attributes, so the fault arose from them. Use "
    "moderate units or float64."
)
_OPENINGS = {
    Status.PRIMAL_INFEASIBLE: "No point satisfies the constraints. These are in conflict, with "
    "the weights in result.certificate:",
    Status.DUAL_INFEASIBLE: "The objective improves without limit, if the problem is feasible. "
    "These variables run off, along the direction in result.certificate.variables:",
    Status.INVALID_DATA: "A parameter's value is not allowed:",
    Status.NUMERICAL_ERROR: "NaN or infinity is in the data or arose from it:",
}


def _split(items: Sequence[Item], flat: Any) -> list[list[Any]]:
    """Each item's arrays. A complex one is stored as its real part and then its imaginary part."""
    found: list[list[Any]] = []
    end, batch = 0, flat.shape[:-1]
    for item in items:
        found.append([])
        for shape, is_complex in zip(item.shapes, item.is_complex, strict=True):
            parts = []
            for _ in range(1 + is_complex):
                start, end = end, end + math.prod(shape)
                parts.append(flat[..., start:end].reshape(batch + shape))
            found[-1].append(parts[0] + 1j * parts[1] if is_complex else parts[0])
    return found


def _findings(status: Status, names: Names, weights: Any, ray: Any, faults: Any) -> Iterator[str]:
    """One line for each item at fault in one lane, the heaviest first."""
    if status in (Status.INVALID_DATA, Status.NUMERICAL_ERROR):
        yield from itertools.compress(names.faults, faults)
        return
    items, flat, noun = names.variables, ray, "step"
    if status == Status.PRIMAL_INFEASIBLE:
        own = [item._replace(name=f"the attributes of {item.name}") for item in names.attributes]
        items, flat, noun = (*names.constraints, *own), weights, "weight"
    found = []
    for item, arrays in zip(items, _split(items, flat), strict=True):
        array = max(arrays, key=lambda a: abs(a).max(initial=0))
        if count := np.count_nonzero(array):
            place = np.unravel_index(abs(array).argmax(), array.shape)
            text = f"{noun} {array[place]:.3g}"
            if array.size > 1:
                index = [int(k) for k in place]
                text = f"{count} of {array.size} entries, the largest {text} at {index}"
            found.append((-abs(array[place]), item.name, text))
    yield from (f"{name}: {text}" for size, name, text in sorted(found) if -size >= _FAINT)
    if faint := [name for size, name, _ in sorted(found) if -size < _FAINT]:
        more = f"; and {len(faint) - _ITEMS} more" if len(faint) > _ITEMS else ""
        yield f"with {noun}s below {_FAINT}, maybe needless: {'; '.join(faint[:_ITEMS])}{more}"


def by_constraint(arrays: Sequence[Any]) -> Any:
    """A constraint's dual variables, as CVXPY gives them: one alone, or else a tuple."""
    return arrays[0] if len(arrays) == 1 else tuple(arrays)


class LayerResult(NamedTuple):
    """What `Layer.solve` returns. Every array has the call's batch axes first.

    Attributes:
        variables: the values of the layer's outputs.
        duals: for each of the problem's constraints, what CVXPY calls its `dual_value`.
        objective: the problem's optimal value.
        solution: jaxblock's own, for the problem in blocks.
    """

    variables: tuple[Array, ...]
    duals: tuple[Any, ...]
    objective: Array
    solution: Solution

    @property
    def status(self) -> Array:
        """How each solve ended, as integers that compare with `jaxblock.Status`."""
        return self.solution.status

    @property
    def certificate(self) -> LayerCertificate:
        """The constraints that conflict, or the variables that run off. It works under `jit`."""
        if (own := getattr(self.solution, "diagnosis", None)) is None:
            raise AttributeError("this result was stored without a certificate; solve again")
        names, count = own.names, len(own.names.constraints)
        weights = _split(names.constraints + names.attributes, own.weights)

        def named(items: Sequence[Item], arrays: list[list[Array]]) -> dict[str, Array]:
            return {item.name: array for item, (array,) in zip(items, arrays, strict=True)}

        return LayerCertificate(
            tuple(map(by_constraint, weights[:count])),
            named(names.attributes, weights[count:]),
            named(names.variables, _split(names.variables, own.ray)),
        )

    def explain(self) -> str:
        """The status in words, with the constraints, variables or parameters at fault."""
        return self.solution.explain()

    def check(self) -> LayerResult:
        """Return this result if it is solved, in every lane; else raise `RuntimeError`."""
        self.solution.check()
        return self
