import numpy as np
import pytest
import scipy.sparse as sp

from jaxblock.models._decompose.detect import (
    _best_cut,
    _components,
    _score,
    find_blocks,
    given_blocks,
)
from jaxblock.models._decompose.grouping import MAX_GROUPS, choose_groups


def chain(m, n):
    """A connected block whose rows are short."""
    return sp.eye_array(m, n) + sp.eye_array(m, n, k=1) + sp.eye_array(m, n, k=n - m)


def assert_found(structure, matrix, count, links):
    rows, columns = structure
    assert (len(set(rows) - {-1}), np.count_nonzero(rows < 0)) == (count, links)
    i, j = sp.csr_array(matrix).nonzero()
    assert np.all((rows[i] < 0) | (rows[i] == columns[j]))


def coupled(count, span, links=6):
    """Blocks of 20 rows, then linking rows that each touch `span` of them."""
    top = np.zeros((links, count * 30))
    for i in range(links):
        top[i, (i + np.arange(span)) % count * 30 + i] = 1
    return sp.vstack([sp.block_diag([chain(20, 30)] * count), top], format="csr")


def shuffled(matrix):
    rng = np.random.default_rng(0)
    order = rng.permutation(matrix.shape[0])
    return matrix[order][:, rng.permutation(matrix.shape[1])], order


def test_long_rows_link_wherever_they_stand():
    matrix, _ = shuffled(coupled(8, span=8))
    assert_found(find_blocks(matrix), matrix, 8, 6)


@pytest.mark.parametrize("flip", [False, True])
def test_rows_of_one_kind_link(flip):
    matrix, order = shuffled(coupled(6, span=2))
    assert_found(find_blocks(matrix, (order < 120) ^ flip), matrix, 6, 6)


@pytest.mark.parametrize("step", [1, -1])
def test_short_rows_link_at_either_end(step):
    matrix = coupled(6, span=3)[::step]
    assert_found(find_blocks(matrix), matrix, 6, 6)


def test_an_inequality_within_a_block_stays_there():
    matrix = coupled(6, span=6)
    equalities = np.arange(126) < 120
    equalities[:120:20] = False
    assert_found(find_blocks(matrix, equalities), matrix, 6, 6)


def test_separate_blocks_need_no_linking_rows():
    matrix = coupled(3, span=3, links=0)
    assert_found(find_blocks(matrix), matrix, 3, 0)


@pytest.mark.parametrize("shape", [(40, 60), (1, 5), (0, 5)])
def test_no_structure_gives_one_block(shape):
    rows, columns = find_blocks(np.random.default_rng(0).random(shape))
    assert not rows.any() and not columns.any()


def test_ties_keep_columns_together():
    matrix = coupled(4, span=4)
    Q = sp.coo_array(([1, 1, 1, 1], ([0, 0, 40, 40], [0, 40, 0, 40])), (120, 120))
    structure = find_blocks(matrix, ties=Q)
    assert structure.columns[0] == structure.columns[40]
    assert_found(structure, matrix, 3, 6)


def test_given_blocks_are_kept_whole_and_merged_where_they_share_a_column():
    matrix = np.array([[1, 0, 0, 0, 0], [0, 1, 0, 0, 0], [0, 0, 1, 0, 0], [0, 0, 1, 1, 0], [1] * 5])
    rows, columns = given_blocks(matrix, np.array([7, 7, 3, 4, -1]))
    assert (rows.tolist(), columns.tolist()) == ([0, 0, 1, 1, -1], [0, 0, 1, 1, -1])


@pytest.mark.parametrize("seed", range(5))
def test_the_sweep_finds_the_cut_that_trying_them_all_finds(seed):
    pattern = sp.csr_array(np.random.default_rng(seed).random((41, 60)) < 0.035)

    def score(linking):
        sizes = np.bincount(_components(pattern, linking)[~linking])
        return _score(sizes.sum(), sizes @ sizes, 41)

    best = max(score(np.arange(41) >= k) for k in range(21, 42))
    assert score(_best_cut(pattern, np.arange(41))) == pytest.approx(best)


def test_groups_are_few_and_hold_each_block_once():
    sizes = np.random.default_rng(0).integers(1, 3000, 2000)
    groups = choose_groups(sizes, sizes // 3, np.zeros(2000, int), np.arange(2000))
    assert len(groups) == MAX_GROUPS
    assert sorted(np.concatenate(groups)) == list(range(2000))
    assert sum(len(g) * sizes[g].max() for g in groups) < 1.5 * sizes.sum()


def test_twins_keep_their_shared_factor():
    sizes, prints = np.array([1000] * 9 + [1010, 1020]), np.array([0] * 9 + [1, 2])
    groups = choose_groups(sizes, np.full(11, 300), np.zeros(11, int), prints)
    assert [g.tolist() for g in groups] == [list(range(9)), [9, 10]]
