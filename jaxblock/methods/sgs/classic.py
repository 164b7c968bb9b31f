"""sGS-ADMM on the dual, step by step as published.

Every step minimises the dual's augmented Lagrangian in one variable. All of them see the others
through `v = x + sigma (-Qw + B'y + s + z - c)`, which each step updates. With scaling, sigma is
the diagonal `sigma * weights`.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxblock._tree import replace, select, subtract
from jaxblock.core.standard_form import Part, Point, Rows, Standard, difference
from jaxblock.core.sweep import StepSizes, Sweep, inexactness, metric
from jaxblock.core.workspace import Factors, Work, factorise
from jaxblock.linalg.factor.quadratic import Iterative
from jaxblock.linalg.operators import Scale
from jaxblock.linalg.sums import add
from jaxblock.methods.penalty import Penalised, balanced, window_ends
from jaxblock.prox import Separable


class Variables(NamedTuple):
    """The paper's iterate, with an entry per part. `Qw`, `s` and `z` are None where vacuous."""

    x: tuple[Array, ...]
    y: Rows
    Qw: tuple[Any, ...]
    s: tuple[Any, ...]
    z: tuple[Any, ...]


class _Iteration:
    """One iteration in progress. Each method is one of the paper's steps, for all blocks."""

    def __init__(self, sweep: Sweep, at: Variables) -> None:
        self.sweep, self.std, self.sigma = sweep, sweep.std, sweep.sigma
        self.x, self.y0, self.y = at.x, at.y.link, list(at.y.blocks)
        self.Qw, self.s, self.z = list(at.Qw), list(at.s), list(at.z)
        self.v = [
            at.x[k] + self.sigma[k] * (sum(_terms(self.std, k, at)) - p.cost)
            for k, p in enumerate(self.std.parts)
        ]
        self.proximal = list(at.x)  # x as the proxes see it, which lies in their domains

    def run(self, tau: float) -> Variables:
        parts = range(len(self.std.parts))
        with_Q = [k for k in parts if self.Qw[k] is not None]
        with_theta = [k for k in parts if self.s[k] is not None]
        self.block_rows(list(range(len(self.y))))  # 1a
        self.quadratic([k for k in with_Q if k in with_theta])  # 1b, which is 1d if theta = 0
        self.theta(with_theta)  # 1c
        self.quadratic(with_Q)  # 1d
        self.block_rows(sorted({*with_Q, *with_theta}))  # 1e, which is 1a if nothing moved
        self.linking_rows()  # 2a
        self.domain([k for k in parts if self.z[k] is not None])  # 2b
        self.linking_rows()  # 2c
        x = tuple(x + tau * (v - x) for x, v in zip(self.x, self.v, strict=True))  # 3
        return Variables(x, Rows(self.y0, tuple(self.y)), *map(tuple, (self.Qw, self.s, self.z)))

    def block_rows(self, groups: list[int]) -> None:
        """Steps 1a and 1e: `sigma D D' dy = b - D v`."""
        r = difference(self.std.b, self.std.apply(self.v))
        dy: tuple[Any, ...] = self.sweep.solve_blocks(r.blocks, None)
        if groups and self.std.borders:
            groups = list(range(len(self.y)))  # linking columns make one system of them all
        for k, part in enumerate(self.std.parts):
            for group, M in part.in_blocks:
                if group in groups:
                    self.v[k] += self.sigma[k] * M.rmv(dy[group])
        for group in groups:
            self.y[group] = None if dy[group] is None else self.y[group] + dy[group]

    def quadratic(self, parts: list[int]) -> None:
        """Steps 1b and 1d: `Qw = Q v`, after `v` has taken the change."""
        for k in parts:
            Q, solver = _hessian(self.std.parts[k]), self.sweep.factors.quadratic[k]
            assert solver is not None
            new = solver.solve(Q, self.v[k], self.Qw[k], self.sweep.t[k], self.sweep.accuracy)
            self.v[k] -= self.sigma[k] * (new - self.Qw[k])
            self.Qw[k] = new

    def theta(self, parts: list[int]) -> None:
        """Step 1c: `v = Prox_{sigma theta}(v - sigma s)`."""
        for k in parts:
            part: Any = self.std.parts[k]
            # A caller's smooth function need not be defined outside its box.
            boxed = isinstance(part.theta, Separable) and part.domain is not None
            within = part.domain.bounds() if boxed else (None, None)
            u = self.v[k] - self.sigma[k] * self.s[k]
            self.v[k] = self.proximal[k] = part.function.prox(u, self.sigma[k], within, self.x[k])
            self.s[k] = (self.v[k] - u) / self.sigma[k]

    def linking_rows(self) -> None:
        """Steps 2a and 2c: `sigma A A' dy0 = b0 - A v`."""
        dy0 = self.sweep.solve_link(self.std.b.link - self.std.apply(self.v).link)
        self.y0 += dy0
        for k, part in enumerate(self.std.parts):
            if part.A is not None:
                self.v[k] += self.sigma[k] * part.A.rmv(dy0)

    def domain(self, parts: list[int]) -> None:
        """Step 2b: `v = Pi_K(v - sigma z)`."""
        for k in parts:
            part, u = self.std.parts[k], self.v[k] - self.sigma[k] * self.z[k]
            assert part.domain is not None
            self.v[k] = part.domain.project(u)
            self.z[k] = (self.v[k] - u) / self.sigma[k]
            if part.theta is None:
                self.proximal[k] = self.v[k]


