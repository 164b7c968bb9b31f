"""What a solve carries from one turn of its loops to the next."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxblock._tree import cast, pytree, select
from jaxblock.core.certificates import Ray
from jaxblock.core.residuals import Tested
from jaxblock.core.standard_form import Point, Standard
from jaxblock.core.workspace import RUNNING
from jaxblock.linalg.vectors import Vector
from jaxblock.solution import History, Status

# The methods that a phase may run.
FIRST_ORDER, POLISH, INTERIOR, DONE = range(4)
# Where a lane stands towards the next refit, which all lanes share.
ON_ITS_WAY, ABSTAINS, WAITING = range(3)
_FIELDS: list[str] = []


class Limits(NamedTuple):
    tol: Any
    max_iter: Any


class _Field:
    def __set_name__(self, owner: type, name: str) -> None:
        self._index = len(_FIELDS)
        _FIELDS.append(name)

    def __get__(self, control: "Control", owner: type) -> Any:
        return control.values[..., self._index]


@pytree
class Control:
    """All of a lane's scalars, in one array: XLA makes a kernel for each that a loop carries.

    Its fields may be read with an axis of lanes in front, and on the host.
    """

    values: Any

    # The whole solve.
    verdict = _Field()  # the status, if it ends unsolved; RUNNING while there is none
    error = _Field()  # of the best point
    polished = _Field()  # whether that point is the polish's
    exact = _Field()  # whether the Newton loop's point is an exact solution
    first_order = _Field()  # the steps of each method
    interior_point = _Field()
    polish = _Field()
    derivative_interior = _Field()  # those that only a derivative needed
    derivative_polish = _Field()
    ticks = _Field()  # the turns of all loops
    looks = _Field()  # the searches for a certificate so far, modulo six
    lag = _Field()  # log(primal / dual residual), if only the dual one nearly passes; or 0
    next_refit = _Field()  # in steps
    refit = _Field()  # ON_ITS_WAY, ABSTAINS or WAITING
    # The phase, as its row in the schedule sets it.
    phase = _Field()
    method = _Field()
    goal = _Field()
    budgets = _Field()
    reported = _Field()
    resumes = _Field()
    # Its course. `count` is the turns of its method, and times are given in those.
    status = _Field()
    count = _Field()
    next_test = _Field()
    next_look = _Field()
    least = _Field()  # the least error, and when it was reached
    improved = _Field()
    level = _Field()  # the error when it last halved, and when that was
    halved = _Field()
    last = _Field()  # the polish's last error
    share = _Field()  # of the first regularisation of the polish, or of the interior point
    guard = _Field()  # see `Regularisation`

    @classmethod
    def first(cls, verdict: Array, dtype: Any) -> "Control":
        """Before the first phase. A `verdict` on the data leaves none to run."""
        blank = dict.fromkeys(_FIELDS, 0.0) | {"phase": -1, "error": np.inf, "budgets": np.inf}
        control = cls(jnp.asarray(np.array([*blank.values()], dtype)))
        return control.written(verdict=verdict, method=jnp.where(verdict == RUNNING, POLISH, DONE))

    def written(self, where: Any = True, **changes: Any) -> Self:
        """The control with other values in these fields, `where` that holds."""
        values, index = self.values, np.arange(len(_FIELDS), dtype=np.int32)
        for name, value in changes.items():
            new = jnp.full(values.shape, value, values.dtype)
            values = jax.lax.select(index == _FIELDS.index(name), new, values)
        return type(self)(values if where is True else jnp.where(where, values, self.values))

    @property
    def iterations(self) -> Any:
        return self.first_order + self.interior_point

    def runs(self, method: int) -> Any:
        return (self.method == method) & (self.status == RUNNING)

    @property
    def proven(self) -> Any:
        """Whether the verdict is a certificate's."""
        proofs = Status.PRIMAL_INFEASIBLE.value, Status.DUAL_INFEASIBLE.value
        return (self.verdict == proofs[0]) | (self.verdict == proofs[1])

    def wants_look(self) -> Any:
        """Whether the error falls so slowly that it is time to look for a certificate."""
        stuck = self.count - self.halved
        slow = self.runs(FIRST_ORDER) & ((stuck >= 2 * self.halved + 7) | (stuck >= 100))
        slow |= self.runs(INTERIOR) & (stuck >= 4) & (self.reported > 0)
        return slow & (self.count >= self.next_look)


class Progress(NamedTuple):
    """The carry of a loop. `best` is in the caller's type, and `latest` is the last candidate.

    Those two and `state` may be `Packed`. A turn opens each where it needs it, inside a branch.
    """

    control: Control
    best: Tested
    latest: Ray
    history: History | None
    state: Any  # the method's own


def rounded(std: Standard, point: Point) -> Point:
    """The point as the caller would get it, in the type of `std`. That is what is tested.

    An entry that underflows is tested as it is, since an entropy has no slope at zero.
    """
    info = jnp.finfo(std.given)

    def one(a: Array) -> Array:
        if a.dtype == std.given:
            return a
        return jnp.where(abs(a) < info.tiny, a, jax.lax.reduce_precision(a, info.nexp, info.nmant))

    return cast(jax.tree.map(one, point), std.dtype)


def narrowed(tested: Tested, dtype: Any) -> Tested:
    """The point in this type, with its scores as they are."""
    x, y, z, s = (a.astype(dtype).full() if isinstance(a, Vector) else a for a in tested[:4])
    return Tested(x, y, z, s, cast(tested.Qw, dtype), tested.scores)  # type: ignore[arg-type]


def judged(
    control: Control, best: Tested, new: Tested, limits: Limits, counts: Any = True
) -> tuple[dict[str, Any], Tested]:
    """What a test changes in the control, and the best point. A new one is kept if it `counts`."""
    error, objective = new.error, new.scores[-1]
    broken = jnp.isnan(objective) | (jnp.isnan(error) & jnp.isfinite(objective))
    better = counts & ~broken & ((error < control.error) | ~jnp.isfinite(control.error))
    spent = (control.iterations >= limits.max_iter) & (control.reported > 0)
    status = jnp.where(spent, Status.ITERATION_LIMIT.value, RUNNING)
    status = jnp.where(error <= control.goal, Status.SOLVED.value, status)
    improved, halved = error < control.least, error <= control.level / 2
    changes = {
        "status": jnp.where(broken, Status.NUMERICAL_ERROR.value, status),
        "error": jnp.where(better, error, control.error),
        "polished": jnp.where(better, control.method == POLISH, control.polished),
        "least": jnp.where(improved, error, control.least),
        "improved": jnp.where(improved, control.count, control.improved),
        "level": jnp.where(halved, error, control.level),
        "halved": jnp.where(halved, control.count, control.halved),
    }
    return changes, select(better, narrowed(new, best.x.space.dtype), best)
