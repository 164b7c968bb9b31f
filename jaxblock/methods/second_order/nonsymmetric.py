"""Barriers of the exponential and power cones, with Dahl and Andersen's scaling and corrector.

Neither cone is its own dual. So `z` has a *shadow*, the `s` with `-F'(s) = z`, and `H` is made to
map both `s` to `z` and the shadow to `-F'(s)`.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxblock.linalg.lapack import eigh
from jaxblock.linalg.operators import matmul
from jaxblock.methods.second_order.barriers import Barrier, Scaling

# The step lengths that are tried, from the longest.
_LENGTHS = 1.25 * 0.9 ** np.r_[np.arange(0, 4, 0.5), np.arange(4, 20), np.arange(20, 140, 5)]


class Nonsymmetric(Barrier):
    def margins(self, s: Array, alpha: Array) -> Array:
        """Three numbers that are positive inside the cone."""
        raise NotImplementedError

    def dual_margins(self, z: Array, alpha: Array) -> Array:
        raise NotImplementedError

    def barrier(self, s: Array, alpha: Array) -> Array:
        raise NotImplementedError

    def excess(self, a: Array, z: Array, alpha: Array) -> Array:
        """A function that rises with `a`, and whose root gives the shadow."""
        raise NotImplementedError

    def shadow(self, a: Array, z: Array, alpha: Array) -> Array:
        raise NotImplementedError

    def scaling(self, s: Array, z: Array, alpha: Array) -> Scaling:
        def halve(log: Array, width: Array) -> tuple[Array, None]:
            return log - jnp.sign(self.excess(jnp.exp(log), z, alpha)) * width, None

        info, F = jnp.finfo(s.dtype), partial(self.barrier, alpha=alpha)
        widths = jnp.asarray(20 * 0.5 ** np.arange(info.nmant + 6), s.dtype)
        shadow = self.shadow(jnp.exp(jax.lax.scan(halve, 0 * s[0], widths)[0]), z, alpha)
        slope, hessian = -jax.grad(F)(s), jax.hessian(F)(s)
        mu, shadow_mu = (s * z).sum() / 3, (shadow * slope).sum() / 3
        ds, dz, across = s - mu * shadow, z - mu * slope, jnp.cross(s, shadow)
        across /= jnp.linalg.norm(across)
        bent = matmul(hessian, shadow) - shadow_mu * slope
        rest = hessian - jnp.outer(slope, slope) / 3 - jnp.outer(bent, bent) / (bent * shadow).sum()
        H = jnp.outer(z, z) / (3 * mu) + jnp.outer(dz, dz) / (ds * dz).sum()
        H += mu * jnp.linalg.norm(rest) * jnp.outer(across, across)
        # On the central path the two conditions are one, and the Hessian meets it.
        apart = (
            (mu * shadow_mu - 1 > info.eps**0.25) & ((ds * dz).sum() > 0) & jnp.isfinite(H).all()
        )
        values, frames = eigh(jnp.stack([jnp.where(apart, H, mu * hessian), hessian]))
        values = jnp.maximum(values, info.eps * values[:, -1:])
        return Scaling(frames[0], values[0], (s, z, alpha, slope, frames[1], values[1]))

    def centring(self, at: Scaling, mu: Array, ds: Array, dz: Array) -> Array:
        """`-mu F'(s) + F'''(s)[ds, F''(s)^-1 dz] / 2`."""
        s, _, alpha, slope, vectors, values = at.kept
        moved = matmul(vectors, matmul(dz, vectors) / values)

        def along(s: Array) -> Array:
            return jax.jvp(jax.grad(partial(self.barrier, alpha=alpha)), (s,), (ds,))[1]

        return mu * slope + jax.jvp(along, (s,), (moved,))[1] / 2

    def blocking(self, at: Scaling, ds: Array, dz: Array) -> Array:
        (s, z, alpha, *_), lengths = at.kept, _LENGTHS.astype(ds.dtype)

        def inside(length: Array) -> Array:
            both = self.margins(s + length * ds, alpha), self.dual_margins(z + length * dz, alpha)
            return (jnp.stack(both) > 0).all(axis=1)

        return 1 / jnp.where(jax.vmap(inside)(lengths), lengths[:, None], 1e-20).max(axis=0)


class Exponential(Nonsymmetric):
    """`F = -log(y log(z / y) - x) - log y - log z` on `y exp(x / y) <= z`."""

    def centre(self, length: int, alpha: Array) -> ArrayLike:
        return np.array([-0.827838399, 0.805102005, 1.290927713])

    def margins(self, s: Array, alpha: Array) -> Array:
        return jnp.array([s[1] * jnp.log(s[2] / s[1]) - s[0], s[1], s[2]])

    def dual_margins(self, z: Array, alpha: Array) -> Array:
        return jnp.array([1 - z[1] / z[0] - jnp.log(-z[0] / z[2]), -z[0], z[2]])

    def barrier(self, s: Array, alpha: Array) -> Array:
        return -jnp.log(self.margins(s, alpha)).sum()

    def excess(self, a: Array, z: Array, alpha: Array) -> Array:
        return jnp.log1p(a) + a - self.dual_margins(z, alpha)[0]

    def shadow(self, a: Array, z: Array, alpha: Array) -> Array:
        second, third = -1 / (z[0] * a), (1 + 1 / a) / z[2]
        return jnp.array([second * jnp.log(third / second) + 1 / z[0], second, third])


class Power(Nonsymmetric):
    """`F = -log(x^2a y^2b - z^2) - b log x - a log y` on `x^a y^b >= |z|`, for `b = 1 - a`."""

    def centre(self, length: int, alpha: Array) -> ArrayLike:
        return jnp.array([jnp.sqrt(1 + alpha), jnp.sqrt(2 - alpha), 0 * alpha])

    def margins(self, s: Array, alpha: Array) -> Array:
        mean = jnp.exp(alpha * jnp.log(s[0]) + (1 - alpha) * jnp.log(s[1]))
        return jnp.array([(mean - s[2]) * (mean + s[2]), s[0], s[1]])

    def dual_margins(self, z: Array, alpha: Array) -> Array:
        return self.margins(jnp.array([z[0] / alpha, z[1] / (1 - alpha), z[2]]), alpha)

    def barrier(self, s: Array, alpha: Array) -> Array:
        first, x, y = jnp.log(self.margins(s, alpha))
        return -first - (1 - alpha) * x - alpha * y

    def _legs(self, a: Array, z: Array, alpha: Array) -> tuple[Array, Array, Array]:
        """The shadow's `x` and `y`, and `x^2a y^2b`."""
        x, y = (2 * alpha * a + 1 + alpha) / z[0], (2 * (1 - alpha) * a + 2 - alpha) / z[1]
        return x, y, jnp.exp(2 * alpha * jnp.log(x) + 2 * (1 - alpha) * jnp.log(y))

    def excess(self, a: Array, z: Array, alpha: Array) -> Array:
        return 4 * a * (1 + a) / self._legs(a, z, alpha)[2] - jnp.square(z[2])

    def shadow(self, a: Array, z: Array, alpha: Array) -> Array:
        x, y, mean_square = self._legs(a, z, alpha)
        return jnp.array([x, y, -z[2] * mean_square / (2 * (1 + a))])
