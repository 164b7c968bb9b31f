"""The instances: public files from the folder named by JAXBLOCK_DATA, and seeded random ones."""

import csv
import os
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from bench.flat import Flat, flatten


class Instance(NamedTuple):
    """A file and its options for `jaxblock.read`, or a generator and its arguments.

    `leaders` are the peers that run to their end, likeliest winner first. `changed` maps each group
    of blocks to the fields that replace its own.
    """

    source: str
    options: dict[str, Any]
    leaders: tuple[str, ...] = ()
    changed: Callable[[Any], dict[str, Any]] | None = None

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
        if self.changed is not None:
            problem = getattr(model, "problem", model)
            groups = [jb.Blocks(**vars(group) | self.changed(group)) for group in problem.blocks]
            model = jb.Problem(groups, problem.b0)
        return SimpleNamespace(problem=model) if isinstance(model, jb.Problem) else model

    def optimum(self) -> float | None:
        """The optimum that reference.csv gives for this file with these options."""
        if self.generated or self.changed is not None:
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


def _normal_costs(group: Any) -> dict[str, Any]:
    return {"c": np.random.default_rng(group.c.size).standard_normal(group.c.shape)}


def table(rows: int, cols: int, layers: int, *leaders: str, sensitive: float = 0.05) -> Instance:
    sizes = {"rows": rows, "cols": cols, "layers": layers, "sensitive": sensitive}
    return Instance("random_table", sizes, leaders)


def _traffic(name: str, **options: float) -> Instance:
    path = f"tntp/{name}_net.tntp"
    return Instance(path, {"objective": "equilibrium", **options}, ("aequilibrae",))


_HIGHS = ("highs-simplex", "highs-ipm")

_LINEAR = ("grid5", "grid8", "grid10", "planar100", "planar150", "planar300", "planar500")
_QPS = {f"qp-type{kind}": random_qp(100, 200, 100, kind, "osqp", "piqp") for kind in (1, 2)}

# A name starts with its family.
INSTANCES = {
    **{f"linear-{name}": flow(name, "linear", "column-generation") for name in _LINEAR},
    "quadratic-grid5": flow("grid5", "quadratic", "osqp"),
    "kleinrock-grid5": flow("grid5", "kleinrock", "scs"),
    "kleinrock-planar100": flow("planar100", "kleinrock", "scs"),
    "table-100x50x100": table(100, 50, 100, "mpax", sensitive=0.01),
    **_QPS,
    **{f"{name}-normal": qp._replace(changed=_normal_costs) for name, qp in _QPS.items()},
    "twostage-stormg2": Instance("smps/stormG2/stormg2-1000.sto", {}, ("l-shaped", _HIGHS[0])),
    "twostage-rand1": Instance("smps/rand/rand1-2000.sto", {}, ("l-shaped",)),
    "traffic-anaheim": _traffic("Anaheim"),
    "traffic-winnipeg": _traffic("Winnipeg"),
    "traffic-chicago": _traffic("ChicagoSketch", toll_factor=0.02, distance_factor=0.04),
    "lp-pds-10": Instance("mps/pds-10.mps.gz", {}, _HIGHS[:1]),
    "lp-pds-20": Instance("mps/pds-20.mps.gz", {}, _HIGHS[:1]),
    "lp-cre-b": Instance("mps/cre-b.mps.gz", {}, _HIGHS[:1]),
}

# For trying out an installation. They run only when named.
SMALL = {
    "small-linear": flow("grid1", "linear", "column-generation"),
    "small-kleinrock": flow("grid1", "kleinrock", "scs", "clarabel"),
    "small-qp": random_qp(10, 20, 10, 2, "osqp"),
    "small-twostage": Instance("smps/lands/lands.sto", {}, ("l-shaped",)),
    "small-mps": Instance("mps/ship04s.mps", {}, _HIGHS),
    "small-traffic": _traffic("SiouxFalls"),
}
