"""The package's structure: the table of layers in docs/architecture.md, and what imports what."""

import ast
import graphlib
import re
from importlib.util import resolve_name
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "chibhs"
TABLE = (ROOT / "docs" / "architecture.md").read_text("utf-8").split("## Layers")[1].split("\n## ")[0]
ROWS = [re.findall(r"`(\w+)", line.split("|")[1]) for line in TABLE.splitlines() if line.startswith("| `")]
LEVELS = {part: level for level, parts in enumerate(ROWS) for part in parts}
# The package's own namespace holds the public calls, so only what may use those may import it.
LEVELS_WITH_TOP = LEVELS | {"": LEVELS["cli"], "__main__": LEVELS["cli"]}

PATHS = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
}
TREES = {module: ast.parse(path.read_text("utf-8")) for module, path in PATHS.items()}


def imported(tree, package):
    """The package's modules that some code imports, anywhere: in functions and for type checkers too."""
    found = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            source = resolve_name("." * node.level + (node.module or ""), package)
            found |= {name if (name := f"{source}.{alias.name}") in PATHS else source for alias in node.names}
    return found & PATHS.keys()


IMPORTS = {
    module: imported(TREES[module], ".".join(path.parent.relative_to(ROOT).parts)) for module, path in PATHS.items()
}


def level(module):
    return LEVELS_WITH_TOP[f"{module}.".split(".")[1]]


@pytest.mark.parametrize(
    ("code", "module"),
    [
        ("import chibhs.cli.parser", "chibhs.cli.parser"),
        ("import os, chibhs.cli.parser as p", "chibhs.cli.parser"),
        ("import chibhs", "chibhs"),
        ("from chibhs import cli", "chibhs.cli"),
        ("from chibhs import evidence", "chibhs"),
        ("from chibhs.cli import parser", "chibhs.cli.parser"),
        ("from chibhs.cli.parser import parse", "chibhs.cli.parser"),
        ("from ..cli import parser", "chibhs.cli.parser"),
        ("def f():\n    from chibhs.cli import main", "chibhs.cli"),
    ],
)
def test_every_form_of_import_is_seen(code, module):
    assert imported(ast.parse(code), "chibhs.data") == {module}
    assert level(module) > level("chibhs.data")


def test_the_table_names_every_part():
    assert {module.split(".")[1] for module in PATHS.keys() - {"chibhs", "chibhs.__main__"}} == set(LEVELS)


def test_imports_point_one_way():
    assert [(module, other) for module in IMPORTS for other in IMPORTS[module] if level(other) > level(module)] == []


def test_no_imports_form_a_circle():
    try:
        graphlib.TopologicalSorter(IMPORTS).prepare()
    except graphlib.CycleError as error:
        pytest.fail(" imports ".join(reversed(error.args[1])))
