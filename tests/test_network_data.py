"""Public flow, traffic and table instances against their known optima."""

import csv

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxblock as jb


def optimum(data, file, objective):
    with open(data / "reference.csv") as reference:
        rows = [row for row in csv.DictReader(reference) if row["file"] == file]
    return next(float(row["objective"]) for row in rows if (objective or "") in row["options"])


def solve(data, file, objective, **options):
    model = jb.read(data / file, **({"objective": objective} if objective else {}))
    solution = jb.solve(model.problem, **options)
    assert model.status(solution) == jb.Status.SOLVED
    return model, solution


@pytest.mark.parametrize(
    ("file", "objective"),
    [
        ("flow/grid1", "quadratic"),
        pytest.param("tntp/Anaheim_net.tntp", "equilibrium", marks=pytest.mark.slow),
        ("mnetgen/mnetgen.nod", None),
        pytest.param("mnetgen/pds1.nod", None, marks=pytest.mark.slow),
        ("mnetgen/grid1.nod", None),
        ("tables/cox3.csv", "l1"),
        ("tables/cox3.csv", "l2"),
    ],
)
def test_default_options_reach_the_optimum(data, file, objective):
    model, solution = solve(data, file, objective)
    assert model.objective(solution) == pytest.approx(optimum(data, file, objective), rel=1e-4)


@pytest.mark.parametrize(
    "file", ["flow/grid3", pytest.param("flow/planar30", marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("objective", ["linear", "kleinrock"])
def test_a_tight_tolerance_gives_seven_digits(data, file, objective):
    model, solution = solve(data, file, objective, tol=1e-9)
    assert model.objective(solution) == pytest.approx(optimum(data, file, objective), rel=1e-7)


def test_sioux_falls_matches_the_published_flows_and_times(data):
    model, solution = solve(data, "tntp/SiouxFalls_net.tntp", "equilibrium", tol=1e-9)
    flows, times = np.loadtxt(data / "tntp/SiouxFalls_flow.tntp", skiprows=1).T[2:]
    assert_allclose(model.link_flows(solution), flows, rtol=1e-6)
    assert_allclose(model.link_prices(solution), times, rtol=1e-5)
    assert model.pair_costs(solution) @ model.demand == pytest.approx(flows @ times, rel=1e-6)


def test_munich_is_read_with_its_irregularities_named(data):
    with pytest.warns(UserWarning) as caught:
        model = jb.read(data / "tntp/munich_net.tntp")
    zones, closed = (str(warning.message) for warning in caught)
    assert "<NUMBER OF ZONES> is 742" in zones and "closes this link (116 in all)" in closed
    assert (len(model.network.nodes), model.network.links) == (742, 1872)
