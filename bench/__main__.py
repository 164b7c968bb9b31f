"""`python -m bench COMMAND ...`. Each command is the `main` of the module of that name."""

import argparse
import importlib
import os
import sys

COMMANDS = {
    "peers": "jaxblock against other solvers, one instance at a time",
    "methods": "the paper's methods side by side",
    "paths": "path generation: linear flows, traffic, its gradient, and a city",
    "batch": "128 instances at once: solutions, and gradients",
    "spo": "an SPO+ training step on 128 linear programs, against HiGHS and PyEPO",
    "device": "your GPU against your CPU, on generated problems",
    "launches": "launches, waits and memory of the programs that XLA compiles for GPUs",
    "capacity": "the largest flow, table and batch that fit a GPU, by its compiler",
    "layers": "CVXPY layers against their array forms and cvxpylayers",
    "models": "ordinary CVXPY models as float32 layers, against Clarabel",
    "table": "the 500 x 500 x 50 table: steps, time and memory",
    "scaling": "time per step and memory from 100 to 10,000 blocks",
    "statuses": "random problems of known status, badly scaled",
    "gradients": "random problems whose derivative is known, ill conditioned and degenerate",
    "tight": "ill-conditioned LPs and QPs to 1e-9, against Clarabel and PIQP",
    "ablation": "what each tuned rule of sGS-ADMM earns, on problems it was not tuned on",
    "first_call": "the wait for a first answer, against qpax's and against importing JAX",
    "reference": "every row of the data folder's reference.csv",
}


def main(argv: list[str]) -> int | None:
    parser = argparse.ArgumentParser(
        prog="python -m bench",
        epilog="\n".join(f"  {name:16} {text}" for name, text in COMMANDS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("command", choices=COMMANDS, help="each has its own --help")
    command = parser.parse_args(argv[:1]).command
    os.environ["JAX_ENABLE_X64"] = "1"  # child processes inherit it
    return importlib.import_module(f"bench.{command}").main(argv[1:])


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
