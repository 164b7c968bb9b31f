"""Parametrised CVXPY problems with unique solutions and duals, and Clarabel's answers to them."""

import cvxpy as cp
import numpy as np
from interior import interior_solve

import jaxblock as jb
from jaxblock._tree import replace


def parameter(*shape, seed=0, low=0.5, **attributes):
    value = np.random.default_rng(seed).uniform(low, 1.5, shape)
    return cp.Parameter(shape, value=value, **attributes)


def quadratic():
    """Parameters in the cost, a matrix, right sides and bounds, in blocks with a linking row."""
    x, target, row = cp.Variable((4, 3)), parameter(4, 3, low=-1), parameter(3, seed=1)
    cost = cp.sum_squares(2 * x - target) + parameter(nonneg=True) * cp.sum_squares(x)
    rows = [x @ row == parameter(4, seed=2), cp.sum(x[:, 0]) <= 0.5]
    return cp.Problem(cp.Minimize(cost), [*rows, cp.abs(x) <= parameter(seed=3) + 0.2])


def second_order():
    x, c = cp.Variable(3), parameter(3, low=-1)
    rows = [cp.SOC(2 * x[0] + 1, parameter(2, 3, seed=1) @ x), cp.norm(x - parameter(3)) <= 2]
    return cp.Problem(cp.Maximize(c @ x - 3 * x[0] - cp.sum_squares(x) / 9), rows)


def semidefinite():
    X, C = cp.Variable((3, 3), symmetric=True), parameter(3, 3, low=-2)
    rows = [X >> 0, cp.trace(X) == parameter(seed=1)]
    return cp.Problem(cp.Minimize(cp.sum_squares(X - C)), rows)


def exponential():
    x, c = cp.Variable(3), parameter(3)
    cost = cp.sum(cp.entr(x)) + c @ x + cp.log(x[0]) - cp.log_sum_exp(parameter(2, 3, seed=1) @ x)
    cost -= cp.logistic(x[1]) + cp.kl_div(x[2], parameter(seed=2))
    return cp.Problem(cp.Maximize(cost), [cp.sum(x) == parameter(seed=3)])


def power():
    x, y, z = cp.Variable(3), cp.Variable(3), cp.Variable(3)
    rows = [cp.PowCone3D(x, y, z, [0.2, 0.5, 0.7]), x + cp.multiply(parameter(3), y) == 1]
    cost = parameter(3, seed=1) @ z - cp.sum_squares(z) / 9
    return cp.Problem(cp.Maximize(cost), [*rows, cp.sum(x) <= parameter(seed=2) / 2])


def geometric_mean():
    x, t = cp.Variable(3), cp.Variable()
    rows = [cp.PowConeND(x, t, np.array([0.2, 0.3, 0.5])), parameter(3) @ x <= 1]
    return cp.Problem(cp.Maximize(t), rows)


def attributes():
    """Leaves that CVXPY stores in fewer entries, and bounds that repeat."""
    D, x = cp.Variable((2, 2), diag=True), cp.Variable(2, bounds=[-1, parameter(seed=1) / 4])
    S = cp.Parameter((2, 2), PSD=True, value=[[2.0, 0.5], [0.5, 1.0]])
    w = cp.Variable(2, nonneg=True)
    cost = cp.quad_form(w, S) - cp.sum(w) - 3 * x[0] + 5 * x[1]
    cost += cp.sum_squares(D - parameter(2, 2))
    return cp.Problem(cp.Minimize(cost), [x <= 5, 2 * x >= -1.5, cp.trace(D) <= 1])


def unconstrained():
    x = cp.Variable(3)
    return cp.Problem(cp.Minimize(cp.sum_squares(cp.multiply([1, 2, 3], x) - parameter(3))))


def least_squares():
    x, F = cp.Variable(3), np.random.default_rng(0).normal(size=(5, 3))
    return cp.Problem(cp.Minimize(cp.sum_squares(F @ x - parameter(5))), [cp.sum(x) == 1, x >= 0])


def mixed_blocks():
    """Blocks with five different lists of cones, and a variable in the linking row alone."""
    xs, spare = [cp.Variable(2 + k % 5) for k in range(12)], cp.Variable()
    rows = [row for x in xs for row in (cp.norm(x) <= 1, cp.sum(x) == 0.5)]
    cost = sum(parameter(x.size, seed=k) @ x + cp.sum_squares(x) / 20 for k, x in enumerate(xs))
    return cp.Problem(cp.Minimize(cost + spare**2), [*rows, sum(x[0] for x in xs) + spare == 2])


CONES = [quadratic, second_order, semidefinite, exponential, power]
OTHERS = [geometric_mean, attributes, unconstrained, least_squares, mixed_blocks]
MODELS = {model.__name__: model for model in CONES + OTHERS}


def clarabel(problem):
    """The solver's own value. CVXPY's is NaN where rounding leaves an atom's domain."""
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-9)
    return problem.solution.opt_val


def answers(problem):
    """The values of the variables, and then of the constraints' dual variables."""
    leaves = problem.variables() + [v for row in problem.constraints for v in row.dual_variables]
    return [v.value.toarray() if hasattr(v.value, "toarray") else v.value for v in leaves]


def translated(problem, **_):
    """Clarabel's answer to a `Problem` as a `Solution`, which costs no compilation."""
    if any(group.theta for group in problem.blocks):
        return jb.solve(problem, method="interior-point", tol=1e-9)
    found = vars(interior_solve(problem))
    ray = jb.solution.Certificate(**vars(found.pop("certificate")))
    blank = jb.Solution(**dict.fromkeys(jb.Solution.__dataclass_fields__))
    return replace(blank, **found | {"certificate": ray, "status": np.int32(found["status"])})
