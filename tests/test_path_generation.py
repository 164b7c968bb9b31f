"""Path generation against closed forms, HiGHS, Dijkstra's method and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.optimize import linprog
from scipy.sparse.csgraph import dijkstra

import jaxblock as jb
from jaxblock.generation import pricing
from jaxblock.models import Network, PathModel, multicommodity_flow, random_city, traffic_assignment

LINKS, PAIRS = 48, 15  # in all random networks, so that they share their programs


def random_case(seed):
    """A ring with chords, loops and parallel links; some are closed, and some have no limit."""
    rng, ring = np.random.default_rng(seed), np.arange(12)
    tails, heads = np.c_[[ring, np.roll(ring, -1)], rng.integers(12, size=(2, LINKS - 12))]
    network = Network(tails, heads, *rng.integers(12, size=(2, PAIRS)), zones=[0][: seed % 2])
    demand = rng.lognormal(size=PAIRS) * (rng.random(PAIRS) > 0.1)
    capacity = rng.lognormal(0, 0.5, LINKS) * demand.sum() * rng.choice([0.15, 0.3, 0.6])
    capacity *= rng.choice([1, np.inf, 0], LINKS, p=[0.87, 0.1, 0.03])
    cost = rng.lognormal(size=LINKS) if seed % 3 else rng.integers(3, size=LINKS) * 1.0
    return network, demand, cost, capacity


def highs(network, demand, cost, capacity):
    """The least cost with a commodity for each pair; None if the demand does not fit."""
    nodes, limited = np.eye(len(network.nodes)), np.isfinite(capacity)
    D = sp.csr_array((nodes[network.tails] - nodes[network.heads]).T)
    b = demand[:, None] * (nodes[network.origins] - nodes[network.destinations])
    barred = network.is_zone[network.tails] & (network.tails != network.origins[:, None])
    total = sp.hstack([sp.eye_array(LINKS)] * PAIRS, format="csr")[limited]
    bounds = [(0, 0 if no else None) for no in barred.flat]
    rows = total, capacity[limited], sp.block_diag([D] * PAIRS), b.ravel()
    return linprog(np.tile(cost, PAIRS), *rows, bounds).fun


def distances(network, lengths):
    """Each pair's distance, on a dense matrix."""
    found, n = [], len(network.nodes)
    for origin, destination in zip(network.origins, network.destinations, strict=True):
        matrix = np.full((n, n), np.inf)
        barred = network.is_zone[network.tails] & (network.tails != origin)
        np.minimum.at(matrix, (network.tails, network.heads), np.where(barred, np.inf, lengths))
        graph = sp.csgraph.csgraph_from_dense(matrix, null_value=np.inf)
        found.append(dijkstra(graph, indices=origin)[destination])
    return np.array(found)


def check_flows(routing, demand):
    paths, flows = routing.paths, np.asarray(routing.path_flows)
    routes = [[paths[p] for p in np.flatnonzero(paths.pair == k)] for k in range(len(demand))]
    jb.models.Paths(paths.network, routes)  # which checks each path
    assert flows.min() >= 0
    assert_allclose(np.bincount(paths.pair, flows, len(demand)), demand, rtol=1e-12)
    assert_allclose(flows @ paths.matrix, routing.link_flows, rtol=1e-12)


