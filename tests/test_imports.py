"""Imports point down the table in docs/architecture.md, and never in a circle."""

import ast
import graphlib
import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in ROOT.glob("jaxblock/**/*.py")
}


def imported(path):
    """The package's modules that a file imports, at its top or anywhere else."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in FILES else node.module for name in names)


IMPORTS = {module: FILES.keys() & imported(path) for module, path in FILES.items()}


def test_imports_point_down_the_table():
    page = (ROOT / "docs/architecture.md").read_text(encoding="utf-8")
    rows = ["`__init__`, `__main__`", *re.findall(r"^\| (.*?) \|", page.split("\n## ")[0], re.M)]
    row_of = {name: k for k, row in enumerate(rows) for name in re.findall(r"`(\w+)/?`", row)}
    place = {module: f"{module}.__init__".split(".")[1] for module in FILES}
    assert set(place.values()) == set(row_of)
    upward = [
        (module, other)
        for module, others in IMPORTS.items()
        for other in others
        if row_of[place[other]] < row_of[place[module]]
    ]
    assert not upward


def test_no_modules_import_each_other():
    assert set(graphlib.TopologicalSorter(IMPORTS).static_order()) == set(FILES)
