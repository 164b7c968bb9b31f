"""The loop that every method runs under: step, test, keep the best point, look for a proof."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxblock._tree import any_lane, replace, select, update_if
from jaxblock.core import certificates
from jaxblock.core.residuals import evaluate
from jaxblock.core.standard_form import Point
from jaxblock.core.workspace import Factors, Work
from jaxblock.linalg.operators import Scale
from jaxblock.linalg.reductions import fold, total
from jaxblock.methods.base import Method
from jaxblock.solution import History, Residuals, Status

RUNNING = -1
# Rays are tested once in this many checks.
_PROOF_EVERY = 5
# Near the rounding level, this many steps with no better point (or as many as it took) end a solve.
_PATIENCE = 2000


class Limits(NamedTuple):
    tol: Array
    max_iter: Array


class Best(NamedTuple):
    point: Point
    residuals: Residuals
    objective: Array
    steps: Any


class Progress(NamedTuple):
    """The loop's carry. Under `vmap` a finished lane keeps all but its `state`."""

    state: Any
    best: Best
    status: Array
    iterations: Array
    improved: Array  # when the best point was found
    mark: Any  # x and y at the last test for a ray, or the proven rays
    checks: Array
    next_test: Array
    latest: Residuals  # of the last test, which need not be the best
    history: History | None


def start(
    method: Method, work: Work, extra: Any, point: Point, steps: Any, history: int
) -> Progress:
    """The loop's state before the first step."""
    dtype, zero = work.std.dtype, jnp.int32(0)
    state = method.init(work, extra, point, steps)
    shapes = jax.eval_shape(lambda: method.advance(work, extra, state, zero, zero)[1])
    blank = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes)
    unknown = Residuals(*(jnp.asarray(jnp.inf, dtype),) * len(Residuals._fields))
    best = Best(
        blank._replace(x=point.x, y=point.y),
        unknown,
        jnp.asarray(jnp.nan, dtype),
        method.step_sizes(state),
    )
    faulty, fault = _data_fault(work)
    log = None
    if history:
        empty = jax.tree.map(lambda _: jnp.full(history, jnp.nan, dtype), unknown)
        log = History(jnp.zeros(history, jnp.int32), empty, zero)
    status = jnp.where(faulty, fault, RUNNING)
    return Progress(state, best, status, zero, zero, (point.x, point.y), zero, zero, unknown, log)


def _data_fault(work: Work) -> tuple[Array, Array]:
    """Whether the data cannot be solved, and the status that says why."""
    std = work.std
    matrices = [M.map(jnp.abs) for p in std.parts for M in (p.Q, p.A, p.D) if M is not None]
    numbers = jax.tree.leaves([std.b, [(p.c, p.q) for p in std.parts], matrices])
    terms = [t for p in std.parts for t in (p.domain, p.function) if t is not None]
    lost = [~jnp.isfinite(a) for a in numbers if a.dtype == std.dtype]
    lost += map(jnp.isnan, jax.tree.leaves(terms))
    broken = [~test(*arrays) for term in terms for _, test, arrays in term.rules()]
    for part in std.own:
        lower, upper = part.bounds()
        broken.append(None if lower is None or upper is None else lower > upper)
        broken.append(None if part.q is None else part.q < 0)
        broken.append(part.Q.values < 0 if isinstance(part.Q, Scale) else None)
    any_lost, any_broken = fold(std.dtype, total(lost), total([~work.factors.convex, *broken]))
    status = jnp.where(any_lost > 0, Status.NUMERICAL_ERROR, Status.INVALID_DATA)
    return any_lost + any_broken > 0, status.astype(jnp.int32)


def run(
    method: Method,
    work: Work,
    extra: Any,
    progress: Progress,
    limits: Limits,
    pause: Array | None = None,
    verbose: bool = False,
) -> tuple[Work, Progress]:
    """Iterate until every lane has a status, or until `pause` checks have been made in all."""

    def unfinished(progress: Progress) -> Array:
        running = any_lane(progress.status == RUNNING)
        return running if pause is None else running & (progress.checks < pause)

    def iterate(work: Work, progress: Progress) -> Progress:
        return jax.lax.while_loop(
            lambda p: unfinished(p) & ~method.stale(p.state) if work.refit_gap else unfinished(p),
            lambda p: _turn(method, work, extra, limits, p, verbose),
            progress,
        )

    if not work.refit_gap:
        return work, iterate(work, progress)

    # The first factorisation is in this loop too, so that its code is compiled only once.
    def refit(factors: Factors, progress: Progress) -> tuple[Factors, Progress]:
        new, state = method.refactorise(replace(work, factors=factors), progress.state)
        sound = new.factors.convex | (progress.status != RUNNING) | (progress.checks > 0)
        status = jnp.where(sound, progress.status, jnp.int32(Status.INVALID_DATA))
        return new.factors, progress._replace(state=state, status=status)

    def stage(carry: tuple[Factors, Progress]) -> tuple[Factors, Progress]:
        if pause is None:
            factors, progress = refit(*carry)
        else:
            factors, progress = jax.lax.cond(
                method.stale(carry[1].state), refit, lambda *c: c, *carry
            )
        return factors, iterate(replace(work, factors=factors), progress)

    factors, progress = jax.lax.while_loop(
        lambda c: unfinished(c[1]), stage, (work.factors, progress)
    )
    return replace(work, factors=factors), progress


