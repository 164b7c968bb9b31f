import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from interior import interior_solve
from scipy.optimize import linprog

import jaxblock as jb
from jaxblock.core.newton import sparse
from jaxblock.core.newton.lifting import Lifted
from jaxblock.core.newton.planning import Outline
from jaxblock.models import two_stage

rng = np.random.default_rng(0)
C, Q, P = rng.random(3) - 1, 1 + rng.random((4, 5)), np.array([0.1, 0.2, 0.3, 0.4])
T = rng.random((4, 2, 3)) * (rng.random((4, 2, 3)) < 0.7)
W = np.concatenate([np.tile(np.c_[np.eye(2), -np.eye(2)], (4, 1, 1)), rng.random((4, 2, 1))], 2)
H = rng.random((4, 2))

FORMS = {
    "dense": lambda stack: (stack[0], [stack[0]] * 4),
    "stack": lambda stack: (stack, stack),
    "sparse": lambda stack: (sp.csr_array(stack[0]), [stack[0]] * 4),
    "list": lambda stack: ([sp.csr_matrix(matrix) for matrix in stack], stack),
}


@pytest.mark.parametrize("technology", FORMS)
@pytest.mark.parametrize("recourse", FORMS)
def test_every_form_equals_the_extensive_program(technology, recourse):
    (given_T, each_T), (given_W, each_W) = FORMS[technology](T), FORMS[recourse](W)
    model = two_stage(
        C, Q, given_T, given_W, H, probabilities=P, A=np.ones((1, 3)), b=jb.Box(0, 2), bounds=(0, 1)
    )
    extensive = linprog(
        np.r_[C, (P[:, None] * Q).ravel()],
        A_ub=[[1] * 3 + [0] * 20],
        b_ub=[2],
        A_eq=sp.hstack([np.vstack(each_T), sp.block_diag(list(map(sp.csr_array, each_W)))]),
        b_eq=H.ravel(),
        bounds=[(0, 1)] * 3 + [(0, None)] * 20,
    )
    for own in model, model.without_copies():
        solution = interior_solve(own.problem)
        assert own.objective(solution) == pytest.approx(extensive.fun, abs=1e-7)
        np.testing.assert_allclose(own.first_stage(solution), extensive.x[:3], atol=1e-5)
        np.testing.assert_allclose(own.recourse(solution).ravel(), extensive.x[3:], atol=1e-5)
    assert [shape.size for shape in own.problem.shapes] == [3, 5]
    assert model.problem.shapes[1].size == 8 and own.without_copies() is own


@pytest.mark.parametrize("risk", [{}, {"cvar": 0.6, "cvar_weight": 0.5}])
@pytest.mark.parametrize(
    "rows", [{}, {"A": np.ones((1, 3)), "b": [[2.0]]}, {"A": 2.0, "b": jb.Box(0, 1)}]
)
def test_without_copies_the_program_is_the_same(rows, risk):
    model = two_stage(C, Q, T, W[0], H, probabilities=P, bounds=(0, 1), **rows, **risk)
    other = model.without_copies()
    ours, theirs = interior_solve(other.problem), interior_solve(model.problem)
    assert other.objective(ours) == pytest.approx(model.objective(theirs), abs=1e-7)
    np.testing.assert_allclose(other.first_stage(ours), model.first_stage(theirs), atol=1e-5)
    np.testing.assert_allclose(other.recourse(ours), model.recourse(theirs), atol=1e-5)
    assert risk or other.problem.blocks[1].D.ndim == 2  # only T differs, so one factor serves


@pytest.mark.parametrize("copies", [True, False])
def test_the_sparse_factor_grows_only_as_the_scenarios_do(copies):
    def storage(scenarios):
        one, ones = sp.eye_array(30, format="csr"), np.ones(30)
        model = two_stage(ones, ones, one, one, np.ones((scenarios, 30)))
        outline = Outline.of((model if copies else model.without_copies()).problem, jb.Auto())
        plan, _ = outline.inspect(lambda laid: sparse.analyse(Lifted(laid.standard()), 1e9))
        return plan.schedule.storage

    # A first-stage column that went first would join all scenarios in one dense front.
    assert storage(480) <= 2 * 4 * storage(120)


def test_without_copies_a_conflict_names_its_rows():
    # The first stage needs x >= 2, and the second scenario x + y = 1.
    rows = {"A": [[1.0]], "b": jb.Box(2.0, np.inf)}
    model = two_stage([1.0], [1.0], [[1]], [[1]], [[5.0], [1.0]], **rows).without_copies()
    fault = model.diagnose(jb.solve(model.problem))
    assert "the first stage" in fault and "scenario 1" in fault and "scenario 0" not in fault


def test_bounds_may_be_absent_or_differ_by_scenario():
    # Each y is free below, so it takes up any x; its upper bound then limits x.
    limits = {"bounds": (None, None), "recourse_bounds": (None, [[2.0], [5.0]])}
    model = two_stage([-1.0], [0.0], [[1]], [[-1]], [0.0], **limits)
    np.testing.assert_allclose(model.first_stage(interior_solve(model.problem)), 2, atol=1e-6)


def test_the_value_is_differentiable_in_costs_demands_and_probabilities():
    def value(price, demand, probabilities):
        sides = jb.Box(-jnp.inf, jnp.stack([0 * demand, demand], axis=1))
        model = two_stage(
            [1.0], [-price], [[-1], [0]], [[1], [1]], sides, probabilities=probabilities
        )
        return jb.solve(model.problem, tol=1e-9).objective

    data = 3.0, jnp.array([2.0, 5.0, 8.0]), jnp.array([0.3, 0.4, 0.3])
    cost, gradients = jax.jit(jax.value_and_grad(value, (0, 1, 2)))(*data)
    # The vendor orders the middle demand, 5, and sells 2, 5 and 5.
    assert cost == pytest.approx(-7.3)
    for got, right in zip(gradients, (-4.1, [-0.9, -1.1, 0], [-6, -15, -15]), strict=True):
        np.testing.assert_allclose(got, right, atol=1e-5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"T": T[:, :, :2]}, r"T has shape \(4, 2, 2\), not \(2, 3\)"),
        ({"h": H[:3]}, "h has 3"),
        ({"W": W[0, 0]}, "cannot have shapes"),
        ({"W": [sp.eye_array(2, 5), sp.eye_array(3, 5)]}, "one shape"),
        ({"probabilities": 2 * P}, "add up to 1"),
        ({"probabilities": [-1, 1, 1, 0]}, "nonnegative"),
        ({"bounds": (0, [1, 1])}, "bounds must be"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        two_stage(**{"c": C, "q": Q, "T": T, "W": W, "h": H} | change)
