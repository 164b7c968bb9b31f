"""A `Problem` written out in CVXPY, block by block, and random problems to give it."""

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from interior import lane, matrix
from jax.experimental import sparse

import jaxblock as jb


def softplus(t, weight):
    return weight * jnp.logaddexp(0, t)


def ball(u, radius):
    return u / jnp.maximum(1, jnp.linalg.norm(u) / radius)


def hinge(x, weight):
    return weight * jnp.maximum(x, 0).sum()


def hinge_prox(u, step, weight):
    return u - jnp.clip(u, 0, step * weight)


def entries(values, size, i, absent=0.0):
    return lane(values, len(values) if np.ndim(values) == 2 else i + 1, size, i, absent)


def constraints_of(domain, x, i):
    if isinstance(domain, jb.Product):
        ends = np.cumsum(domain.lengths)
        pieces = zip(domain.sets, ends - domain.lengths, ends, strict=True)
        return [c for member, a, b in pieces for c in constraints_of(member, x[a:b], i)]
    if isinstance(domain, jb.Box):
        low, high = (
            entries(domain.lower, x.size, i, -np.inf),
            entries(domain.upper, x.size, i, np.inf),
        )
        return [x[j] >= low[j] for j in np.flatnonzero(low > -1e20)] + [
            x[j] <= high[j] for j in np.flatnonzero(high < 1e20)
        ]
    if isinstance(domain, jb.PSDCone):
        order = int(np.sqrt(2 * x.size))
        X = cp.Variable((order, order), PSD=True)
        lower = [(r, c) for c in range(order) for r in range(c, order)]
        return [x[k] == X[r, c] * (1 if r == c else 2**0.5) for k, (r, c) in enumerate(lower)]
    if isinstance(domain, jb.Projection):
        return [cp.norm(x) <= float(domain.params[0])]
    if isinstance(domain, jb.SecondOrderCone):
        return [cp.norm(x[1:]) <= x[0]]
    return {type(None): [], jb.NonNegative: [x >= 0], jb.Simplex: [x >= 0, sum(x) == 1]}[
        type(domain)
    ]


def cost_of(theta, x, i):
    if isinstance(theta, jb.L1):
        return entries(theta.weight, x.size, i) @ cp.abs(x)
    if isinstance(theta, jb.L2Norm):
        return float(theta.weight[i]) * cp.norm(x)
    if isinstance(theta, jb.Hinge):
        above, below = (entries(weight, x.size, i) for weight in theta.kink)
        return above @ cp.pos(x) + below @ cp.neg(x)
    if isinstance(theta, jb.SumLargest):
        return float(theta.weight[i]) * cp.sum_largest(x, theta.k)
    if isinstance(theta, jb.LInfNorm | jb.LogSumExp):
        atom = cp.norm_inf if isinstance(theta, jb.LInfNorm) else cp.log_sum_exp
        return float(theta.weight[i]) * atom(x)
    if isinstance(theta, jb.Kleinrock):
        capacity = entries(theta.capacity, x.size, i)
        return capacity @ cp.inv_pos(capacity - x) - x.size
    if isinstance(theta, jb.BPR):
        time, capacity, power = np.asarray(theta.free_flow_time), float(theta.capacity), 2
        return time @ (x + float(theta.b) / capacity**power * cp.power(x, power + 1))
    if isinstance(theta, jb.Separable):
        return entries(theta.params[0], x.size, i) @ cp.logistic(x)
    return 0 if theta is None else float(theta.params[0]) * cp.sum(cp.pos(x))


def rows_of(value, side, i):
    if isinstance(side, jb.Box):
        return constraints_of(side, value, i)
    return [value == entries(side, value.size, i)]


def optimum(problem):
    """The optimal value, by Clarabel."""
    cost, constraints, linked, u = 0, [], 0, None
    for group, (count, n, m) in zip(problem.blocks, problem.shapes, strict=True):
        for i in range(count):
            x = cp.Variable(n)
            Q = cp.psd_wrap(matrix(group.Q, i, n, n).toarray())
            cost += entries(group.c, n, i) @ x + cp.quad_form(x, Q) / 2 + cost_of(group.theta, x, i)
            constraints += constraints_of(group.domain, x, i)
            constraints += [x >= 0] * isinstance(group.theta, jb.Kleinrock | jb.BPR)
            u = x if u is None else u
            rows = matrix(group.D, i, m, n) @ x + matrix(group.T, i, m, u.size) @ u if m else None
            constraints += rows_of(rows, group.b, i) if m else []
            linked += matrix(group.A, i, problem.links, n) @ x
    twin = cp.Problem(cp.Minimize(cost), constraints + rows_of(linked, problem.b0, 0))
    twin.solve("CLARABEL", tol_gap_abs=1e-9, tol_gap_rel=1e-9, tol_feas=1e-9)
    assert twin.status in cp.settings.SOLUTION_PRESENT
    return twin.value


