"""The package's layers, whose imports point down, and the tests and demos that follow them."""

import ast
import graphlib
from pathlib import Path

import pytest

import egr_fem

PACKAGE = Path(egr_fem.__file__).parent
ROOT = Path(__file__).parents[1]

LAYERS = [
    ["__init__"],
    ["cli"],
    ["trajectories", "dynamics"],
    ["api"],
    ["solver"],
    ["analysis"],
    ["meshing", "pbe", "recovery", "io"],
    ["summation"],
    ["geometry"],
    ["model"],
    ["runtime"],
]
DEPTH = {part: depth for depth, parts in enumerate(LAYERS) for part in parts}
FORBIDDEN = {("analysis", "meshing"), ("analysis", "io"), ("solver", "io")}


def module_name(path):
    return ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__")


MODULES = {module_name(path): path for path in PACKAGE.rglob("*.py")}


def imported_names(path):
    """Yield the full name of all that a file imports from the package, at any depth of its code."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        yield from (name for name in names if name.startswith("egr_fem."))


def imported_modules(path):
    names = set(imported_names(path)) - {"egr_fem.__version__"}
    return {name if name in MODULES else name.rpartition(".")[0] for name in names}


def part_of(module):
    return [*module.split("."), "__init__"][1]


def test_every_module_has_a_layer():
    assert {part_of(module) for module in MODULES} == DEPTH.keys()


def test_imports_point_down():
    pairs = {(module, other) for module, path in MODULES.items() for other in imported_modules(path)}
    for module, other in sorted(pairs):
        upper = part_of(module)
        lower = part_of(other)
        assert upper == lower or DEPTH[upper] < DEPTH[lower], f"{module} imports {other}"
        assert (upper, lower) not in FORBIDDEN, f"{module} imports {other}"


def test_no_import_closes_a_cycle():
    graph = {module: imported_modules(path) for module, path in MODULES.items()}
    assert set(graphlib.TopologicalSorter(graph).static_order()) == MODULES.keys()


def test_the_tests_mirror_the_package():
    def folders(root, pattern):
        return {path.parent.relative_to(root) for path in root.rglob(pattern)}

    assert folders(ROOT / "tests", "test_*.py") - {Path("demos")} == folders(PACKAGE, "*.py") - {Path("io")}


@pytest.mark.parametrize("name", egr_fem.__all__)
def test_every_public_name_loads(name):
    assert getattr(egr_fem, name).__name__ == name


@pytest.mark.parametrize("path", sorted(ROOT.glob("demos/**/*.py")), ids=lambda path: path.name)
def test_a_demo_uses_the_public_interface_alone(path):
    public = {f"egr_fem.{name}" for name in (*egr_fem.__all__, "__version__")}
    used = set(imported_names(path))
    private = []
    for node in ast.walk(ast.parse(path.read_text())):
        if not isinstance(node, ast.Attribute):
            continue
        owner = ast.unparse(node.value)
        if owner == "egr_fem":
            used.add(f"egr_fem.{node.attr}")
        if node.attr.startswith("_") and not node.attr.endswith("__") and owner != "self":
            private.append(ast.unparse(node))
    assert used - public == set()
    assert private == []
