"""Batches wide enough to run in chunks, with the lane axis last."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal
from small_problems import pair

import jaxblock as jb
from bench.families import control
from jaxblock._tree import any_lane, replace
from jaxblock.core.lanes.lanes import Lanes, Mapped, unwrapped
from jaxblock.core.lanes.layout import Value, lanes_last
from jaxblock.methods import driver
from jaxblock.methods.control import POLISH

RNG = np.random.default_rng(0)
INDEX = np.array([2, 0, 0, 1])


def looped(x, M):
    def body(carry):
        k, x, shared = carry
        halved = lax.cond(any_lane(x.max() > 1), lambda: x * (1 - (x.max() > 1) / 2), lambda: x)
        return k + 1, halved + shared[0, 0], shared * 0.5

    return lax.while_loop(lambda carry: carry[0] < 3, body, (0, x, M))


FUNCTIONS = {
    "elementwise": lambda x, M: jnp.where(x > M[0, 0], jnp.tanh(x[0]) * 2, x.sum()).astype("f"),
    "shapes": lambda x, M: jnp.vstack([x.T.reshape(3, 4), M[:, 1:], jnp.pad(x[1:, :2], 1)]),
    "products": lambda x, M: (M.T @ x, x.T @ M, x @ x.T, x @ x[0], M[:, 0] @ x, M.T @ x[:, 0]),
    "stacks": lambda x, M: jnp.einsum("ijk,ik->ij", jnp.stack([M[:, :4]] * 3), x),
    "stacks on the right": lambda x, M: jnp.einsum(
        "ia,ibac->ibc", x, jnp.tile(M.T[:4], (3, 2, 1, 1))
    ),
    "long sums": lambda x, M: [jnp.tile(x[:, :1], n) @ jnp.arange(1.0 * n) for n in (1, 17, 40)],
    "indices": lambda x, M: (x[INDEX], x[:, INDEX], x[x[0].argmax() % 3], M.at[INDEX].add(x[0, 0])),
    "updates": lambda x, M: lax.dynamic_update_slice(x, M[:1, :2], (M.argmax() % 2, 1)),
    "reductions": lambda x, M: lax.reduce(
        (x, M[:, :4]), (0.0, 0.0), lambda a, b: (a[0] + b[0], lax.max(a[1], b[1])), (1,)
    ),
    "long reductions": lambda x, M: [
        lax.reduce((a, -a), (0.0, 0.0), lambda a, b: (a[0] + b[0], lax.max(a[1], b[1])), axes)
        for a in (jnp.tile(x, (4, 2)), jnp.tile(x[:, :3], (3, 5)), jnp.tile(x[:1, :1], (11, 7)))
        for axes in ((0,), (1,), (0, 1))
    ],
    "shared control": looped,
    "own control": lambda x, M: (
        lax.while_loop(lambda x: abs(x).max() > 0.3, lambda x: x / 2, x),
        lax.cond(x[0, 0] > 0, jnp.sin, jnp.cos, x),
        lax.scan(lambda a, row: (a + row, a), x[0], x),
        jnp.linalg.eigvalsh(x @ x.T),
    ),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_layout_changes_no_value(name):
    f, x, M = FUNCTIONS[name], RNG.standard_normal((6, 3, 4)), RNG.standard_normal((3, 5))
    arguments = [Value(jnp.moveaxis(x, 0, -1), True), Value(jnp.asarray(M), False)]
    each = [jax.tree.leaves(f(jnp.asarray(lane), jnp.asarray(M))) for lane in x]
    for (found, mapped), *lanes in zip(lanes_last(f, arguments, len(x)), *each, strict=True):
        found = np.moveaxis(found, -1, 0) if mapped else np.stack([found] * len(x))
        assert found.dtype == lanes[0].dtype
        assert_allclose(found, np.stack(lanes), atol=1e-12)


def test_what_lanes_share_stays_shared_across_a_barrier():
    arguments = [Value(jnp.ones((3, 5)), True), Value(jnp.ones(3), False)]
    results = lanes_last(lambda *both: lax.optimization_barrier(both), arguments, 5)
    assert [value.mapped for value in results] == [True, False]


@pytest.mark.parametrize("stepping", [False, True])
@pytest.mark.parametrize("count", [5, 70])
def test_each_lane_takes_its_own_number_of_turns(count, stepping):
    def turn(fixed, carry):
        return carry[0] + fixed[0], carry[1] + 1

    x, turns = RNG.standard_normal((count, 2)), np.arange(count) % 4
    fixed, carry = (Mapped(x), Mapped(turns)), (Mapped(x), Mapped(np.zeros(count, int)))
    fixed, carry = jax.tree.map(jnp.asarray, (fixed, carry))
    sums, taken = Lanes(count).loop(lambda f, c: f[1] - c[1], turn, fixed, carry, stepping)
    assert_array_equal(taken.array, turns)
    assert_allclose(sums.array, x * (1 + turns[:, None]))


def shifted_costs(problem):
    def build(scale):
        first, *rest = problem.blocks
        c = first.c + scale * (1 + np.cos(np.arange(first.c.shape[-1])))
        return jb.Problem([replace(first, c=c), *rest], problem.b0)

    return build


def cones():
    blocks = jb.Blocks(
        c=RNG.standard_normal((4, 3)) + np.array([3, 0, 0]),
        A=RNG.standard_normal((2, 3)),
        D=[[1.0, 0, 0]],
        b=1.0,
        domain=jb.SecondOrderCone(),
    )
    return jb.Problem(blocks, jb.Box(upper=5.0))


def stages():
    W, h = np.c_[np.eye(2), -np.eye(2)], RNG.uniform(1, 5, (3, 2))
    return jb.models.two_stage([1.0, 0.5], [3.0, 4, 1, 1], np.eye(2), W, h).problem


@pytest.mark.parametrize(
    "make",
    [
        lambda: jb.models.random_grid(4, 5).problem,
        pytest.param(lambda: jb.models.random_qp(3, 8, 4, 2), marks=pytest.mark.slow),
        pytest.param(cones, marks=pytest.mark.slow),
        pytest.param(stages, marks=pytest.mark.slow),
    ],
)
def test_each_of_many_lanes_is_a_single_solve(make):
    build, scales = shifted_costs(make()), np.linspace(0.1, 2, 40)

    def solve(scale):
        return jb.solve(build(scale), method=jb.SGSADMM(refit=False), history=4)

    batch, one = jax.vmap(solve)(scales).check(), jax.jit(solve)
    singles = jax.tree.map(lambda *a: np.stack(a), *map(one, scales))
    assert len(set(singles.iterations)) > 1
    assert_array_equal(batch.iterations, singles.iterations)
    assert_array_equal(batch.history.iterations, singles.history.iterations)
    assert_allclose(batch.x[-1], singles.x[-1], atol=1e-7)


def test_failed_lanes_harm_no_others():
    betas = np.r_[np.linspace(0.2, 1.8, 17), 3.0, np.nan, -1.0]

    def first(beta):
        solution = jb.solve(pair(beta))
        return solution.x[0][0, 0], solution.status

    (x, status), slope = jax.vmap(jax.value_and_grad(first, has_aux=True))(betas)
    infeasible = jb.Status.PRIMAL_INFEASIBLE
    assert_array_equal(status, [0] * 17 + [infeasible, jb.Status.NUMERICAL_ERROR, infeasible])
    assert_allclose(x[:17], betas[:17] / 2, atol=1e-9)
    assert_allclose(slope, [0.5] * 17 + [0] * 3, atol=1e-9)


def test_a_function_may_close_over_a_lanes_value():
    def minimiser(target):
        theta = jb.Separable(lambda x: jnp.cosh(x - target))
        return jb.solve(jb.Problem(jb.Blocks(c=[0.0], theta=theta)), method="sgs-admm").x[0][0, 0]

    targets = jnp.linspace(-1, 1, 16)
    assert_allclose(jax.vmap(minimiser)(targets), targets, atol=1e-4)


def test_lanes_share_refits():
    family = control(20)

    def steps(refit):
        method = jb.SGSADMM(refit=refit)
        batch = jax.vmap(lambda c: jb.solve(family.in_arrays(c), method=method))(family.c)
        return batch.check().iterations.sum()

    assert steps(True) < 0.75 * steps(False)


def test_lanes_that_end_between_refits_are_polished_together(monkeypatch):
    family, entered, newton = control(20), [], driver._newton
    monkeypatch.setattr(driver, "_newton", lambda *a: entered.append(a[-1].control) or newton(*a))
    batch = jax.vmap(lambda c: jb.solve(family.in_arrays(c)))(family.c).check()
    assert np.ptp(batch.phases.first_order) > 100 and batch.phases.polished.all()
    assert (unwrapped(entered[0]).method == POLISH).all()


def test_a_function_keeps_the_large_integers_and_keys_that_it_closes_over():
    def target(count, key):
        return count % 7 + jax.random.uniform(key, dtype=np.float32)

    @jax.jit
    def minimiser(count, key):
        theta = jb.Separable(lambda x: (x - target(count, key)) ** 2)
        return jb.solve(jb.Problem(jb.Blocks(c=[0.0], theta=theta)), method="sgs-admm").x[0][0, 0]

    with jax.enable_x64(False):
        arguments = jnp.int32(2**30 + 3), jax.random.key(2**30 + 5)
        assert_allclose(minimiser(*arguments), target(*arguments), atol=1e-3)
