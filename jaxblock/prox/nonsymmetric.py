"""The exponential and power cones, of three entries each."""

from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxblock._tree import as_float, assign, known, pytree, replace
from jaxblock.prox.barrier import NonsymmetricCone
from jaxblock.prox.base import Claim
from jaxblock.prox.norms import block_claim
from jaxblock.prox.rays import Triple, project_on_boundary


@pytree
class ExponentialCone(NonsymmetricCone):
    """`x[1] exp(x[0] / x[1]) <= x[2]` with `x[1] > 0`, and the limits of such points."""

    def project(self, u: Array) -> Array:
        return _project_exponential(u)

    def centre(self, length: int) -> ArrayLike:
        return np.array([-0.827838399, 0.805102005, 1.290927713])

    def margins(self, s: Array) -> Array:
        return jnp.array([s[1] * jnp.log(s[2] / s[1]) - s[0], s[1], s[2]])

    def dual_margins(self, z: Array) -> Array:
        return jnp.array([1 - z[1] / z[0] - jnp.log(-z[0] / z[2]), -z[0], z[2]])

    def barrier(self, s: Array) -> Array:
        return -jnp.log(self.margins(s)).sum()

    def excess(self, a: Array, z: Array) -> Array:
        return jnp.log1p(a) + a - self.dual_margins(z)[0]

    def shadow(self, a: Array, z: Array) -> Array:
        second, third = -1 / (z[0] * a), (1 + 1 / a) / z[2]
        return jnp.array([second * jnp.log(third / second) + 1 / z[0], second, third])


@pytree
class PowerCone(NonsymmetricCone):
    """`x[0]^alpha x[1]^(1 - alpha) >= |x[2]|` with `x[0], x[1] >= 0`.

    `alpha` lies strictly between 0 and 1. It is a scalar, or `(N,)` for one per block.
    """

    alpha: Any
    stacks: ClassVar[bool] = True

    def __init__(self, alpha: Any) -> None:
        # A Python number stays one, since a product may hold many thousands.
        plain = type(alpha) is float or type(alpha) is np.float64
        assign(self, alpha=float(alpha) if plain else as_float(alpha, "alpha"))
        if not (plain and 0 < alpha < 1):
            self.validate()

    def rules(self) -> Iterator[tuple[str, Any, Any]]:
        yield "alpha must lie strictly between 0 and 1", lambda a: (a > 0) & (a < 1), [self.alpha]

    def claims(self) -> Iterator[Claim]:
        yield block_claim("alpha", self.alpha)

    def in_columns(self) -> Self:
        return self

    def stack(self, members: Sequence[Self]) -> Self:
        alphas = [member.alpha for member in members]
        if all(type(alpha) is float for alpha in alphas):
            # Weakly typed like the numbers themselves, so that the problem's precision decides.
            with jax.ensure_compile_time_eval():
                return replace(self, alpha=jnp.full(len(alphas), 0.0).at[:].set(np.array(alphas)))
        values = [known(alpha) for alpha in alphas]
        if any(value is None for value in values):
            return replace(self, alpha=jnp.stack(jnp.broadcast_arrays(*alphas)))
        stacked = np.stack(np.broadcast_arrays(*values))  # type: ignore[arg-type]
        return replace(self, alpha=jnp.asarray(stacked, jnp.result_type(*alphas)))

    def unstack(self) -> Iterator[Self]:
        values = known(self.alpha)
        alphas = self.alpha if values is None else values
        return (replace(self, alpha=alphas[k]) for k in range(len(alphas)))

    def project(self, u: Array) -> Array:
        return _project_power(u, jnp.broadcast_to(self.alpha, u.shape[1:]).astype(u.dtype))

    def centre(self, length: int) -> ArrayLike:
        return jnp.array([jnp.sqrt(1 + self.alpha), jnp.sqrt(2 - self.alpha), 0 * self.alpha])

    def _mean(self, x: Array, y: Array) -> Array:
        return jnp.exp(self.alpha * jnp.log(x) + (1 - self.alpha) * jnp.log(y))

    def margins(self, s: Array) -> Array:
        mean = self._mean(s[0], s[1])
        return jnp.array([(mean - s[2]) * (mean + s[2]), s[0], s[1]])

    def dual_margins(self, z: Array) -> Array:
        return self.margins(jnp.array([z[0] / self.alpha, z[1] / (1 - self.alpha), z[2]]))

    def barrier(self, s: Array) -> Array:
        first, x, y = jnp.log(self.margins(s))
        return -first - (1 - self.alpha) * x - self.alpha * y

    def _legs(self, a: Array, z: Array) -> tuple[Array, Array, Array]:
        """The shadow's `x` and `y`, and their mean's square."""
        alpha = self.alpha
        x, y = (2 * alpha * a + 1 + alpha) / z[0], (2 * (1 - alpha) * a + 2 - alpha) / z[1]
        return x, y, jnp.square(self._mean(x, y))

    def excess(self, a: Array, z: Array) -> Array:
        return 4 * a * (1 + a) / self._legs(a, z)[2] - jnp.square(z[2])

    def shadow(self, a: Array, z: Array) -> Array:
        x, y, mean_square = self._legs(a, z)
        return jnp.array([x, y, -z[2] * mean_square / (2 * (1 + a))])


