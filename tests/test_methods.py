"""The paper's other methods: against NumPy twins, the default method, and known answers."""

import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np
import paper_twin
import pytest
import scipy.sparse as sp
from scipy.linalg import block_diag

import jaxblock as jb
from jaxblock.core import start
from jaxblock.core.plan import plan
from jaxblock.core.workspace import prepare, with_factors
from jaxblock.methods import ALM, ALMIAPG, DQA, METHODS, SPALM, ClassicSGSADMM, DQAMod
from jaxblock.methods.primal.majorants import majorant
from jaxblock.models.generators import random_qp, random_table

OTHERS = [name for name in METHODS if name not in ("sgs-admm", "auto", "interior-point")]
slow = pytest.mark.slow


def cases(values, fast):
    """Parameters that are slow unless listed in `fast`."""
    return [pytest.param(*v, marks=() if v in fast else slow) for v in values]


def prepared(problem, method):
    return with_factors(prepare(plan(problem, method), None)[0])


def first_state(method, work):
    extra = method.precompute(work)
    return extra, method.init(work, extra, start.cold(work), None)


def pair(beta):
    """Each block's answer is `(beta / 2, 1 - beta / 2)`, for beta in [0, 2]."""
    ones = jnp.ones((2, 1))
    blocks = jb.Blocks(Q=1.0, A=[[1.0, 0.0]], D=[[1.0, 1.0]], b=ones, domain=jb.NonNegative())
    return jb.Problem([blocks], b0=beta)


def test_classic_iterates_are_the_papers():
    rng, n, count = np.random.default_rng(0), 5, 2
    R, d = rng.normal(size=(count, n, 3)), rng.random((count, n))
    # A general Q with theta, a diagonal Q alone, theta alone, and neither; then a block 0.
    kinds = [
        (R @ R.mT, 0.3, 2),
        (jb.Diagonal(d), 0, 2),
        (None, 0.2, 2),
        (None, 0, 2),
        (0.5, 0.1, 0),
    ]
    matrices = [R @ R.mT, d[:, None] * np.eye(n), 0, 0, 0.5 * np.eye(n)]
    groups, blocks, b0 = [], [], rng.normal(size=3)
    for (Q, l1, rows), matrix in zip(kinds, matrices, strict=True):
        shapes = {"c": (n,), "A": (3, n), "D": (rows, n), "b": (rows,)}
        data = {name: rng.normal(size=(count, *shape)) for name, shape in shapes.items()}
        given = {name: value for name, value in data.items() if value.size}
        theta = jb.L1(l1) if l1 else None
        groups.append(jb.Blocks(Q=Q, theta=theta, domain=jb.NonNegative(), **given))
        data["Q"] = np.broadcast_to(matrix, (count, n, n))
        blocks += [{"l1": l1, **{k: v[i] for k, v in data.items()}} for i in range(count)]

    method = ClassicSGSADMM(sigma=0.7, tau=1.3, scaling=False)

    @jax.jit
    def run(layout):
        work = with_factors(prepare(layout, None)[0])
        return method.advance(work, *first_state(method, work), jnp.int32(0), jnp.int32(12))[0].now

    found = run(plan(jb.Problem(groups, b0=b0), method))
    expected, y0 = paper_twin.sgs_admm(blocks, b0, sigma=0.7, tau=1.3, steps=12)
    np.testing.assert_allclose(found.y.link[:, 0], y0, atol=1e-8)
    for name, values in {**found._asdict(), "y": found.y.blocks}.items():
        for k, value in enumerate(values):
            twin = np.array([block[name] for block in expected[k * count : (k + 1) * count]])
            np.testing.assert_allclose(0 if value is None else value.T, twin, atol=1e-8)
    assert [v is None for v in found.Qw] == [False, False, True, True, False]
    assert [v is None for v in found.s] == [False, True, False, True, False]


