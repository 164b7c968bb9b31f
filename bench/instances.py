"""The instances: public files from the folder named by JAXBLOCK_DATA, and seeded random ones."""

import csv
import os
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple

from bench.flat import Flat, flatten


class Instance(NamedTuple):
    """A file and its options for `jaxblock.read`, or a generator and its arguments.

    `leaders` are the peers most likely to be fastest, in that order. `curvature` adds that
    multiple of the identity as every block's `Q`.
    """

    source: str
    options: dict[str, Any]
    leaders: tuple[str, ...] = ()
    curvature: float | None = None

    @property
    def path(self) -> Path:
        if "JAXBLOCK_DATA" not in os.environ:
            raise FileNotFoundError(f"set JAXBLOCK_DATA to the folder that holds {self.source}")
        return Path(os.environ["JAXBLOCK_DATA"]) / self.source

    @property
    def generated(self) -> bool:
        return "/" not in self.source

    def build(self) -> Any:
        """The model: anything with a `problem`."""
        import jaxblock as jb

        if self.generated:
            model = getattr(jb.models, self.source)(**self.options)
        else:
            model = jb.read(self.path, **self.options)
        if self.curvature is not None:
            groups = [jb.Blocks(**vars(g) | {"Q": self.curvature}) for g in model.problem.blocks]
            model = jb.Problem(groups, model.problem.b0)
        return SimpleNamespace(problem=model) if isinstance(model, jb.Problem) else model

    def optimum(self) -> float | None:
        """The optimum that reference.csv gives for this file with these options."""
        if self.generated or self.curvature is not None:
            return None
        options = " ".join(f"--{k.replace('_', '-')} {v}" for k, v in self.options.items())
        with open(Path(os.environ["JAXBLOCK_DATA"]) / "reference.csv", newline="") as file:
            known = {(r["file"], r["options"]): r["objective"] for r in csv.DictReader(file)}
        value = known.get((self.source, options))
        return float(value) if value else None


def flatten_model(model: Any) -> Flat:
    """The model's problem, with the constant that the model adds to its objective."""
    if not hasattr(model, "objective"):
        return flatten(model.problem)
    return flatten(model.problem, model.objective(SimpleNamespace(objective=0.0)))


def flow(name: str, objective: str, *leaders: str) -> Instance:
    return Instance(f"flow/{name}", {"objective": objective}, leaders)


def random_qp(m: int, n: int, blocks: int, kind: int, *leaders: str) -> Instance:
    return Instance("random_qp", {"m": m, "n": n, "blocks": blocks, "kind": kind}, leaders)


def table(rows: int, cols: int, layers: int, *leaders: str) -> Instance:
    return Instance("random_table", {"rows": rows, "cols": cols, "layers": layers}, leaders)


def _traffic(name: str, **options: float) -> Instance:
    path = f"tntp/{name}_net.tntp"
    return Instance(path, {"objective": "equilibrium", **options}, ("aequilibrae",))


_HIGHS = ("highs-simplex", "highs-ipm")

# A name starts with its family.
INSTANCES = {
    **{
        f"linear-{name}": flow(name, "linear", *_HIGHS)
        for name in ("grid5", "grid8", "planar100", "planar150", "planar300")
    },
    "quadratic-grid5": flow("grid5", "quadratic", "osqp"),
    "kleinrock-grid5": flow("grid5", "kleinrock", "scs", "clarabel"),
    "kleinrock-planar100": flow("planar100", "kleinrock", "scs", "clarabel"),
    "table-100x50x100": table(100, 50, 100, "mpax"),
    "qp-type1": random_qp(100, 200, 100, 1, "piqp", "osqp"),
    "qp-type2": random_qp(100, 200, 100, 2, "piqp", "osqp"),
    "twostage-stormg2-1000": Instance("smps/stormG2/stormg2-1000.sto", {}, _HIGHS),
    "twostage-ssn-1000": Instance("smps/ssn/ssn.sto", {"scenarios": 1000}, _HIGHS[::-1]),
    "traffic-anaheim": _traffic("Anaheim"),
    "traffic-winnipeg": _traffic("Winnipeg"),
    "traffic-chicago": _traffic("ChicagoSketch", toll_factor=0.02, distance_factor=0.04),
    "pds-10": Instance("mps/pds-10.mps.gz", {}, _HIGHS[:1]),
    "pds-20": Instance("mps/pds-20.mps.gz", {}, _HIGHS[:1]),
}

# For trying out an installation. They run only when named.
SMALL = {
    "small-linear": flow("grid1", "linear", *_HIGHS),
    "small-kleinrock": flow("grid1", "kleinrock", "scs", "clarabel"),
    "small-qp": random_qp(10, 20, 10, 2, "osqp"),
    "small-twostage": Instance("smps/lands/lands.sto", {}, _HIGHS),
    "small-mps": Instance("mps/ship04s.mps", {}, _HIGHS),
    "small-traffic": _traffic("SiouxFalls"),
}
