"""The three solves of a binding: the complex, and then each partner alone in its place."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from egr_fem.geometry.bins import nearest
from egr_fem.meshing.contact import contact_spots
from egr_fem.meshing.gmsh.client import Gmsh
from egr_fem.meshing.precedent import Precedent
from egr_fem.model.atoms import Atoms
from egr_fem.model.medium import Medium
from egr_fem.model.requests import checked_medium
from egr_fem.model.result import Binding
from egr_fem.runtime.errors import InputError
from egr_fem.runtime.lazy import LazyModule
from egr_fem.solver.engine import Engine, Progress
from egr_fem.solver.related import Related

if TYPE_CHECKING:
    from mpi4py import MPI

    from egr_fem.solver import warnings
else:
    warnings = LazyModule("solver.warnings")  # It needs DOLFINx, which the first engine loads.

CLASH = 0.05
"""Charges of two partners that lie within this distance, in Å, are one atom that was given twice."""


def solve_binding(
    first: Atoms,
    second: Atoms,
    medium: Medium | None,
    options: dict[str, Any],
    comm: MPI.Comm | None,
    progress: Progress | None = None,
    precedent: Precedent | None = None,
) -> Binding:
    """Do what `egr_fem.binding` does, for options that have been checked. Collective.

    A new `precedent` is left with the complex's meshing, so that its mutants can use that too.
    """
    if precedent is None:
        with Gmsh(early=False) as gmsh:
            precedent = Precedent(recording=True, gmsh=gmsh)
            return solve_binding(first, second, medium, options, comm, progress, precedent)
    for partner in (first, second):
        checked_medium(partner, medium)
    _require_apart(first, second)
    contact_h = options.get("contact_h")
    spots = None if contact_h is None else contact_spots(first, second, contact_h)
    related = Related(precedent)
    with Engine(options, None, comm, progress, reuse=False, spots=spots, related=related) as engine:
        whole = engine.solve(first + second, medium)
        spots = engine.plan.spots
        change = engine.nonlinear_change
    # With the complex's edge lengths the partners get most of its triangles, so most of the error cancels.
    alone = options | {"h": whole.settings.mesh.h, "adapt": 0, "forces": False, "volume": False, "dx": None}
    with Engine(alone, None, comm, progress, reuse=False, spots=spots, related=related) as engine:
        partners = []
        for partner in (first, second):
            partners.append(engine.solve(partner, medium))
            change -= engine.nonlinear_change
    return warnings.with_binding_warnings(Binding(whole, *partners), change)


def _require_apart(first: Atoms, second: Atoms) -> None:
    """Refuse partners that share a charge."""
    partner, _ = nearest(second.positions, first.positions, CLASH)
    clash = (partner >= 0) & (first.charges != 0) & (second.charges[partner] != 0)
    if clash.any():
        atom = int(clash.argmax())
        raise InputError(
            f"the partners overlap: {first.describe(atom)} of the first lies on "
            f"{second.describe(int(partner[atom]))} of the second; give each in its place in the complex"
        )
