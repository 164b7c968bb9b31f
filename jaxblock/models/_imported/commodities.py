"""Linear flows in which each commodity has its own costs, bounds and supplies."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from jaxblock.models._decompose.grouping import shared
from jaxblock.models._support.paths import incidence
from jaxblock.models._support.reports import farkas_ray, heaviest, listing
from jaxblock.models.base import Model, Table
from jaxblock.problem import Blocks, Problem
from jaxblock.prox import Box
from jaxblock.solution import Solution


class CommodityModel(Model):
    """One block per commodity `k`, all with the same incidence matrix:

        minimise    sum_k <cost_k, x_k>
        subject to  incidence x_k = supply_k,   0 <= x_k <= upper_k,
                    the flow of all commodities on the arcs of a bundle <= its capacity

    Args:
        arcs: `(n, 4)` integers: each arc's name, tail, head and bundle (0 for none).
        nodes: the sorted node labels.
        cost, upper: `(commodities, n)`. A commodity that lacks an arc has the bound 0 there.
        supply: `(commodities, nodes)`, positive where flow enters.
        capacity: of the bundles 1, 2, ...; inf for none.
    """

    def __init__(
        self,
        arcs: np.ndarray,
        nodes: np.ndarray,
        cost: np.ndarray,
        upper: np.ndarray,
        supply: np.ndarray,
        capacity: np.ndarray,
    ) -> None:
        self._arcs, self._nodes, self._upper, self._capacity = arcs, nodes, upper, capacity
        tails, heads = np.searchsorted(nodes, arcs[:, 1:3].T)
        limited = np.flatnonzero(np.isfinite(np.r_[np.inf, capacity][arcs[:, 3]]))
        self._bundles, rows = np.unique(arcs[limited, 3], return_inverse=True)
        A = sp.csr_array((np.ones(len(limited)), (rows, limited)), (len(self._bundles), len(arcs)))
        D = incidence(tails, heads, len(nodes), cost.dtype)
        self._A, self._supply = A, supply
        linking, b0 = (A, Box(-np.inf, capacity[self._bundles - 1])) if A.nnz else (None, None)
        flows = Blocks(c=shared(cost), A=linking, D=D, b=supply, domain=Box(0.0, shared(upper)))
        self.problem = Problem([flows], b0=b0)

    def table(self, solution: Solution) -> Table:
        """A row per arc and commodity that may use it."""
        arcs, commodities = np.nonzero(self._upper.T)
        flows = np.asarray(solution.x[0])[commodities, arcs]
        columns = (*self._arcs[arcs, :3].T, commodities + 1, flows)
        header = ("arc", "tail", "head", "commodity", "flow")
        return header, zip(*(column.tolist() for column in columns), strict=True)

    def describe(self) -> str:
        return (
            f"linear flow: {len(self._nodes):,} nodes, {len(self._arcs):,} arcs, "
            f"{len(self._upper):,} commodities, {len(self._bundles):,} shared capacities"
        )

    def diagnose(self, solution: Solution) -> str:
        """The commodities and the shared capacities that the certificate involves."""
        if (ray := farkas_ray(solution)) is None:
            return ""
        y0, y = ray
        # Each commodity's share of <b, y> - sup <B'y, x>. The proof needs the positive ones only.
        tails, heads = np.searchsorted(self._nodes, self._arcs[:, 1:3].T)
        gains = np.maximum(y[:, tails] - y[:, heads] + y0 @ self._A, 0)
        bounded = np.where(np.isfinite(self._upper), self._upper, 0)
        shares = (self._supply * y).sum(axis=1) - (bounded * gains).sum(axis=1)
        commodities = [str(k + 1) for k in heaviest(shares)]
        bundles = self._bundles[-y0 > 1e-3 * np.abs(y).max()]
        arcs = self._arcs[np.isin(self._arcs[:, 3], bundles)]
        names = [f"{tail} -> {head} ({self._capacity[p - 1]:g})" for _, tail, head, p in arcs]
        limit = f"the shared capacity of the arcs {listing(names)}" if names else "their own arcs"
        return f"the commodities {listing(commodities)} cannot be routed within {limit}"