@pytest.mark.parametrize("seed", range(16))
def test_linear_flows_match_highs_in_any_units(seed):
    network, demand, cost, capacity = random_case(seed)
    flow, price = 10.0 ** np.random.default_rng(seed).integers(-5, 6, 2)
    model = multicommodity_flow(network, demand * flow, cost=cost * price, capacity=capacity * flow)
    routing, optimum = jb.solve_paths(model, tol=1e-8), highs(network, demand, cost, capacity)
    if optimum is None:
        assert routing.status == jb.Status.PRIMAL_INFEASIBLE
        assert routing.message.startswith(("too little capacity on the links", "no path"))
        return
    check_flows(routing.check(), demand * flow)
    assert routing.objective == pytest.approx(optimum * flow * price, rel=1e-7)
    assert (routing.link_flows <= capacity * flow * (1 + 1e-8)).all()


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("kind", ["traffic", pytest.param("kleinrock", marks=pytest.mark.slow)])
def test_curved_costs_close_the_gap_on_the_whole_network(kind, seed):
    network, demand, cost, capacity = random_case(seed)
    power = np.random.default_rng(seed).choice([0, 0.5, 1, 4, 7], LINKS)
    if kind == "traffic":
        numbers = {"free_flow_time": cost, "capacity": capacity / 3, "power": power}
        model = traffic_assignment(network, demand, **numbers)
    else:
        model = multicommodity_flow(network, demand, capacity=capacity, objective=kind)
    routing = jb.solve_paths(model, tol=1e-9)
    if highs(network, demand, cost, capacity + (kind == "traffic") * 1e9 * (capacity > 0)) is None:
        assert routing.status == jb.Status.PRIMAL_INFEASIBLE
        return
    check_flows(routing.check(), demand)
    flows, is_open = np.asarray(routing.link_flows), capacity > 0
    load = flows / np.where(is_open, capacity, 1)
    if kind == "traffic":
        prices = cost * (1 + 0.15 * (3 * load) ** power)
    else:
        prices = 1 / np.where(is_open, capacity, 1) / (1 - load) ** 2
    shortest = distances(network, np.where(is_open, prices, np.inf))
    assert_allclose(routing.pair_costs, shortest, rtol=1e-9)
    assert flows @ prices - demand[demand > 0] @ shortest[demand > 0] <= 1.01e-9 * routing.objective


def padded(tails, heads, origins, destinations):
    """The network, with loops up to the common number of links; and a function to pad numbers."""
    loops = [tails[0]] * (LINKS - len(tails))
    network = Network(tails + loops, heads + loops, origins, destinations)
    return network, lambda values: np.r_[values, np.ones(len(loops))]


def test_infeasibility_names_the_cut_and_the_pair():
    network, pad = padded([10, 10, 10, 30], [20, 20, 30, 20], [10, 20], [20, 10])
    numbers = {"cost": pad([1, 2, 5, 7]), "capacity": pad([1, 0.5, np.inf, 0.25])}
    routing = jb.solve_paths(multicommodity_flow(network, [3, 0], **numbers))
    for part in "10 -> 20 (1)", "10 -> 20 (0.5)", "30 -> 20 (0.25)", "from 10 to 20 (3)":
        assert part in routing.message
    with pytest.raises(RuntimeError, match="PRIMAL_INFEASIBLE: no path for the demand from 20 to"):
        jb.solve_paths(multicommodity_flow(network, [1, 1e-13], **numbers)).check()


def test_without_costs_any_flow_that_fits_is_optimal():
    network, pad = padded([0, 0], [1, 1], [0], [1])
    routing = jb.solve_paths(multicommodity_flow(network, 3, capacity=pad([1, 2]))).check()
    assert_allclose(routing.link_flows[:2], [1, 2], rtol=1e-4)
    assert jb.solve_paths(multicommodity_flow(network, 0)).check().objective == 0


def traffic(seed=2, scale=1.0, **changes):
    network, demand, cost, capacity = random_case(seed)
    numbers = {"free_flow_time": cost, "capacity": np.clip(capacity, 1, 9) / 3} | changes
    return traffic_assignment(network, demand * scale, **numbers)


def test_limits_return_the_best_flows_with_their_true_gap():
    seen = []
    routing = jb.solve_paths(
        traffic(), tol=1e-12, max_iter=30, on_progress=lambda *a: seen.append(a)
    )
    assert (routing.status, routing.iterations) == (jb.Status.ITERATION_LIMIT, 30)
    assert 1e-12 < routing.gap <= seen[-1][1].gap and "max_iter" in routing.message
    check_flows(routing, traffic().demand)
    assert jb.solve_paths(traffic(), time_limit=0).status == jb.Status.TIME_LIMIT
    assert jb.solve_paths(traffic(), tol=0).status == jb.Status.STALLED