@pytest.mark.parametrize(
    ("name", "kind", "options"),
    [
        ("alm", ALM, {}),
        ("spalm", SPALM, {"majorant": "J"}),
        ("dqa", DQA, {"majorant": "chi"}),
        ("alm-iapg", ALMIAPG, {"majorant": "J"}),
        pytest.param("spalm-b", SPALM, {"majorant": "E"}, marks=slow),
        pytest.param("dqa-mod", DQAMod, {"majorant": "chi"}, marks=slow),
    ],
)
def test_primal_iterates_are_the_papers(name, kind, options):
    rng, count, n = np.random.default_rng(1), 3, 4
    A, D = rng.normal(size=(count, 3, n)), rng.normal(size=(count, 1, n))
    A[np.arange(count), np.arange(count)] = 0  # two blocks meet in each row
    (q, c), b, b0 = 1 + rng.random((2, count, n)), rng.normal(size=(count, 1)), rng.normal(size=3)
    method = kind(sigma=4.0, tau=1.2, check_every=1, **options)
    problem = jb.Problem([jb.Blocks(c=c, Q=jb.Diagonal(q), A=A, D=D, b=b)], b0=b0)
    work = prepared(problem, method)
    extra, state = jax.jit(first_state, static_argnums=0)(method, work)

    @jax.jit
    def exact_round(work, extra, state):
        state = state[0]._replace(epsilon=jnp.asarray(1e-10, float)), state[1]
        return method.advance(work, extra, state, jnp.int32(0), jnp.int32(1))[0]

    updates = []
    while len(updates) < 12:
        before, state = state[0], exact_round(work, extra, state)
        if state[0].rounds > before.rounds:
            updates.append(bool(state[0].updates > before.updates))
    assert any(updates)
    assert all(updates) == (kind in (ALM, SPALM))

    unit = np.sqrt(np.asarray(work.factors.scaling.weights[0]).T)
    norms = np.asarray(work.factors.scaling.rows.link)
    A = list(A * unit[:, None] / norms)
    M = block_diag(*paper_twin.majorants(A, options.get("majorant", "E")))
    data = np.diag((q * unit**2).ravel()), (c * unit).ravel(), np.hstack(A)
    rows = block_diag(*(D * unit[:, None])), b.ravel(), b0 / norms[:, 0]
    x, y0 = paper_twin.primal(name, *data, *rows, M, 0.5 if kind is DQA else 1, 4.0, 1.2, updates)
    np.testing.assert_allclose(state[0].x[0].T, x.reshape(count, n) * unit, atol=1e-7)
    np.testing.assert_allclose(state[0].y0[:, 0], y0 / norms[:, 0], atol=1e-7)


def linking_forms():
    rng = np.random.default_rng(2)

    def sparse(seed, n=40):
        return sp.csr_array(sp.random(12, n, density=0.06, random_state=seed))

    first, copies = jb.consensus(4, 2, 3)
    return {
        "diagonal": [jb.Blocks(A=1.0, c=np.ones(3)), jb.Blocks(A=-2.0, c=np.ones((4, 3)))],
        "consensus": [jb.Blocks(A=first), jb.Blocks(A=copies)],
        "patterns": [jb.Blocks(A=[sparse(k) for k in range(4)])],
        "too many for pairs": [
            jb.Blocks(A=sparse(5, 150), c=np.ones((8, 150))),
            jb.Blocks(A=rng.normal(size=(2, 12, 5))),
        ],
    }


@pytest.mark.parametrize("form", linking_forms())
def test_majorants_lie_above_the_linking_gram(form):
    work = prepared(jb.Problem(linking_forms()[form], b0=0.0), SPALM())
    units = [
        p.full(w**0.5) for p, w in zip(work.std.parts, work.factors.scaling.weights, strict=True)
    ]
    unit, unflatten = jax.flatten_util.ravel_pytree(units)

    @jax.jit
    def matrices(work):
        def column(x):
            x, kinds = unflatten(x), [majorant(work, kind) for kind in ("J", "E", "chi")]
            images = [jnp.concatenate([M.mv(k, v).ravel() for k, v in enumerate(x)]) for M in kinds]
            return (jnp.sqrt(kinds[0].rows) * work.std.apply(x).link)[:, 0], [
                unit * v for v in images
            ]

        return jax.vmap(column)(jnp.diag(unit))

    At, (J, E, chi) = jax.tree.map(np.asarray, matrices(work))
    for excess in (J - At @ At.T, chi - At @ At.T, E - chi):
        assert np.linalg.eigvalsh(excess)[0] > -1e-10
    if form == "consensus":
        np.testing.assert_allclose(chi, E * 2 / 5)


