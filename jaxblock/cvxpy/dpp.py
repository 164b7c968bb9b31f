"""Keep every parameter a parameter while CVXPY reduces a model.

Some models pass CVXPY's test of its rules (DPP), and yet it copies a parameter's present value into
the conic form. Those are rewritten where that is possible, and else refused.
"""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any, NoReturn

import cvxpy as cp
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.quad_form import QuadForm
from cvxpy.expressions.constants.parameter import is_param_affine
from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS

_AFFINE = (
    "Parameters must enter affinely, so give a product or a function of parameters a parameter of "
    "its own, and compute its value in JAX."
)
_QUAD_FORM = (
    "The matrix of a quad_form may hold a parameter only in a plain term of the objective. "
    "Write sum_squares(F @ x) for a parameter F, and compute that factor in JAX."
)
# What atoms and constraints hold beside their arguments, where CVXPY's test does not look.
_FIXED = {
    "f": "The function of a perspective cannot hold a parameter.",
    "f_recession": "The recession function of a perspective cannot hold a parameter.",
    "alpha": "The exponent of a power cone cannot hold a parameter.",
    "p": "An exponent cannot hold a parameter.",
}


def parametrised(problem: cp.Problem) -> cp.Problem:
    """A copy of the problem in which CVXPY reads no parameter as a number; else `ValueError`."""
    seen: set[int] = set()
    anchor, ties = problem.variables()[0], []

    def term(node: Any) -> Any:
        """A part of the cost with only affine atoms above it, where squares stay quadratic."""
        if not node.args or not isinstance(node, cp.atoms.atom.Atom):
            _check(node, seen)
            return node
        if type(node) not in CANON_METHODS:
            args = [term(arg) for arg in node.args]
            same = all(new is old for new, old in zip(args, node.args, strict=True))
            return node if same else node.copy(args)
        for part in node.args if isinstance(node, QuadForm) else [node]:
            _check(part, seen)
        first = node.args[0]
        if isinstance(node, Power) and first.is_constant() and first.parameters():
            # CVXPY would take the number for a square that holds no variable.
            return node.copy([first + 0 * _first_entry(anchor)])
        if isinstance(node, QuadForm) and first.parameters() and first.is_affine():
            # CVXPY allows no parameter in the vector, as in a tracking cost.
            helper = cp.Variable(first.shape)
            ties.append(helper == first)
            return node.copy([helper, node.args[1]])
        return node

    objective = problem.objective.copy([term(problem.objective.expr)])
    copy = cp.Problem(objective, [*problem.constraints, *ties])
    for constraint in problem.constraints:
        _check(constraint, seen)
    return copy


def refuse_non_dpp(problem: cp.Problem, rules: str = "dcp") -> NoReturn:
    """Name the part of a problem that fails CVXPY's own test."""
    parts: list[Any] = [*problem.constraints, *problem.variables(), problem.objective.expr]
    _refuse(next((part for part in parts if not part.is_dpp(rules)), parts[-1]), _AFFINE)


def _first_entry(variable: cp.Variable) -> cp.Expression:
    return variable[(0,) * variable.ndim] if variable.ndim else variable


def _check(node: Any, seen: set[int]) -> None:
    """Refuse the parameters below `node` that CVXPY's reduction to cones reads as numbers."""
    if id(node) in seen:
        return
    seen.add(id(node))
    if isinstance(node, QuadForm) and node.args[1].parameters():
        _refuse(node, _QUAD_FORM)
    if isinstance(node, cp.huber) and not is_param_affine(node.M):
        _refuse(node, _AFFINE)
    for name, rule in _FIXED.items():
        if isinstance(held := vars(node).get(name), cp.Expression) and held.parameters():
            _refuse(held, rule)
    # A problem is the argument of `partial_optimize`.
    parts = [node.objective, *node.constraints] if isinstance(node, cp.Problem) else node.args
    for part in parts:
        _check(part, seen)


def _refuse(part: Any, rule: str) -> NoReturn:
    name = f"the bounds of {part}" if isinstance(part, cp.Variable) else part
    message = f"a Layer needs a problem that is DPP, and this part is not: {name}. {rule}"
    raise ValueError(message) from None


@contextlib.contextmanager
def without_values(problem: cp.Problem) -> Iterator[None]:
    """Hide the parameters' values, so that a reduction that needs one fails and cannot keep it."""
    held = [(parameter, parameter._value) for parameter in problem.parameters()]
    try:
        for parameter, _ in held:
            parameter._value = None
        with warnings.catch_warnings():
            # CVXPY warns of its own look at a sparse parameter.
            warnings.filterwarnings("ignore", "Reading from a sparse CVXPY expression")
            yield
    finally:
        for parameter, value in held:
            parameter._value = value