def test_a_warm_start_survives_new_demands_and_closed_links():
    first = jb.solve_paths(traffic(), tol=1e-9)
    assert jb.solve_paths(traffic(), tol=1e-8, warm_start=first).iterations == 0
    time = random_case(2)[2]
    time[np.argmax(first.link_flows)] = np.inf
    model = traffic(scale=1.1, free_flow_time=time)
    warm, cold = (jb.solve_paths(model, tol=1e-10, warm_start=s).check() for s in (first, None))
    check_flows(warm, model.demand)
    assert_allclose(warm.link_flows, cold.link_flows, atol=1e-4)


def test_origins_are_priced_a_few_at_a_time(monkeypatch):
    def gradient():
        return jax.grad(lambda toll: jb.solve_paths(traffic(toll=toll)).pair_costs.sum())(toll)

    toll = jnp.zeros(LINKS)
    whole = gradient()
    monkeypatch.setattr(pricing, "_CHUNK", 50)
    assert_allclose(gradient(), whole, atol=1e-6)


def test_float32_is_solved_in_float64_and_promises_only_its_rounding():
    network, demand, cost, capacity = random_case(2)
    optimum = highs(network, demand, cost, capacity)
    with jax.enable_x64(False):
        model = multicommodity_flow(network, demand, cost=cost, capacity=capacity)
        routing = jb.solve_paths(model, tol=1e-6).check()
        assert jb.solve_paths(model, tol=1e-9).status == jb.Status.STALLED
    assert routing.link_flows.dtype == np.float32
    assert float(routing.objective) == pytest.approx(optimum, rel=3e-6)


def check_gradient(build, numbers, results, seed):
    """Along a random direction in each of the numbers, against central differences."""
    rng = np.random.default_rng(seed)
    first = jb.solve_paths(build(**numbers)).check()
    weights = {name: rng.normal(size=getattr(first, name).shape) for name in results}

    def loss(numbers):
        routing = jb.solve_paths(build(**numbers), tol=1e-13).check()
        return sum((getattr(routing, name) * w).sum() for name, w in weights.items())

    gradient = jax.grad(loss)(numbers)
    for name, value in numbers.items():
        move = 1e-5 * value * rng.normal(size=value.shape)
        up, down = (loss(numbers | {name: value + sign * move}) for sign in (1, -1))
        assert_allclose((gradient[name] * move).sum(), (up - down) / 2, rtol=1e-3, err_msg=name)


RESULTS = "link_flows", "link_prices", "pair_costs", "objective"


@pytest.mark.parametrize("seed", [2, 4, 8])
def test_traffic_gradients_with_classes_match_differences(seed):
    network, demand, cost, capacity = random_case(seed)
    rng = np.random.default_rng(seed)
    numbers = {
        "demand": demand,
        "free_flow_time": cost,
        "capacity": np.clip(capacity, 1, 9) / 3,
        "b": np.full(LINKS, 0.15),
        "toll": rng.random(LINKS),
        "class_toll": rng.random((2, LINKS)),
        "class_weight": np.array([1.0, 2.5]),
    }

    def build(**numbers):
        return traffic_assignment(network, classes=np.arange(PAIRS) % 2, **numbers)

    check_gradient(build, numbers, (*RESULTS, "class_flows"), seed)


@pytest.mark.parametrize("seed", [2, 4, 8])
@pytest.mark.parametrize("kind", ["linear", pytest.param("kleinrock", marks=pytest.mark.slow)])
def test_flow_gradients_match_differences(kind, seed):
    network, demand, cost, capacity = random_case(seed)
    capacity = np.clip(capacity, 0.2 * demand.sum(), demand.sum()) * np.linspace(1, 1.1, LINKS)
    numbers = {"demand": demand, "cost": cost, "capacity": capacity}
    check_gradient(
        lambda **n: multicommodity_flow(network, objective=kind, **n), numbers, RESULTS, 0
    )


