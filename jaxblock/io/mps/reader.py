"""MPS and QPS files, with the blocks from a `.dec` file if one lies beside them."""

from __future__ import annotations

import re
import tempfile
import warnings
from pathlib import Path

import highspy
import numpy as np
import scipy.sparse as sp

from jaxblock.io.mps.dec import read_dec
from jaxblock.io.mps.parser import CheckedMps, check_mps
from jaxblock.io.text import FormatError, PathLike, blamed_on, find_companion, plain_name, quote
from jaxblock.models._decompose.presolve import Flat
from jaxblock.models.programs import FlatProgram, linear_program


def read_mps(path: PathLike, *, relax: bool = False) -> FlatProgram:
    """Read a linear or quadratic program. Integer variables are refused unless `relax`."""
    file = check_mps(path)
    flat = load_flat(file, relax)
    dec = find_companion(path, [Path(plain_name(path)).stem + ".dec"])
    blocks = read_dec(dec, file.rows) if dec else None
    with blamed_on(path):
        return linear_program(
            **flat._asdict(),
            maximize=file.maximize,
            blocks=blocks,
            row_names=list(file.rows),
            column_names=list(file.columns),
        )


def load_flat(file: CheckedMps, relax: bool) -> Flat:
    """The numbers of a checked file, with the objective in the file's own sign."""
    model = _run_highs(file)
    lp, hessian = model.lp_, model.hessian_
    m, n = len(file.rows), len(file.columns)
    continuous = highspy.HighsVarType.kContinuous
    integers = [j for j, kind in enumerate(lp.integrality_) if kind != continuous]
    if integers and not relax:
        cause = (
            f"integer variables ({len(integers):,}, such as "
            f"{quote(list(file.columns)[integers[0]])}) cannot be solved for; "
            "pass --relax (relax=True) for the continuous relaxation"
        )
        raise FormatError(file.path, None, cause)
    entries = lp.a_matrix_
    matrix = sp.csc_array((entries.value_, entries.index_, entries.start_), (m, n), float).tocsr()
    Q = sp.csr_array((n, n))
    if hessian.dim_:
        triangle = sp.csc_array((hessian.value_, hessian.index_, hessian.start_), (n, n))
        Q = sp.csr_array(triangle + sp.tril(triangle, -1).T)
    ends = lp.row_lower_, lp.row_upper_, lp.col_lower_, lp.col_upper_
    row_lower, row_upper, lower, upper = (np.array(end, float) for end in ends)
    return Flat(np.array(lp.col_cost_), Q, matrix, row_lower, row_upper, lower, upper, lp.offset_)


def _run_highs(file: CheckedMps) -> highspy.HighsModel:
    highs = highspy.Highs()
    log: list[str] = []
    highs.setOptionValue("log_to_console", False)
    highs.setOptionValue("small_matrix_value", 1e-12)  # the least that HiGHS allows
    highs.setOptionValue("large_matrix_value", np.inf)
    highs.cbLogging.subscribe(lambda event: log.append(event.message))
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "model.mps")
        copy.write_text("\n".join(file.lines))
        failed = highs.readModel(str(copy)) == highspy.HighsStatus.kError

    def own_name(match: re.Match[str]) -> str:
        return quote(list(file.rows if match[1] == "r" else file.columns)[int(match[2])])

    for message in log:
        kind, _, cause = message.partition(":")
        if kind in ("WARNING", "ERROR") and "section: ignored" not in cause:  # only a summary
            cause = re.sub(r'"?\b([rc])(\d+)\b"?', own_name, " ".join(cause.split()))
            if kind == "ERROR" or "duplicate" in cause:
                raise FormatError(file.path, None, f"HiGHS says: {cause}")
            if "ignored" in cause:
                warnings.warn(f"{file.path}: HiGHS says: {cause}", stacklevel=2)
    if failed or (highs.getNumRow(), highs.getNumCol()) != (len(file.rows), len(file.columns)):
        raise FormatError(file.path, None, "HiGHS could not read the model")
    return highs.getModel()
