"""Checks of the DOLFINx functions, meshes and tags that a user gives to a public call."""

from collections.abc import Mapping
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from egr_fem.model.atoms import Atoms
from egr_fem.recovery.interface import Interface, require_facets, solute_interface
from egr_fem.recovery.nodes import lagrange_element
from egr_fem.recovery.problem import Problem, side_tags, tag_numbers
from egr_fem.recovery.tagging import sort_cells
from egr_fem.runtime.arrays import Floats
from egr_fem.runtime.environment import require_dolfinx_series
from egr_fem.runtime.errors import InputError
from egr_fem.summation.solid_angle import winding_numbers

PROBED_CHARGES = 16
"""How many charges are tested for lying in the solute. So many reveal swapped tags or a moved mesh."""

OPENING = 1e-3
"""An interface counts as closed if |∮ n dA| is less than this share of its area."""

ENCLOSED = 0.25
"""A charge with a larger winding number may lie in the solute. It is 1 inside, 0 outside and ½ on a facet."""


def by_side[T](problem: Problem, first: T, solute: T | None) -> dict[str, T]:
    """Return the function or space of each side that the procedure fits."""
    return {name: solute if name == "solute" and solute is not None else first for name in problem.sides}


def spaces_of(
    functions: dict[str, fem.Function], harmonic: fem.Function | None
) -> dict[str, fem.FunctionSpace]:
    """Return the space of each side's function. Refuse anything but DOLFINx functions."""
    given = (*functions.values(), *([] if harmonic is None else [harmonic]))
    if not all(hasattr(function, "function_space") for function in given):
        raise InputError("u, solute and harmonic must be DOLFINx Functions")
    return {name: function.function_space for name, function in functions.items()}


def nodal_values(
    problem: Problem, functions: dict[str, fem.Function], harmonic: fem.Function | None
) -> dict[str, Floats]:
    """Return each side's local array of values, as `Problem.values` makes it."""
    if any(np.iscomplexobj(u.x.array) for u in functions.values()):
        raise InputError("recovery needs real functions, not complex ones")
    if harmonic is not None and "solute" in functions:
        require_space("harmonic=", harmonic, functions["solute"].function_space)
    part = None if harmonic is None else harmonic.x.array
    return {name: problem.values(name, u.x.array, part) for name, u in functions.items()}


def require_space(name: str, function: fem.Function, space: fem.FunctionSpace) -> None:
    """Refuse anything but a function in this space, or in one made in the same way. Not collective."""
    own = getattr(function, "function_space", None)
    if own is space:
        return
    alike = own is not None and own.mesh is space.mesh and own.ufl_element() == space.ufl_element()
    if own is None or not alike or not np.array_equal(own.dofmap.list, space.dofmap.list):
        raise InputError(f"{name} must be a Function in the space that its side was given in")


def require_two_functions(problem: Problem, functions: dict[str, fem.Function]) -> None:
    """Refuse one continuous function for both sides, if what it should hold jumps at the interface."""
    jumps_by_coulomb = problem.regularization == "solute" and problem.jumps is None
    if not jumps_by_coulomb or not problem.atoms.charges.any() or len(functions) < 2:
        return
    u = functions["solvent"]
    if u is functions["solute"] and not lagrange_element(u.function_space).discontinuous:
        raise InputError(
            'with regularization="solute" the potential jumps at the interface, which one continuous '
            'function cannot: give solute=, name the regularization that u has, or use procedure="solvent"'
        )


def checked_interface(
    problem: Problem, spaces: dict[str, fem.FunctionSpace], arguments: Mapping[str, Any], *, needed: bool
) -> Interface:
    """Sort the mesh's cells and find the interface, if the spaces and the charges suit them. Collective.

    Args:
        problem: The model.
        spaces: The space of each side.
        arguments: The `locals()` of the public call, which hold the mesh and the tags.
        needed: Whether the call needs a solute with an interface.
    """
    require_dolfinx_series()
    mesh = arguments["mesh"]
    if mesh is None:
        meshes = [space.mesh for space in spaces.values()]
        mesh = max(meshes, key=lambda m: m.topology.index_map(m.topology.dim).size_global)
    elif not hasattr(mesh, "topology"):
        raise InputError(f"mesh must be a DOLFINx Mesh, not a {type(mesh).__name__}")
    solute, solvent = side_tags(arguments["solute_tag"], arguments["solvent_tag"])
    tagged = sort_cells(mesh, arguments["cell_tags"], solute, problem.regions or {}, problem.length)
    if needed:
        tagged.require("solute_tag", solute)
    for tag in arguments["regions"] or ():
        tagged.require("regions' tag", [tag])
    if problem.medium.stern and "stern_tag" in arguments:
        tagged.require("stern_tag", tag_numbers("stern_tag", arguments["stern_tag"]))
    if not tagged.outside:
        tagged.require("solvent_tag", solvent)
    interface = solute_interface(tagged)
    if needed:
        require_facets(interface)
    for space in spaces.values():
        lagrange_element(space)
    require_enclosed_charges(interface, problem.atoms)
    return interface


def require_enclosed_charges(interface: Interface, atoms: Atoms) -> None:
    """Refuse a closed interface that has all probed charges outside the solute. Collective."""
    charges = atoms.positions[atoms.charges != 0]
    if not len(charges) or not interface.beside:
        return
    points, normals, areas, _ = interface.targets
    elements = areas[:, None] * normals
    windings = winding_numbers(points, normals, areas, charges[:: -(-len(charges) // PROBED_CHARGES)])
    sums = np.array([*elements.sum(axis=0), areas.sum(), np.sum(elements * (points - charges[0])), *windings])
    interface.tagged.mesh.comm.Allreduce(MPI.IN_PLACE, sums)
    closed = np.linalg.norm(sums[:3]) < OPENING * sums[3]
    # sums[4] is three times the enclosed volume, which is negative if the solute surrounds the solvent.
    inside = sums[5:] + (sums[4] < 0)
    if closed and inside.max() < ENCLOSED:
        raise InputError(
            "the charges lie outside the solute: check that solute_tag and solvent_tag are not swapped, "
            "that length_unit is the unit of the mesh, and that the mesh is in the atoms' frame"
        )
