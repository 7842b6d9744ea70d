"""A mesh's plan as lines of text, which mesh files keep: a line of JSON, and then one for each atom."""

import json
from dataclasses import asdict
from pathlib import Path

import numpy as np

from egr_fem.meshing.plan import with_membrane
from egr_fem.model.atoms import Atoms
from egr_fem.model.membrane import Membrane
from egr_fem.model.mesh import MeshPlan
from egr_fem.model.settings import FORMAT_VERSION, MeshSettings
from egr_fem.runtime.errors import InputError

SECTION = "EgrFemPlan"
"""The name under which a mesh file keeps the text."""


def plan_text(plan: MeshPlan, cells: int) -> str:
    """Return the text for a mesh with that many cells."""
    head = {
        "format_version": FORMAT_VERSION,
        "cells": cells,
        "settings": asdict(plan.settings),
        "stern": plan.stern_radius,
        "degree": plan.degree,
        "center": plan.center.tolist(),
        "far_radius": plan.far_radius,
    }
    if plan.membrane:
        head["membrane"] = asdict(plan.membrane)
    if len(plan.spots):
        head["spots"] = plan.spots.tolist()
    table = np.column_stack([plan.atoms.positions, plan.atoms.charges, plan.atoms.radii])
    lines = [" ".join(map(repr, numbers)) for numbers in table.tolist()]
    return "\n".join([json.dumps(head, default=float), *lines])


def parse_plan(text: str | None, cells: int, path: Path) -> MeshPlan | None:
    """Return the plan of a file's mesh; None if it has none, or if another program has changed its cells."""
    if text is None:
        return None
    try:
        first, _, rest = text.strip().partition("\n")
        head = json.loads(first)
        if head["format_version"] > FORMAT_VERSION:
            raise ValueError(f"it has format {head['format_version']}, which needs a later egr-fem")
        if head["cells"] != cells:
            return None
        table = np.array(rest.split(), float).reshape(-1, 5)
        plan = MeshPlan(
            Atoms(table[:, :3], table[:, 3], table[:, 4]),
            MeshSettings(**head["settings"]),
            float(head["stern"]),
            int(head["degree"]),
            np.array(head["center"], float).reshape(3),
            float(head["far_radius"]),
            np.array(head.get("spots", []), float).reshape(-1, 5),
        )
        return with_membrane(plan, Membrane(**head["membrane"]) if "membrane" in head else None)
    except (ValueError, LookupError, TypeError) as problem:
        raise InputError(f"cannot read what the mesh {path} was made for: {problem}") from None
