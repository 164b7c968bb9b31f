"""What a cone must tell the Newton system and the interior-point method. A new one is a `Cone`.

A barrier's Hessian and `J^-1 - I`, for the Jacobian `J` of a projection, both have the form
`V diag(h) V'`. The entries of `h` span twenty orders of magnitude, or are infinite, so that matrix
is never formed: the orthonormal *frame* `V` is applied instead.

The slack `s` lies in the cone and `z` in its dual. With a scaling `H` such that `H s = z`, a Newton
step towards the central path at `mu` satisfies `dz + H ds = target - z`. For the barrier `F`,
`target` is `-mu F'(s)`, less a second-order term from the predictor.

The methods here act on one cone's vector.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxblock._target import on_cpu
from jaxblock.linalg.lapack import eigh
from jaxblock.linalg.operators import matmul
from jaxblock.prox.base import Set

# The step lengths that are tried in a nonsymmetric cone, from the longest.
_LENGTHS = 1.25 * 0.9 ** np.r_[np.arange(0, 4, 0.5), np.arange(4, 20), np.arange(20, 140, 5)]


class ConeScaling(NamedTuple):
    """`H = V diag(h) V'` for the `frame` V, and whatever else the cone wants to keep."""

    frame: Array
    h: Array
    kept: tuple[Array, ...]


class Frame:
    """Any frame, held as the matrix `V`."""

    def order(self, length: int) -> int:
        """The size of the matrix whose eigenvectors give the frame."""
        return length

    def into(self, V: Array, x: Array) -> Array:
        """`V'x`."""
        return matmul(x, V)

    def out_of(self, V: Array, v: Array) -> Array:
        """`V v`."""
        return matmul(V, v)


class Cone(Set, Frame):
    """A cone with a projection and a logarithmic barrier."""

    def centre(self, length: int) -> ArrayLike:
        """The `s` with `s = -F'(s)`. Its squared norm is the barrier's degree."""
        raise NotImplementedError

    def scaling(self, s: Array, z: Array) -> ConeScaling:
        raise NotImplementedError

    def centring(self, at: ConeScaling, mu: Array, ds: Array, dz: Array) -> Array:
        """`target`, with the second-order term of the step `ds, dz`."""
        raise NotImplementedError

    def blocking(self, at: ConeScaling, ds: Array, dz: Array) -> Array:
        """One over the longest step along `ds`, and along `dz`, that stays in the cone; or 0."""
        raise NotImplementedError


class SymmetricCone(Cone):
    """A cone whose vectors have eigenvalues. Each axis of its frame belongs to a pair of them."""

    def spectrum(self, u: Array) -> tuple[Array, Array, Array]:
        """The frame of `u`, and for each axis the two eigenvalues."""
        raise NotImplementedError


class NonsymmetricCone(Cone):
    """A cone of three entries, with Dahl and Andersen's scaling and corrector.

    It is not its own dual. So `z` has a *shadow*, the `s` with `-F'(s) = z`, and `H` is made to map
    both `s` to `z` and the shadow to `-F'(s)`.
    """

    def check_size(self, size: int) -> None:
        if size != 3:
            raise ValueError(
                f"{type(self).__name__} needs 3 entries, not {size}; for several, use Product"
            )

    def margins(self, s: Array) -> Array:
        """Three numbers that are positive inside the cone."""
        raise NotImplementedError

    def dual_margins(self, z: Array) -> Array:
        raise NotImplementedError

    def barrier(self, s: Array) -> Array:
        raise NotImplementedError

    def excess(self, a: Array, z: Array) -> Array:
        """A function that rises with `a`, and whose root gives the shadow."""
        raise NotImplementedError

    def shadow(self, a: Array, z: Array) -> Array:
        raise NotImplementedError

    def scaling(self, s: Array, z: Array) -> ConeScaling:
        # An accelerator tries many points at once, and so gains several bits at each turn.
        info, bits = jnp.finfo(s.dtype), 1 if on_cpu() else 6
        points = (np.arange(1, 2**bits) * 2.0 ** (1 - bits) - 1).astype(s.dtype)

        def narrow(log: Array, reach: Array) -> tuple[Array, None]:
            excess = jax.vmap(self.excess, (0, None))(jnp.exp(log + reach * points), z)
            return log - jnp.sign(excess).sum() * reach / 2**bits, None

        reaches = jnp.asarray(40 * 0.5 ** np.arange(0, info.nmant + 6, bits), s.dtype)
        shadow = self.shadow(jnp.exp(jax.lax.scan(narrow, 0 * s[0], reaches)[0]), z)
        slope, hessian = -jax.grad(self.barrier)(s), jax.hessian(self.barrier)(s)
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
        return ConeScaling(frames[0], values[0], (s, z, slope, frames[1], values[1]))

    def centring(self, at: ConeScaling, mu: Array, ds: Array, dz: Array) -> Array:
        """`-mu F'(s) + F'''(s)[ds, F''(s)^-1 dz] / 2`."""
        s, _, slope, vectors, values = at.kept
        moved = matmul(vectors, matmul(dz, vectors) / values)

        def along(s: Array) -> Array:
            return jax.jvp(jax.grad(self.barrier), (s,), (ds,))[1]

        return mu * slope + jax.jvp(along, (s,), (moved,))[1] / 2

    def blocking(self, at: ConeScaling, ds: Array, dz: Array) -> Array:
        (s, z, *_), lengths = at.kept, _LENGTHS.astype(ds.dtype)

        def inside(length: Any) -> Array:
            both = self.margins(s + length * ds), self.dual_margins(z + length * dz)
            return (jnp.stack(both) > 0).all(axis=1)

        return 1 / jnp.where(jax.vmap(inside)(lengths), lengths[:, None], 1e-20).max(axis=0)