def _turn(
    method: Method, work: Work, extra: Any, limits: Limits, old: Progress, verbose: bool
) -> Progress:
    running, budget = old.status == RUNNING, jnp.maximum(limits.max_iter - old.iterations, 1)
    state, point = method.advance(work, extra, old.state, old.iterations, budget)
    iterations = old.iterations + running * jnp.minimum(budget, method.check_every)
    checks, last = old.checks + 1, iterations >= limits.max_iter
    new = old._replace(state=None, mark=None, iterations=iterations, checks=checks)

    def test() -> Progress:
        return _test(work, limits, new, point, method.step_sizes(state), verbose)

    due = (checks >= old.next_test) | (checks % _PROOF_EVERY == 0) | last
    tested = update_if(running & due, test, new)
    status, mark = update_if(
        (tested.status == RUNNING) & (checks % _PROOF_EVERY == 0),
        lambda: _seek_proof(work, point, old.mark, checks % (2 * _PROOF_EVERY) == 0),
        (tested.status, old.mark),
    )
    status = jnp.where((status == RUNNING) & last, jnp.int32(Status.ITERATION_LIMIT), status)
    state = method.observe(state, tested.latest, limits.tol)
    # Under `vmap`, `update_if` has given each lane its own count of checks. One serves all.
    return tested._replace(state=state, status=status, mark=mark, checks=checks)


def _test(
    work: Work, limits: Limits, old: Progress, point: Point, steps: Any, verbose: bool
) -> Progress:
    residuals, objective = evaluate(work.std, work.stick, point)
    error, record = residuals.worst(), old.best.residuals.worst()
    broken = jnp.isnan(objective) | (jnp.isnan(error) & jnp.isfinite(objective))
    better = ~broken & ((error < record) | ~jnp.isfinite(record))
    improved = jnp.where(better, old.iterations, old.improved)
    near_rounding = record < 1e4 * jnp.finfo(error.dtype).eps
    stalled = near_rounding & (old.iterations - improved > jnp.maximum(improved, _PATIENCE))
    status = jnp.where(stalled, Status.STALLED, RUNNING)
    status = jnp.where(error <= limits.tol, Status.SOLVED, status)
    status = jnp.where(broken, Status.NUMERICAL_ERROR, status).astype(jnp.int32)
    # A test costs several steps, so a long solve that is far from its goal skips some.
    wait = jnp.nan_to_num(0.05 * old.checks * jnp.log10(error / limits.tol))
    if verbose:
        ended = (status != RUNNING) | (old.iterations >= limits.max_iter)
        _report(old.checks, ended, old.iterations, objective, residuals)
    return old._replace(
        best=select(better, Best(point, residuals, objective, steps), old.best),
        status=status,
        improved=improved,
        latest=residuals,
        next_test=old.checks + jnp.clip(wait, 1, _PROOF_EVERY).astype(jnp.int32),
        history=old.history and _record(old.history, old.iterations, residuals),
    )


def _seek_proof(work: Work, point: Point, mark: Any, whole: Array) -> tuple[Array, Any]:
    """Test the move since the mark, which settles early, or the whole point, which settles best."""
    dx, dy = jax.tree.map(lambda a, b: jnp.where(whole, a, a - b), (point.x, point.y), mark)
    (infeasible, dy), (unbounded, dx) = certificates.examine(work.std, work.stick, point, dx, dy)
    status = jnp.where(unbounded, Status.DUAL_INFEASIBLE, RUNNING)
    status = jnp.where(infeasible, Status.PRIMAL_INFEASIBLE, status).astype(jnp.int32)
    return status, (select(unbounded, dx, point.x), select(infeasible, dy, point.y))


def _record(history: History, iterations: Array, residuals: Residuals) -> History:
    """Write the last entry. It is kept once it is as far on as the first; a full log is halved."""
    size, length, steps = len(history.iterations), history.length, history.iterations
    gap = steps[length - 1] - jnp.where(length > 1, steps[length - 2], 0)
    advance = (length == 0) | (gap >= steps[0])
    halve = advance & (length == size)
    order = jnp.where(halve, jnp.minimum(2 * jnp.arange(size) + 1, size - 1), jnp.arange(size))
    slot = jnp.where(halve, size // 2, length - 1 + advance)
    steps, errors = jax.tree.map(
        lambda old, new: old[order].at[slot].set(new),
        (steps, history.residuals),
        (iterations, residuals),
    )
    return History(steps, errors, slot + 1)


def _report(checks: Array, ended: Array, *values: Any) -> None:
    def show(iterations: Array, objective: Array, residuals: Residuals) -> None:
        print(
            f"step {int(iterations):>6}  objective {float(objective):< 14.7g}  primal "
            f"{float(residuals.primal):.1e}  dual {float(residuals.dual):.1e}  gap "
            f"{float(residuals.gap):.1e}",
            flush=True,
        )

    due = any_lane(ended) | jnp.isin(checks, jnp.array([1, 2, 5, 10, 20, 50])) | (checks % 100 == 0)
    jax.lax.cond(due, lambda: jax.debug.callback(show, *values), lambda: None)