COUNT, SIZE = 3, 10
FORMS = ("scalar", "diagonal", "dense", "stacked", "scipy", "bcoo", "list")
QS = ("none", "scalar", "diagonal", "dense", "stacked", "scipy", "list")
THETAS = ("none", "l1", "l2", "kleinrock", "bpr", "separable", "prox")
DOMAINS = ("free", "nonnegative", "box", "simplex", "soc", "psd", "product", "projection")


def in_form(rng, form, draw):
    """A matrix in one of the accepted forms; `draw(density)` makes a dense one."""
    if form in ("none", "scalar"):
        return None if form == "none" else rng.uniform(0.5, 1.5)
    if form == "diagonal":
        return jb.Diagonal(rng.uniform(0.5, 1.5, (COUNT, SIZE)))
    if form in ("dense", "stacked"):
        return draw(1) if form == "dense" else np.array([draw(1) for _ in range(COUNT)])
    if form == "list":
        return [sp.csr_array(draw(0.1)) for _ in range(COUNT)]
    return sp.csr_array(draw(0.1)) if form == "scipy" else sparse.BCOO.fromdense(draw(0.1))


def random_problem(form, Q, theta, domain, seed=0):
    """Strictly feasible and bounded. Square matrices and odd seeds get range rows."""
    rng = np.random.default_rng(seed)
    # Inside every domain and every theta's limits: a matrix's diagonal is at entries 0, 4, 7, 9.
    x = rng.uniform(0.01, 0.03, (COUNT, SIZE)) + 0.15 * np.isin(np.arange(SIZE), [4, 7, 9])
    x[:, 0] = 1 - x[:, 1:].sum(axis=1)

    def rows(count):
        def draw(density):
            pattern = (rng.random((count, SIZE)) < density) | np.eye(count, SIZE, 1, dtype=bool)
            pattern[:2, 0] = True
            return rng.standard_normal((count, SIZE)) * pattern

        return draw

    def singular(density):
        root = rows(4)(density / 2)
        return root.T @ root

    thetas = {
        "none": None,
        "l1": jb.L1(rng.uniform(0.1, 0.5, SIZE)),
        "l2": jb.L2Norm(rng.uniform(0.1, 0.5, COUNT)),
        "kleinrock": jb.Kleinrock(rng.uniform(1.5, 3, (COUNT, SIZE))),
        "bpr": jb.BPR(rng.uniform(0.1, 0.5, SIZE), 0.5, b=0.6, power=2),
        "separable": jb.Separable(softplus, rng.uniform(0.5, 2, SIZE)),
        "prox": jb.Prox(hinge, hinge_prox, 0.4),
        "hinge": jb.Hinge(np.linspace(0, 2, SIZE), np.linspace(0, 1, SIZE) ** 2),
        "largest": jb.SumLargest(2.5, np.linspace(0.5, 3, COUNT)),
        "linf": jb.LInfNorm(np.linspace(0.5, 3, COUNT)),
        "lse": jb.LogSumExp(np.linspace(0.5, 3, COUNT)),
    }
    domains = {
        "free": None,
        "nonnegative": jb.NonNegative(),
        "box": jb.Box(-rng.random((COUNT, SIZE)), np.r_[1, np.inf, rng.uniform(0.2, 1, SIZE - 2)]),
        "simplex": jb.Simplex(),
        "soc": jb.SecondOrderCone(),
        "psd": jb.PSDCone(),
        "product": jb.Product([(jb.SecondOrderCone(), 4), (jb.PSDCone(), 3), (jb.Box(0, 1), 3)]),
        "projection": jb.Projection(ball, 0.8),
    }
    x[:, 6] += 0.02 * (domain == "product")
    square = form in ("scalar", "diagonal")
    m0, m = (SIZE, SIZE) if square else (4, 3)
    A, D = in_form(rng, form, rows(m0)), in_form(rng, form, rows(m))
    stored = jb.Blocks(A=A, D=D)
    b = np.array([matrix(stored.D, i, m, SIZE) @ x[i] for i in range(COUNT)])
    b0 = sum(matrix(stored.A, i, m0, SIZE) @ x[i] for i in range(COUNT))
    if square or seed % 2:
        b, b0 = jb.Box(b - rng.random(b.shape), b + 0.3), jb.Box(b0 - 0.1, b0 + rng.random(m0))
    c = rng.standard_normal((COUNT, SIZE))
    if domain not in ("simplex", "projection") and not square:
        # Costs that the rows or the cone bound, as the gradients of the thetas are small or rise.
        c = np.array([matrix(stored.D, i, m, SIZE).T @ c[i, :m] for i in range(COUNT)])
        c += 0 if domain == "free" else 3 * x
        c -= 0.3 * (theta in ("separable", "prox") and domain == "free")
    group = jb.Blocks(c, in_form(rng, Q, singular), A, D, b, thetas[theta], domains[domain])
    return jb.Problem(group, b0)
