"""Recovery from a user's own DOLFINx functions."""

from typing import Any

from mpi4py import MPI

import numpy as np

from egr_fem.model.atoms import Atoms
from egr_fem.model.field import SurfaceField
from egr_fem.model.medium import Medium
from egr_fem.recovery.interface import Interface, Tags, find_interface
from egr_fem.recovery.nodes import lagrange_element
from egr_fem.recovery.problem import Problem
from egr_fem.recovery.sides import SideOperator
from egr_fem.recovery.solution import mesh_sides, nodal_values, recover_functions, require_space
from egr_fem.runtime.collective import together
from egr_fem.runtime.environment import require_dolfinx_series
from egr_fem.runtime.errors import InputError

PROBED_CHARGES = 16
"""How many charges are tested for lying in the solute; enough to tell swapped tags or a moved mesh."""


def recover(
    u: Any,
    cell_tags: Any,
    atoms: Atoms,
    medium: Medium,
    *,
    solute: Any = None,
    harmonic: Any = None,
    solute_tag: Tags = 1,
    solvent_tag: Tags = 2,
    mesh: Any = None,
    **options: Any,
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
        **options: `regularization` or `jumps`, `unit`, `method`, `procedure`, `layers` or `neighbors`,
            `charges`, `cutoff` and `solute_weight`; see docs/recovery.md.
    """
    problem = Problem.from_options(atoms, medium, options)
    functions = _by_side(problem, u, solute)
    given = (*functions.values(), *([] if harmonic is None else [harmonic]))
    if not all(hasattr(function, "function_space") for function in given):
        raise InputError("u, solute and harmonic must be DOLFINx Functions")
    spaces = {name: function.function_space for name, function in functions.items()}
    interface = _interface(problem, spaces, mesh, cell_tags, (solute_tag, solvent_tag))
    _require_two_functions(problem, functions)
    return recover_functions(problem, interface, functions, harmonic).field


class Recovery:
    """`recover`, set up once for many solutions on one mesh. Making it and calling it are collective.

    Args:
        space: The function space of `u`.
        solute: The space of the solute's function, if it is another. The rest is as for `recover`.
    """

    def __init__(
        self,
        space: Any,
        cell_tags: Any,
        atoms: Atoms,
        medium: Medium,
        *,
        solute: Any = None,
        solute_tag: Tags = 1,
        solvent_tag: Tags = 2,
        mesh: Any = None,
        **options: Any,
    ) -> None:
        self._problem = problem = Problem.from_options(atoms, medium, options)
        self._spaces = _by_side(problem, space, solute)
        if not all(hasattr(given, "dofmap") for given in self._spaces.values()):
            raise InputError("Recovery takes DOLFINx function spaces; the functions come with each call")
        interface = _interface(problem, self._spaces, mesh, cell_tags, (solute_tag, solvent_tag))
        self._comm = interface.mesh.comm
        sides = mesh_sides(problem, interface, self._spaces)
        self._operators = {name: SideOperator(side) for name, side in sides.items()}
        with together(self._comm):
            self._jump_conditions = problem.jump_conditions(interface.targets)

    def __call__(self, u: Any, *, solute: Any = None, harmonic: Any = None) -> SurfaceField:
        """Return the field of these functions, which are as for `recover`."""
        functions = _by_side(self._problem, u, solute)
        with together(self._comm):
            for name, function in functions.items():
                require_space(f"the {name}'s function", function, self._spaces[name])
            _require_two_functions(self._problem, functions)
            values = nodal_values(self._problem, functions, harmonic)
        fits = {name: operator(values[name]) for name, operator in self._operators.items()}
        with together(self._comm):
            return self._jump_conditions.join(fits)[0]


def _by_side(problem: Problem, first: Any, solute: Any) -> dict[str, Any]:
    return {name: solute if name == "solute" and solute is not None else first for name in problem.sides}


def _require_two_functions(problem: Problem, functions: dict[str, Any]) -> None:
    """Refuse one continuous function for both sides of a potential that jumps."""
    if problem.regularization != "solute" or problem.jumps is not None or len(functions) < 2:
        return
    u = functions["solvent"]
    if u is functions["solute"] and not lagrange_element(u.function_space).discontinuous:
        raise InputError(
            'with regularization="solute" the potential jumps at the interface, which one continuous '
            'function cannot: give solute=, name the regularization that u has, or use procedure="solvent"'
        )


def _interface(
    problem: Problem, spaces: dict[str, Any], mesh: Any, cell_tags: Any, tags: tuple[Tags, Tags]
) -> Interface:
    require_dolfinx_series()
    if mesh is None:
        meshes = [space.mesh for space in spaces.values()]
        mesh = max(meshes, key=lambda m: m.topology.index_map(m.topology.dim).size_global)
    interface = find_interface(mesh, cell_tags, *tags)
    _require_enclosed_charges(interface, problem.atoms)
    return interface


def _require_enclosed_charges(interface: Interface, atoms: Atoms) -> None:
    """Refuse a closed interface with the charges on its solvent side, as the solid angle tells."""
    charges = atoms.positions[atoms.charges != 0]
    if not len(charges):
        return
    points, normals, areas = interface.targets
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
