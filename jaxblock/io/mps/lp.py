"""CPLEX's LP format, read by HiGHS after a check of its syntax."""

from __future__ import annotations

import tempfile
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

from jaxblock.io.mps.lp_syntax import CheckedLp
from jaxblock.io.mps.program import ProgramFile
from jaxblock.io.text import FormatError, PathLike, read_text

if TYPE_CHECKING:
    import highspy


def parse_lp(path: PathLike) -> ProgramFile:
    """The entries of an LP file, with its columns in the order of their first use."""
    checked = CheckedLp(path, read_text(path))
    file = ProgramFile(path, checked.maximize, checked.rows, checked.columns)
    file.integers, file.upper = checked.integers, checked.upper
    # Here, unlike in MPS, an integer variable without bounds is not binary.
    file.lower = dict.fromkeys(checked.integers, 0.0) | checked.lower

    model = _run_highs(path, checked.lines, len(file.rows))
    lp, hessian = model.lp_, model.hessian_
    column = np.array([int(name[1:]) for name in lp.col_names_], int)
    file.costs, file.constant = dict(zip(column.tolist(), lp.col_cost_, strict=True)), lp.offset_
    for i, (lower, upper) in enumerate(zip(lp.row_lower_, lp.row_upper_, strict=True)):
        file.kinds.append("E" if lower == upper else "L" if lower == -np.inf else "G")
        file.rhs[i] = upper if file.kinds[i] == "L" else lower
    stored, shape = lp.a_matrix_, (len(file.rows), len(column))
    matrix = sp.csc_array((stored.value_, stored.index_, stored.start_), shape, float).tocoo()
    file.entries = np.c_[matrix.row, column[matrix.col], matrix.data].ravel().tolist()
    if hessian.dim_:
        triangle = sp.csc_array(
            (hessian.value_, hessian.index_, hessian.start_), (hessian.dim_,) * 2
        ).tocoo()
        for i, j, value in zip(
            column[triangle.row], column[triangle.col], triangle.data, strict=True
        ):
            file.quadratic[i, j] = file.quadratic[j, i] = value
    if not np.isfinite([*lp.col_cost_, lp.offset_]).all():
        raise FormatError(path, None, "the costs must be finite, and 1e20 counts as infinite")
    return file


def _run_highs(path: PathLike, lines: list[str], rows: int) -> highspy.HighsModel:
    import highspy

    highs = highspy.Highs()
    log: list[str] = []
    highs.setOptionValue("log_to_console", False)
    highs.setOptionValue("small_matrix_value", 1e-12)  # the least that HiGHS allows
    highs.setOptionValue("large_matrix_value", 1e30)
    highs.cbLogging.subscribe(lambda event: log.append(" ".join(event.message.split())))
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "model.lp")
        copy.write_text("\n".join([*lines, "end\n"]))
        failed = highs.readModel(str(copy)) == highspy.HighsStatus.kError
    if failed or highs.getNumRow() != rows:
        errors = [line.removeprefix("ERROR: ") for line in log if line.startswith("ERROR")]
        raise FormatError(path, None, ": ".join(["HiGHS could not read the model", *errors[:1]]))
    for line in log:
        if line.startswith("WARNING") and "ignored" in line:
            warnings.warn(f"{path}: HiGHS says{line.removeprefix('WARNING')}", stacklevel=2)
    return highs.getModel()
