"""Keep the atoms of a model's objective as functions, before CVXPY lowers them to cones.

An atom `f(a)` is replaced by a new variable, and `a` is tied to another. CVXPY then works out each
entry's weight, as the cost of the first. `functions.py` drops that one, and gives the second `f`.
"""

from __future__ import annotations

from collections import defaultdict
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.elementwise.power import Power as PowerAtom

from jaxblock.prox import (
    Divergence,
    Entropy,
    Exponential,
    Hinge,
    Huber,
    Logistic,
    NegativeLog,
    Power,
)

_PLAIN = {cp.log: NegativeLog, cp.entr: Entropy, cp.exp: Exponential, cp.logistic: Logistic}
# The atoms that need only inequalities.
_LINEAR = (AffAtom, cp.abs, cp.maximum, cp.minimum, cp.max, cp.min, cp.cummax, cp.dotsort)
_LINEAR += (cp.norm1, cp.norm_inf, cp.sum_largest)  # type: ignore[assignment]


class Square:
    """The kind of atom that goes into `Q`."""


class Kept(NamedTuple):
    """`value` stands for an atom of `argument`, which several may share.

    The cost of `shape` is its threshold, exponent or reference. A `Hinge` has these `sides`.
    """

    kind: type
    sign: int  # -1 if the atom is concave
    value: cp.Variable
    argument: cp.Variable
    shape: cp.Variable | None
    sides: tuple[int, int]


def keeping_atoms(problem: cp.Problem) -> tuple[cp.Problem, list[Kept]]:
    """The problem with its objective's atoms replaced, and what stands for each."""
    if not problem.is_dpp():
        return problem, []
    done = _Rewriting(problem, set())
    # A limit in `pos(x - limit)` may be infinite. CVXPY's one inequality allows that.
    if lowered := done.one_sided_with_parameters():
        done = _Rewriting(problem, lowered)
    # With a function of a parameter in it, an argument may be convex but cannot be tied.
    return (done.problem, done.kept) if done.kept and done.problem.is_dpp() else (problem, [])


class _Rewriting:
    """Builds `problem` and `kept`. Atoms whose ids are in `lowered` are left to CVXPY."""

    def __init__(self, problem: cp.Problem, lowered: set[int]) -> None:
        self._lowered, self._samples = lowered, _Samples(1)
        # Huge values drown the constants, and tiny ones leave only those.
        self._all_samples = self._samples, _Samples(1e30), _Samples(1e-30)
        self.kept: list[Kept] = []
        self._rows: list[Any] = []
        self._shapes: list[Any] = []
        self._seen: dict[int, Any] = {}
        self._arguments: dict[Any, list[tuple[cp.Variable, Any]]] = defaultdict(list)
        self._smooth: set[int] = set()  # the arguments that have a smooth function
        self._moving: dict[int, list[tuple[int, tuple[int, int]]]] = defaultdict(list)
        cost = self._once(problem.objective.expr)
        sign = -1 if isinstance(problem.objective, cp.Maximize) else 1
        cost = sum((sign * term for term in self._shapes), cost)
        self.problem = cp.Problem(problem.objective.copy([cost]), problem.constraints + self._rows)

    def one_sided_with_parameters(self) -> set[int]:
        """The ids of the hinges with parameters whose argument is charged on one side only."""
        alone = (own for own in self._moving.values() if not np.sum([s for _, s in own], 0).all())
        return {node for own in alone for node, _ in own}

    def _once(self, node: Any) -> Any:
        # The node is stored too, so that its id stays its own.
        if id(node) not in self._seen:
            self._seen[id(node)] = node, self._replaced(node)
        return self._seen[id(node)][1]

    def _replaced(self, node: Any) -> Any:
        if node.is_affine() or id(node) in self._lowered:
            return node
        if isinstance(node, AffAtom):
            return node.copy([self._once(arg) for arg in node.args])
        if (simpler := _expanded(node)) is not None:
            return self._once(simpler)
        if type(node) in _PLAIN:
            return self._keep(node, _PLAIN[type(node)], node.args[0])
        if isinstance(node, cp.huber) and node.M.is_scalar() and not node.M.variables():
            return self._keep(node, Huber, _unsigned(node.args[0]), node.M)
        if isinstance(node, PowerAtom) and not node.p.parameters():
            return self._power(node, float(node.p.value))
        if isinstance(node, cp.rel_entr | cp.kl_div):
            return self._divergence(node, *node.args)
        if isinstance(node, cp.abs | cp.maximum | cp.minimum):
            return self._hinge(node)
        return node

    def _power(self, node: Any, p: float) -> Any:
        """CVXPY defines `x^p` for negative x only if p is a power of two."""
        inner = _unsigned(node.args[0]) if p > 1 else node.args[0]
        if p == 2 and inner.is_affine():
            # Given a square, CVXPY stores the cost as a dense matrix of variables by parameters.
            return self._keep(node, Square, inner)
        if p in (0, 1, 2):
            return node
        value = self._keep(node, Power, inner, p)
        if p > 1 and inner is node.args[0] and not np.log2(p).is_integer():
            self._rows.append(self.kept[-1].argument >= 0)
        return value

    def _divergence(self, node: Any, x: Any, reference: Any) -> Any:
        if reference.variables() or x.shape != node.shape:
            return node
        value = self._keep(node, Divergence, x, reference)
        if isinstance(node, cp.rel_entr):
            return value
        return value - self.kept[-1].argument + reference

    def _hinge(self, node: Any) -> Any:
        """`max(a, b)` is `b + pos(a - b)`, and `min(a, b)` is `b - neg(a - b)`."""
        if len(node.args) > 2 or not all(arg.is_affine() for arg in node.args):
            return node
        if not all(np.isfinite(self._samples(arg)).all() for arg in node.args):
            return node
        if isinstance(node, cp.abs):
            return self._keep(node, Hinge, node.args[0], sides=(1, 1))
        a, b = node.args[::-1] if node.args[0].is_constant() else node.args
        sides = (1, 0) if isinstance(node, cp.maximum) else (0, 1)
        return self._keep(node, Hinge, a - b, sides=sides) + b

    def _keep(
        self, node: Any, kind: type, inner: Any, shape: Any = None, sides: tuple[int, int] = (0, 0)
    ) -> cp.Variable:
        argument, opposite = self._argument(inner, kind in (Hinge, Square))
        sides, carrier = (sides[1], sides[0]) if opposite else sides, None
        if shape is not None:
            self._shapes.append(cp.sum(cp.multiply(shape, carrier := cp.Variable(node.shape))))
        if kind not in (Hinge, Square):
            self._smooth.add(argument.id)
        limited = all(sides) or any(arg.is_constant() for arg in node.args)
        if kind is Hinge and limited and inner.parameters():
            self._moving[argument.id].append((id(node), sides))
        sign, value = 1 if node.is_atom_convex() else -1, cp.Variable(node.shape)
        self.kept.append(Kept(kind, sign, value, argument, carrier, sides))
        return value

    def _argument(self, inner: Any, either: bool) -> tuple[cp.Variable, bool]:
        """A variable for `inner`, or its opposite if `either` will do; and whether it is that."""
        new = cp.Variable(inner.shape)
        if not inner.is_affine():
            # The rules of composition make the atom monotone.
            self._rows.append(new >= inner if inner.is_convex() else new <= inner)
            return new, False
        leaves = frozenset(leaf.id for leaf in (*inner.variables(), *inner.parameters()))
        others = self._arguments[inner.shape, leaves, f"{abs(self._samples(inner)).sum():.8e}"]
        for argument, own in others:
            for sign in (1, -1) if either else () if argument.id in self._smooth else (1,):
                pairs = ((at(inner), sign * at(own)) for at in self._all_samples)
                if all(np.allclose(*pair, rtol=1e-12, atol=0) for pair in pairs):
                    return argument, sign < 0
        others.append((new, inner))
        self._rows.append(new == inner)
        return new, False


