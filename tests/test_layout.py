"""Imports point one way: cli → pipeline → stages → model, and no stage imports another."""

import ast
from pathlib import Path

import egr_fem

ROOT = Path(egr_fem.__file__).parent
LEVELS = {"__init__": 4, "cli": 3, "pipeline": 2} | dict.fromkeys(
    ["meshing", "pbe", "recovery", "forces", "io"], 1
)


def imported_parts(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.module == "egr_fem":
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module.startswith("egr_fem."):
            yield node.module.split(".")[1]


def test_imports_point_down():
    for path in ROOT.rglob("*.py"):
        own = path.relative_to(ROOT).parts[0].removesuffix(".py")
        for other in set(imported_parts(path)) - {own}:
            assert LEVELS.get(other, 0) < max(LEVELS.get(own, 0), 1), f"{path} imports {other}"


def test_every_public_name_loads():
    assert all(getattr(egr_fem, name).__name__ == name for name in egr_fem.__all__)