def test_the_gradient_sees_tied_paths_that_are_not_in_the_working_set():
    # Two equal forks in a row. Half go left twice and half right twice, but each fork is its own.
    network, pad = padded([0, 0, 1, 1], [1, 1, 2, 2], [0], [2])

    def flows(toll):
        numbers = {"free_flow_time": 1, "capacity": 1, "b": 1, "power": 1, "toll": toll}
        routing = jb.solve_paths(traffic_assignment(network, 2, **numbers))
        assert len(routing.paths) < 4
        return routing.link_flows[:4]

    jacobian = jax.jacrev(flows)(0 * pad(np.zeros(4)))[:, :4]
    assert_allclose(jacobian, np.kron(np.eye(2), [[-0.5, 0.5], [0.5, -0.5]]), atol=1e-8)


def test_a_class_moves_only_on_its_way_to_its_own_destinations():
    # Both classes start at 0. Only the first crosses the fork from 1 to 2.
    network, _ = padded([0, 1, 1], [1, 2, 2], [0, 0], [2, 1])

    def first_branch(toll):
        numbers = {"free_flow_time": 1, "capacity": 1, "b": 1, "power": 1, "class_toll": toll}
        model = traffic_assignment(network, 2, classes=[0, 1], **numbers)
        return jb.solve_paths(model).link_flows[1]

    gradient = jax.grad(first_branch)(jnp.zeros((2, LINKS)))
    assert_allclose(gradient[:, :3], [[0, -0.5, 0.5], [0, 0, 0]], atol=1e-8)


def test_a_failed_solve_has_no_false_gradient():
    def flow(scale, **options):
        return jb.solve_paths(traffic(scale=scale), **options).link_flows.sum()

    value, gradient = jax.value_and_grad(flow)(-1.0)  # a traced negative demand
    assert np.isnan(value) and gradient == 0
    with pytest.warns(UserWarning, match="which paths are tied"):
        assert np.isnan(jax.grad(flow)(1.0, max_iter=2))


def test_what_it_cannot_do_is_refused():
    network, demand, *_ = random_case(2)
    routing = jb.solve_paths(traffic())
    with pytest.raises(TypeError, match="cannot be used under jit or vmap"):
        jax.jit(lambda: jb.solve_paths(traffic()).objective)()
    with pytest.raises(TypeError, match="path_flows are not unique"):
        jax.grad(lambda scale: jb.solve_paths(traffic(scale=scale)).path_flows[0])(1.0)
    with pytest.raises(TypeError, match="not be a PathModel"):
        jb.solve_paths(PathModel(traffic(), routing.paths))
    with pytest.raises(ValueError, match="link 0 has -1: solve model"):
        jb.solve_paths(multicommodity_flow(network, demand, cost=-1))
    with pytest.raises(ValueError, match="quadratic objective"):
        jb.solve_paths(multicommodity_flow(network, demand, objective="quadratic"))
    with pytest.raises(ValueError, match="another network"):
        jb.solve_paths(traffic(4), warm_start=routing)
    with pytest.raises(ValueError, match="objective equilibrium, not bpr"):
        jb.solve_paths(traffic(objective="bpr"), warm_start=routing)


def test_a_city_has_the_sizes_asked_for_and_builds_no_problem():
    model = random_city(10, 20, 150)
    assert model.describe() == "equilibrium flow: 100 nodes, 400 links, 150 pairs in 20 blocks"
    assert "problem" not in vars(model)


@pytest.mark.slow
def test_a_public_network_reaches_its_published_equilibrium(data):
    routing = jb.solve_paths(jb.read(data / "tntp/Anaheim_net.tntp"), tol=1e-10).check()
    assert routing.objective == pytest.approx(1286032.17109603, rel=1e-10)
    published = np.loadtxt(data / "tntp/Anaheim_flow.tntp", skiprows=1, usecols=2)
    assert np.linalg.norm(routing.link_flows - published) < 1e-5 * np.linalg.norm(published)
