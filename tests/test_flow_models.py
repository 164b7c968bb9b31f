"""Flow and traffic models against closed forms and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.sparse.csgraph import dijkstra

import jaxblock as jb
from jaxblock.models import Network, multicommodity_flow, traffic_assignment
from jaxblock.models._support.paths import connected, shortest_tree, tree_sums

# Two parallel links from 10 to 20, and a detour through 30 that only pair 1 might want.
NETWORK = Network([10, 10, 10, 30], [20, 20, 30, 20], [10, 10, 20], [20, 30, 10])
TIME = np.array([1.0, 2.0, 5.0, 7.0])
DEMAND = np.array([3.0, 0.0, 0.0])


def traffic(demand=DEMAND, toll=0.0, time=TIME, **options):
    """Times are `time + flow`."""
    return traffic_assignment(
        NETWORK, demand, free_flow_time=time, capacity=TIME, b=1, power=1, toll=toll, **options
    )


def solved(model):
    solution = jb.solve(model.problem, tol=1e-9)
    assert model.status(solution) == jb.Status.SOLVED
    assert model.diagnose(solution) == ""
    return solution


def test_equilibrium_equalises_times_and_prices_empty_links():
    model = traffic()
    solution = solved(model)
    assert_allclose(model.link_flows(solution), [2, 1, 0, 0], atol=1e-6)
    assert_allclose(model.link_prices(solution), [3, 3, 5, 7], atol=1e-6)
    assert_allclose(model.pair_costs(solution), [3, 5, np.inf], atol=1e-6)
    header, rows = model.table(solution)
    assert header == ("tail", "head", "flow", "price")
    assert next(iter(rows)) == pytest.approx((10, 20, 2, 3))


def test_system_optimum_equalises_marginal_times():
    model = traffic(objective="bpr")
    solution = solved(model)
    assert_allclose(model.link_flows(solution), [1.75, 1.25, 0, 0], atol=1e-6)
    assert model.objective(solution) == pytest.approx(1.75 * 2.75 + 1.25 * 3.25)


def test_an_infinite_time_closes_a_link():
    model = traffic(time=[np.inf, 2, 5, 7])
    solution = solved(model)
    assert_allclose(model.link_flows(solution), [0, 3, 0, 0], atol=1e-6)
    assert_allclose(model.pair_costs(solution)[0], 5, atol=1e-6)


@pytest.mark.parametrize("stranded", [1.0, 1e-13])
def test_demand_without_a_path_is_infeasible_and_named(stranded):
    model = traffic([3, 0, stranded])
    assert model.stranded().tolist() == [2]
    solution = jb.solve(model.problem, tol=1e-9)
    assert model.status(solution) == jb.Status.PRIMAL_INFEASIBLE
    assert model.diagnose(solution) == f"no path for the demand from 20 to 10 ({stranded:g})"


@pytest.mark.slow
def test_results_differentiate_in_traced_tolls_and_demands():
    def results(inputs):
        model = traffic(jnp.zeros(3).at[0].set(inputs[0]), jnp.zeros(4).at[0].set(inputs[1]))
        solution = jb.solve(model.problem, tol=1e-9)
        parts = model.link_flows, model.link_prices, model.pair_costs
        return jnp.concatenate([part(solution)[:2] for part in parts])

    # With demand d and toll t, link 0 carries (d + 1 - t) / 2 and both cost (d + 3 + t) / 2.
    expected = [[0.5, -0.5], [0.5, 0.5], [0.5, 0.5], [0.5, 0.5], [0.5, 0.5], [0, 0]]
    jacobians = jax.jit(jax.vmap(jax.jacrev(results)))(jnp.array([[3.0, 0.0], [4.0, 0.5]]))
    assert_allclose(jacobians, [expected, expected], atol=1e-5)


def test_a_full_link_earns_a_shadow_price():
    model = multicommodity_flow(NETWORK, DEMAND, cost=TIME, capacity=[1, 9, 9, np.inf])
    solution = solved(model)
    assert_allclose(model.link_flows(solution), [1, 2, 0, 0], atol=1e-6)
    assert_allclose(model.link_prices(solution), [2, 2, 5, 7], atol=1e-6)


def test_pair_costs_with_a_negative_link_cost():
    model = multicommodity_flow(NETWORK, DEMAND, cost=[1, 2, 5, -7], capacity=9)
    assert_allclose(model.pair_costs(solved(model)), [-2, 5, np.inf], atol=1e-6)


def test_too_little_capacity_names_the_cut_and_the_pair():
    model = multicommodity_flow(NETWORK, DEMAND, cost=TIME, capacity=[1, 0.5, np.inf, 0.25])
    solution = jb.solve(model.problem, tol=1e-9)
    assert model.status(solution) == jb.Status.PRIMAL_INFEASIBLE
    message = model.diagnose(solution)
    for part in "10 -> 20 (1)", "10 -> 20 (0.5)", "30 -> 20 (0.25)", "from 10 to 20 (3)":
        assert part in message
    assert "10 -> 30" not in message


def test_kleinrock_splits_evenly_and_avoids_a_closed_link():
    model = multicommodity_flow(NETWORK, DEMAND, capacity=[2, 2, 4, 0], objective="kleinrock")
    solution = solved(model)
    assert model.objective(solution) == pytest.approx(2 * 1.5 / 0.5)
    assert_allclose(model.pair_costs(solution), [2 / 0.5**2, 1 / 4, np.inf], rtol=1e-6)


def test_quadratic_pairs_pay_for_their_own_flow_and_keep_out_of_zones():
    network = Network([0, 0, 1], [2, 1, 2], [0, 0, 1], [2, 2, 2], zones=[1])
    model = multicommodity_flow(
        network, [1, 2, 4], cost=[9, 1, 1], objective="quadratic", curvature=0.5
    )
    solution = solved(model)
    assert_allclose(model.link_flows(solution), [3, 0, 4], atol=1e-6)
    assert_allclose(model.pair_costs(solution), [11, 11.5, 5], atol=1e-6)


def test_pairs_merge_by_origin_only_when_that_is_exact():
    assert multicommodity_flow(NETWORK, DEMAND).problem.blocks[1].count == 2
    assert multicommodity_flow(NETWORK, DEMAND, objective="quadratic").problem.blocks[1].count == 3


def test_precision_follows_the_inputs():
    problem = multicommodity_flow(NETWORK, np.float32(DEMAND), cost=1.0).problem
    assert problem.blocks[0].c.dtype == problem.blocks[1].b.dtype == np.float32


def test_paths_match_dijkstra():
    rng = np.random.default_rng(0)
    tails, heads = np.unique(rng.integers(40, size=(2, 70)), axis=1)
    lengths = rng.integers(0, 3, len(tails)).astype(float)  # ties, and cycles of length zero
    expected = dijkstra(sp.csr_matrix((lengths, (tails, heads)), (40, 40)))
    assert np.isinf(expected).any()

    def distances(source):
        last = shortest_tree(jnp.array(tails), jnp.array(heads), 40, source, lengths)
        return tree_sums(tails, last, source, lengths)

    assert_allclose(jax.jit(jax.vmap(distances))(jnp.arange(40)), expected)
    network = Network(tails, heads, *np.indices((40, 40)).reshape(2, -1))
    assert (connected(network, np.ones(len(tails), bool)) == np.isfinite(expected).ravel()).all()


def test_no_path_passes_through_a_zone():
    network = Network([0, 1], [1, 2], [0, 0, 1], [1, 2, 2], zones=[1])
    assert connected(network, np.ones(2, bool)).tolist() == [True, False, True]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Network([0, 1], [1], [0], [1]), "tails and heads must have one length"),
        (lambda: Network([0.5], [1], [0], [1]), "tails must be a vector of integer"),
        (lambda: Network([0], [1], [0], [1], coordinates={0: (0, 0)}), "coordinates"),
        (lambda: multicommodity_flow(NETWORK, [1, 2]), r"demand .* shape \(3,\), not \(2,\)"),
        (lambda: multicommodity_flow(NETWORK, [1, -2, 0]), r"demand\[1\] is -2"),
        (lambda: multicommodity_flow(NETWORK, 1, capacity=-1), "capacity must be nonnegative"),
        (lambda: multicommodity_flow(NETWORK, 1, cost=np.nan), "cost must be finite"),
        (lambda: multicommodity_flow(NETWORK, 1, curvature=1), "quadratic objective"),
        (lambda: traffic(objective="linear"), "equilibrium, bpr"),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_a_traced_negative_demand_poisons_the_problem():
    supplies = jax.jit(lambda demand: traffic(demand).problem.blocks[1].b)(-DEMAND)
    assert np.isnan(supplies).any()


def test_traced_topology_is_refused():
    with pytest.raises(TypeError, match="tails must not be traced"):
        jax.jit(lambda tails: Network(tails, [1], [0], [1]).links)(np.array([0]))
