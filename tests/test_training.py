"""The solver as a layer: training runs that must reach their goal, and a real network's slopes."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

import jaxblock as jb


def grid(side):
    """The tails and heads of links that run right and down."""
    node = np.arange(side**2).reshape(side, side)
    return np.r_[node[:, :-1].flat, node[:-1].flat], np.r_[node[:, 1:].flat, node[1:].flat]


def train(loss, params, optimiser, steps, project=lambda params: params):
    """The last parameters and every step's loss. `loss` also gives statuses, which must be good."""

    @jax.jit
    def step(params, state):
        (value, status), gradient = jax.value_and_grad(loss, has_aux=True)(params)
        updates, state = optimiser.update(gradient, state)
        return project(optax.apply_updates(params, updates)), state, value, status

    state, losses = optimiser.init(params), []
    for _ in range(steps):
        params, state, value, status = step(params, state)
        assert np.all(status == jb.Status.SOLVED)
        losses.append(float(value))
    return params, losses


@pytest.mark.slow
def test_learned_tolls_bring_the_equilibrium_to_the_system_optimum():
    rng = np.random.default_rng(0)
    network = jb.models.Network(*grid(3), origins=[0, 0, 1, 3], destinations=[8, 5, 8, 7])
    time, capacity = rng.uniform(1, 4, network.links), rng.uniform(2, 4, network.links)

    def total_time(toll, objective="equilibrium"):
        model = jb.models.traffic_assignment(
            network,
            [3.0, 1.0, 1.0, 1.0],
            free_flow_time=time,
            capacity=capacity,
            toll=toll,
            objective=objective,
        )
        solution = jb.solve(model.problem, tol=1e-7)
        flows = model.link_flows(solution)
        return jnp.sum(flows * time * (1 + 0.15 * (flows / capacity) ** 4)), solution.status

    optimum, status = total_time(0.0, "bpr")
    assert status == jb.Status.SOLVED
    optimiser = optax.adam(optax.cosine_decay_schedule(0.1, 80))
    project = optax.projections.projection_non_negative
    _, losses = train(total_time, jnp.zeros(network.links), optimiser, 80, project)

    waste = np.array(losses) - optimum
    assert waste[0] > 0.02 * optimum, "without tolls there must be something to gain"
    assert -1e-5 * optimum < waste[-1] < 0.02 * waste[0]


@pytest.mark.slow
def test_a_neural_model_learns_costs_from_routes_alone():
    rng, (tails, heads) = np.random.default_rng(0), grid(4)
    network = jb.models.Network(tails, heads, origins=[0], destinations=[15])

    def sample(count):
        features = rng.normal(size=(count, network.links, 3))
        return features, 0.2 + np.abs(features[..., 0]) + np.exp(features[..., 1] / 2)

    def cheapest_route(cost):
        graph = sp.csr_matrix((np.asarray(cost), (tails, heads)), (16, 16))
        previous = dijkstra(graph, indices=0, return_predecessors=True)[1]
        route, node = np.zeros(network.links), 15
        while node:
            route[(tails == previous[node]) & (heads == node)] = 1
            node = previous[node]
        return route

    def predict(params, features):
        hidden, bias, out = params
        return jax.nn.softplus(jnp.tanh(features @ hidden + bias) @ out)

    def layer(cost):
        model = jb.models.multicommodity_flow(network, 1.0, cost=cost)
        solution = jb.solve(model.problem, smoothing=0.3)
        return model.link_flows(solution), solution.status

    features, costs = sample(96)
    routes = np.array([cheapest_route(cost) for cost in costs])

    def loss(params):
        flows, status = jax.vmap(layer)(predict(params, features))
        return jnp.mean((flows - routes) ** 2), status

    new_features, new_costs = sample(200)

    def regret(params):
        """How much more the predicted routes cost than the best, on unseen instances."""
        chosen = np.array([cheapest_route(c) for c in np.asarray(predict(params, new_features))])
        best = np.array([cheapest_route(cost) for cost in new_costs])
        return np.sum(chosen * new_costs) / np.sum(best * new_costs) - 1

    start = tuple(jnp.asarray(rng.normal(0, s, n)) for s, n in [(0.6, (3, 8)), (1, 8), (0.1, 8)])
    params, losses = train(loss, start, optax.adam(0.1), 100)
    assert losses[-1] < 0.3 * losses[0]
    assert regret(start) > 0.1
    assert regret(params) < 0.02


def test_sioux_falls_flows_match_central_differences_in_tolls_and_demands(data):
    city = jb.read(data / "tntp/SiouxFalls_net.tntp")
    rng, demand, toll = np.random.default_rng(0), city.demand, np.zeros(city.network.links)

    def flows(toll, demand):
        model = jb.models.traffic_assignment(
            city.network, demand, free_flow_time=city.cost, capacity=city.capacity, toll=toll
        )
        solution = jb.solve(model.problem, tol=1e-11)
        return model.link_flows(solution), solution.status

    @jax.jit
    def along(direction, distance):
        return jax.jvp(
            lambda t: flows(toll + t * direction[0], demand + t * direction[1]),
            (distance,),
            (1.0,),
            has_aux=True,
        )

    step = 1e-3
    in_tolls = rng.normal(size=toll.shape), 0 * demand
    in_demands = 0 * toll, demand * rng.normal(size=demand.shape)
    for direction in (in_tolls, in_demands):
        values, slopes, statuses = zip(
            *(along(direction, t) for t in (-step, 0.0, step)), strict=True
        )
        assert all(status == jb.Status.SOLVED for status in statuses)
        differences = (values[2] - values[0]) / (2 * step)
        assert np.abs(differences).max() > 100
        assert np.abs(slopes[1] - differences).max() < 1e-5 * np.abs(differences).max()
