"""Keep the smooth atoms of a model's objective as functions, before CVXPY lowers them to cones.

An atom `f(a)` of an affine `a` is replaced by a new variable, and `a` is tied to another. CVXPY
then works out each entry's weight, as the cost of the first. That one is dropped, and the second
gets the function.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.elementwise.power import Power as PowerAtom

from jaxblock.cvxpy.affine import Entries, constant_part, placement, tidy, varies
from jaxblock.cvxpy.conic import Conic, Functions
from jaxblock.prox.atoms import Exponential, Huber, Logistic, NegativeLog, Power
from jaxblock.prox.entropy import Entropy

_PLAIN = {cp.log: NegativeLog, cp.entr: Entropy, cp.exp: Exponential, cp.logistic: Logistic}
KINDS = NegativeLog, Entropy, Exponential, Logistic, Huber, Power


class Kept(NamedTuple):
    """`value` stands for an atom of `argument`. `shape` costs its threshold or exponent."""

    kind: type
    sign: int  # -1 if the atom is concave
    value: cp.Variable
    argument: cp.Variable
    shape: cp.Variable | None


def keeping_atoms(problem: cp.Problem) -> tuple[cp.Problem, list[Kept]]:
    """The problem with its objective's smooth atoms replaced, and what stands for each."""
    if not problem.is_dpp():
        return problem, []
    kept: list[Kept] = []
    ties, shapes, seen = [], [], {}

    def replaced(node: Any) -> Any:
        if node.is_affine():
            return node
        if isinstance(node, AffAtom):
            return node.copy([once(arg) for arg in node.args])
        if (simpler := _expanded(node)) is not None:
            return once(simpler)
        if (found := _function(node)) is None or not node.args[0].is_affine():
            return node
        (kind, shape), (value, argument) = found, (cp.Variable(node.shape) for _ in range(2))
        carrier = None if shape is None else cp.Variable()
        kept.append(Kept(kind, 1 if node.is_atom_convex() else -1, value, argument, carrier))
        ties.append(argument == node.args[0])
        shapes.extend([] if carrier is None else [shape * carrier])
        return value

    def once(node: Any) -> Any:
        # The node is stored too, so that its id stays its own.
        if id(node) not in seen:
            seen[id(node)] = node, replaced(node)
        return seen[id(node)][1]

    cost = once(problem.objective.expr)
    if not kept:
        return problem, []
    sign = -1 if isinstance(problem.objective, cp.Maximize) else 1
    objective = problem.objective.copy([sum((sign * term for term in shapes), cost)])
    return cp.Problem(objective, [*problem.constraints, *ties]), kept


def _function(node: Any) -> tuple[type, Any] | None:
    """The atom's convex form, with its threshold or exponent."""
    if type(node) in _PLAIN:
        return _PLAIN[type(node)], None
    if isinstance(node, cp.huber):
        return (Huber, node.M) if node.M.is_scalar() and not node.M.variables() else None
    if isinstance(node, PowerAtom) and not node.p.parameters():
        p = float(node.p.value)
        # CVXPY defines even powers of two on the whole line, and a square stays quadratic.
        return None if p == 0 or (p >= 1 and np.log2(p).is_integer()) else (Power, p)
    return None


def _expanded(node: Any) -> Any:
    """The atom in terms of `log` or `entr`, if one of its arguments is a positive number."""
    if isinstance(node, cp.log1p):
        return cp.log(1 + node.args[0])
    if not isinstance(node, cp.rel_entr | cp.kl_div):
        return None
    (x, y), rest = node.args, node.args[1] - node.args[0] if isinstance(node, cp.kl_div) else 0
    if (known := _positive(y)) is not None and x.shape == node.shape:
        return -cp.entr(x) - cp.multiply(np.log(known), x) + rest
    if (known := _positive(x)) is not None and y.shape == node.shape:
        return known * np.log(known) - cp.multiply(known, cp.log(y)) + rest
    return None


def _positive(node: Any) -> np.ndarray | None:
    if node.variables() or node.parameters() or sp.issparse(node.value):
        return None
    return np.asarray(node.value, float) if np.all(node.value > 0) else None


def with_functions(
    conic: Conic, kept: list[Kept], starts: dict[int, int]
) -> tuple[Conic, sp.csr_array, sp.csr_array]:
    """The program with the atoms as functions; and the maps from its x and its y to the old ones.

    `starts` has the first column of each variable, by id.
    """
    m, n = conic.shape

    def columns(variable: cp.Variable) -> np.ndarray:
        return starts[variable.id] + np.arange(variable.size)

    values = np.concatenate([columns(own.value) for own in kept])
    arguments = np.concatenate([columns(own.argument) for own in kept])
    facts = [
        (KINDS.index(own.kind), own.sign, -1 if own.shape is None else starts[own.shape.id])
        for own in kept
    ]
    kinds, signs, carriers = np.repeat(facts, [own.value.size for own in kept], axis=0).T
    targets, ties = _merged(conic, arguments)
    gone = np.r_[values, carriers[carriers >= 0], arguments[targets != arguments]]
    to_x, to_y = _dropping(gone, n), _dropping(ties, m)
    weights = to_x.T @ placement(targets, values, (n, n), 1.0 * signs) @ conic.c
    shaped = carriers >= 0
    shapes = to_x.T @ placement(targets[shaped], carriers[shaped], (n, n)) @ conic.c
    numbers = to_x.T @ np.bincount(targets, kinds + 1, n) - 1

    def shrunk(M: Entries, rows: sp.csr_array) -> Entries:
        return M.times(to_x).transposed().times(rows).transposed()

    smaller = conic._replace(
        c=tidy(to_x.T @ conic.c),
        P=shrunk(conic.P, to_x),
        A=shrunk(conic.A, to_y),
        b=tidy(to_y.T @ conic.b),
        equal=np.delete(conic.equal, ties),
        functions=Functions(numbers.astype(int), tidy(weights), tidy(shapes)),
    )
    return smaller, to_x, to_y


def _dropping(gone: np.ndarray, size: int) -> sp.csr_array:
    """The map from a vector without these entries to the whole, which has 0 in them."""
    rest = np.setdiff1d(np.arange(size), gone)
    return placement(rest, np.arange(len(rest)), (size, len(rest)))


def _merged(conic: Conic, arguments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The column that gets each function, and the ties that this leaves unused.

    An argument that is a plain variable needs no column of its own, unless that has a function.
    """
    A, (m, n) = conic.A, conic.shape
    tied = np.isin(A.cols, arguments)
    own, other = A.only(tied), A.only(~tied & np.isin(A.rows, A.rows[tied]))
    pivot, argument = np.zeros(m), np.zeros(m, int)
    pivot[own.rows], argument[own.rows] = constant_part(own.terms), own.cols
    plain = (np.bincount(other.rows, minlength=m) == 1) & (np.diff(conic.b.indptr) == 0)
    same = ~varies(other.terms) & (constant_part(other.terms) == -pivot[other.rows])
    other = other.only(plain[other.rows] & same)
    cols, first = np.unique(other.cols, return_index=True)
    target = np.arange(n)
    target[argument[other.rows[first]]] = cols
    return target[arguments], other.rows[first]
