"""Which factor the Newton system gets, and what it costs: from shapes and patterns alone."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxblock._stages import as_compilation
from jaxblock._target import Target, current, holding, on_cpu, using
from jaxblock.core import costs
from jaxblock.core.newton import dense, sparse
from jaxblock.core.newton.lifting import Lifted
from jaxblock.core.plan import Plan, plan
from jaxblock.core.standard_form import Standard
from jaxblock.linalg import device
from jaxblock.linalg.factor.choose import Policy
from jaxblock.linalg.operators import Dense, Scale
from jaxblock.problem import Problem
from jaxblock.prox import Projection, Prox

# A dense factor that costs no more than this many steps of sGS-ADMM is taken without a search.
CHEAP = 60
# A step of a light problem takes no longer than starting this many kernels.
_LIGHT = 130
# Patterns with more entries are not analysed.
_MAX_ENTRIES = 1.5e6


class NewtonPlan(NamedTuple):
    """The dense factor has no `tables`. A factor takes `seconds`, or `steps` of sGS-ADMM."""

    tables: sparse.SparsePlan | None
    steps: float
    seconds: float
    numbers: float  # that it stores


class Survey(NamedTuple):
    """What is known without analysing a pattern."""

    dense: NewtonPlan | None
    entries: float  # of the sparse matrix; infinite if it is not worth analysing
    step: float  # the seconds of a step of sGS-ADMM
    cones: float  # the seconds to find the frames
    barrier: bool  # whether every set and function has one
    filled: bool  # see `_filled`
    bordered: bool
    kernel: float  # the seconds to start one

    @property
    def cheap(self) -> bool:
        return self.dense is not None and self.dense.steps <= CHEAP

    @property
    def light(self) -> bool:
        """Whether a few Newton steps take so little time that they need no better reason."""
        return self.cheap and self.step <= _LIGHT * self.kernel

    @property
    def tall(self) -> bool:
        """Whether linking columns make the factor cheap, and the time goes into the solves."""
        return self.bordered and not self.light

    @property
    def searched(self) -> bool:
        """Whether the choice of a factor involves an analysis of the pattern."""
        return not self.cheap and self.entries <= _MAX_ENTRIES

    @property
    def possible(self) -> bool:
        return self.dense is not None or self.searched


@dataclass(frozen=True)
class Outline:
    """A problem without its numbers, and the options that limit its factors."""

    structure: Any
    leaves: tuple[tuple[tuple[int, ...], Any, bool], ...]
    policy: Policy
    target: Target

    @classmethod
    def of(cls, problem: Problem, policy: Policy) -> "Outline":
        leaves, structure = jax.tree.flatten(problem)
        options = {name: getattr(policy, name) for name in Policy.__dataclass_fields__}
        shapes = tuple((t.shape, t.dtype, t.weak_type) for t in map(jax.typeof, leaves))
        with using(holding(leaves)):
            return cls(structure, shapes, Policy(**options), current())

    def survey(self) -> Survey:
        return _survey(self)

    def newton(self) -> NewtonPlan | None:
        """The cheaper factor; None if neither fits in `factor_memory`."""
        return _newton(self)

    @property
    def limit(self) -> float:
        """The most numbers that a factor may store."""
        memory = {"auto": self.policy.factor_memory, "cholesky": device.memory() / 4, "cg": 0}
        return memory[self.policy.linear_solver] / 8

    def inspect(self, look: Any) -> Any:
        """`look(plan)`, traced so that numbers are abstract and index tables are not."""
        found = []

        def trace(leaves: list[Any]) -> None:
            laid = plan(self.structure.unflatten(leaves), self.policy, self.target)
            with jax.enable_x64(laid.wide == np.float64), using(self.target):
                found.append(look(laid))

        jax.eval_shape(
            trace, [jax.ShapeDtypeStruct(*own[:2], weak_type=own[2]) for own in self.leaves]
        )
        return found[0]


@functools.lru_cache(maxsize=64)
def _survey(outline: Outline) -> Survey:
    def look(laid: Plan) -> Survey:
        lifted = Lifted(std := laid.standard())
        classes = [(lifted.parts[k], cones) for k, cones in lifted.classes]
        rotation, stored = 0.0, 0.0
        for part, cones in classes:
            count, length = cones.index.shape
            k, many = cones.frame.order(length), part.count * count
            rotation += many * device.seconds(60 * k**3, length, 10 * (k > 0) * on_cpu())
            stored += many * k * k
        # A solve with sGS-ADMM's own factors moves a few numbers per row, or more in a large block.
        solves = sum(s.rows * min(s.rows, 30) * (1 + s.count / 10) for s in std.shapes)
        step = 3 * costs.products(std) + rotation / 3 + device.seconds(passed=solves / 2)
        seconds, numbers = dense.cost(lifted.std)
        blocks = NewtonPlan(None, (seconds + rotation) / step, seconds + rotation, numbers + stored)
        fits = blocks.numbers <= outline.limit
        matrices = [getattr(M, "matrix", M) for part in std.own for M in part.matrices]
        plain = (Dense, Scale) if std.borders else Dense
        full = _filled(std) or all(isinstance(M, plain) for M in matrices)
        entries = sparse.entry_count(lifted) if outline.limit and not full else float("inf")
        terms = [cones.member for _, cones in classes] + [part.theta for part in lifted.parts]
        barrier = not any(isinstance(term, Projection | Prox) for term in terms)
        traits = barrier, _filled(std), bool(std.borders), device.seconds(kernels=1)
        return Survey(blocks if fits else None, entries, step, rotation, *traits)

    with as_compilation():
        return outline.inspect(look)


def _filled(std: Standard) -> bool:
    """Whether many blocks have all their variables in the linking rows, as flows and tables do.

    Those rows then fill in, in any order of elimination.
    """
    return any(isinstance(p.A, Scale) and p.D is not None and p.count >= 8 for p in std.own)


@functools.lru_cache(maxsize=8)
def _newton(outline: Outline) -> NewtonPlan | None:
    survey = outline.survey()
    if not survey.searched:
        return survey.dense
    found = outline.inspect(lambda laid: sparse.analyse(Lifted(laid.standard()), outline.limit))
    if found is None:
        return survey.dense
    seconds = found[1] + survey.cones
    if survey.dense is not None and survey.dense.seconds <= seconds:
        return survey.dense
    return NewtonPlan(found[0], seconds / survey.step, seconds, found[0].schedule.storage)


def forget() -> None:
    """Drop the analyses that are kept."""
    _newton.cache_clear()
