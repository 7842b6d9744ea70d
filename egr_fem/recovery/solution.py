"""One recovery on a mesh, which keeps its fits and no operator."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from egr_fem.model.atoms import Atoms
from egr_fem.model.field import SurfaceField
from egr_fem.model.medium import Medium
from egr_fem.model.settings import RecoverySettings
from egr_fem.recovery.basis import solvent_basis
from egr_fem.recovery.fit import fit
from egr_fem.recovery.interface import Interface, find_interface
from egr_fem.recovery.nodes import MeshNodes, lagrange_element, side_dofs
from egr_fem.recovery.patches import Patches, layered
from egr_fem.recovery.problem import Problem
from egr_fem.recovery.sides import Side, SideFit, fit_side
from egr_fem.runtime.arrays import Array
from egr_fem.runtime.collective import together
from egr_fem.runtime.errors import InputError

SOLUTE_TAG = 1
SOLVENT_TAGS = (2, 3)
"""Of our own meshes; the Stern layer is on the solvent's side."""


@dataclass(frozen=True, eq=False)
class Recovered:
    """The field at this rank's facets, and the fits behind it.

    Attributes:
        facets: (n, 2) solute cell and local facet, a row for each of the field's.
        halo: Nodal values received from other ranks.
        neighbors: Ranks that they came from.
    """

    field: SurfaceField
    facets: Array
    halo: int
    neighbors: int
    fits: dict[str, SideFit]
    multipliers: dict[str, Array]

    def near(self, rows: Array, points: Array, in_solvent: bool) -> tuple[Array, Array]:
        """Evaluate the fits of these facets (n,), each at a point (n, 3) near it. Not collective.

        Returns the potential (n,) and its gradient (n, 3): φ in the solvent, φ − φ_c in the solute.
        """
        name = "solvent" if in_solvent else "solute"
        rows = np.array(rows, np.int64)
        return self.fits[name].near(rows, np.asarray(points, float), self.multipliers[name][rows])


def recover_solution(
    solvent: Any,
    solute: Any,
    cell_tags: Any,
    atoms: Atoms,
    medium: Medium,
    settings: RecoverySettings,
    *,
    regularization: str,
    harmonic: Any = None,
) -> Recovered:
    """Recover the field of our own solver's functions; both sides are fitted, for `near`. Collective."""
    interface = find_interface(solvent.function_space.mesh, cell_tags, SOLUTE_TAG, SOLVENT_TAGS)
    problem = Problem(atoms, medium, settings, regularization)
    return recover_functions(problem, interface, {"solvent": solvent, "solute": solute}, harmonic)


def load_kernels() -> None:
    """Load the machine code that a recovery on a mesh runs, for a rank that would otherwise wait."""
    origin = np.zeros((1, 3))
    rows = np.zeros(1, np.int64)
    cell = np.arange(4).reshape(1, 4)
    patches = Patches(rows, *layered(cell[:, :3].copy(), cell, cell, 1, 5), np.eye(4, 3), rows)
    basis = solvent_basis(origin, RecoverySettings(), 2, Atoms([[0, 0, -1]], [1], [1]), 0.0)
    fit(basis, origin, patches, np.zeros(4))


def recover_functions(
    problem: Problem, interface: Interface, functions: dict[str, Any], harmonic: Any
) -> Recovered:
    """Fit each side's function, and join the fits. Collective."""
    comm = interface.mesh.comm
    sides = mesh_sides(problem, interface, {name: u.function_space for name, u in functions.items()})
    with together(comm):
        values = nodal_values(problem, functions, harmonic)
    fits = {name: fit_side(side, values[name]) for name, side in sides.items()}
    with together(comm):
        field, multipliers = problem.jump_conditions(interface.targets).join(fits)
    halos = [
        halo for side in sides.values() if isinstance(side.nodes, MeshNodes) for halo in side.nodes.halos
    ]
    received = sum(len(h.ghosts) for h in halos)
    senders = {rank for h in halos for rank in h.senders}
    return Recovered(field, interface.facets, received, len(senders), fits, multipliers)


def mesh_sides(problem: Problem, interface: Interface, spaces: dict[str, Any]) -> dict[str, Side]:
    """Return the nodes and the basis of each side that has a space. Collective."""
    with together(interface.mesh.comm):
        degrees = {name: lagrange_element(space).degree for name, space in spaces.items()}
        dofs = {name: side_dofs(space, interface, name) for name, space in spaces.items()}
    sides = {}
    for name, space in spaces.items():
        nodes = MeshNodes(interface, name, space, dofs[name], problem.settings)
        sides[name] = problem.side(name, nodes, interface.targets, degrees[name])
    return sides


def nodal_values(problem: Problem, functions: dict[str, Any], harmonic: Any) -> dict[str, Array]:
    """Return each side's local array of values, as `Problem.values` makes it."""
    if any(np.iscomplexobj(u.x.array) for u in functions.values()):
        raise InputError("recovery needs real functions, not complex ones")
    if harmonic is not None and "solute" in functions:
        require_space("harmonic=", harmonic, functions["solute"].function_space)
    part = None if harmonic is None else harmonic.x.array
    return {name: problem.values(name, u.x.array, part) for name, u in functions.items()}


def require_space(name: str, function: Any, space: Any) -> None:
    """Refuse anything but a function in this space, or in one made in the same way. Local."""
    own = getattr(function, "function_space", None)
    if own is space:
        return
    alike = own is not None and own.mesh is space.mesh and own.ufl_element() == space.ufl_element()
    if own is None or not alike or not np.array_equal(own.dofmap.list, space.dofmap.list):
        raise InputError(f"{name} must be a Function in the space that its side was given in")
