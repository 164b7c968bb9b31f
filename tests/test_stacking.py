import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from interior import interior_solve

import jaxblock as jb


def unequal_blocks(seed):
    """Every form of matrix, right side and bound, around a feasible point."""
    rng, blocks, b0 = np.random.default_rng(seed), [], 0
    for i, n in enumerate([3, 4, 5, 3, 6, 3, 3, 4, 3, 3]):
        x, F, m = np.r_[3, rng.random(n - 1)], rng.normal(size=(n, n)), i % 3
        A, D = rng.normal(size=(3, n)), rng.normal(size=(m, n))
        A = 2 * np.eye(3) if i == 0 else A * (i != 4)
        b0 += A @ x
        cone = jb.Product([(jb.SecondOrderCone(), 2), (jb.Box(-i, i), n - 2)])
        blocks.append(
            jb.Blocks(
                c=rng.normal(size=n) if i % 4 else None,
                Q=[2.0, jb.Diagonal(1 + x), F @ F.T, sp.csr_array(F @ F.T)][i % 4],
                A=2.0 if i == 0 else None if i == 4 else sp.coo_array(A) if i % 2 else A,
                D=D if m else None,
                b=None if not m else D @ x if i % 2 else jb.Box(D @ x, None),
                domain=cone if i > 7 else [None, jb.NonNegative(), jb.Box(None, x + 1)][i % 3],
            )
        )
    return blocks, b0


@pytest.mark.parametrize("seed", range(3))
def test_padding_changes_nothing(seed):
    blocks, b0 = unequal_blocks(seed)
    model = jb.stack(blocks, b0)
    assert model.describe() == "10 blocks (8 of 2 x 6, 2 of 2 x 3) and 3 linking rows"
    plain, stacked = interior_solve(jb.Problem(blocks, b0)), interior_solve(model.problem)
    assert model.objective(stacked) == pytest.approx(plain.objective)
    for field in "xyz":
        for got, right in zip(getattr(model, field)(stacked), getattr(plain, field), strict=True):
            np.testing.assert_allclose(got, right[0], atol=1e-4)


def test_equal_matrices_are_stored_once_and_sizes_far_apart_are_not_padded():
    D = sp.eye_array(200, 400) - sp.eye_array(200, 400, k=7)
    large = [jb.Blocks(D=D.copy(), b=np.full(200, i), Q=1.0) for i in range(5)]
    small = [jb.Blocks(c=np.ones(n), Q=1.0) for n in (2, 3) * 10]
    first, second = jb.stack(large + small).problem.blocks
    assert (first.count, first.size, second.count, second.size) == (5, 400, 20, 3)
    assert first.D.values.shape == (400,) and first.domain is None
    assert isinstance(second.Q, jb.Diagonal)


def ball(u, radius):
    return u * jnp.minimum(1, radius / jnp.linalg.norm(u))


def test_functions_and_own_sets_keep_their_parameters():
    target = np.array([3.0, 4.0, -2.0])
    blocks = [jb.Blocks(c=-target[:n], Q=1.0, theta=jb.L1(n - 1)) for n in (2, 3)]
    blocks += [jb.Blocks(c=-target[:2], Q=1.0, theta=jb.L2Norm(w)) for w in (1.0, 2.5)]
    blocks += [jb.Blocks(c=-target[:2], Q=1.0, domain=jb.Projection(ball, r)) for r in (1.0, 2.0)]
    model = jb.stack(blocks)
    assert [group.count for group in model.problem.blocks] == [2, 2, 2]
    solution = jb.solve(model.problem, tol=1e-9)
    expected = [2, 3], [1, 2, 0], [2.4, 3.2], [1.5, 2], [0.6, 0.8], [1.2, 1.6]
    for got, right in zip(model.x(solution), expected, strict=True):
        np.testing.assert_allclose(got, right, atol=1e-6)
    np.testing.assert_allclose(model.s(solution)[1], [-2, -2, 2], atol=1e-6)
    assert model.table(solution)[1][2] == (1, 0, pytest.approx(1))


def test_traced_blocks_give_the_same_problem():
    blocks, b0 = unequal_blocks(0)
    traced = jax.jit(lambda blocks: jb.stack(blocks, b0).problem)(blocks)
    plain = jb.Problem(blocks, b0)
    assert interior_solve(traced).objective == pytest.approx(interior_solve(plain).objective)


def test_float32_stays_float32():
    blocks = [jb.Blocks(Q=np.eye(n, dtype="f4"), domain=jb.NonNegative()) for n in (2, 3)]
    leaves = jax.tree.leaves(jb.stack(blocks).problem)
    assert jnp.result_type(*leaves) == np.float32


def test_faults_name_the_block():
    one = jb.Blocks(A=np.ones((1, 2)))
    with pytest.raises(ValueError, match="item 1 is a group of 3"):
        jb.stack([one, jb.Blocks(c=np.ones((3, 2)))])
    with pytest.raises(ValueError, match=r"group 1.*\(2, 2\)"):
        jb.stack([one, jb.Blocks(A=np.ones((2, 2)))])


def test_power_cones_keep_their_own_exponents():
    blocks = [jb.Blocks(c=np.ones(3), domain=jb.PowerCone(alpha)) for alpha in (0.2, 0.7)]
    (group,) = jb.stack(blocks).problem.blocks
    np.testing.assert_allclose(group.domain.alpha, [0.2, 0.7])
