"""Recovery at any points of the mesh, from a user's own DOLFINx functions."""

from collections.abc import Mapping
from typing import Never

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags
from numpy.typing import ArrayLike

from egr_fem.model.atoms import Atoms
from egr_fem.model.docstrings import shares_arguments
from egr_fem.model.medium import Medium
from egr_fem.model.regions import Region
from egr_fem.model.requests import checked_points
from egr_fem.model.settings import Method, Procedure, RecoverySettings
from egr_fem.recovery.api import recover
from egr_fem.recovery.arguments import (
    by_side,
    checked_interface,
    nodal_values,
    require_two_functions,
    spaces_of,
)
from egr_fem.recovery.diagnosis import equation_doubt, sampled_interface_doubt, warn_of
from egr_fem.recovery.jumps import Coefficient, Jumps
from egr_fem.recovery.problem import Problem, Splitting, Tags
from egr_fem.recovery.units import LengthUnit, Unit
from egr_fem.recovery.vertex_fits import VertexFits, find_in, onto_atoms, region_values
from egr_fem.runtime.arrays import Floats, Mask
from egr_fem.runtime.collective import together
from egr_fem.runtime.errors import InputError


@shares_arguments(recover)
def recover_at(
    points: ArrayLike,
    u: fem.Function,
    cell_tags: MeshTags | None,
    atoms: Atoms | None,
    medium: Medium,
    *,
    solute: fem.Function | None = None,
    harmonic: fem.Function | None = None,
    solute_tag: Tags = 1,
    solvent_tag: Tags = 2,
    stern_tag: Tags = 3,
    mesh: Mesh | None = None,
    regularization: Splitting = "solute",
    jumps: Jumps | None = None,
    unit: Unit = "kcal/mol/e",
    length_unit: LengthUnit = "Å",
    surface_charge: Coefficient = 0.0,
    regions: Mapping[int, Region] | None = None,
    method: Method = RecoverySettings.method,
    procedure: Procedure = RecoverySettings.procedure,
    layers: int | None = None,
    neighbors: int | None = None,
    charges: int | None = None,
    cutoff: float | None = None,
    solute_weight: float | None = None,
    **unknown: Never,
) -> tuple[Floats, Floats]:
    """Recover the total potential and its gradient anywhere in the mesh. Collective.

    Both are continuous wherever the permittivity is. A point takes its values from its own side of the
    interface, so points outside the solute need no function for the solute, and the mesh need not have one.
    The options are those of `recover`.

    Args:
        points: The points, (n, 3) in Å whatever the unit of the mesh. They must be the same on every rank.
        u: The potential, as a scalar Lagrange function of degree 1 to 3 on tetrahedra. It serves the solute
            too, unless `solute` is given.
        cell_tags: The MeshTags of the cells. With None, all cells are solvent.
        atoms: The point charges, or None if there are none. At a point within 10⁻⁵ Å of a charge, that
            charge's own Coulomb field is left out.
        medium: The permittivities of the solute and the solvent, and the ions.
        solvent_tag: The tag of the solvent's cells, or several tags.
        stern_tag: The tag or tags of the Stern layer's cells, if the medium has a layer.
        jumps: The jumps, as for `recover`. They do not give φ in the solute, so points there are refused.
        procedure: With "solvent" or "solute", points on the other side are refused.
        layers: The number of layers of cells around a vertex in its patch. The default is 2 for degree 1,
            2 for degree 2 with the harmonic method, and else 1.
        solute_weight: This has no effect, since no fit spans both sides.

    Returns:
        The potential (n,) in kcal/(mol e) and its gradient (n, 3) in kcal/(mol e Å), on every rank.

    Raises:
        InputError: On every rank, for a point outside the tagged cells or an argument that cannot be used.

    Warns:
        UserWarning: On every rank, if the functions do not fit the stated model or units.

    Examples:
        At 3 Å from a Born ion, the potential is K q/(ε r) = 1.38 kcal/(mol e).

        >>> ion = egr_fem.Atoms([[0, 0, 0]], [1], [2])
        >>> medium = egr_fem.Medium(eps_solute=2, eps_solvent=80)
        >>> with egr_fem.Solver(h=0.5) as solver:  # Your own solver would stand here.
        ...     result = solver.solve(ion, medium)
        ...     own = solver.functions()
        >>> potential, gradient = egr_fem.recover_at([[0, 0, 3]], own.solvent, own.cell_tags, ion, medium)
        >>> print(f"{potential[0]:.1f}")
        1.4
    """
    arguments = dict(locals())
    problem = Problem.from_arguments(arguments)
    functions = by_side(problem, u, solute)
    spaces = spaces_of(functions, harmonic)
    interface = checked_interface(problem, spaces, arguments, needed=False)
    tagged = interface.tagged
    mesh = tagged.mesh
    targets = _shared_points(mesh.comm, points)
    if atoms is not None:
        targets = onto_atoms(targets, atoms)
    outer_cells = np.sort(np.concatenate(list(tagged.outside.values())))
    outer = find_in(mesh, outer_cells, targets, np.ones(len(targets), bool), tagged.scale)
    inner = find_in(mesh, tagged.solute, targets, ~outer.found, tagged.scale)
    _refuse(targets, ~(outer.found | inner.found), "outside the cells of the solute and the solvent")
    for name, located in (("solvent", outer), ("solute", inner)):
        if name not in functions:
            _refuse(targets, located.found, f'in the {name}, which procedure="{procedure}" leaves out')
    if jumps is not None:
        _refuse(targets, inner.found, "in the solute, where the jumps do not determine the potential")
    if not inner.found.any():
        functions.pop("solute", None)
    with together(mesh.comm):
        require_two_functions(problem, functions)
        values = nodal_values(problem, functions, harmonic)
    fits = VertexFits(mesh, tagged.vertices, problem)
    table = np.zeros((len(targets), 4))
    parts = region_values(problem, tagged, spaces, values)
    if outer.found.any():
        table[outer.rows] = fits.outside(parts[: len(tagged.outside)], outer, targets)
    if inner.found.any():
        table[inner.rows] = fits.in_solute(parts[-1], inner, targets)
    cause = sampled_interface_doubt(problem, interface, spaces, values) if len(values) == 2 else None
    warn_of(cause or equation_doubt(problem, tagged.vertices, parts))
    mesh.comm.Allreduce(MPI.IN_PLACE, table)
    return table[:, 0].copy(), table[:, 1:].copy()


def _shared_points(comm: MPI.Comm, points: ArrayLike) -> Floats:
    """Return the points as an (n, 3) array, if all ranks give the same ones. Collective."""
    with together(comm):
        own = checked_points(points)
    first = comm.bcast(own)
    if comm.allreduce(not np.array_equal(own, first), MPI.LOR):
        raise InputError("points must be the same on every rank")
    return own


def _refuse(points: Floats, bad: Mask, where: str) -> None:
    """Raise an error that names the first of the `bad` points, if there is any."""
    if bad.any():
        position = ", ".join(f"{x:.6g}" for x in points[bad.argmax()])
        others = f"; so do {bad.sum() - 1} more" if bad.sum() > 1 else ""
        raise InputError(f"points[{bad.argmax()}] = ({position}) lies {where}{others}")
