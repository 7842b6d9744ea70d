"""The package's public names."""

import ast
import re
from dataclasses import fields, is_dataclass
from pathlib import Path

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
