"""The peers, behind one interface.

`prepare(lanes, tol)` puts flat problems that share their matrices into the peer's own format, and
compiles if need be. That is not timed. It returns a function that is: it sets the solver up, and
yields each lane's `x`, reusing what the peer can reuse.
"""

import importlib.util
from typing import NamedTuple

from bench.solvers import conic, jitted, lshaped, native, paths
from bench.solvers.cores import Prepare


class Peer(NamedTuple):
    """A specialist has no `kinds`: it runs on the instances that name it."""

    package: str
    kinds: tuple[str, ...]
    prepare: Prepare


PEERS = {
    "highs-simplex": Peer("highspy", ("lp",), native.highs_simplex),
    "highs-ipm": Peer("highspy", ("lp",), native.highs_ipm),
    "highs-pdlp": Peer("highspy", ("lp",), native.highs_pdlp),
    "clarabel": Peer("clarabel", ("lp", "qp", "kleinrock"), conic.clarabel),
    "piqp": Peer("piqp", ("lp", "qp"), native.piqp),
    "piqp-multistage": Peer("piqp", (), native.piqp_multistage),
    "osqp": Peer("osqp", ("lp", "qp"), native.osqp),
    "scs": Peer("scs", ("lp", "qp", "kleinrock"), conic.scs),
    "mpax": Peer("mpax", ("lp", "qp"), jitted.mpax),
    "ipopt": Peer("casadi", ("kleinrock",), native.ipopt),
    "column-generation": Peer("highspy", (), paths.column_generation),
    "l-shaped": Peer("highspy", (), lshaped.l_shaped),
}


def installed(package: str) -> bool:
    return importlib.util.find_spec(package) is not None
