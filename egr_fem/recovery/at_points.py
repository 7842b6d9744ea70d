"""Recovery at any points of the mesh, from a user's own DOLFINx functions."""

from typing import Never

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags
from numpy.typing import ArrayLike

from egr_fem.model.atoms import Atoms
from egr_fem.model.medium import Medium
from egr_fem.model.requests import checked_points
from egr_fem.recovery.api import (
    by_side,
    checked_interface,
    nodal_values,
    require_functions,
    require_two_functions,
)
from egr_fem.recovery.interface import Interface, Tags, tag_numbers, tagged_cells
from egr_fem.recovery.jumps import Jumps
from egr_fem.recovery.problem import Problem
from egr_fem.recovery.vertex_fits import LAYER, Region, Stars, find_in, onto_atoms
from egr_fem.runtime.arrays import Floats, Indices, Mask
from egr_fem.runtime.collective import together
from egr_fem.runtime.errors import InputError


def recover_at(
    points: ArrayLike,
    u: fem.Function,
    cell_tags: MeshTags,
    atoms: Atoms,
    medium: Medium,
    *,
    solute: fem.Function | None = None,
    harmonic: fem.Function | None = None,
    solute_tag: Tags = 1,
    solvent_tag: Tags = 2,
    stern_tag: Tags = 3,
    mesh: Mesh | None = None,
    regularization: str = "solute",
    jumps: Jumps | None = None,
    unit: str = "kcal/mol/e",
    method: str = "harmonic",
    procedure: str = "coupled",
    layers: int | None = None,
    neighbors: int | None = None,
    charges: int | None = None,
    cutoff: float | None = None,
    solute_weight: float | None = None,
    **unknown: Never,
) -> tuple[Floats, Floats]:
    """Recover the total potential and its gradient anywhere in the mesh. Collective.

    Both are continuous on each side of the interface. A point takes values from its own side only, so
    points in the solvent need no function for the solute.

    Args:
        points: (n, 3), Å, the same on every rank.
        u: A scalar Lagrange function of degree 1 to 3 on tetrahedra, for the solvent; also for the
            solute, unless `solute` is given.
        cell_tags: MeshTags of the cells.
        atoms: The charges. A point within 10⁻⁵ Å of one does not feel it.
        medium: The dielectrics and ions.
        solute: The solute's function, if it is another.
        harmonic: φ_h, in the solute's space, for regularization="harmonic".
        solute_tag: The tag of the solute's cells, or several.
        solvent_tag: The same for the solvent.
        stern_tag: The same for the solvent without ions, if the medium has a Stern layer.
        mesh: The mesh of `cell_tags`, if all functions are on submeshes of it.
        regularization: What the functions hold: "none", "global", "harmonic" or "solute".
        jumps: As for `recover`. They do not give φ in the solute, so points there are then refused.
        unit: Of the functions: "kcal/mol/e" or "kT/e".
        method: The basis of the fits: "ppr", "enriched" or "harmonic".
        procedure: With "solvent" or "solute", points on the other side are refused.
        layers: Of cells around a vertex in its patch; by default 2 for degree 1, for degree 2 with
            the harmonic method, and else 1.
        neighbors: How many of the nearest nodes to take instead.
        charges: How many of the nearest charges enrich a fit, with a function each.
        cutoff: How far those may lie, Å.
        solute_weight: Has no effect, since no fit spans both sides.

    Returns:
        The potential (n,) in kcal/(mol e) and its gradient (n, 3) in kcal/(mol e Å), on every rank.

    Raises:
        InputError: On every rank, for a point outside the tagged cells or an argument that cannot be used.
    """
    problem = Problem.from_arguments(locals())
    functions = by_side(problem, u, solute)
    require_functions(functions, harmonic)
    spaces = {name: function.function_space for name, function in functions.items()}
    wet_tags = tag_numbers("solvent_tag", solvent_tag)
    if medium.stern:
        wet_tags |= tag_numbers("stern_tag", stern_tag)
    interface = checked_interface(problem, spaces, mesh, cell_tags, (solute_tag, wet_tags))
    mesh = interface.mesh
    wet_cells = _wet_cells(interface, cell_tags, stern_tag, medium)
    targets = onto_atoms(_shared_points(mesh.comm, points), atoms)
    wet = find_in(mesh, interface.cells["solvent"], targets, np.ones(len(targets), bool))
    dry = find_in(mesh, interface.cells["solute"], targets, ~wet.found)
    _refuse(targets, ~(wet.found | dry.found), "outside the cells of the solute and the solvent")
    for name, located in (("solvent", wet), ("solute", dry)):
        if name not in functions:
            _refuse(targets, located.found, f'in the {name}, which procedure="{procedure}" leaves out')
    if jumps is not None:
        _refuse(targets, dry.found, "in the solute, where the jumps do not determine the potential")
    stars = Stars(mesh, interface.vertices, problem)
    table = np.zeros((len(targets), 4))
    if wet.found.any():
        with together(mesh.comm):
            values = nodal_values(problem, {"solvent": u}, harmonic)["solvent"]
        regions = [Region(name, cells, spaces["solvent"], values) for name, cells in wet_cells.items()]
        table[wet.rows] = stars.in_solvent(regions, wet, targets)
    if dry.found.any():
        with together(mesh.comm):
            require_two_functions(problem, functions)
            values = nodal_values(problem, functions, harmonic)["solute"]
        region = Region("solute", interface.cells["solute"], spaces["solute"], values)
        table[dry.rows] = stars.in_solute(region, dry, targets)
    mesh.comm.Allreduce(MPI.IN_PLACE, table)
    return table[:, 0].copy(), table[:, 1:].copy()


def _wet_cells(
    interface: Interface, cell_tags: MeshTags, stern_tag: Tags, medium: Medium
) -> dict[str, Indices]:
    """Return this rank's cells of the solvent, and apart from them those of a Stern layer. Collective."""
    cells = interface.cells["solvent"]
    if not medium.stern:
        return {"solvent": cells}
    layer = tagged_cells(interface.mesh, cell_tags, "stern_tag", stern_tag)
    if not interface.mesh.comm.allreduce(len(layer)):
        raise InputError(f"the medium has a Stern layer, but no cell has the stern_tag {stern_tag}")
    return {"solvent": np.setdiff1d(cells, layer), LAYER: layer}


def _shared_points(comm: MPI.Comm, points: ArrayLike) -> Floats:
    """Return the points as an (n, 3) array, if all ranks give the same. Collective."""
    with together(comm):
        own = checked_points(points)
    first = comm.bcast(own)
    if comm.allreduce(not np.array_equal(own, first), MPI.LOR):
        raise InputError("points must be the same on every rank")
    return own


def _refuse(points: Floats, bad: Mask, where: str) -> None:
    """Name the first of the bad points, if there is any."""
    if bad.any():
        position = ", ".join(f"{x:.6g}" for x in points[bad.argmax()])
        others = f"; so do {bad.sum() - 1} more" if bad.sum() > 1 else ""
        raise InputError(f"points[{bad.argmax()}] = ({position}) lies {where}{others}")
