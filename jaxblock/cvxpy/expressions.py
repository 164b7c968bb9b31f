"""CVXPY expressions as JAX functions, for a layer's outputs."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from typing import Any

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.affine_atom import AffAtom
from jax import Array
from jax.scipy import special

from jaxblock.cvxpy.affine import AffineMap
from jaxblock.linalg.lapack import batched


def _along(reduce: Callable[..., Array]) -> Callable[..., Array]:
    return lambda atom, x: reduce(x, axis=atom.axis)


def _square(x: Array) -> Array:
    return jnp.real(x * jnp.conj(x))


def _product(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision="highest") if a.ndim and b.ndim else a * b


def _norm(atom: Any, x: Array) -> Array:
    """Its derivative at 0 is 0."""
    p = float(atom.p)
    total = (abs(x) ** p).sum(axis=atom.axis)
    return jnp.where(total == 0, 0, jnp.where(total == 0, 1, total) ** (1 / p))


def _power(x: Array, p: Any) -> Array:
    return x ** (int(p) if isinstance(p, float) and p.is_integer() else p)


def _huber(x: Array, limit: Array) -> Array:
    return jnp.where(abs(x) <= limit, _square(x), limit * (2 * abs(x) - limit))


def _eigenvalues(x: Array) -> Array:
    return batched(jnp.linalg.eigvalsh, x)


def _singular_values(x: Array) -> Array:
    return batched(functools.partial(jnp.linalg.svd, compute_uv=False), x)


# By the name of the atom's class, or of a base class. Linear atoms need no entry.
_OF_ARGUMENTS: dict[str, Callable[..., Array]] = {
    "AddExpression": lambda *terms: functools.reduce(jnp.add, terms),
    "NegExpression": jnp.negative,
    "multiply": jnp.multiply,
    "MulExpression": _product,
    "DivExpression": jnp.divide,
    "Wrap": lambda x: x,
    "kron": jnp.kron,
    "real": jnp.real,
    "imag": jnp.imag,
    "conj": jnp.conj,
    "abs": jnp.abs,
    "exp": jnp.exp,
    "log": jnp.log,
    "log1p": jnp.log1p,
    "entr": special.entr,
    "kl_div": special.kl_div,
    "rel_entr": special.rel_entr,
    "logistic": jax.nn.softplus,
    "xexp": lambda x: x * jnp.exp(x),
    "one_minus_pos": lambda x: 1 - x,
    "maximum": lambda *terms: functools.reduce(jnp.maximum, terms),
    "minimum": lambda *terms: functools.reduce(jnp.minimum, terms),
    "Power": _power,
    "huber": _huber,
    "QuadForm": lambda x, P: jnp.real(_product(jnp.conj(x.ravel()), _product(P, x.ravel()))),
    "log_det": lambda x: jnp.log(_eigenvalues(x)).sum(),
    "lambda_max": lambda x: _eigenvalues(x)[..., -1],
    "normNuc": lambda x: _singular_values(x).sum(),
    "sigma_max": lambda x: _singular_values(x)[0],
}
_OF_ATOM: dict[str, Callable[..., Array]] = {
    "Sum": _along(jnp.sum),
    "Prod": _along(jnp.prod),
    "max": _along(jnp.max),
    "min": _along(jnp.min),
    "log_sum_exp": _along(special.logsumexp),
    "norm1": _along(lambda x, axis: abs(x).sum(axis)),
    "norm_inf": _along(lambda x, axis: abs(x).max(axis)),
    "Pnorm": _norm,
    "quad_over_lin": lambda atom, x, y: _square(x).sum(atom.axis) / y.reshape(()),
}


class Formula:
    """An expression's value, from those of its variables and parameters by id."""

    def __init__(self, expression: cp.Expression) -> None:
        self.leaves: list[Any] = []
        self._steps: list[tuple[Any, list[int], tuple[int, ...]]] = []
        self._add(expression, {})

    def _add(self, node: Any, places: dict[int, int]) -> int:
        """The place of the node's step, which follows those of its arguments."""
        if id(node) in places:
            return places[id(node)]
        rule: Any
        args: list[Any]
        if isinstance(node, cp.Variable | cp.Parameter):
            rule, args = node.id, []
            self.leaves.append(node)
        elif _is_number(node):
            rule, args = np.array(_dense(node.value)), []
        else:
            rule, args = _rule(node)
        self._steps.append((rule, [self._add(arg, places) for arg in args], node.shape))
        places[id(node)] = len(self._steps) - 1
        return places[id(node)]

    def __call__(self, leaves: Mapping[int, Array], dtype: Any) -> Array:
        values: list[Array] = []
        for rule, args, shape in self._steps:
            if isinstance(rule, np.ndarray):
                own = np.result_type(dtype, np.complex64) if np.iscomplexobj(rule) else dtype
                value = jnp.asarray(rule.astype(own))
            else:
                value = rule(*(values[k] for k in args)) if args else leaves[rule]
            values.append(value.reshape(shape))
        return values[-1]


