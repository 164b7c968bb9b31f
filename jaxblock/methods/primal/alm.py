"""The paper's augmented Lagrangian methods on the primal problem.

All work on `L(x; y0) = f(x) + sigma/2 |A x - b0 - y0 / sigma|^2` over the blocks' own feasible
sets. A step of the driver is one round of subproblems. The methods differ in the subproblem, in
where the next one is centred, and in whether `y0` moves after each round or waits until `L` has
been minimised.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxblock._tree import replace, select, subtract, update_if
from jaxblock.core.standard_form import Point, Standard, Vectors
from jaxblock.core.workspace import Factors, Work
from jaxblock.methods.penalty import Penalised, balanced, window_ends
from jaxblock.methods.primal import subproblem
from jaxblock.methods.primal.majorants import MAJORANTS, Majorant, majorant
from jaxblock.methods.primal.subproblem import Minimised
from jaxblock.methods.sgs.step import Iterate, candidate

# A subproblem's residual must be below this share of the last round's.
_SUBPROBLEM_SHARE = 0.1


class _Constants(NamedTuple):
    majorant: Majorant
    factors: Factors | None = None  # for a subproblem that keeps the linking rows


class _Round(NamedTuple):
    """What changes in every round."""

    x: Vectors
    centre: Vectors  # of the proximal term
    t: Array  # the accelerated method's momentum
    y0: Array
    estimate: Array  # y0 as step 2 would leave it now
    solved: Minimised
    epsilon: Array
    rounds: Array
    updates: Array  # of y0


class _Penalty(NamedTuple):
    """What depends on sigma; and `x`, `y0` and `updates` when it last changed."""

    sigma: Array
    quadratic: tuple[Any, ...]
    x: Vectors
    y0: Array
    updates: Array


_State = tuple[_Round, _Penalty]


@dataclass(frozen=True, kw_only=True)
class _Primal(Penalised):
    """The loop of all primal methods. By default, step 1 is one round of block subproblems."""

    check_every: int = 5
    _minimises: ClassVar[bool] = False  # whether y0 waits until L is minimised
    _sigma_ratio: ClassVar[float] = 1.0  # sigma over the one that balances x and y0

    def precompute(self, work: Work) -> _Constants:
        raise NotImplementedError

    def _subproblem(self, work: Work, extra: _Constants, penalty: _Penalty, now: _Round) -> Work:
        """`f_i(x_i) + <g_i, x_i> + sigma/2 |x_i - centre_i|^2_M`; `g` is the penalty's gradient."""
        std, M, sigma = work.std, extra.majorant, penalty.sigma
        multiplier = now.y0 + sigma * M.rows * _violation(std, now.centre)
        weight = sigma * self._share(M)
        sub = self._without_costs(work, extra, sigma)
        parts = list(sub.parts)
        for k, part in enumerate(std.parts):
            if part.A is not None:
                c = -part.A.rmv(multiplier) - weight * M.mv(k, now.centre[k])
                parts[k] = replace(parts[k], c=c if part.c is None else part.c + c)
        solvers = zip(penalty.quadratic, work.factors.quadratic, strict=True)
        quadratic, cross = tuple(new or old for new, old in solvers), (None,) * len(std.own)
        factors = replace(work.factors, link=None, cross=cross, quadratic=quadratic)
        return replace(work, std=replace(sub, parts=tuple(parts)), factors=factors)

    def _without_costs(self, work: Work, extra: _Constants, sigma: Array) -> Standard:
        """The subproblem, but for its linear costs."""
        return subproblem.separated(work.std, extra.majorant, sigma * self._share(extra.majorant))

    def _share(self, M: Majorant) -> Array | float:
        """How much of the majorant a subproblem carries."""
        return 1.0

    def _stationarity(self, M: Majorant, sigma: Array, change: Vectors) -> Array:
        """`sigma |change|_M`: the residual of `min L` that the proximal term leaves."""
        return sigma * jnp.sqrt(jnp.abs(M.square(change)))

    def _move(self, M: Majorant, now: _Round, answer: Vectors) -> _Round:
        """The new `x` and centre, from the subproblems' answer."""
        return now._replace(x=answer, centre=answer)

    def _penalty(self, work: Work, extra: _Constants, sigma: Array, now: _Round) -> _Penalty:
        quadratic = subproblem.separated_factors(
            work, self._without_costs(work, extra, sigma), self
        )
        return _Penalty(sigma, quadratic, now.x, now.y0, now.updates)

    def init(self, work: Work, extra: _Constants, start: Point, steps: Any) -> _State:
        std, zero = work.std, jnp.int32(0)
        first = self._sigma_ratio * _typical(work) if self.sigma is None else self.sigma
        sigma = jnp.asarray(first, std.dtype)
        x, y0, sub = std.with_slacks(start.x), start.y.link, self._without_costs(work, extra, sigma)
        padded = (*x, jnp.zeros_like(y0))[: len(sub.parts)]
        s = start.s + (None,) * len(sub.slacks)
        solved = subproblem.begin(sub, padded, start.y, s)
        epsilon = _SUBPROBLEM_SHARE * _gradient_size(work)
        now = _Round(x, x, jnp.ones_like(sigma), y0, y0, solved, epsilon, zero, zero)
        return now, self._penalty(work, extra, sigma, now)

    def advance(
        self, work: Work, extra: _Constants, state: _State, done: Array, budget: Array
    ) -> tuple[_State, Point]:
        now, penalty = state
        now = self.repeat(lambda now: self._round(work, extra, penalty, now), now, budget)
        state = now, penalty
        if self.sigma is None and len(now.y0):
            due = window_ends(now.updates, penalty.updates)
            state = update_if(
                due, lambda: self._adapt(work, extra, penalty, now), state, costly=True
            )
        return state, _candidate(work.std, now)

    def _round(self, work: Work, extra: _Constants, penalty: _Penalty, now: _Round) -> _Round:
        std, M, sigma = work.std, extra.majorant, penalty.sigma
        sub = self._subproblem(work, extra, penalty, now)
        solved, accurate = subproblem.solve(work, sub, now.solved, now.epsilon)
        answer = solved.x[: len(std.parts)]
        new = self._move(M, now, answer)

        violation = _violation(std, new.x)
        estimate = now.y0 + self.tau * sigma * M.rows * violation  # step 2
        infeasible = sigma * jnp.sqrt((M.rows * jnp.square(violation)).sum())
        change = subtract(answer, now.centre)
        stationarity = self._stationarity(M, sigma, change)
        updated = new._replace(
            centre=new.x, t=jnp.ones_like(now.t), y0=estimate, updates=now.updates + 1
        )
        # `L` counts as minimised when its residual is below that of the linking rows.
        enough = jnp.minimum(infeasible, _ceiling(work, now.updates))
        new = select(stationarity <= enough, updated, new) if self._minimises else updated

        reached = jnp.sqrt(sum(errors.sum() for errors in solved.errors))
        epsilon = _SUBPROBLEM_SHARE * jnp.maximum(jnp.hypot(infeasible, stationarity), reached)
        # An unfinished subproblem moves nothing, and the next round goes on with it.
        new = select(accurate, new._replace(rounds=now.rounds + 1), now)
        epsilon = jnp.where(accurate, epsilon, 2 * now.epsilon)
        epsilon = jnp.clip(epsilon, _rounding(work), _ceiling(work, new.rounds))
        return new._replace(estimate=estimate, solved=solved, epsilon=epsilon)

    def _adapt(self, work: Work, extra: _Constants, old: _Penalty, now: _Round) -> _State:
        """Towards the sigma at which `x` and `y0` moved equally far in this window."""
        dual = (jnp.square(now.y0 - old.y0) / extra.majorant.rows).sum()
        primal = extra.majorant.square(subtract(now.x, old.x))
        sigma = balanced(old.sigma, self._sigma_ratio**2 * dual, primal, _typical(work))
        Qw = subproblem.curvature_at(self._without_costs(work, extra, sigma), now.solved.x)
        solved = now.solved._replace(at=now.solved.at._replace(Qw=Qw))
        return now._replace(solved=solved), self._penalty(work, extra, sigma, now)