class _Samples:
    """Expressions at random values of their variables and parameters, which tell them apart."""

    def __init__(self, size: float) -> None:
        self._rng, self._range = np.random.default_rng(0), (size, 2 * size)
        self._known: dict[int, tuple[Any, Any]] = {}

    def __call__(self, node: Any) -> np.ndarray:
        with np.errstate(all="ignore"):
            value = self._value(node)
        return np.asarray(value.toarray() if sp.issparse(value) else value, float)

    def _value(self, node: Any) -> Any:
        if id(node) not in self._known:
            if hasattr(node, "numeric"):
                value = node.numeric([self._value(arg) for arg in node.args])
            else:
                known = isinstance(node, cp.Constant)
                value = node.value if known else self._rng.uniform(*self._range, node.shape)
            self._known[id(node)] = node, value
        return self._known[id(node)][1]


def _unsigned(node: Any) -> Any:
    """The argument of an even function, without an `abs` around it."""
    return node.args[0] if isinstance(node, cp.abs) and node.args[0].is_affine() else node


def _expanded(node: Any) -> Any:
    """The atom in terms of elementwise ones, if it has such a form."""
    if isinstance(node, cp.log1p):
        return cp.log(1 + node.args[0])
    if isinstance(node, cp.norm1):
        return cp.sum(cp.abs(node.args[0]), axis=node.axis, keepdims=node.keepdims)
    if isinstance(node, cp.quad_over_lin) and (divisor := _positive(node.args[1])) is not None:
        squares = cp.sum(cp.square(node.args[0]), axis=node.axis, keepdims=node.keepdims)
        return squares / divisor if _unsigned(node.args[0]).is_affine() else None
    if isinstance(node, cp.log_sum_exp):
        # log_sum_exp(x) is the minimum over t of t - 1 + sum(exp(x - t)).
        (x,), t = node.args, cp.Variable(node.shape)
        shape = np.empty(x.shape, bool).any(axis=node.axis, keepdims=True).shape
        spread = cp.sum(t) if t.size == 1 else cp.reshape(t, shape, "F")
        return t - 1 + cp.sum(cp.exp(x - spread), axis=node.axis, keepdims=node.keepdims)
    if isinstance(node, cp.rel_entr | cp.kl_div):
        (x, y), rest = node.args, node.args[1] - node.args[0] if isinstance(node, cp.kl_div) else 0
        if (known := _positive(x)) is not None and y.shape == node.shape:
            return known * np.log(known) - cp.multiply(known, cp.log(y)) + rest
    return None


def _positive(node: Any) -> np.ndarray | None:
    if node.variables() or node.parameters() or sp.issparse(node.value):
        return None
    return np.asarray(node.value, float) if np.all(node.value > 0) else None


def in_cones(problem: cp.Problem) -> tuple[str, ...]:
    """The names of the atoms that CVXPY will lower to cones other than inequalities."""
    names: dict[str, None] = {}
    seen: set[tuple[int, bool]] = set()

    def visit(node: Any, in_cost: bool) -> None:
        if (id(node), in_cost) in seen or not isinstance(node, Atom) or node.is_affine():
            return
        seen.add((id(node), in_cost))
        if not (isinstance(node, _LINEAR) or (in_cost and node.is_qpwa())):
            names[type(node).__name__.removesuffix("Approx").lower()] = None
        for arg in node.args:
            visit(arg, in_cost and isinstance(node, AffAtom))

    visit(problem.objective.expr, True)
    for constraint in problem.constraints:
        for arg in constraint.args:
            visit(arg, False)
    return tuple(names)