class _State(NamedTuple):
    now: Variables
    sigma: Array
    mark: Variables  # where sigma last changed
    marked: Array


@dataclass(frozen=True, kw_only=True)
class ClassicSGSADMM(Penalised):
    """The paper's sGS-ADMM, steps 1a to 3, with no acceleration.

    Args:
        sigma: a fixed penalty. By default it adapts, to balance primal and dual movement.
        tau: the step length of step 3, below the golden ratio.
        scaling: measure each variable in its natural unit, as `SGSADMM` does.

    The options of `SGSADMM` for linear systems, and `check_every`, apply too.
    """

    tau: float = 1.618
    scaling: bool = True
    _longest: ClassVar[float] = (1 + 5**0.5) / 2

    def precompute(self, work: Work) -> Factors | None:
        return None if self.scaling else _unscaled(work)

    def init(self, work: Work, extra: Any, start: Point, steps: Any) -> _State:
        std, absent = work.std, (None,) * len(work.std.slacks)
        Qw = tuple(_hessian(p) and p.quadratic(x) for p, x in zip(std.own, start.x, strict=True))
        s = tuple(p.function and s for p, s in zip(std.own, start.s, strict=True))
        z = tuple(p.domain and z for p, z in zip(std.own, start.z, strict=True))
        z += tuple(std.slack_rows(slack, start.y) for slack in std.slacks)
        now = Variables(std.with_slacks(start.x), start.y, Qw + absent, s + absent, z)
        sigma = work.sigma if self.sigma is None else self.sigma
        return _State(now, jnp.asarray(sigma, std.dtype), now, jnp.int32(0))

    def advance(
        self, work: Work, extra: Any, state: _State, done: Array, budget: Array
    ) -> tuple[_State, Point]:
        std = work.std
        # Without scaling, conjugate gradients run until rounding stops them.
        accuracy = self.scaling * inexactness(done, std.dtype)
        sweep = _sweep(work, extra or work.factors, state.sigma, accuracy)

        def iterate(carry: tuple[Variables, Any]) -> tuple[Variables, Any]:
            iteration = _Iteration(sweep, carry[0])
            return iteration.run(self.tau), tuple(iteration.proximal)

        now, proximal = self.repeat(iterate, (state.now, state.now.x), budget)
        state, steps = state._replace(now=now), done + self.check_every
        if self.sigma is None:
            adapted = _State(now, _adapt(work, sweep, state), now, steps)
            state = select(window_ends(steps, state.marked), adapted, state)
        return state, _candidate(std, now._replace(x=proximal))


def _candidate(std: Standard, at: Variables) -> Point:
    x = tuple(part.nearest(x) for part, x in zip(std.own, at.x, strict=False))
    Qw = tuple(Qw if p.q is None else None for p, Qw in zip(std.own, at.Qw, strict=False))
    return Point(x, at.y, at.z[: len(x)], at.s[: len(x)], Qw)


def _hessian(part: Part) -> Any:
    """The whole of `Q`: here a diagonal one has its w step too."""
    return add(part.size, part.Q, None if part.q is None else Scale(part.q))


def _terms(std: Standard, k: int, at: Variables) -> list[Array]:
    """The terms of `-Qw + B'y + s + z` that part k has."""
    Qw = None if at.Qw[k] is None else -at.Qw[k]
    return [t for t in (Qw, std.adjoint(std.parts[k], at.y), at.s[k], at.z[k]) if t is not None]


def _sweep(work: Work, factors: Factors, sigma: Array, accuracy: Array) -> Sweep:
    """The linear solvers at this sigma, with a w step for every `Q`."""
    solvers = tuple(
        solver if part.q is None else Iterative(jnp.sqrt(w), w * part.curvature())
        for part, w, solver in zip(
            work.std.own, factors.scaling.weights, factors.quadratic, strict=False
        )
    )
    work = replace(work, factors=replace(factors, quadratic=solvers))
    return Sweep(work, metric(work, StepSizes(sigma, ())), accuracy)


def _adapt(work: Work, sweep: Sweep, state: _State) -> Array:
    """Towards the sigma at which `x` and the dual variables moved equally far in this window."""
    move = subtract(state.now, state.mark)
    primal: Any = 0
    dual: Any = 0
    for k, (part, w) in enumerate(zip(work.std.parts, sweep.weights, strict=True)):
        primal += (jnp.square(move.x[k]) / w).sum()
        # The terms sum to a constant, so each movement shows twice.
        dual += sum(part.full(w * jnp.square(t)).sum() for t in _terms(work.std, k, move)) / 2
    return balanced(state.sigma, primal, dual, work.sigma)


def _unscaled(work: Work) -> Factors:
    """Factors for unit weights."""
    ones = tuple(map(jnp.ones_like, work.scaling.weights))
    return factorise(work.plan, work.std, replace(work.scaling, weights=ones))
