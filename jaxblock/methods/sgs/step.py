"""One step of sGS-ADMM on the dual, regrouped as a prox and a symmetric sweep.

The map from `(x, y, Qw, s)` to its result is firmly nonexpansive in the sweep's seminorm, so its
reflection can be anchored or relaxed.
"""

from typing import Any, NamedTuple

import jax
from jax import Array

from jaxblock._tree import subtract
from jaxblock.core.standard_form import Point, Rows, Standard, map_rows
from jaxblock.core.sweep import Sweep


class Iterate(NamedTuple):
    """`x`, `Qw` and `s` have an entry per part; the last two are None where no step needs them."""

    x: tuple[Array, ...]
    y: Rows
    Qw: tuple[Any, ...]
    s: tuple[Any, ...]


def step(sweep: Sweep, z: Iterate, guess: Any, newton_steps: int | None) -> Iterate:
    """The prox of phi, then the sweep at the reflected `x`."""
    xb = primal_step(sweep, z, guess, newton_steps)
    return dual_step(sweep, z._replace(x=reflect(z.x, xb)))._replace(x=xb)


def reflect(old: Any, new: Any, stride: Any = 2) -> Any:
    """`old + stride (new - old)`."""
    return jax.tree.map(lambda old, new: old + stride * (new - old), old, new)


def primal_step(sweep: Sweep, z: Iterate, guess: Any, newton_steps: int | None) -> Any:
    """The paper's z step and the update of `x` in one: `prox_{tau phi}` of `prox_input`."""
    arguments = zip(sweep.std.parts, prox_input(sweep, z), sweep.tau, guess, strict=True)
    return tuple(part.prox(u, tau, start, newton_steps) for part, u, tau, start in arguments)


def dual_step(sweep: Sweep, z: Iterate) -> Iterate:
    """The sweep `y0, yD, w, s, w, yD, y0`, as corrections from the residual at `z.x`."""
    std, v = sweep.std, z.x
    offset = v if sweep.centre is None else subtract(v, sweep.centre)
    r = difference(std.b, std.apply(offset))
    d = sweep.forward(r)
    Qw, s = z.Qw, z.s
    if jax.tree.leaves((Qw, s)):
        Qw, s, moved = zip(*(_w_s_w(sweep, k, z, v[k], d) for k in range(len(v))), strict=True)
        r = difference(r, std.apply(moved))
        d = Rows(d.link, sweep.solve_blocks(r.blocks, d.link))
    d = sweep.backward(r.link, d.blocks)
    return Iterate(v, jax.tree.map(lambda y, d: y + d, z.y, d), Qw, s)


def prox_input(sweep: Sweep, z: Iterate) -> list[Array]:
    """`x + tau (B'y - Qw + s - c)`."""
    return [
        x + tau * (pull(sweep.std, k, z) - (0 if part.c is None else part.c))
        for k, (part, x, tau) in enumerate(zip(sweep.std.parts, z.x, sweep.tau, strict=True))
    ]


def pull(std: Standard, k: int, z: Iterate) -> Array:
    """`B'y - Qw + s` for part k."""
    total = std.adjoint(std.parts[k], z.y)
    total = total if z.Qw[k] is None else total - z.Qw[k]
    return total if z.s[k] is None else total + z.s[k]


def _w_s_w(sweep: Sweep, k: int, z: Iterate, v: Array, d: Rows) -> tuple[Any, Any, Any]:
    """The middle of the sweep for part k: the new `Qw` and `s`, and how far they move `x`."""
    part, tau, Qw, s = sweep.std.parts[k], sweep.tau[k], z.Qw[k], z.s[k]
    if Qw is None and s is None:
        return None, None, None
    v = v + tau * sweep.std.adjoint(part, d)

    def w_step(v: Array) -> Array:
        return sweep.factors.quadratic[k].solve(part.Q, v, z.Qw[k], sweep.t[k], sweep.accuracy)

    moved: Any = 0
    if s is not None:
        u = v - tau * (s if Qw is None else s + w_step(v) - Qw)
        s = (part.split.prox(u, tau, guess=v) - u) / tau
        moved = tau * (s - z.s[k])
    if Qw is not None:
        Qw = w_step(v + moved)
        moved -= tau * (Qw - z.Qw[k])
    return Qw, s, moved


def normals(sweep: Sweep, z: Iterate, xb: tuple[Array, ...]) -> tuple[Array, ...]:
    """The multiplier of each part's domain and joint theta, at the prox `xb` of `z`."""
    arguments = zip(sweep.std.parts, xb, prox_input(sweep, z), sweep.tau, strict=True)
    return tuple((x - u) / tau + (0 if p.q is None else p.q * x) for p, x, u, tau in arguments)


def candidate(std: Standard, z: Iterate, normals: tuple[Array, ...]) -> Point:
    """The point to test. Multipliers of a separable prox are left for the test to derive."""
    cones, thetas = [], []
    for part, normal, s in zip(std.own, normals, z.s, strict=False):
        cones.append(None if part.separable or part.domain is None else normal)
        thetas.append(normal if not part.separable and part.domain is None else s)
    return Point(z.x[: len(cones)], z.y, tuple(cones), tuple(thetas), z.Qw[: len(cones)])


def difference(a: Rows, b: Rows) -> Rows:
    return map_rows(lambda a, b: a if b is None else a - b, a, b)
