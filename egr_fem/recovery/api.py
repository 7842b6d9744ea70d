"""Recovery from a user's own DOLFINx functions."""

from typing import Never

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags

from egr_fem.model.atoms import Atoms
from egr_fem.model.field import SurfaceField
from egr_fem.model.medium import Medium
from egr_fem.recovery.fitter import Fitter
from egr_fem.recovery.interface import Interface, Tags, find_interface
from egr_fem.recovery.jumps import Jumps
from egr_fem.recovery.nodes import lagrange_element
from egr_fem.recovery.problem import Problem
from egr_fem.recovery.sides import SideOperator
from egr_fem.runtime.arrays import Floats
from egr_fem.runtime.collective import together
from egr_fem.runtime.environment import require_dolfinx_series
from egr_fem.runtime.errors import InputError

PROBED_CHARGES = 16
"""How many charges are tested for lying in the solute; enough to tell swapped tags or a moved mesh."""


def recover(
    u: fem.Function,
    cell_tags: MeshTags,
    atoms: Atoms,
    medium: Medium,
    *,
    solute: fem.Function | None = None,
    harmonic: fem.Function | None = None,
    solute_tag: Tags = 1,
    solvent_tag: Tags = 2,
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
) -> SurfaceField:
    """Recover the total potential, its gradients and the pressures on the interface. Collective.

    Each function is read on its own side only, and each value from the rank that owns it. A rank
    gets the facets of the solute cells that it owns.

    Args:
        u: A scalar Lagrange function of degree 1 to 3 on tetrahedra, for the solvent; also for the
            solute, unless `solute` is given.
        cell_tags: MeshTags of the cells.
        atoms: The charges.
        medium: The dielectrics and ions.
        solute: The solute's function, if it is another.
        harmonic: φ_h, in the solute's space, for regularization="harmonic".
        solute_tag: The tag of the solute's cells, or several.
        solvent_tag: The same for the solvent.
        mesh: The mesh of `cell_tags`, if all functions are on submeshes of it.
        regularization: What the functions hold: "none", "global", "harmonic" or "solute".
        jumps: For another splitting, the functions g(points) and h(points, normals) of its jumps.
        unit: Of the functions and the jumps: "kcal/mol/e" or "kT/e".
        method: The basis of the fits: "ppr", "enriched" or "harmonic".
        procedure: The sides that are fitted: "coupled", "solvent", "solute" or "independent".
        layers: Of cells in a patch; by default 2 for degree 1, and else 1.
        neighbors: How many of the nearest nodes to take instead.
        charges: How many of the nearest charges enrich a fit, with a function each.
        cutoff: How far those may lie, Å.
        solute_weight: Of the solute's side in a coupled fit.
    """
    problem = Problem.from_arguments(locals())
    functions = by_side(problem, u, solute)
    require_functions(functions, harmonic)
    spaces = {name: function.function_space for name, function in functions.items()}
    interface = checked_interface(problem, spaces, mesh, cell_tags, (solute_tag, solvent_tag))
    require_two_functions(problem, functions)
    fitter = Fitter(interface, spaces, problem.settings)
    with together(interface.mesh.comm):
        values = nodal_values(problem, functions, harmonic)
    return fitter.recover(problem, values).field


class Recovery:
    """`recover`, set up once for many solutions on one mesh. Making it and calling it are collective.

    Args:
        space: The function space of `u`.
        solute: The space of the solute's function, if it is another. The rest is as for `recover`.
    """

    def __init__(
        self,
        space: fem.FunctionSpace,
        cell_tags: MeshTags,
        atoms: Atoms,
        medium: Medium,
        *,
        solute: fem.FunctionSpace | None = None,
        solute_tag: Tags = 1,
        solvent_tag: Tags = 2,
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
    ) -> None:
        problem = Problem.from_arguments(locals())
        self._problem = problem
        self._spaces = by_side(problem, space, solute)
        if not all(hasattr(given, "dofmap") for given in self._spaces.values()):
            raise InputError("Recovery takes DOLFINx function spaces; the functions come with each call")
        interface = checked_interface(problem, self._spaces, mesh, cell_tags, (solute_tag, solvent_tag))
        self._comm = interface.mesh.comm
        sides = Fitter(interface, self._spaces, problem.settings).sides(problem)
        self._operators = {name: SideOperator(side) for name, side in sides.items()}
        with together(self._comm):
            self._jump_conditions = problem.jump_conditions(interface.targets)

    def __call__(
        self, u: fem.Function, *, solute: fem.Function | None = None, harmonic: fem.Function | None = None
    ) -> SurfaceField:
        """Return the field of these functions, which are as for `recover`."""
        functions = by_side(self._problem, u, solute)
        with together(self._comm):
            for name, function in functions.items():
                _require_space(f"the {name}'s function", function, self._spaces[name])
            require_two_functions(self._problem, functions)
            values = nodal_values(self._problem, functions, harmonic)
        fits = {name: operator(values[name]) for name, operator in self._operators.items()}
        with together(self._comm):
            return self._jump_conditions.join(fits)[0]


