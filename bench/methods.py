"""The first table of Lam, Sun and Toh: every method on small instances, to tolerance 1e-5."""

from bench import records
from bench.check import CRITERION
from bench.instances import Instance, flow, random_qp, table
from bench.isolate import Result, isolated
from bench.ours import Subject


def _curved(group: object) -> dict[str, float]:
    return {"Q": 0.1}


ROWS = {
    "rand-m1-n20-t1": random_qp(1, 20, 10, 1),
    "rand-m50-n80-t1": random_qp(50, 80, 10, 1),
    "rand-m10-n20-t2": random_qp(10, 20, 10, 2),
    "rand-m50-n80-t2": random_qp(50, 80, 10, 2),
    "mnetgen": Instance("mnetgen/mnetgen.nod", {}),
    "qp-pds1": Instance("mnetgen/pds1.nod", {}, changed=_curved),
    "qp-grid1": flow("grid1", "quadratic"),
    "table-20x20x20": table(20, 20, 20),
}


def main(argv: list[str]) -> None:
    from jaxblock.methods import METHODS

    parser = records.parser("methods", __doc__)
    parser.add_argument("rows", nargs="*", help=f"by name or prefix: {', '.join(ROWS)}")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--limit", type=float, default=3, help="seconds per cell (%(default)s)")
    options = parser.parse_args(argv)
    names = records.choose(parser, options.rows, ROWS)
    if not options.report:
        run = records.Run("methods", options)
        for name in names:
            row = isolated(_row, ROWS[name], options.methods, options.limit)
            for method in options.methods:
                run.add(name, method, row.get(method, row))  # a process's error fills its row
    results, machine = records.latest(options.json, "methods")
    rows = [
        [name, *(_cell(results[name].get(method)) for method in options.methods)]
        for name in names
        if name in results
    ]
    print(records.markdown(["Steps / seconds", *options.methods], rows))
    print("`> t`: not solved in t seconds, after that many steps.", CRITERION, machine, sep="\n")


def _row(instance: Instance, methods: list[str], limit: float) -> Result:
    subject, row = Subject(instance), {}
    for method in methods:
        try:
            subject.solve(limit, method=method)  # compiles
            row[method] = subject.measure(limit, method=method)
        except ValueError as error:  # a method may refuse a problem
            row[method] = {"outcome": "error", "note": str(error)}
    return row


def _cell(result: Result | None) -> str:
    steps = f"{result['steps']:,} / " if result and "steps" in result else ""
    return steps + records.cell(result)
