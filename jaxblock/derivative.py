"""The options of a derivative's linear solve, and what it reports."""

import enum
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import jax
from jax import Array

_ON_FAILURE = ("nan", "estimate", "zero")


@dataclass(frozen=True, kw_only=True)
class Derivative:
    """Options for the linear solve behind a derivative. They are static, as a method's are.

    Args:
        tol: its relative residual. By default near rounding with a direct solve, and 1e-8 (1e-5 in
            float32) with an iterative one.
        max_iter: the limit on its steps; 200 with a direct solve, and 20,000 with an iterative one.
        on_failure: what a `FAILED` derivative is: "nan", the "estimate" reached, or "zero".
        direct: polish the point and factorise the Newton system, if that fits in the method's
            `factor_memory`. With False, the derivative is an iterative estimate, which on a large
            problem may be far quicker.
    """

    tol: float | None = None
    max_iter: int | None = None
    on_failure: str = "nan"
    direct: bool = True

    def __post_init__(self) -> None:
        if self.on_failure not in _ON_FAILURE:
            raise ValueError(f"on_failure must be one of {_ON_FAILURE}, not {self.on_failure!r}")
        if self.tol is not None and not 0 < self.tol < 1:
            raise ValueError(f"tol must lie between 0 and 1, not {self.tol}")
        if self.max_iter is not None and not self.max_iter >= 1:
            raise ValueError(f"max_iter must be at least 1, not {self.max_iter}")


class DerivativeStatus(enum.IntEnum):
    """How far a gradient can be trusted."""

    EXACT = 0  # taken on the solution's exact face, with a small true residual
    NOT_UNIQUE = 1  # the loss depends on what the problem leaves open; a least-squares answer
    APPROXIMATE = 2  # an iterative estimate, at the solver's own point
    FAILED = 3  # the polish or the linear solve failed, or a caller's Jacobian is wrong
    NO_SOLUTION = 4  # the forward solve found none, and the gradient is 0


class _LinearSolve(NamedTuple):
    status: Array
    residual: Array
    iterations: Array


@jax.tree_util.register_pytree_with_keys_class
class DerivativeReport(_LinearSolve):
    """How far a gradient can be trusted, and what it cost. It unpacks as its first three fields.

    Attributes:
        status: a `DerivativeStatus`.
        residual, iterations: the true relative residual and the steps of the linear solve. All of
            those steps share one factorisation.
        polish, interior_point: the steps that finding the exact solution took, beyond those in
            `Solution.phases`. Each is a factorisation.
    """

    polish: Any = None
    interior_point: Any = None

    def __new__(
        cls,
        status: Any,
        residual: Any,
        iterations: Any,
        polish: Any = None,
        interior_point: Any = None,
    ) -> Self:
        self = super().__new__(cls, status, residual, iterations)
        self.polish, self.interior_point = polish, interior_point
        return self

    def _named(self) -> dict[str, Any]:
        return self._asdict() | {"polish": self.polish, "interior_point": self.interior_point}

    def _replace(self, **changes: Any) -> Self:  # type: ignore[override]
        return type(self)(**self._named() | changes)

    def __repr__(self) -> str:
        return f"DerivativeReport({', '.join(f'{k}={v!r}' for k, v in self._named().items())})"

    def tree_flatten_with_keys(self) -> tuple[list[Any], None]:
        return [(jax.tree_util.GetAttrKey(k), v) for k, v in self._named().items()], None

    @classmethod
    def tree_unflatten(cls, _: None, children: Any) -> Self:
        return cls(*children)
