"""A solve as one call: from a problem's arrays to those of its solution, traced or not."""

import functools
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxblock._calls import Bits, Program, call, from_bits, in_bits
from jaxblock._stages import traced
from jaxblock._tree import cast, packed
from jaxblock.core import certificates
from jaxblock.core.certificates import Ray
from jaxblock.core.lanes.lanes import Lanes, Mapped, unwrapped
from jaxblock.core.newton.lifting import Lifted, Scales
from jaxblock.core.newton.planning import NewtonPlan, Outline
from jaxblock.core.plan import Plan
from jaxblock.core.start import has_point
from jaxblock.core.sweep import relative_shapes
from jaxblock.core.tolerances import Magnitudes
from jaxblock.core.workspace import RUNNING, Work, prepare
from jaxblock.derivative import Derivative
from jaxblock.linalg import vectors as v
from jaxblock.linalg.vectors import Vector
from jaxblock.methods import SGSADMM, Method, dispatch, records
from jaxblock.methods.control import Control, Progress
from jaxblock.methods.dispatch import Given
from jaxblock.methods.driver import carried
from jaxblock.methods.records import Monitor
from jaxblock.methods.second_order import newton
from jaxblock.solution import Certificate, Phases, Residuals, Solution, Status, StepSizes

# A polish whose factor takes longer than this waits until a derivative is known to need it.
_DEFERRED_SECONDS = 0.02


class Settings(NamedTuple):
    """What is static in a solve."""

    method: Method
    outline: Outline
    history: int
    verbose: bool
    derivative: Derivative

    def newton(self) -> NewtonPlan | None:
        """The plan of the derivative's direct solve, if it is to have one."""
        return self.outline.newton() if self.derivative.direct else None


class Data(NamedTuple):
    """What a solve is differentiable in."""

    plan: Plan
    smoothing: Array | None

    @property
    def x64(self) -> bool:
        return self.plan.wide == np.float64


def ending(control: Control) -> Array:
    """Whether the point is exact, and the derivative's steps of the polish and interior point."""
    counts = control.exact, control.derivative_polish, control.derivative_interior
    return packed(counts, np.int32)


class Face(NamedTuple):
    """The Newton loop's last point `(x, y)`, and its `Scales`, as they pass to a derivative."""

    at: Any  # `in_bits`
    scales: Array
    ending: Array  # see `ending`

    @classmethod
    def of(cls, work: Work, state: newton.State, control: Control) -> "Face":
        scales = Lifted(work.wide).scales(work.typical)
        (at,), (sizes,) = (
            v.concatenate(*own).arrays for own in (state[:2], (scales.unit, scales.norm))
        )
        sizes = jnp.hstack([sizes, scales.size, scales.cost]).astype(work.std.given)
        return cls(at if at.dtype == work.std.given else in_bits(at), sizes, ending(control))

    def opened(self, lifted: Lifted) -> tuple[Vector, Scales]:
        space, sizes = (
            lifted.variables.followed_by(lifted.rows),
            self.scales.astype(lifted.std.dtype),
        )
        unit, norm = Vector((sizes[:-2],), space).split(len(lifted.parts))
        return Vector((from_bits(self.at),), space), Scales.of(unit, norm, *sizes[-2:])


# What a solve hands to its derivative.
Kept = Face | Magnitudes | None


def to_keep(settings: Settings, data: Data) -> type:
    """`Face` if the solve itself should go on to the exact solution, or else `Magnitudes`."""
    if not (settings.derivative.direct and data.plan.flat):
        return Magnitudes
    plan, survey = dispatch.newton_plan(settings.method, settings.outline), settings.outline.survey
    quick = plan and (survey().cheap or plan.seconds <= _DEFERRED_SECONDS)
    return Face if quick and not survey().tall else Magnitudes


@dataclass(frozen=True)
class _Solve(Program):
    settings: Settings
    structure: Any
    keep: type | None
    monitor: Monitor = field(compare=False)
    lanes: Lanes = field(default_factory=Lanes)
    mapped: tuple[bool, ...] = ()

    def __call__(self, *arrays: Any) -> list[Any]:
        # Under an outer jit the data and its tables are constants, which XLA would fold, slowly.
        data, given = map(jax.tree.leaves, self.structure.unflatten(arrays))
        data = jax.lax.optimization_barrier(data)
        return self._solve(data + given, Monitor(self.settings.verbose))

    def run(self, *arrays: Any) -> list[Any]:
        spread = (isinstance(a, jax.Array) and not a.is_fully_addressable for a in arrays)
        self.monitor.shared = any(spread)
        return self._solve(arrays, self.monitor)

    def _solve(self, arrays: Any, monitor: Monitor) -> list[Any]:
        lanes, (method, outline, history, *_) = self.lanes, self.settings
        if lanes.size is not None:
            arrays = [Mapped(a) if m else a for a, m in zip(arrays, self.mapped, strict=True)]
        data, given = self.structure.unflatten(arrays)
        exact = self.keep is Face
        work, run = dispatch.run(lanes, method, outline, history, exact, monitor, data, given)
        stopped = np.int32(RUNNING if monitor.stopped is None else monitor.stopped)
        ended = work, run.progress, run.mark, run.newton if exact else None
        results = carried(lanes, _finished, (method, self.keep), *ended, given.limits.tol, stopped)
        return jax.tree.leaves(unwrapped(results))

    def batched(self, size: int, mapped: tuple[bool, ...]) -> Program:
        if self.lanes.size is not None:
            return super().batched(size, mapped)
        return replace(self, lanes=Lanes(size), mapped=mapped)

    def check_traceable(self) -> None:
        if self.monitor.time_limit is not None or self.monitor.callback is not None:
            raise ValueError("time_limit and on_progress cannot be used under jit or vmap")


