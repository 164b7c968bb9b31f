"""The manual is true: its examples run, its links lead somewhere, and it lists every name."""

import doctest
import importlib
import json
import pkgutil
import re
from pathlib import Path

import jax
import matplotlib
import pytest

import jaxblock

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
FENCE = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def name(path):
    return path.name


def examples(page):
    """Each Python block, padded so that a traceback gives the page's own line numbers."""
    text = page.read_text(encoding="utf-8")
    blocks = [block for block in FENCE.finditer(text) if block[1] == "python"]
    assert len(blocks) == text.count("```python"), f"{page.name} has an indented or open block"
    return ["\n" * text.count("\n", 0, block.start(2)) + block[2] for block in blocks]


def prose(path):
    text = path.read_text(encoding="utf-8")
    if path.suffix == ".ipynb":
        cells = json.loads(text)["cells"]
        text = "\n".join("".join(c["source"]) for c in cells if c["cell_type"] == "markdown")
    return FENCE.sub("", text)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize(
    "page",
    [
        PAGES[0],
        *(pytest.param(page, marks=pytest.mark.slow) for page in PAGES[1:] if examples(page)),
    ],
    ids=name,
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    namespace = {"__name__": "__main__"}
    try:
        jax.config.update("jax_enable_x64", False)  # as a reader has it
        for example in examples(page):
            exec(compile(example, str(page), "exec"), namespace)
    finally:
        jax.config.update("jax_enable_x64", True)


@pytest.mark.parametrize("page", PAGES + NOTEBOOKS, ids=name)
def test_relative_links_resolve(page):
    broken = []
    for link in re.findall(r"\]\((?!\w+:)([^)\s]+)\)", re.sub(r"`[^`\n]*`", "", prose(page))):
        file, _, anchor = link.partition("#")
        target = page.parent / file if file else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert not broken


@pytest.mark.parametrize("module", ["", ".io", ".models", ".plot", ".cvxpy", ".learn"])
def test_api_page_lists_exactly_the_public_names(module):
    module = importlib.import_module("jaxblock" + module)
    section = prose(ROOT / "docs/api.md").split(f"## `{module.__name__}`\n")[1].split("\n## ")[0]
    first_column = " ".join(re.findall(r"^\| (.*?) \|", section, re.MULTILINE))
    assert sorted(re.findall(r"`(\w+)[^`]*`", first_column)) == sorted(module.__all__)


def test_doctests():
    names = [module.name for module in pkgutil.walk_packages(jaxblock.__path__, "jaxblock.")]
    modules = [importlib.import_module(name) for name in names if not name.endswith("__main__")]
    results = [doctest.testmod(module, verbose=False) for module in [jaxblock, *modules]]
    assert sum(result.attempted for result in results) > 0
    assert sum(result.failed for result in results) == 0
