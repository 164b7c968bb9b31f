"""The paths that are in use, or may soon be, and their flows."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp


class WorkingSet(NamedTuple):
    """A row of `matrix` for each path, with its pair, its class's toll and its flow."""

    matrix: sp.csr_array
    pair: np.ndarray
    toll: np.ndarray
    flow: np.ndarray

    @classmethod
    def empty(cls, links: int) -> WorkingSet:
        return cls(sp.csr_array((0, links)), np.zeros(0, int), np.zeros(0), np.zeros(0))

    def link_flows(self) -> np.ndarray:
        return self.matrix.T @ self.flow

    def prices(self, link_prices: np.ndarray) -> np.ndarray:
        return self.matrix @ link_prices + self.toll

    def least(self, values: np.ndarray, pairs: int) -> np.ndarray:
        """Each pair's least value; inf if it has no path."""
        least = np.full(pairs, np.inf)
        np.minimum.at(least, self.pair, values)
        return least

    def take(self, paths: np.ndarray) -> WorkingSet:
        return WorkingSet(*(part[paths] for part in self))

    def joined(self, other: WorkingSet) -> WorkingSet:
        matrix = sp.vstack([self.matrix, other.matrix], format="csr")
        return WorkingSet(matrix, *map(np.concatenate, zip(self[1:], other[1:], strict=True)))

    def basic(self, pairs: int) -> np.ndarray:
        """Each pair's basic path, the one with the most flow; -1 if it has none."""
        most = np.flatnonzero(-self.flow == self.least(-self.flow, pairs)[self.pair])[::-1]
        basic = np.full(pairs, -1)
        basic[self.pair[most]] = most
        return basic