def solve(
    settings: Settings, monitor: Monitor, data: Data, given: Given, keep: type | None = None
) -> tuple[Solution, Kept]:
    """The solution, which has no derivative; and, of the type `keep`, what a derivative needs."""
    arrays, structure = jax.tree.flatten((data, given))
    if traced(arrays):
        arrays = jax.lax.stop_gradient(arrays)
    program = _Solve(settings, structure, keep, monitor)
    return call(program, arrays, _results(settings, keep, data.smoothing is not None), data.x64)


def _finished(
    method: Method,
    keep: type | None,
    work: Work,
    progress: Progress,
    proof: Ray,
    state: newton.State | None,
    tol: Array,
    stopped: Array,
) -> tuple[Solution, Kept]:
    """`SOLVED` is decided here, by the residuals of the point that is returned."""
    control, best, given = progress.control, progress.best, work.std.given
    status = jnp.where(control.verdict == RUNNING, Status.ITERATION_LIMIT.value, control.verdict)
    status = jnp.where(has_point(status) & (stopped != RUNNING), stopped, status)
    status = jnp.where(control.error <= tol, Status.SOLVED.value, status).astype(jnp.int32)
    proofs = status == Status.DUAL_INFEASIBLE, status == Status.PRIMAL_INFEASIBLE
    ray = Ray(*(a.astype(given) for a in certificates.normalised(proof, *proofs)))

    def by_block(vector: Vector) -> tuple[Array, ...]:
        return tuple(piece.T for piece in vector.pieces())

    (y0, *y), (ray0, *rays), scores = by_block(best.y), by_block(ray.y), best.scores.astype(given)
    counts = control.first_order, control.interior_point, control.polish
    steps = method.step_sizes(progress.state)
    solution = Solution(
        x=by_block(best.x),
        y=tuple(y),
        z=by_block(best.z),
        s=by_block(best.s or best.x.space.filled()),
        y0=y0[0],
        Qw=jax.tree.map(jnp.transpose, best.Qw),
        objective=scores[-1],
        iterations=control.iterations.astype(jnp.int32),
        residuals=Residuals(*scores[:-1]),
        status=status,
        certificate=Certificate(by_block(ray.x), tuple(rays), ray0[0]),
        history=progress.history,
        _steps=jax.tree.map(lambda a: a.astype(given), steps),
        phases=Phases(*(a.astype(jnp.int32) for a in counts), control.polished > 0),  # type: ignore[call-arg]
    )
    if state is not None:
        return solution, Face.of(work, state, control)
    return solution, cast(work.typical, given) if keep else None


@functools.lru_cache(maxsize=256)
def _results(settings: Settings, keep: type | None, smoothed: bool) -> tuple[Solution, Kept]:
    """The shapes of what a solve gives, found without tracing it."""

    def shapes(plan: Plan) -> tuple[Solution, Kept]:
        std = plan.standard()

        def array(*shape: int, dtype: Any = plan.dtype) -> Any:
            return jax.ShapeDtypeStruct(shape, dtype)

        x = tuple(array(shape.count, shape.size) for shape in std.shapes)
        y, y0 = tuple(array(shape.count, shape.rows) for shape in std.shapes), array(plan.links)
        Qw = tuple(None if p.Q is None else own for p, own in zip(std.own, x, strict=True))
        count, flag, steps = array(dtype=np.int32), array(dtype=bool), None
        kept: Kept = None
        if isinstance(settings.method, SGSADMM):
            steps = StepSizes(array(), tuple(array(*own) for own in relative_shapes(plan, std)))
        if keep is Magnitudes:
            typical = prepare(plan, jnp.ones((), plan.dtype) if smoothed else None)[0].typical
            kept = jax.tree.map(lambda a: array(*a.shape), typical)
        if keep is Face:
            lifted = Lifted(std)
            (size,) = lifted.variables.followed_by(lifted.rows).layout[0]
            at = array(size) if plan.wide == plan.dtype else Bits(array(size, 2, dtype=np.uint32))
            kept = Face(at, array(size + 2), array(3, dtype=np.int32))
        history = jax.eval_shape(lambda: records.blank(settings.history, plan.dtype))
        ending = Residuals(*[array()] * 6), count, Certificate(x, y, y0), history, steps
        phases = Phases(count, count, count, flag)
        return Solution(x, y, x, x, y0, Qw, array(), count, *ending, phases), kept

    return settings.outline.inspect(shapes)