def assorted(name):
    """Small problems that between them have every kind of row, cost, domain and operator."""
    rng = np.random.default_rng(3)
    normal, nonnegative = rng.standard_normal, jb.NonNegative()
    if name == "cones":
        R = normal((2, 4, 2))
        cone = jb.Blocks(
            c=normal((2, 4)),
            Q=R @ R.mT,
            A=normal((2, 3, 4)),
            D=[[1.0, 0.2, 0, 0]],
            b=jb.Box(0.5, 2.0),
            theta=jb.L1(0.1),
            domain=jb.SecondOrderCone(),
        )
        norm = jb.Blocks(c=0.3 * normal(3), A=jb.Diagonal([1.0, 2, 3]), theta=jb.L2Norm(1.0))
        return jb.Problem([cone, norm], b0=jb.Box([-1.0, 0.5, 1], [1.0, 0.5, np.inf]))
    if name == "consensus":
        first, copies = jb.consensus(3, 2, 4)
        now = jb.Blocks(c=[0.3, 0.1], A=first, theta=jb.Kleinrock(3.0), domain=nonnegative)
        D, b = [[1.0, 2, 1, -1]], 1 + 3 * rng.random((3, 1))
        later = jb.Blocks(c=[0, 0, 2.0, 0.5], A=copies, D=D, b=b, domain=nonnegative)
        return jb.Problem([now, later], b0=0.0)
    if name == "sparse":
        A = [sp.csr_array(sp.random(6, 20, density=0.1, random_state=k)).sign() for k in range(3)]
        D = sp.csr_array(sp.random(5, 20, density=0.15, random_state=9)).sign()
        x = rng.random((3, 20))
        Q = sp.diags_array([-1.0, 2.5, -1.0], offsets=[-1, 0, 1], shape=(20, 20))
        blocks = jb.Blocks(c=normal((3, 20)), Q=Q, A=A, D=D, b=x @ D.T, domain=jb.Box(0, 1))
        return jb.Problem([blocks], b0=sum(a @ v for a, v in zip(A, x, strict=True)))
    entropy = jb.Separable(lambda t: t * jnp.log(t))
    simplex = jb.Blocks(c=normal((2, 3)), Q=jb.Diagonal([1.0, 2, 3]), domain=jb.Simplex())
    spread = jb.Blocks(
        c=normal((2, 3)), D=np.ones((1, 3)), b=1.0, theta=entropy, domain=nonnegative
    )
    return jb.Problem([simplex, spread])


ASSORTED = [(p, m) for p in ("cones", "consensus", "sparse", "unlinked") for m in OTHERS]


@slow
@pytest.mark.parametrize(("name", "method"), ASSORTED)
def test_the_whole_problem_class(name, method):
    problem = assorted(name)
    solution = jb.solve(problem, method=method, tol=1e-7, max_iter=20_000)
    reference = jb.solve(problem, tol=1e-8)
    assert solution.status == reference.status == jb.Status.SOLVED
    np.testing.assert_allclose(solution.objective, reference.objective, rtol=1e-5)
    for found, expected in zip(solution.x, reference.x, strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-4)


@slow
@pytest.mark.parametrize(
    "method",
    [
        ClassicSGSADMM(scaling=False),
        ClassicSGSADMM(linear_solver="cg"),
        ALM(linear_solver="cg"),
        SPALM(factor_memory=0, majorant="chi"),
    ],
)
def test_linear_solvers_and_smoothing(method):
    problem = assorted("sparse")
    solution = jb.solve(problem, method=method, tol=1e-6, smoothing=0.5)
    assert solution.status == jb.Status.SOLVED
    reference = jb.solve(problem, tol=1e-8, smoothing=0.5)
    np.testing.assert_allclose(solution.x[0], reference.x[0], atol=1e-4)


