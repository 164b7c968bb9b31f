"""The Newton system's factors against NumPy, the polish, the interior point and the default."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from convex_twin import optimum, random_problem
from numpy.testing import assert_allclose, assert_array_equal
from small_problems import ANSWER, pair, solved

import jaxblock as jb
from jaxblock import Status
from jaxblock.core.newton import active_set, sparse, system
from jaxblock.core.newton.lifting import Lifted
from jaxblock.core.newton.planning import Outline
from jaxblock.core.plan import plan
from jaxblock.linalg import lapack, vectors
from jaxblock.linalg.factor import fronts, ldl

RNG = np.random.default_rng(0)


def test_the_sparse_factor_of_a_quasi_definite_matrix():
    line = sp.eye_array(23, 24) - sp.eye_array(23, 24, k=1)
    B = sp.vstack([sp.kron(line, sp.eye_array(24)), sp.kron(sp.eye_array(24), line)]).T
    K = sp.block_array([[sp.eye_array(B.shape[1]), B.T], [B, -0.1 * sp.eye_array(B.shape[0])]])
    lower = sp.tril(K).tocoo()
    found = fronts.analyse(lower.row, lower.col, K.diagonal() > 0, np.inf)
    assert len(found.schedule.tiers) > 1 and found.schedule.storage < K.shape[0] ** 2 / 4
    storage = np.bincount(found.locate(lower.row, lower.col), lower.data, found.schedule.storage)
    r = RNG.standard_normal(K.shape[0])

    @jax.jit
    def solutions(schedule, storage):
        factors = ldl.factorise(schedule, storage, 0.0)

        def definite(r):
            return ldl.solve(schedule, factors, r, True)

        return ldl.solve(schedule, factors, r, False), definite(r)

    x, positive = solutions(found.schedule, storage)
    assert_allclose(K @ x, r, atol=1e-10)
    assert positive @ r > abs(x @ r)
    assert fronts.analyse(lower.row, lower.col, K.diagonal() > 0, 1000) is None


def two_stage(count=3, shape=(3, 2, 5), Q=1.0, domain=None):
    first, copies = jb.consensus(count, 2, 5)
    now = jb.Blocks(c=[0.3, 0.1], A=first, D=np.ones((1, 2)), b=1.0, domain=jb.NonNegative())
    D, c = RNG.standard_normal(shape), np.zeros((count, 5))
    later = jb.Blocks(c=c, Q=Q, A=copies, D=D, b=jb.Box(-1, 1), domain=domain or jb.NonNegative())
    return jb.Problem([now, later], b0=0.0)


SYSTEMS = {
    "consensus": two_stage,
    "consensus, in turns": lambda: two_stage(7, (2, 5), domain=jb.Simplex()),
    "consensus, general Q": lambda: two_stage(Q=np.eye(5) + 0.1),
    "cones": lambda: random_problem("list", "scipy", "l1", "product", 1),
    "simplex": lambda: random_problem("diagonal", "stacked", "l2", "simplex"),
}


@pytest.mark.parametrize("factor", ["dense", "sparse"])
@pytest.mark.parametrize("name", SYSTEMS)
def test_each_factor_inverts_the_regularised_system(name, factor, monkeypatch):
    monkeypatch.setattr("jaxblock.core.newton.copies._CACHED", 18)
    problem, tables = SYSTEMS[name](), None
    if factor == "sparse":
        outline = Outline.of(problem, jb.Auto())
        tables = outline.inspect(lambda p: sparse.analyse(Lifted(p.standard()), np.inf))[0]

    @jax.jit
    def error(layout):
        lifted = Lifted(layout.standard())

        def drawn(space, low, high):
            return space.join([jnp.asarray(RNG.uniform(low, high, s)) for s in space.shapes])

        u, ones = drawn(lifted.variables, -2, 2), lifted.variables.filled(1)
        frames = active_set.curvature(lifted, u, u, ones).frames
        curvature = system.Curvature(frames, drawn(lifted.variables, 0.1, 3))
        delta = drawn(lifted.rows, 0.1, 1)
        added = system.Regularisation(1e-30 * ones, delta, jnp.asarray(1e-30), np.inf * ones)
        factored = system.System(lifted, tables, curvature, added)
        rhs = vectors.concatenate(u, 2 - delta)
        answer = factored.precondition(rhs)
        proximal = answer * vectors.concatenate(0 * ones, delta)
        left = factored.product(answer) - proximal - rhs
        return jnp.max(jnp.array([abs(a).max(initial=0) for a in left.arrays]))

    assert error(plan(problem, jb.Auto())) < 1e-10


def test_the_polish_reaches_rounding_at_no_more_steps():
    loose, tight = solved(pair()), solved(pair(), tol=1e-14)
    assert loose.phases.polished and loose.phases.polish == 1
    assert loose.iterations == tight.iterations == solved(pair(), method="sgs-admm").iterations
    assert_allclose(loose.x[0], ANSWER, atol=1e-14)
    assert not solved(pair(), method="sgs-admm").phases.polished


def test_the_polish_finds_the_exact_zeros_of_a_norm():
    c = np.array([[0.3, -2.0, 0.999, -1.001]])
    solution = solved(jb.Problem(jb.Blocks(c=c, Q=1.0, theta=jb.L1())))
    assert solution.phases.polished
    assert_array_equal(solution.x[0] == 0, abs(c) < 1)
    assert_allclose(solution.x[0], [[0, 1, 0, 0.001]], atol=1e-13)


def unstable(growth, steps=40):
    """A plant that grows by this factor a step, with bounded inputs; and its optimal cost."""
    from scipy.optimize import lsq_linear

    F, G = np.array([[growth, 0.1], [0, 0.9]]), np.kron(np.eye(steps), [[0.05], [0.1]])
    E = np.eye(2 * steps) - np.kron(np.eye(steps, k=-1), F)
    b = np.r_[F @ [5, 0], np.zeros(2 * steps - 2)]
    M, free = (
        np.r_[np.linalg.solve(E, G), np.eye(steps)],
        np.r_[np.linalg.solve(E, b), np.zeros(steps)],
    )
    return np.c_[E, -G], b, lsq_linear(M, -free, (-1, 1), method="bvls").cost


def test_each_lane_takes_its_own_course():
    limit = np.r_[np.full(80, np.inf), np.ones(40)]

    def solve(D, b):
        return jb.solve(jb.Problem(jb.Blocks(Q=1.0, D=D, b=b, domain=jb.Box(-limit, limit))))

    D, b, costs = map(np.array, zip(unstable(0.3), unstable(1.25), unstable(0.3), strict=True))
    D[2, 1], b[2, 1] = D[2, 0], 0
    lanes = jax.vmap(solve)(D, b)
    assert lanes.status.tolist() == [Status.SOLVED, Status.SOLVED, Status.PRIMAL_INFEASIBLE]
    assert_allclose(lanes.objective[:2], costs[:2], rtol=1e-8)
    first, interior = lanes.phases.first_order, lanes.phases.interior_point
    assert interior[0] == 0 < interior[1] < 60
    assert_array_equal(first + interior, lanes.iterations)
    for k in range(2):
        assert [a[k] for a in lanes.phases[:2]] == list(solve(D[k], b[k]).phases[:2])


def test_the_interior_point_proves_infeasibility_and_unboundedness():
    infeasible = jb.solve(pair(2.5), method="interior-point")
    y0, y = infeasible.certificate.y0, infeasible.certificate.y[0]
    assert infeasible.status == Status.PRIMAL_INFEASIBLE
    assert (y0 * np.array([1, 0]) + y <= 1e-9).all() and 2.5 * y0[0] + y.sum() > 0.01
    free = pair(2.0, c=-jnp.ones((2, 2)), Q=jnp.array(0.0, float), D=jnp.array([[1.0, 0]]))
    assert jb.solve(free, method="interior-point").status == Status.DUAL_INFEASIBLE


def contradictory(kind, seed):
    """A small LP or QP that is infeasible, by a margin between 1e-3 and 3."""
    rng = np.random.default_rng(seed)
    A, D = rng.normal(size=(2, 3, 3, 8))
    x, c = rng.normal(size=(2, 3, 8))
    lower = np.where(rng.random(x.shape) < 0.7, x - rng.random(x.shape), -np.inf)
    q, margin = rng.random(x.shape) * (seed % 2), 10 ** rng.uniform(-3, 0.5)
    D[0, 2], A[:, 2] = D[0, 0] - 2 * D[0, 1], A[:, 1]
    b, b0 = np.einsum("imn,in->im", D, x), np.einsum("imn,in->m", A, x)
    sides = b0 - [0, 1, np.inf], b0 + np.array([0, np.inf, 1])
    if kind == "dependent rows":
        b[0, 2] += margin
    else:
        sides[1][2] = sides[0][1] - margin
    blocks = jb.Blocks(c, jb.Diagonal(q + 0.01), A, D, b, domain=jb.Box(lower, np.inf))
    return jb.Problem(blocks, jb.Box(*sides))


@pytest.mark.parametrize("kind", ["dependent rows", "opposed ranges"])
def test_a_singular_newton_system_does_not_stall_the_interior_point(kind):
    found = [jb.solve(contradictory(kind, seed), method="interior-point") for seed in range(20)]
    assert_array_equal([solution.status for solution in found], Status.PRIMAL_INFEASIBLE)


@pytest.mark.slow
def test_the_interior_point_on_exponential_and_power_cones():
    """`max log(a) + b^0.3` for `a + b = 2`, whose optimum has `1 / a = 0.3 b^-0.7`."""
    from scipy.optimize import brentq

    domain = jb.Product([(jb.ExponentialCone(), 3), (jb.PowerCone(0.3), 3)])
    D = np.array([[0, 1, 0, 0, 0, 0], [0, 0, 0, 0, 1, 0], [0, 0, 1, 1, 0, 0]])
    blocks = jb.Blocks(c=[-1, 0, 0, 0, 0, -1], D=D, b=[1, 1, 2], domain=domain)
    solution = solved(jb.Problem(blocks), method=jb.InteriorPoint(), tol=1e-9)
    b = brentq(lambda b: 1 / (2 - b) - 0.3 * b**-0.7, 1e-6, 1.9, xtol=1e-14)
    assert solution.iterations < 30
    assert_allclose(solution.x[0][0, 2:4], [2 - b, b], atol=1e-9)


def test_the_interior_point_says_what_it_cannot_take():
    with pytest.raises(ValueError, match="factor_memory"):
        jb.solve(pair(), method=jb.InteriorPoint(factor_memory=8))
    with pytest.raises(ValueError, match="check_every=1"):
        jb.InteriorPoint(check_every=5)


@pytest.mark.slow
def test_the_default_needs_no_barrier():
    problem = random_problem("dense", "scalar", "prox", "projection")
    solution = solved(problem, tol=1e-10)
    assert solution.phases.polished and solution.phases.interior_point == 0
    assert_allclose(solution.objective, optimum(problem), rtol=1e-7)


@pytest.mark.parametrize(
    ("file", "value"),
    [
        ("mps/QFORPLAN.qps.gz", 7.4566315e9),
        pytest.param("sdpa/truss6.dat-s", -901.001, marks=pytest.mark.slow),
        pytest.param("mps/POWELL20.qps.gz", 5.2089583e10, marks=pytest.mark.slow),
    ],
)
def test_ill_conditioned_files(data, file, value):
    model = jb.read(data / file)
    solution = solved(model.problem, tol=1e-9 if "qps" in file else None)
    assert 0 < solution.phases.interior_point < 100
    assert_allclose(model.objective(solution), value, rtol=1e-5)


def test_the_factor_without_lapack_is_the_inverse_cholesky_factor():
    root = np.random.default_rng(0).standard_normal((3, 2, 7, 9))
    S = root @ root.mT
    wanted = np.linalg.inv(np.linalg.cholesky(S))
    S[0, 0, -1, -1], wanted[0, 0] = -1, np.nan
    np.testing.assert_allclose(lapack._by_columns(np.tril(S)), wanted, atol=1e-12)