def _violation(std: Standard, x: Vectors) -> Array:
    return std.b.link - std.apply(x).link


def _typical(work: Work) -> Array:
    return 1 / work.sigma


def _gradient_size(work: Work) -> Array:
    """The norm of a gradient whose entries are typical costs."""
    return work.sizes.cost * sum(part.size * part.count for part in work.std.parts) ** 0.5


def _rounding(work: Work) -> Array:
    return 10 * float(jnp.finfo(work.std.dtype).eps) * _gradient_size(work)


def _ceiling(work: Work, k: Array) -> Array:
    """The ceiling on the paper's `epsilon_k`."""
    return 100 * _gradient_size(work) * (1 + k.astype(work.std.dtype)) ** -1.1


def _candidate(std: Standard, now: _Round) -> Point:
    """The subproblems' answer, whose multipliers serve the whole problem too."""
    solved = now.solved
    at = Iterate(solved.x, solved.y._replace(link=now.estimate), (None,) * len(solved.x), solved.s)
    return candidate(std, at, solved.normal)


@dataclass(frozen=True, kw_only=True)
class ALM(_Primal):
    """The augmented Lagrangian method: minimise `L` over all blocks together, then move `y0`.

    Args:
        sigma: a fixed penalty on linking rows of unit length. By default it adapts.
        tau: the step length for `y0`, between 0 and 2.

    The options of `SGSADMM` for linear systems, and `check_every`, apply too.
    """

    check_every: int = 1
    # With no proximal term to slow x, a larger sigma only makes y0 converge faster.
    _sigma_ratio: ClassVar[float] = 10.0

    def precompute(self, work: Work) -> _Constants:
        # The majorant only measures movement here.
        extra = _Constants(majorant(work, "chi"))
        sub = self._without_costs(work, extra, _typical(work))
        return extra._replace(factors=subproblem.coupled_factors(work, sub))

    def _without_costs(self, work: Work, extra: _Constants, sigma: Array) -> Standard:
        return subproblem.coupled(work.std, extra.majorant.rows, sigma, work.std.b.link)

    def _subproblem(self, work: Work, extra: _Constants, penalty: _Penalty, now: _Round) -> Work:
        sub = subproblem.coupled(work.std, extra.majorant.rows, penalty.sigma, now.y0)
        return replace(work, std=sub, factors=extra.factors)

    def _stationarity(self, M: Majorant, sigma: Array, change: Vectors) -> Array:
        return jnp.zeros_like(sigma)


