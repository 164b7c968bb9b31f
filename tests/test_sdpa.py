import tracemalloc

import numpy as np
import pytest
from interior import interior_solve
from program_files import SDPA, write

import jaxblock as jb
from jaxblock.io import FormatError, read


def load(tmp_path, text):
    return read(write(tmp_path, "small.dat-s", text))


def test_values_are_in_the_sign_of_sdpa(tmp_path):
    model = load(tmp_path, SDPA)
    assert [(group.count, group.size) for group in model.problem.blocks] == [(2, 3), (1, 2)]
    solution = jb.solve(model.problem, tol=1e-9)
    assert model.objective(solution) == pytest.approx(6.5)
    np.testing.assert_allclose(model.x(solution), [2, 0.5, 4], atol=1e-5)
    expected = [[0.25, -0.5], [-0.5, 1]], [[1, -2], [-2, 4]], [0.75, 0]
    for block, right in zip(model.duals(solution), expected, strict=True):
        np.testing.assert_allclose(block, right, atol=1e-5)


def test_many_sizes_make_few_groups(tmp_path):
    """The least x with x I - M semidefinite in every block is the largest eigenvalue of all."""
    rng, sizes = np.random.default_rng(0), [2, 3, 4, 5, 6, 7, 3, 1]
    lines, largest = ["1", "8", " ".join(map(str, sizes)), "1"], -np.inf
    for block, n in enumerate(sizes, 1):
        M = np.triu(rng.normal(size=(n, n)))
        largest = max(largest, np.linalg.eigvalsh(M, "U")[-1])
        lines += [f"0 {block} {i + 1} {j + 1} {M[i, j]}" for i, j in np.argwhere(M)]
        lines += [f"1 {block} {i + 1} {i + 1} 1" for i in range(n)]
    model = load(tmp_path, "\n".join(lines) + "\n")
    assert len(model.problem.blocks) == 4
    assert model.objective(interior_solve(model.problem)) == pytest.approx(largest)


@pytest.mark.parametrize(
    ("text", "status"),
    [
        ("1\n1\n-2\n1\n0 1 1 1 1\n1 1 1 1 1\n1 1 2 2 -1\n", jb.Status.PRIMAL_INFEASIBLE),
        ("1\n1\n1\n-1\n1 1 1 1 1\n", jb.Status.DUAL_INFEASIBLE),
    ],
    ids=["1 <= x <= 0", "min -x, x >= 0"],
)
def test_statuses_are_those_of_the_primal_of_sdpa(tmp_path, text, status):
    model = load(tmp_path, text)
    assert model.status(interior_solve(model.problem)) == status


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("3 2 1 1 1.0\n", "", "matrix 3 of 3 has no entries"),
        ("3 2 1 1 1.0\n", "3 2 1", "line 14: an entry is"),
        ("3 = mDIM", "2 = mDIM", "line 5: too many values for the costs"),
        ("3 = mDIM", "1e15", "number of variables must be from"),
        ("3 = nBLOCK", "2", "line 4: too many values for the block sizes"),
        ("(2, 2,", "(2, 9999999,", "above the limit"),
        ("(2, 2,", "(2, 0,", "size 0"),
        ("0 1 1 2", "0 1 1 3", "line 6: an index must be from 1 to 2"),
        ("0 1 1 2", "0 3 1 2", "line 6: block 3 is diagonal"),
        ("0 2 2 2", "0 2 2 1", "line 8: .* given before"),
    ],
)
def test_faults_are_named(tmp_path, old, new, message):
    with pytest.raises(FormatError, match=message):
        load(tmp_path, SDPA.replace(old, new))


def test_memory_does_not_grow_with_blocks_times_variables(tmp_path):
    n = 3000
    entries = "".join(f"{k} {k} 1 1 1\n" for k in range(1, n + 1))
    tracemalloc.start()
    load(tmp_path, f"{n}\n{n}\n{'2 ' * n}\n{'1 ' * n}\n{entries}")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4 * n * n


def test_a_cut_in_the_last_number_is_not_silent(tmp_path):
    with pytest.warns(UserWarning, match="truncated"):
        load(tmp_path, SDPA[:-2])
