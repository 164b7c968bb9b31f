"""The order of elimination where METIS is not installed."""

import sys

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg

from jaxblock.linalg.factor.elimination import minimum_degree, nested_dissection


def path(n):
    return sp.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(n, n))


def with_hub(graph):
    ones = np.ones((graph.shape[0], 1))
    return sp.block_array([[graph, ones], [ones.T, None]])


def fill_and_height(graph, place):
    """The entries of the Cholesky factor, and the height of its elimination tree."""
    order, size = np.argsort(place), len(place)
    matrix = sp.csr_array(graph + sp.diags_array(graph.sum(axis=0) * 1.0001 + 1e-3))
    factor = scipy.sparse.linalg.splu(
        sp.csc_array(matrix[order][:, order]),
        permc_spec="NATURAL",
        options={"SymmetricMode": True},
    ).L
    heights = np.ones(size, int)
    for j in range(size):
        later = factor.indices[factor.indptr[j] : factor.indptr[j + 1]]
        heights[later[later > j]] = np.maximum(heights[later[later > j]], heights[j] + 1)
    return factor.nnz, heights.max()


@pytest.mark.parametrize(
    ("graph", "tallest"),
    [
        (path(2000), 40),
        (with_hub(path(2000)), 41),
        (sp.kronsum(path(40), path(40)), 4 * 40),
        (sp.block_diag([path(500), sp.csr_array((3, 3)), path(2), np.ones((40, 40))]), 40),
    ],
    ids=["path", "hub", "grid", "parts"],
)
def test_without_metis_the_tree_is_shallow_and_the_fill_small(monkeypatch, graph, tallest):
    monkeypatch.setitem(sys.modules, "pymetis", None)
    rows, cols = (index.astype(int) for index in graph.nonzero())
    size, lower = graph.shape[0], rows >= cols
    place = nested_dissection(rows[lower], cols[lower], size)
    assert sorted(place) == list(range(size))
    fill, height = fill_and_height(graph, place)
    assert height <= tallest
    assert fill <= 1.5 * fill_and_height(graph, minimum_degree(rows, cols, size))[0]
