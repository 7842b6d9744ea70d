"""The package's public names."""

import ast
import inspect
import re
from dataclasses import fields, is_dataclass
from pathlib import Path

import pytest

import egr_fem

PACKAGE = Path(egr_fem.__file__).parent


def test_type_checkers_and_python_see_the_same_names():
    tree = ast.parse((PACKAGE / "__init__.py").read_text())
    (block,) = (node for node in tree.body if isinstance(node, ast.If))
    imported = {(line.module, alias.name) for line in block.body for alias in line.names}
    loaded = {(f"egr_fem.{module}", name) for module, names in egr_fem._HOMES.items() for name in names}
    assert imported == loaded
    assert egr_fem.__all__ == sorted(name for _, name in loaded)


def returned_annotations(item):
    """Yield the annotations of what a function returns, or of a class's attributes and public methods."""
    if not isinstance(item, type):
        yield item.__annotations__["return"]
        return
    if is_dataclass(item):
        yield from (member.type for member in fields(item))
    for name, member in vars(item).items():
        if not name.startswith("_") or name == "__call__":
            yield getattr(getattr(member, "fget", member), "__annotations__", {}).get("return")


def test_every_type_that_a_public_call_returns_is_public():
    sources = "\n".join(path.read_text() for path in PACKAGE.rglob("*.py"))
    ours = set(re.findall(r"^class (\w+)", sources, re.MULTILINE))
    # The records inside `Settings` follow the solver's stages. Users read them through `Settings.options`.
    items = [getattr(egr_fem, name) for name in egr_fem.__all__ if name != "Settings"]
    annotations = " ".join(str(annotation) for item in items for annotation in returned_annotations(item))
    returned = ours.intersection(re.findall(r"\w+", annotations))
    assert {"MolecularMesh", "Effort", "SurfaceError"} < returned
    # `Series.shape` only serves the report's picture, and `MolecularMesh.plan` only the mesh's own methods.
    assert returned - set(egr_fem.__all__) == {"Shape", "MeshPlan"}


def documented(item):
    """Return the names that the sections "Args" and "Attributes" of a docstring describe."""
    sections = re.findall(r"^(?:Args|Attributes):\n((?: {4}.*\n?)+)", inspect.getdoc(item), re.MULTILINE)
    return set(re.findall(r"^ {4}\**(\w+): \S", "".join(sections), re.MULTILINE))


def public_callables():
    """Yield the public functions and classes, and the public methods that those classes define."""
    for item in (getattr(egr_fem, name) for name in egr_fem.__all__):
        if not isinstance(item, type):
            yield item
        elif not issubclass(item, Exception):
            yield item
            names = [name for name in vars(item) if not name.startswith("_") or name == "__call__"]
            yield from filter(inspect.isroutine, (getattr(item, name) for name in names))


@pytest.mark.parametrize("item", list(public_callables()), ids=lambda item: item.__qualname__)
def test_a_docstring_describes_each_argument_and_no_other(item):
    # `unknown` only catches misspelt keywords.
    arguments = {name for name in inspect.signature(item).parameters if not name.startswith("_")}
    assert documented(item) == arguments - {"self", "unknown"}


def test_every_function_has_an_example():
    """`make docs` runs the examples."""
    items = [getattr(egr_fem, name) for name in egr_fem.__all__]
    main = [*filter(inspect.isfunction, items), egr_fem.Solver, egr_fem.Recovery]
    assert [item.__name__ for item in main if ">>>" not in item.__doc__] == []
