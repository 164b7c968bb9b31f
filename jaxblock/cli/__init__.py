"""The `jaxblock` command: read a model, solve it, report."""

from __future__ import annotations

import argparse
import sys
import time
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax

from jaxblock import plot
from jaxblock.api.timed import run
from jaxblock.cli import files, report
from jaxblock.cli.arguments import READER_OPTIONS, parser
from jaxblock.io import read
from jaxblock.methods import METHODS
from jaxblock.models import FlowModel, random_grid
from jaxblock.solution import Status

__all__ = ["main"]

_HISTORY = 2000
_PICTURES = (".png", ".svg", ".pdf")


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. Returns 0 if solved, 1 for any other solver status and 2 for bad input."""
    args = parser().parse_args(argv)
    jax.config.update("jax_enable_x64", not args.float32)
    if args.no_cache:
        jax.config.update("jax_enable_compilation_cache", False)
    else:
        files.keep_compiled_programs()
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            return _solve(args)
        except (ValueError, OSError, ImportError, MemoryError) as error:
            _say(f"error: {str(error) or 'out of memory'}")
            return 2
        except KeyboardInterrupt:  # during the solve itself, Ctrl-C is a status
            _say("interrupted")
            return 130


def _solve(args: argparse.Namespace) -> int:
    _check_destinations(args.file, args.output, args.plot)
    given = vars(args)
    options = {name: given[name] for name in READER_OPTIONS if given.get(name) is not None}
    began = time.perf_counter()
    model = random_grid(**options) if args.file is None else read(args.file, **options)
    seconds = {"read": time.perf_counter() - began}

    # A pair without a path settles the status, which steps could take long to prove.
    settled = isinstance(model, FlowModel) and len(model.stranded()) > 0
    with report.progress() as on_progress:
        solution, times = run(
            model.problem,
            method=METHODS[args.method],
            tol=args.tol,
            max_iter=1 if settled else args.max_iter,
            time_limit=args.time_limit,
            history=_HISTORY if args.plot else 0,
            on_progress=on_progress,
        )
    outcome = report.summary(model, solution, seconds | times)
    print(report.as_json(outcome) if args.json else report.as_text(outcome), flush=True)

    status = Status[outcome["status"].upper()]
    if args.output and status in report.WITHOUT_ANSWER:
        _say(f"{args.output} was not written, because there is no answer")
    elif args.output:
        files.write_csv(args.output, model.table(solution))
    if args.plot:
        with files.replacing(args.plot) as draft:
            plot.overview(model, solution).savefig(draft, dpi=150)
    return 0 if status == Status.SOLVED else 1


def _check_destinations(source: Path | None, output: Path | None, picture: Path | None) -> None:
    for path in filter(None, (output, picture)):
        files.check_writable(path, source)
    if picture:
        if picture.suffix.lower() not in _PICTURES:
            raise ValueError(f"cannot write {picture}: its name must end in {', '.join(_PICTURES)}")
        if output and output.resolve() == picture.resolve():
            raise ValueError("--output and --plot name the same file")
        plot.require_matplotlib()


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    _say(f"warning: {message}")


def _say(message: str) -> None:
    print(f"jaxblock: {message}", file=sys.stderr)
