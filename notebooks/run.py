"""Execute the notebooks, each in a fresh kernel. Exit status 1 if any cell fails."""

import argparse
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, CellTimeoutError, DeadKernelError

SECONDS_PER_CELL = 600


def execute(path: Path) -> nbformat.NotebookNode:
    """The notebook with fresh outputs. It runs in an empty folder, so it can need no files."""
    notebook = nbformat.read(path, as_version=4)
    client = NotebookClient(
        notebook, timeout=SECONDS_PER_CELL, record_timing=False, coalesce_streams=True
    )
    with tempfile.TemporaryDirectory() as folder:
        return client.execute(cwd=folder)


def warnings_in(notebook: nbformat.NotebookNode) -> str:
    """What the cells wrote to standard error."""
    outputs = (output for cell in notebook.cells for output in cell.get("outputs", ()))
    return "".join(output.text for output in outputs if output.get("name") == "stderr")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path, help="default: all beside this script")
    parser.add_argument("--store", action="store_true", help="rewrite them with the new outputs")
    arguments = parser.parse_args()
    paths = arguments.notebooks or sorted(Path(__file__).parent.glob("*.ipynb"))
    if missing := [str(path) for path in paths if not path.is_file()]:
        parser.error(f"no such file: {', '.join(missing)}")

    failed = False
    for path in paths:
        try:
            notebook = execute(path)
        except (CellExecutionError, CellTimeoutError, DeadKernelError) as error:
            fault = str(error)
        else:
            # Warnings name paths on this machine, so they must not be stored.
            fault = warnings_in(notebook) if arguments.store else ""
            if arguments.store and not fault:
                nbformat.write(notebook, path)
        print(f"{path.name}: failed\n{fault}" if fault else f"{path.name}: ok", flush=True)
        failed |= bool(fault)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
