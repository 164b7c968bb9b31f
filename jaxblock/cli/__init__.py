"""The `jaxblock` command: read a model, solve it, report."""

from __future__ import annotations

import argparse
import sys
import time
import traceback
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax

from jaxblock import models
from jaxblock.api.timed import run
from jaxblock.cli import cache, files, forms, report
from jaxblock.cli.arguments import READER_OPTIONS, parser
from jaxblock.cli.errors import complaint
from jaxblock.cli.programs import Programs
from jaxblock.io import read
from jaxblock.io.text import files_read
from jaxblock.methods import METHODS
from jaxblock.models._support.memory import check_memory
from jaxblock.solution import Status

__all__ = ["main"]

_HISTORY = 2000
_PICTURES = (".png", ".svg", ".pdf")


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. Returns 0 if solved, 1 for another status, 2 for bad input and 3 for a bug."""
    args = parser().parse_args(argv)
    jax.config.update("jax_enable_x64", not args.float32)
    # With asynchronous dispatch, a failed allocation hangs instead of raising.
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            if args.no_cache:
                jax.config.update("jax_enable_compilation_cache", False)
            return _solve(args, Programs(None if args.no_cache else cache.folder_for_programs()))
        except Exception as error:
            if cause := complaint(error):
                _say(f"error: {cause}")
                return 2
            traceback.print_exc()
            _say("internal error: this is a fault in jaxblock, not in the input")
            return 3
        except KeyboardInterrupt:  # during the solve itself, Ctrl-C is a status
            _say("interrupted")
            return 130


def _solve(args: argparse.Namespace, programs: Programs) -> int:
    _check_destinations(args.output, args.plot)
    given = vars(args)
    options = {name: given[name] for name in READER_OPTIONS if given.get(name) is not None}
    began = time.perf_counter()
    with files_read() as sources:
        model = models.random_grid(**options) if args.file is None else read(args.file, **options)
    for path in filter(None, (args.output, args.plot)):
        files.check_not_among(path, sources)
    model = forms.in_form(model, args.form, args.method)
    seconds = {"read": time.perf_counter() - began}
    on_paths = forms.takes_paths(model, args.form, args.method)
    if jax.default_backend() == "cpu" and not on_paths:
        check_memory(sum(count * (n + m) for count, n, m in model.problem.shapes))

    shown, paths = model, None
    with report.progress() as on_progress:
        common: dict[str, Any] = {
            "tol": args.tol,
            "max_iter": args.max_iter,
            "time_limit": args.time_limit,
            "on_progress": on_progress,
            "store": programs,
        }
        if on_paths:
            shown, solution, paths, times = forms.generated(model, **common)
        else:
            # A pair without a path already proves infeasibility, which may be slow to detect.
            if isinstance(model, models.FlowModel) and len(model.stranded()):
                common["max_iter"] = 1
            method, history = METHODS[args.method], _HISTORY if args.plot else 0
            solution, times = run(
                model.problem, method=method, history=history, once=True, **common
            )
    outcome = report.summary(model, solution, seconds | times, paths)
    print(report.as_json(outcome) if args.json else report.as_text(outcome), flush=True)

    status = Status[outcome["status"].upper()]
    if args.output and not report.has_answer(status, solution):
        _say(f"{args.output} was not written, because there is no answer")
    elif args.output:
        files.write_csv(args.output, model.table(solution))
    if args.plot:
        from jaxblock import plot

        with files.replacing(args.plot) as draft:
            plot.overview(shown, solution).savefig(draft, dpi=150)
    return 0 if status == Status.SOLVED else 1


def _check_destinations(output: Path | None, picture: Path | None) -> None:
    for path in filter(None, (output, picture)):
        files.check_writable(path)
    if picture:
        if picture.suffix.lower() not in _PICTURES:
            raise ValueError(f"cannot write {picture}: its name must end in {', '.join(_PICTURES)}")
        if output and output.resolve() == picture.resolve():
            raise ValueError("--output and --plot name the same file")
        from jaxblock import plot  # it imports much of SciPy

        plot.require_matplotlib()


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    _say(f"warning: {message}")


def _say(message: str) -> None:
    print(f"jaxblock: {message}", file=sys.stderr)
