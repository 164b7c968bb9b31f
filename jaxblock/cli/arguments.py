"""The commands and their options."""

from __future__ import annotations

import argparse
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

from jaxblock.methods import METHODS
from jaxblock.models.routing import FLOW_OBJECTIVES

READER_OPTIONS = (
    "objective",
    "toll_factor",
    "distance_factor",
    "relax",
    "scenarios",
    "seed",
    "inherit",
    "companions",
)


def _number(kind: type, rule: str, good: Callable[[float], bool]) -> Callable[[str], float]:
    def parse(word: str) -> float:
        try:
            value = kind(word)
        except ValueError:
            value = math.nan
        if not good(value):
            raise argparse.ArgumentTypeError(f"must be {rule}, not {word!r}")
        return value

    return parse


_finite = _number(float, "a finite number", math.isfinite)
_positive = _number(float, "a positive number", lambda value: 0 < value < math.inf)
_count = _number(int, "a whole number from 1 to 2147483647", lambda value: 0 < value < 2**31)
_seed = _number(int, "a whole number, 0 or more", lambda value: value >= 0)


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        from importlib.metadata import version  # too slow for every run

        print(f"{parser.prog} {version('jaxblock')}")
        parser.exit()


class _Companion(argparse.Action):
    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: Any = None) -> None:
        role, _, file = values.partition("=")
        namespace.companions = namespace.companions or {}
        if not (role and file) or role.lower() in namespace.companions:
            raise argparse.ArgumentError(
                self, f"must be ROLE=FILE, once for a role, not {values!r}"
            )
        namespace.companions[role.lower()] = Path(file).expanduser()


def parser() -> argparse.ArgumentParser:
    """The parser of `jaxblock`. A reader's option is None unless it was given."""
    top = argparse.ArgumentParser(
        prog="jaxblock",
        description="Solve block-angular convex programs.",
        epilog="Exit status: 0 solved, 1 any other solver status, 2 bad input or no memory, "
        "3 a fault in jaxblock, 130 Ctrl-C.",
    )
    top.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = top.add_subparsers(dest="command", required=True)

    solve = commands.add_parser("solve", help="solve the model in a file")
    solve.add_argument(
        "file",
        type=Path,
        metavar="FILE",
        help="a flow, TNTP, Mnetgen, CSV table, MPS, LP, SMPS or SDPA file; may be compressed",
    )
    add = solve.add_argument_group("reading").add_argument
    add(
        "--objective",
        type=str.lower,
        metavar="NAME",
        help="flow: linear, quadratic, kleinrock; TNTP: equilibrium, bpr; tables: l2, l1 "
        "(default: the first)",
    )
    add("--toll-factor", type=_finite, metavar="F", help="TNTP: time per unit of toll")
    add("--distance-factor", type=_finite, metavar="F", help="TNTP: time per unit of length")
    add("--relax", action="store_true", default=None, help="MPS, LP, SMPS: drop integrality")
    add("--scenarios", type=_count, metavar="N", help="SMPS: sample this many scenarios")
    add("--seed", type=_seed, metavar="S", help="SMPS: the seed of that sample (default: 0)")
    add(
        "--inherit",
        choices=("parent", "core"),
        help="SMPS: where a scenario's unlisted entries come from (default: parent)",
    )
    add(
        "--companion",
        action=_Companion,
        dest="companions",
        metavar="ROLE=FILE",
        help="name a file of the set, such as trips=am.tntp or core=a.cor; repeatable",
    )

    demo = commands.add_parser("demo", help="route traffic on a built-in grid")
    demo.add_argument("--objective", choices=FLOW_OBJECTIVES, help="default: kleinrock")
    demo.add_argument("--seed", type=_seed, metavar="S", help="another instance (default: 0)")
    demo.set_defaults(file=None)

    for command in solve, demo:
        _add_shared(command)
    return top


def _add_shared(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("solving").add_argument
    methods = f"{', '.join(METHODS)} (default: %(default)s)"
    add("--method", choices=METHODS, default="auto", metavar="NAME", help=methods)
    add(
        "--form",
        choices=("auto", "links", "paths"),
        default="auto",
        help="links: the paper's form; paths: generate a network's paths (default: the quicker)",
    )
    add("--tol", type=_positive, metavar="T", help="default: 1e-5, or 1e-4 with --float32")
    add("--max-iter", type=_count, metavar="K", help="stop after this many iterations")
    add("--time-limit", type=_positive, metavar="SECONDS", help="stop after solving this long")
    add("--float32", action="store_true", help="compute in single precision")
    add("--no-cache", action="store_true", help="neither reuse nor store compiled programs")

    add = command.add_argument_group("reporting").add_argument
    add("--json", action="store_true", help="print one JSON object")
    add("--output", type=Path, metavar="FILE", help="write the answer as CSV")
    add("--plot", type=Path, metavar="FILE", help="draw the solve: .png, .svg or .pdf")