def _is_number(node: Any) -> bool:
    return not (node.variables() or node.parameters())


def _dense(value: Any) -> Any:
    return value.toarray() if sp.issparse(value) else value


def _rule(atom: Any) -> tuple[Callable[..., Array], list[Any]]:
    """The atom as a function, and the expressions whose values it takes."""
    names, args = [own.__name__ for own in type(atom).__mro__], list(atom.args)
    sparse = [arg for arg in args if isinstance(arg, cp.Constant) and sp.issparse(arg.value)]
    if names[0] == "MulExpression" and sparse and sparse[0].is_real():
        return _linear(atom, sparse)
    if "Power" in names and not atom.p.parameters():
        return functools.partial(_power, p=float(atom.p.value)), args
    args += [atom.p] if "Power" in names else [atom.M] if "huber" in names else []
    for name in names:
        if name in _OF_ARGUMENTS:
            return _OF_ARGUMENTS[name], args
        if name in _OF_ATOM:
            return functools.partial(_OF_ATOM[name], atom), args
    return _linear(atom, args[:1] if names[0] in ("conv", "convolve") else [])


def _linear(atom: Any, fixed: list[Any]) -> tuple[Callable[..., Array], list[Any]]:
    """An atom that is linear in the arguments that are not `fixed`, by CVXPY's matrix for it."""
    moving = [not any(arg is own for own in fixed) for arg in atom.args]
    linear = isinstance(atom, AffAtom) and atom.is_atom_affine()
    if not (linear and all(_is_number(arg) and arg.is_real() for arg in fixed)):
        raise ValueError(
            f"a Layer cannot evaluate {type(atom).__name__} in an output, as in {atom}. "
            "Return its arguments, and compute it in JAX"
        )
    pairs = list(zip(atom.args, moving, strict=True))
    blanks = [cp.Variable(arg.shape, value=np.zeros(arg.shape)) if m else arg for arg, m in pairs]
    slopes, pieces = atom.copy(blanks).grad, []
    for blank in (blank for blank, m in zip(blanks, moving, strict=True) if m):
        slope = slopes[blank]
        slope = sp.csr_array(slope if sp.issparse(slope) else np.reshape(slope, (blank.size, -1)))
        pieces.append(sp.csr_array(slope[_by_rows(blank)].T)[_by_rows(atom)])
    args, matrix = [arg for arg, m in pairs if m], sp.hstack([*pieces, np.zeros((atom.size, 1))])
    apply = AffineMap(matrix, [arg.size for arg in args], atom.shape)

    def rule(*values: Array) -> Array:
        dtype = jnp.result_type(*values)
        return jnp.asarray(apply([value.ravel() for value in values], dtype))

    return rule, args


def _by_rows(node: Any) -> np.ndarray:
    """The place of each entry, row by row, in CVXPY's order by columns."""
    return np.arange(node.size).reshape(node.shape, order="F").ravel()
