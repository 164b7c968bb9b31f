"""The exponential and power cones, products of many cones, and entropy."""

import decimal
import itertools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from scipy.special import wrightomega

import jaxblock as jb
from jaxblock._tree import assign

ALPHAS = [None, 0.5, 0.3, 0.02, 0.97]  # None is the exponential cone


def cone(alpha):
    return jb.ExponentialCone() if alpha is None else jb.PowerCone(alpha)


def built_from_answers(alpha, count=20000):
    """By Moreau's theorem, a point of the boundary is the projection of itself plus a normal."""
    rng = np.random.default_rng(0)
    rho = rng.choice([-1, 1], count) * 10 ** rng.uniform(-3, 2.4, count)
    one = np.ones(count)
    if alpha is None:
        ray, normal = [rho, one, np.exp(rho)], [one, 1 - rho, -np.exp(-rho)]
    else:
        x, y, z = np.exp((1 - alpha) * rho), np.exp(-alpha * rho), rng.choice([-1, 1], count)
        ray, normal = [x, y, z], [-alpha / x, -(1 - alpha) / y, z]
    ray, normal = (np.array(v) / np.abs(v).max(axis=0) for v in (ray, normal))
    a, b = 10 ** (rng.uniform(-12, 0, (2, count)) * rng.integers(0, 2, (2, count)))
    scale = 10 ** rng.uniform(-15, 30, count)
    return scale * (a * ray + b * normal), scale * a * ray


def nearest_power(alpha, x, y, z):
    """Bisection on the projection's last entry, in 60 digits."""
    with decimal.localcontext(prec=60):
        a, x, y, height = map(decimal.Decimal, (alpha, x, y, abs(z)))
        low, high = decimal.Decimal(0), height
        for _ in range(55):
            r = (low + high) / 2
            p, q = (
                (v + (v * v + 4 * w * r * (height - r)).sqrt()) / 2 for v, w in [(x, a), (y, 1 - a)]
            )
            mean = float(max(p, 0)) ** alpha * float(max(q, 0)) ** (1 - alpha)
            low, high = (r, high) if mean > r else (low, r)
        return float(p), float(q), np.sign(z) * float(r)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("alpha", ALPHAS)
def test_projections_are_accurate_at_every_magnitude(alpha, dtype):
    u, expected = built_from_answers(alpha)
    got = cone(alpha).project(jnp.asarray(u, dtype))
    assert got.dtype == dtype
    assert (np.abs(got - expected) / np.abs(u).max(axis=0)).max() < 20 * np.finfo(dtype).eps


def awkward_points():
    return np.array(list(itertools.product([-1, -1e-9, -1e-30, 0, 1e-30, 1e-9, 0.4], repeat=3))).T


@pytest.mark.parametrize("alpha", [0.5, 0.2])
def test_the_power_cone_agrees_with_its_twin_on_axes_and_faces(alpha):
    u = awkward_points()
    expected = np.array([nearest_power(alpha, *point) for point in u.T]).T
    assert (np.abs(cone(alpha).project(u) - expected) <= 1e-14 * np.abs(u).max(axis=0)).all()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("alpha", [None, 0.3])
def test_jacobians_are_symmetric_contractions_that_reproduce_the_projection(alpha, dtype):
    u = np.c_[awkward_points(), built_from_answers(alpha, 2000)[0]].astype(dtype)
    u /= np.maximum(np.abs(u).max(axis=0), 1e-30)

    def project(v):
        return cone(alpha).project(v[:, None])[:, 0]

    p, J = jax.jit(jax.vmap(lambda v: (project(v), jax.jacrev(project)(v))))(u.T)
    p, J, tol = np.asarray(p), np.asarray(J), 30 * np.finfo(dtype).eps
    assert np.abs(J - J.mT).max() < tol
    assert np.abs(np.linalg.eigvalsh(J.astype(float)) - 0.5).max() < 0.5 + tol
    assert np.abs(np.einsum("kij,jk->ki", J, u) - p).max() < tol
    # No point of the cone makes an acute angle with what was taken off.
    assert ((u.T - p) @ p.T).max() < tol