def by_side[T](problem: Problem, first: T, solute: T | None) -> dict[str, T]:
    """Return what was given for each side that the procedure fits."""
    return {name: solute if name == "solute" and solute is not None else first for name in problem.sides}


def require_functions(functions: dict[str, fem.Function], harmonic: fem.Function | None) -> None:
    """Refuse anything but DOLFINx functions."""
    given = (*functions.values(), *([] if harmonic is None else [harmonic]))
    if not all(hasattr(function, "function_space") for function in given):
        raise InputError("u, solute and harmonic must be DOLFINx Functions")


def nodal_values(
    problem: Problem, functions: dict[str, fem.Function], harmonic: fem.Function | None
) -> dict[str, Floats]:
    """Return each side's local array of values, as `Problem.values` makes it."""
    if any(np.iscomplexobj(u.x.array) for u in functions.values()):
        raise InputError("recovery needs real functions, not complex ones")
    if harmonic is not None and "solute" in functions:
        _require_space("harmonic=", harmonic, functions["solute"].function_space)
    part = None if harmonic is None else harmonic.x.array
    return {name: problem.values(name, u.x.array, part) for name, u in functions.items()}


def _require_space(name: str, function: fem.Function, space: fem.FunctionSpace) -> None:
    """Refuse anything but a function in this space, or in one made in the same way. Local."""
    own = getattr(function, "function_space", None)
    if own is space:
        return
    alike = own is not None and own.mesh is space.mesh and own.ufl_element() == space.ufl_element()
    if own is None or not alike or not np.array_equal(own.dofmap.list, space.dofmap.list):
        raise InputError(f"{name} must be a Function in the space that its side was given in")


def require_two_functions(problem: Problem, functions: dict[str, fem.Function]) -> None:
    """Refuse one continuous function for both sides of a potential that jumps."""
    if problem.regularization != "solute" or problem.jumps is not None or len(functions) < 2:
        return
    u = functions["solvent"]
    if u is functions["solute"] and not lagrange_element(u.function_space).discontinuous:
        raise InputError(
            'with regularization="solute" the potential jumps at the interface, which one continuous '
            'function cannot: give solute=, name the regularization that u has, or use procedure="solvent"'
        )


def checked_interface(
    problem: Problem,
    spaces: dict[str, fem.FunctionSpace],
    mesh: Mesh | None,
    cell_tags: MeshTags,
    tags: tuple[Tags, Tags],
) -> Interface:
    """Return the interface between these tags, if the spaces and the charges suit it. Collective."""
    require_dolfinx_series()
    if mesh is None:
        meshes = [space.mesh for space in spaces.values()]
        mesh = max(meshes, key=lambda m: m.topology.index_map(m.topology.dim).size_global)
    interface = find_interface(mesh, cell_tags, *tags)
    for space in spaces.values():
        lagrange_element(space)
    _require_enclosed_charges(interface, problem.atoms)
    return interface


def _require_enclosed_charges(interface: Interface, atoms: Atoms) -> None:
    """Refuse a closed interface with the charges on its solvent side, as the solid angle tells."""
    charges = atoms.positions[atoms.charges != 0]
    if not len(charges):
        return
    points, normals, areas, _ = interface.targets
    elements = areas[:, None] * normals
    offsets = [points - y for y in charges[:: -(-len(charges) // PROBED_CHARGES)]]
    angles = [np.sum(elements * r / np.linalg.norm(r, axis=1, keepdims=True) ** 3) for r in offsets]
    sums = np.array([*elements.sum(axis=0), areas.sum(), np.sum(elements * offsets[0]), *angles])
    interface.mesh.comm.Allreduce(MPI.IN_PLACE, sums)
    closed = np.linalg.norm(sums[:3]) < 1e-3 * sums[3]
    inside = sums[5:] / (4 * np.pi) + (sums[4] < 0)  # a negative volume means that the solute is outermost
    if closed and inside.max() < 0.25:
        raise InputError(
            "the charges lie outside the solute: check that solute_tag and solvent_tag are not swapped, "
            "and that the mesh is in Å and in the atoms' frame"
        )