FAMILIES = {
    "qp1": lambda: random_qp(10, 20, 10, kind=1),
    "qp2": lambda: random_qp(10, 20, 10, kind=2),
    "table": lambda: random_table(8, 6, 5).problem,
}


@pytest.mark.parametrize(
    ("family", "method"),
    cases([(f, m) for f in FAMILIES for m in OTHERS], [("table", "dqa-mod")]),
)
def test_the_papers_families(family, method):
    problem = FAMILIES[family]()
    solution = jb.solve(problem, method=method)
    assert solution.status == jb.Status.SOLVED
    np.testing.assert_allclose(solution.objective, jb.solve(problem).objective, rtol=1e-4)


@slow
@pytest.mark.parametrize("method", OTHERS)
def test_quadratic_grid1(data, method):
    solution = jb.solve(jb.read(data / "flow/grid1", objective="quadratic").problem, method=method)
    assert solution.status == jb.Status.SOLVED
    np.testing.assert_allclose(solution.objective, 918000.4, rtol=1e-5)


@slow
def test_alm_on_a_linear_program(data):
    solution = jb.solve(jb.read(data / "flow/grid1").problem, method="alm", max_iter=1000)
    assert solution.status == jb.Status.SOLVED
    np.testing.assert_allclose(solution.objective, 827319.0, rtol=1e-5)


@pytest.mark.parametrize(
    ("method",), cases([(m,) for m in OTHERS], [("sgs-admm-classic",), ("alm-iapg",)])
)
def test_each_lane_is_a_single_solve(method):
    betas, limits = jnp.array([0.6, 1.9, jnp.nan, 3.0, 0.6]), jnp.array([3000] * 4 + [3])

    def run(beta, limit):
        return jb.solve(pair(beta), method=method, max_iter=limit)

    lanes, S = jax.vmap(run)(betas, limits), jb.Status
    statuses = [S.SOLVED, S.SOLVED, S.NUMERICAL_ERROR, S.PRIMAL_INFEASIBLE, S.ITERATION_LIMIT]
    assert lanes.status.tolist() == statuses
    np.testing.assert_allclose(lanes.x[0][0], [[0.3, 0.7]] * 2, atol=1e-4)
    np.testing.assert_allclose(lanes.y0[0], -0.4, atol=1e-4)
    for k in (0, 1, 4):
        single = run(betas[k], limits[k])
        assert single.iterations == lanes.iterations[k]
        np.testing.assert_allclose(single.x[0], lanes.x[0][k], atol=1e-10)


@pytest.mark.parametrize(("method",), cases([(m,) for m in OTHERS], []))
def test_a_warm_start_at_the_answer_ends_at_once(method):
    problem = assorted("cones")
    solution = jb.solve(problem, method=method, warm_start=jb.solve(problem, tol=1e-10))
    assert solution.status == jb.Status.SOLVED
    assert solution.iterations == METHODS[method].check_every


def test_gradient():
    slope = jax.jit(jax.grad(lambda beta: jb.solve(pair(beta), method="spalm-b").x[0][0, 0]))
    np.testing.assert_allclose(slope(0.6), 0.5, atol=1e-4)


@slow
@pytest.mark.parametrize("method", ["sgs-admm-classic", "alm", "spalm", "dqa"])
def test_float32(method):
    with jax.enable_x64(False):
        solution = jb.solve(random_qp(5, 12, 3), method=method)
        assert solution.x[0].dtype == jnp.float32
        assert solution.status == jb.Status.SOLVED


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        (ClassicSGSADMM, {"tau": 1.62}, "tau must lie between 0 and 1.618"),
        (ALM, {"tau": 2.0}, "tau must lie between 0 and 2"),
        (SPALM, {"tau": 0.0}, "tau"),
        (DQAMod, {"sigma": 0.0}, "sigma must be positive"),
        (ClassicSGSADMM, {"sigma": float("nan")}, "sigma must be positive"),
        (ALMIAPG, {"majorant": "B"}, "majorant must be one of"),
        (DQA, {"majorant": "J"}, "majorant must be one of"),
        (DQA, {"check_every": 0}, "check_every"),
    ],
)
def test_bad_options(kind, options, message):
    with pytest.raises(ValueError, match=message):
        kind(**options)
