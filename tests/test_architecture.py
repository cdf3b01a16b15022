"""The package against the table of layers in docs/architecture.md."""

import ast
import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "chibhs"
TABLE = (ROOT / "docs" / "architecture.md").read_text("utf-8").split("## Layers")[1].split("\n## ")[0]
ROWS = [re.findall(r"`(\w+)", line.split("|")[1]) for line in TABLE.splitlines() if line.startswith("| `")]
LEVELS = {part: level for level, parts in enumerate(ROWS) for part in parts}


def test_the_table_names_every_part():
    parts = {path.stem for path in PACKAGE.iterdir() if path.suffix in ("", ".py") and path.name[0] not in "_."}
    assert parts == set(LEVELS)


def test_imports_point_one_way():
    upward = []
    for path in PACKAGE.rglob("*.py"):
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text("utf-8"))) if own in LEVELS else ():
            if isinstance(node, ast.ImportFrom) and node.module.startswith("chibhs."):
                upward += [(path.name, node.module)] * (LEVELS[node.module.split(".")[1]] > LEVELS[own])
    assert upward == []
