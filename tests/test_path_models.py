"""Paths, the models on them and vehicle classes, against enumeration and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxblock as jb
from jaxblock.models import (
    Network,
    PathModel,
    Paths,
    k_shortest_paths,
    multicommodity_flow,
    random_grid,
    traffic_assignment,
    traffic_engineering,
)

# Two parallel links from 10 to 20, and a detour through 30. The last pair has no path.
NETWORK = Network([10, 10, 10, 30], [20, 20, 30, 20], [10, 10, 20], [20, 30, 10])
TIME = np.array([1.0, 2.0, 5.0, 7.0])
PATHS = Paths(NETWORK, [[[0], [1], [2, 3]], [[2]], []])
# Two links in a row: one pair needs both, and each link has a pair of its own.
LINE = k_shortest_paths(Network([0, 1], [1, 2], [0, 0, 1], [2, 1, 2]), 2)
slow = pytest.mark.slow


def solved(model):
    solution = jb.solve(model.problem, tol=1e-9)
    assert model.status(solution) == jb.Status.SOLVED
    return solution


def every_path(network, node, goal, seen=()):
    if node == goal:
        yield []
    elif node not in seen and not (seen and network.is_zone[node]):
        for j in np.flatnonzero(network.tails == node):
            rests = every_path(network, network.heads[j], goal, (*seen, node))
            yield from ([j, *rest] for rest in rests)


@pytest.mark.parametrize("seed", range(4))
def test_k_shortest_paths_match_enumeration(seed):
    rng = np.random.default_rng(seed)
    network = Network(*rng.integers(7, size=(2, 24)), *rng.integers(7, size=(2, 12)), zones=[1])
    length = rng.choice([0, 1, 2, 3.5, np.inf], network.links)
    paths = k_shortest_paths(network, 4, length)
    routes = [[paths[p].tolist() for p in np.flatnonzero(paths.pair == k)] for k in range(12)]
    Paths(network, routes)  # which checks each of them
    for k, own in enumerate(routes):
        known = every_path(network, network.origins[k], network.destinations[k])
        lengths = sorted(filter(np.isfinite, (length[path].sum() for path in known)))
        assert [length[path].sum() for path in own] == lengths[:4]
        assert len(set(map(tuple, own))) == len(own)


@slow
def test_results_on_paths_differentiate_under_jit_and_vmap():
    def results(inputs):
        demand, toll = jnp.zeros(3).at[0].set(inputs[0]), jnp.zeros(4).at[0].set(inputs[1])
        whole = traffic_assignment(
            NETWORK, demand, free_flow_time=TIME, capacity=TIME, b=1, power=1, toll=toll
        )
        model = PathModel(whole, PATHS)
        solution = jb.solve(model.problem, tol=1e-9)
        found = jnp.r_[model.path_flows(solution)[:3], model.pair_costs(solution)[:2]]
        return found, found

    inputs = jnp.array([[3.0, 0.0], [4.0, 1.0]])
    jacobians, values = jax.jit(jax.vmap(jax.jacrev(results, has_aux=True)))(inputs)
    # With demand d and toll t, link 0 carries (d + 1 - t) / 2 and both cost (d + 3 + t) / 2.
    assert_allclose(values, [[2, 1, 0, 3, 5], [2, 2, 0, 4, 5]], atol=1e-6)
    expected = [[0.5, -0.5], [0.5, 0.5], [0, 0], [0.5, 0.5], [0, 0]]
    assert_allclose(jacobians, [expected, expected], atol=1e-5)


@slow
@pytest.mark.parametrize("objective", ["linear", "quadratic", "kleinrock"])
def test_all_paths_give_the_answer_of_the_links(objective):
    whole = random_grid(3, 6, objective=objective)
    model = PathModel(whole, k_shortest_paths(whole.network, 100))
    ours, theirs = solved(model), solved(whole)
    assert model.objective(ours) == pytest.approx(whole.objective(theirs), rel=1e-7)
    assert_allclose(model.pair_costs(ours), whole.pair_costs(theirs), rtol=1e-5)
    assert_allclose(model.path_flows(ours) @ model.paths.matrix, model.link_flows(ours), atol=1e-6)


def test_a_pair_is_stranded_when_its_own_paths_are_closed():
    whole = multicommodity_flow(NETWORK, [1, 1, 0], capacity=[0, 5, 5, 5])
    model = PathModel(whole, Paths(NETWORK, [[[0]], [[2]], []]))
    assert (whole.stranded().tolist(), model.stranded().tolist()) == ([], [0])
    assert model.describe() == "linear flow: 3 nodes, 4 links, 3 pairs on 2 paths"


@slow
def test_too_little_capacity_on_the_paths_names_the_links():
    whole = multicommodity_flow(NETWORK, [3, 0, 0], cost=TIME, capacity=[1, 0.5, 9, 9])
    model = PathModel(whole, Paths(NETWORK, [[[0], [1]], [], []]))
    message = model.diagnose(jb.solve(model.problem))
    assert all(part in message for part in ("20 (1)", "20 (0.5)", "from 10 to 20 (3)"))


def test_maximum_flow_follows_the_weights_and_stops_at_the_demand():
    model = traffic_engineering(LINE, [1, np.inf, 1.5], capacity=3, weight=[5, 1, 1])
    solution = solved(model)
    assert_allclose(model.pair_flows(solution), [1, 2, 1.5], atol=1e-6)
    assert_allclose(model.link_prices(solution), [1, 0], atol=1e-6)
    assert model.objective(solution) == pytest.approx(8.5)


@slow
@pytest.mark.parametrize("alpha", [1, 0.5, 2])
def test_fair_rates_have_their_closed_form(alpha):
    model = traffic_engineering(LINE, capacity=3, objective="utility", alpha=alpha)
    solution, long = solved(model), 3 / (1 + 2 ** (1 / alpha))
    rates = np.array([long, 3 - long, 3 - long])
    assert_allclose(model.pair_flows(solution), rates, rtol=1e-6)
    assert_allclose(model.pair_costs(solution), rates**-alpha, rtol=1e-6)
    utility = np.log(rates) if alpha == 1 else rates ** (1 - alpha) / (1 - alpha)
    assert model.objective(solution) == pytest.approx(utility.sum())


@slow
def test_a_pair_that_cannot_send_adds_nothing_to_the_utility():
    model = traffic_engineering(LINE, capacity=[3, 0], objective="utility")
    assert model.objective(solved(model)) == pytest.approx(np.log(3))


@slow
def test_the_least_largest_load_and_its_gradient():
    def load(capacity):
        model = traffic_engineering(PATHS, [6, 3, 0], capacity=capacity, objective="min-max-load")
        solution = jb.solve(model.problem, tol=1e-9)
        return solution.objective, model.link_flows(solution)

    (value, flows), slope = jax.value_and_grad(load, has_aux=True)(jnp.array([1, 2, 3, np.inf]))
    assert value == pytest.approx(9 / 6)
    assert_allclose(flows, [1.5, 3, 4.5, 1.5], atol=1e-6)
    assert_allclose(slope, [-0.25, -0.25, -0.25, 0], atol=1e-6)


def cars_and_lorries(toll):
    """Times are `1 + t` and `2 + t`. Lorries count double, and pay `toll` on the first road."""
    return traffic_assignment(
        Network([0, 0], [1, 1], [0, 0], [1, 1]),
        [1.0, 2.0],
        free_flow_time=[1, 2],
        capacity=[1, 2],
        b=1,
        power=1,
        classes=[0, 1],
        class_weight=[1, 2],
        class_toll=[[0, 0], [toll, 0]],
    )


@pytest.mark.parametrize("on_paths", [False, pytest.param(True, marks=slow)])
@pytest.mark.parametrize(
    ("toll", "lorries", "costs"), [(2, [0.5, 1.5], [3, 5]), (np.inf, [0, 2], [2, 6])]
)
def test_each_class_takes_its_own_cheapest_roads(toll, lorries, costs, on_paths):
    model = cars_and_lorries(toll)
    model = PathModel(model, k_shortest_paths(model.network, 2)) if on_paths else model
    solution = solved(model)
    assert_allclose(model.class_flows(solution), [[1, 0], lorries], atol=1e-6)
    assert_allclose(model.link_flows(solution), np.add([1, 0], np.multiply(2, lorries)), atol=1e-6)
    assert_allclose(model.pair_costs(solution), costs, atol=1e-6)


def test_a_class_that_is_barred_from_every_path_is_stranded():
    toll = [[0, 0, 0, 0], [0, 0, np.inf, 0]]
    numbers = {"free_flow_time": 1, "capacity": 1, "class_toll": toll}
    assert traffic_assignment(NETWORK, [1, 1, 0], classes=[0, 1, 0], **numbers).stranded() == [1]
    assert not len(traffic_assignment(NETWORK, [1, 1, 0], classes=[1, 0, 0], **numbers).stranded())


def test_the_problem_is_built_late_from_the_numbers_as_they_were():
    demand = np.array([3.0, 0, 0])
    model = multicommodity_flow(NETWORK, demand)
    demand[0] = 7
    assert jax.jit(lambda: model.problem.blocks[1].b.max())() == 3
    assert model.problem is model.problem and model.problem.blocks[1].b.max() == 3


def with_classes(**options):
    return traffic_assignment(NETWORK, 1, free_flow_time=1, capacity=1, **options)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Paths(NETWORK, [[[0]]]), "a list for each of 3 pairs"),
        (lambda: Paths(NETWORK, [[0], [], []]), r"routes\[0\]\[0\] must be a list of link"),
        (lambda: Paths(NETWORK, [[[4]], [], []]), "link indices below 4"),
        (lambda: Paths(NETWORK, [[[0], [3, 2]], [], []]), r"\[1\] does not lead from 10 to 20"),
        (lambda: Paths(Network([0, 0], [0, 1], [0], [1]), [[[0, 1]]]), "has a loop"),
        (lambda: Paths(Network([0, 1], [1, 2], [0], [2], zones=[1]), [[[0, 1]]]), "a zone"),
        (lambda: k_shortest_paths(NETWORK, 0), "k must be a whole number"),
        (lambda: k_shortest_paths(NETWORK, 1, -1), "length must be nonnegative"),
        (lambda: PathModel(multicommodity_flow(NETWORK, 1), LINE), "another network"),
        (lambda: traffic_engineering(Paths(NETWORK, [[], [], []]), capacity=1), "no pair has"),
        (lambda: traffic_engineering(LINE, capacity=1, alpha=2), "belongs to the utility"),
        (lambda: traffic_engineering(LINE, capacity=1, objective="utility", alpha=-1), "alpha"),
        (lambda: traffic_engineering(LINE, capacity=1, objective="min-max-load"), "and finite"),
        (lambda: with_classes(class_weight=2), "need classes"),
        (lambda: with_classes(classes=[0, 1]), "classes must be 3 whole numbers"),
        (lambda: with_classes(classes=[0, 1, 2], class_weight=[1, 2]), r"shape \(3,\)"),
        (lambda: with_classes(classes=[0, 1, 0], class_weight=[1, 0]), "must be positive"),
        (lambda: with_classes(classes=[0, 1, 0], class_toll=[1, 2]), r"shape \(2, 4\)"),
        (lambda: with_classes(classes=[0, 0, 0], class_toll=np.nan), r"be finite or \+inf"),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