@dataclass(frozen=True, kw_only=True)
class _Majorised(_Primal):
    majorant: str = "J"
    _majorants: ClassVar[tuple[str, ...]] = MAJORANTS

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.majorant not in self._majorants:
            raise ValueError(f"majorant must be one of {self._majorants}, not {self.majorant!r}")

    def precompute(self, work: Work) -> _Constants:
        return _Constants(majorant(work, self.majorant))


@dataclass(frozen=True, kw_only=True)
class SPALM(_Majorised):
    """The semi-proximal ALM: one round of block subproblems, then a step in `y0`.

    Args:
        majorant: "J" for `beta_i I + A_i'A_i`; "E" for `A_i'A_i / rho`, which is sPALM-b; or
            "chi" for `chi A_i'A_i`.

    The other options are those of `ALM`.
    """

    tau: float = 1.6


@dataclass(frozen=True, kw_only=True)
class DQAMod(_Majorised):
    """ALM-DQA-mod: ALM, with `L` minimised by proximal gradient rounds. Options as for `SPALM`."""

    majorant: str = "E"
    _minimises: ClassVar[bool] = True


@dataclass(frozen=True, kw_only=True)
class DQA(_Majorised):
    """Ruszczynski's diagonal quadratic approximation.

    Each block minimises `L` with the others held fixed, and `x` goes the share `rho` of the way.
    `rho` is one over the number of linked blocks, or with `majorant="chi"` over the most blocks in
    a row. The other options are those of `ALM`.
    """

    majorant: str = "E"
    _majorants: ClassVar[tuple[str, ...]] = ("E", "chi")
    _minimises: ClassVar[bool] = True

    def _share(self, M: Majorant) -> Array:
        return 1 / M.multiple

    def _move(self, M: Majorant, now: _Round, answer: Vectors) -> _Round:
        x = jax.tree.map(lambda x, new: x + (new - x) / M.multiple, now.x, answer)
        return now._replace(x=x, centre=x)


@dataclass(frozen=True, kw_only=True)
class ALMIAPG(_Majorised):
    """ALM-iAPG: ALM, with `L` minimised by accelerated rounds. Options as for `SPALM`."""

    _minimises: ClassVar[bool] = True

    def _move(self, M: Majorant, now: _Round, answer: Vectors) -> _Round:
        t = (1 + jnp.sqrt(1 + 4 * jnp.square(now.t))) / 2
        centre = jax.tree.map(lambda new, old: new + (now.t - 1) / t * (new - old), answer, now.x)
        return now._replace(x=answer, centre=centre, t=t)
