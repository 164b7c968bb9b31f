"""The blocks that follow from a caller's numbers for some of the columns."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from jaxblock.models._decompose.detect import Structure, given_blocks, unanimous, with_border

_OPEN, _MIXED = -1, -2  # as `unanimous` gives them


def labelled_blocks(matrix: Any, labels: np.ndarray, ties: Any) -> Structure:
    """`labels` has a block number for each column, -1 if it links, or NaN if it is left open.

    An open column joins the block of its rows, or links if they are in several. A row links if its
    columns are in several blocks. The columns that meet in a row of `ties` stay together.
    """
    pattern, ties = sp.coo_array(matrix), sp.coo_array(ties)
    (m, n), i, j = pattern.shape, pattern.row, pattern.col
    given = labels >= 0
    columns = np.where(labels < 0, _MIXED, _OPEN)
    columns[given] = np.unique(labels[given], return_inverse=True)[1]
    while True:
        before = columns
        tied = unanimous(
            ties.col, unanimous(ties.row, columns[ties.col], ties.shape[0])[ties.row], n
        )
        linking = ties.T @ (ties @ (columns == _MIXED)) + (columns == _MIXED) > 0
        columns = np.where(linking, _MIXED, np.where(columns == _OPEN, tied.clip(_OPEN), columns))
        rows = unanimous(i, columns[j], m)
        columns = np.where(columns == _OPEN, unanimous(j, rows[i], n), columns)
        if np.array_equal(columns, before):
            break
    border = columns == _MIXED
    rest = sp.csr_array((pattern.data * ~border[j], (i, j)), (m, n))
    # An open column that is still left is in linking rows only.
    return with_border(given_blocks(rest, rows.clip(_OPEN), ties), border)