def _normalised(u: Array) -> tuple[Array, Array]:
    """`u` over its size, and the size. A projection on a cone commutes with any constant scale."""
    x, y, z = jnp.abs(jax.lax.stop_gradient(u))
    info = jnp.finfo(u.dtype)
    # The reciprocal of the size must be a normal number too.
    size = jnp.clip(jnp.maximum(jnp.maximum(x, y), z), info.tiny, 1 / (4 * info.tiny))
    return u / size, size


def _halves(rho: Array) -> tuple[Array, Array]:
    """`max(rho, 0)` and `min(rho, 0)`, whose derivatives add up to 1 at zero as well."""
    return jnp.where(rho > 0, rho, 0), jnp.where(rho > 0, 0, rho)


def _exponential_rays(rho: Array, _: Array) -> tuple[Triple, Triple]:
    """`(-rho, 1, e^-rho)` and `(1, 1 + rho, -e^rho)`, scaled so that nothing overflows."""
    above, below = _halves(rho)
    down, up = jnp.exp(-above), jnp.exp(below)
    return (-rho * up, up, down), (down, (1 + rho) * down, -up)


@jax.jit
def _project_exponential(u: Array) -> Array:
    v, size = _normalised(u)
    x, y, z = jax.lax.stop_gradient(v)
    inside = (y > 0) & (z > 0) & (x <= y * (jnp.log(z) - jnp.log(y)))
    polar = (x > 0) & (z < 0) & (y <= x * (1 + jnp.log(-z) - jnp.log(x)))
    flat = (x <= 0) & (y <= 0)  # the nearest point is on the face y = 0

    # In v = a p + b d, a and b have the signs of y - (1 + rho) x and x + rho y.
    low = jnp.where(y > 0, -x / y, -jnp.inf)
    high = jnp.where(x > 0, y / x - 1, jnp.inf)
    curved = size * project_on_boundary(_exponential_rays, v, jnp.zeros_like(x), low, high)
    face = jnp.stack([u[0], jnp.zeros_like(x), jnp.where(u[2] <= 0, 0, u[2])])
    return jnp.where(inside, u, jnp.where(polar, 0, jnp.where(flat, face, curved)))


def _power_rays(rho: Array, alpha: Array) -> tuple[Triple, Triple]:
    """The ray with `x / y = e^rho` and `z > 0`, and its normal, with entries of at most 1."""
    (above, below), beta = _halves(rho), 1 - alpha
    down, up = jnp.exp(-above), jnp.exp(below)
    ray = up, down, jnp.exp(alpha * below - beta * above)
    return ray, (-alpha * down, -beta * up, jnp.exp(beta * below - alpha * above))


@jax.jit
def _project_power(u: Array, alpha: Array) -> Array:
    one = jnp.ones_like(alpha)
    mirror = jnp.stack([one, one, jnp.where(u[2] < 0, -one, one)])
    v, size = _normalised(mirror * u)
    (x, y, z), a = jax.lax.stop_gradient((v, alpha))
    b = 1 - a
    polar = (x <= 0) & (y <= 0) & (a * jnp.log(-x / a) + b * jnp.log(-y / b) >= jnp.log(z))
    inside = (x >= 0) & (y >= 0) & (a * jnp.log(x) + b * jnp.log(y) >= jnp.log(z)) & ~polar

    # At z = 0 the root is infinite. A point far closer than rounding has the same projection.
    v = v.at[2].add(jnp.finfo(u.dtype).eps ** 2)
    z = jax.lax.stop_gradient(v[2])
    # In v = a p + b d, positive a and b need rho on one side of a limit for x, and of one for y.
    for_x = jnp.log(jnp.where(x > 0, x / z, a * z / jnp.abs(x))) / b
    for_y = jnp.log(jnp.where(y > 0, z / y, jnp.abs(y) / (b * z))) / a
    low = jnp.maximum(jnp.where(x > 0, for_x, -jnp.inf), jnp.where(y > 0, -jnp.inf, for_y))
    high = jnp.minimum(jnp.where(x > 0, jnp.inf, for_x), jnp.where(y > 0, for_y, jnp.inf))
    curved = size * mirror * project_on_boundary(_power_rays, v, alpha, low, high)
    return jnp.where(inside, u, jnp.where(polar, 0, curved))