@pytest.mark.parametrize("power", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_derivatives_of_two_orders_in_both_modes(power):
    u = np.random.default_rng(1).normal(size=(3, 24))
    project = jax.jit(lambda u, alpha: cone(alpha if power else None).project(u))
    check_grads(project, (u, np.linspace(0.2, 0.8, 24)), order=2, eps=1e-6)


def test_a_product_keeps_each_exponent_and_lists_its_cones():
    alphas, u = [0.2, 0.7, np.array([0.4, 0.6])], np.random.default_rng(0).normal(size=(16, 2))
    first, second, third = map(jb.PowerCone, alphas)
    slices = [
        (first, 3),
        (cone(None), 3),
        (second, 3),
        (jb.NonNegative(), 1),
        (third, 3),
        (None, 3),
    ]
    product = jb.Product(slices)
    parts = np.split(u, np.cumsum(product.lengths)[:-1])
    expected = [v if s is None else s.project(v) for (s, _), v in zip(slices, parts, strict=True)]
    np.testing.assert_allclose(product.in_columns().project(jnp.array(u)), np.vstack(expected))
    (powers, index), (_, other) = product.cones(16)
    np.testing.assert_array_equal(powers.alpha, [[0.2, 0.2], [0.7, 0.7], [0.4, 0.6]])
    assert (index[:, 0].tolist(), other.tolist()) == ([0, 6, 10], [[3, 4, 5]])
    assert [type(s) for s in product.sets] == [type(s) for s, _ in slices]
    assert jb.Blocks(domain=product).count == 2


def test_many_cones_make_the_same_program_as_few():
    def sizes(count):
        alphas = np.linspace(0.1, 0.9, count)
        each = [(cone(None), 3), (jb.NonNegative(), 1), (jb.SecondOrderCone(), 4)]
        product = jb.Product([pair for a in alphas for pair in [(jb.PowerCone(a), 3), *each]])
        u = jax.ShapeDtypeStruct((11 * count, 1), jnp.float32)
        program = jax.make_jaxpr(lambda s, u: s.in_columns().project(u))(product, u)
        assert jnp.result_type(u, *jax.tree.leaves(product)) == jnp.float32
        return len(jax.tree.leaves(product)), len(program.eqns)

    assert sizes(10_000) == sizes(10)


def test_a_product_pickled_with_an_entry_per_slice_loads():
    old = object.__new__(jb.Product)
    assign(old, sets=(jb.SecondOrderCone(), None, jb.Box(0, 1)), lengths=(2, 1, 1))
    new = pickle.loads(pickle.dumps(old))
    assert new.lengths == (2, 1, 1) and new.sets[2].upper == 1
    got = new.in_columns().project(jnp.array([[0.0], [2], [-3], [4]]))
    np.testing.assert_allclose(got[:, 0], [1, 1, -3, 1])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_prox_of_entropy_is_relatively_accurate(dtype):
    ratio = np.r_[-np.geomspace(1e-3, 60, 200), np.geomspace(1e-3, 1e20, 200)][:, None]
    step = np.geomspace(1e-8, 1e8, 17).astype(dtype)
    u = (ratio * step).astype(dtype)
    expected = step * wrightomega(u / step.astype(float) - 1 - np.log(step.astype(float)))
    got = jax.jit(jb.Entropy(2.0).prox)(u, step / 2)
    # Rounding the reference's argument moves its answer by this much.
    allowed = np.finfo(dtype).eps * (10 + np.abs(np.log(step)) + 2 * np.maximum(-ratio, 0))
    assert got.dtype == dtype and (np.abs(got / expected - 1) < allowed).all()


def test_entropy_has_right_derivatives_down_to_zero():
    prox = jax.jit(lambda u, weight: jb.Entropy(weight).prox(u, 0.7, (None, 2.0)))
    check_grads(prox, (np.array([-900.0, -3, 0, 1, 9]), np.full(5, 0.8)), order=2, eps=1e-6)
    np.testing.assert_array_equal(prox(np.array([-1.0, 0, 1, 2, 3]), np.zeros(5)), [0, 0, 1, 2, 2])
    assert jax.grad(jax.grad(jb.Entropy().value))(1e-300) == pytest.approx(1e300)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jb.PowerCone(1.0), "strictly between 0 and 1"),
        (lambda: jb.Entropy(-1), "must not be negative"),
        (lambda: jb.Problem(jb.Blocks(c=np.ones(4), domain=cone(None))), "needs 3 entries"),
        (lambda: jb.Projection(jnp.sum).project(jnp.ones((3, 2))), r"shape \(3,\), not shape \(\)"),
        (lambda: jb.Prox(jnp.abs, jnp.add).value(jnp.ones((3, 2))), "value must return a scalar"),
        (lambda: jb.Prox(jnp.sum, lambda u, t: u[1:]).prox(jnp.ones((3, 2)), 1.0), "prox must"),
    ],
)
def test_bad_terms_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_entropy_on_the_simplex_is_a_softmax():
    scores = np.array([0.0, -3.0, -25.0])
    blocks = jb.Blocks(c=-scores, theta=jb.Entropy(), D=np.ones((1, 3)), b=1.0)
    x = jb.solve(jb.Problem(blocks), tol=1e-9).check().x[0][0]
    np.testing.assert_allclose(x, np.exp(scores) / np.exp(scores).sum(), rtol=1e-6)
