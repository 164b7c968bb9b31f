"""One step of sGS-ADMM on the dual, regrouped as a prox and a symmetric sweep.

With `phi` for the domain, a separable theta and a diagonal `Q`, and `M` as in `Sweep`:

    x_bar = prox_{sigma phi}(x + sigma (B'y - Qw + s - c))       the paper's steps 2b and 3
    y_bar = y + M^-1 (b - B (2 x_bar - x))                       steps 2a, 1a, 1e and 2c

and a general `Q`, or a theta that has no joint prox with the domain, moves `Qw` and `s` in the
middle of the sweep (steps 1b to 1d). The map is firmly nonexpansive in the seminorm
`|dx + sigma (B'dy - dQw + ds)|^2 / sigma` plus the sweep's semi-proximal term, so its reflection
can be anchored or relaxed.
"""

from typing import NamedTuple, TypeVar

import jax
from jax import Array

from jaxblock._tree import subtract
from jaxblock.core.standard_form import Optionals, Point, Rows, Standard, Vectors, difference
from jaxblock.core.sweep import Sweep

T = TypeVar("T")


class Iterate(NamedTuple):
    """`x`, `Qw` and `s` have an entry per part; the last two are None where no step needs them."""

    x: Vectors
    y: Rows
    Qw: Optionals
    s: Optionals


def step(sweep: Sweep, at: Iterate, guess: Optionals) -> Iterate:
    """The prox of phi, then the sweep at the reflected `x`."""
    x_bar = prox_step(sweep, at, guess, None)
    return sweep_step(sweep, at._replace(x=towards(at.x, x_bar, 2)))._replace(x=x_bar)


def towards(old: T, new: T, share: Array | float) -> T:
    """`old + share (new - old)`. A share of 2 reflects `old` in `new`."""
    return jax.tree.map(lambda old, new: old + share * (new - old), old, new)


def prox_step(sweep: Sweep, at: Iterate, guess: Optionals, newton_steps: int | None) -> Vectors:
    """`x_bar`. A smooth theta's prox takes `newton_steps` from `guess`, or with None converges."""
    arguments = zip(sweep.std.parts, _prox_input(sweep, at), sweep.sigma, guess, strict=True)
    return tuple(part.prox(u, sigma, start, newton_steps) for part, u, sigma, start in arguments)


def sweep_step(sweep: Sweep, at: Iterate) -> Iterate:
    """The sweep `y0, y, w, s, w, y, y0`, as corrections from the residual at `at.x`."""
    std, v = sweep.std, at.x
    r = difference(std.b, std.apply(v if sweep.centre is None else subtract(v, sweep.centre)))
    d = sweep.forward(r)
    Qw, s = at.Qw, at.s
    if jax.tree.leaves((Qw, s)):
        Qw, s, moved = zip(*(_w_s_w(sweep, k, at, d) for k in range(len(v))), strict=True)
        r = difference(r, std.apply(moved))
        d = Rows(d.link, sweep.solve_blocks(r.blocks, d.link))
    d = sweep.backward(r.link, d.blocks)
    return Iterate(v, jax.tree.map(lambda y, d: y + d, at.y, d), Qw, s)


def _prox_input(sweep: Sweep, at: Iterate) -> list[Array]:
    """`x + sigma (B'y - Qw + s - c)`."""
    return [
        x + sigma * (dual_side(sweep.std, k, at) - part.cost)
        for k, (part, x, sigma) in enumerate(zip(sweep.std.parts, at.x, sweep.sigma, strict=True))
    ]


def dual_side(std: Standard, k: int, at: Iterate) -> Array:
    """`B'y - Qw + s` for part k: with `z`, the left side of the dual's constraint."""
    total, Qw, s = std.adjoint(std.parts[k], at.y), at.Qw[k], at.s[k]
    total = total if Qw is None else total - Qw
    return total if s is None else total + s


def _w_s_w(sweep: Sweep, k: int, at: Iterate, d: Rows) -> Optionals:
    """Steps 1b to 1d for part k: the new `Qw` and `s`, and how far they move `x`."""
    part, sigma, old_Qw, old_s = sweep.std.parts[k], sweep.sigma[k], at.Qw[k], at.s[k]
    if old_Qw is None and old_s is None:
        return None, None, None
    v = at.x[k] + sigma * sweep.std.adjoint(part, d)

    def w_step(v: Array) -> Array:
        solver = sweep.factors.quadratic[k]
        assert solver is not None and part.Q is not None and old_Qw is not None
        return solver.solve(part.Q, v, old_Qw, sweep.t[k], sweep.accuracy)

    Qw, s, moved = None, None, 0 * v[:1, :1]
    if old_s is not None and part.split is not None:
        u = v - sigma * (old_s if old_Qw is None else old_s + w_step(v) - old_Qw)
        s = (part.split.prox(u, sigma, guess=v) - u) / sigma
        moved = sigma * (s - old_s)
    if old_Qw is not None:
        Qw = w_step(v if s is None else v + moved)
        moved = sigma * (old_Qw - Qw) if s is None else moved + sigma * (old_Qw - Qw)
    return Qw, s, moved


def normals(sweep: Sweep, at: Iterate, x_bar: Vectors) -> Vectors:
    """The paper's `z`, with a joint theta's `s`: `(x_bar - u) / sigma + q x_bar` for input `u`."""
    arguments = zip(sweep.std.parts, x_bar, _prox_input(sweep, at), sweep.sigma, strict=True)
    return tuple((x - u) / sigma + (0 if p.q is None else p.q * x) for p, x, u, sigma in arguments)


def candidate(std: Standard, at: Iterate, normals: Vectors) -> Point:
    """The point to test. Multipliers of a separable prox are left for the test to derive."""
    cones, thetas = [], []
    for part, normal, s in zip(std.own, normals, at.s, strict=False):
        cones.append(None if part.separable or part.domain is None else normal)
        thetas.append(normal if not part.separable and part.domain is None else s)
    return Point(at.x[: len(cones)], at.y, tuple(cones), tuple(thetas), at.Qw[: len(cones)])
