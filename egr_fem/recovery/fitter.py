"""Recovery on a mesh from arrays of nodal values. It keeps its patches, and its fits but no operator."""

from dataclasses import dataclass

import numpy as np
from dolfinx import fem

from egr_fem.geometry.facets import facet_points, triangle_rule
from egr_fem.model.atoms import Atoms
from egr_fem.model.field import SurfaceField
from egr_fem.model.mesh import Domain
from egr_fem.model.quadrature import Quadrature
from egr_fem.model.settings import RecoverySettings
from egr_fem.recovery.basis import solvent_basis
from egr_fem.recovery.fit import fit
from egr_fem.recovery.interface import Interface, after_move, interface_of
from egr_fem.recovery.jumps import JumpConditions, Targets
from egr_fem.recovery.nodes import MeshNodes, side_dofs
from egr_fem.recovery.patches import Patches, layered
from egr_fem.recovery.problem import SIDES, Problem
from egr_fem.recovery.sides import Side, SideFit, fit_side
from egr_fem.runtime.arrays import Floats, Indices
from egr_fem.runtime.collective import together
from egr_fem.summation.coulomb import singular_field


@dataclass(frozen=True, eq=False)
class Recovered:
    """The field at this rank's n facets, and the fits behind it.

    Attributes:
        halo: Nodal values received from other ranks.
        senders: How many ranks they came from.
    """

    field: SurfaceField
    halo: int
    senders: int
    fits: dict[str, SideFit]
    multipliers: dict[str, Floats]

    def near(self, rows: Indices, points: Floats, in_solvent: bool) -> tuple[Floats, Floats]:
        """Evaluate the fits of these facets (n,), each at a point (n, 3) near it. Not collective.

        Returns the potential (n,) and its gradient (n, 3): φ in the solvent, φ − φ_c in the solute.
        """
        name = "solvent" if in_solvent else "solute"
        rows = np.array(rows, np.int64)
        return self.fits[name].near(rows, np.asarray(points, float), self.multipliers[name][rows])


class Fitter:
    """The nodes and patches of each side that has a space. Making it, and each method, is collective.

    `smoothed` says that the values were only smoothed in their space, and solved for one degree lower.
    """

    def __init__(
        self,
        interface: Interface,
        spaces: dict[str, fem.FunctionSpace],
        settings: RecoverySettings,
        *,
        smoothed: bool = False,
    ) -> None:
        self.interface = interface
        self._smoothed = smoothed
        with together(interface.mesh.comm):
            self._degrees = {name: space.element.basix_element.degree for name, space in spaces.items()}
            dofs = {name: side_dofs(space, interface, name) for name, space in spaces.items()}
        self._nodes = {
            name: MeshNodes(interface, name, space, dofs[name], settings) for name, space in spaces.items()
        }

    def follow(self) -> None:
        """Take in that the mesh's nodes have moved."""
        self.interface = after_move(self.interface)
        for nodes in self._nodes.values():
            nodes.follow(self.interface)

    def sides(self, problem: Problem) -> dict[str, Side]:
        """Return the basis and the known terms of each side."""
        targets = self.interface.targets
        return {
            name: problem.side(name, nodes, targets, self._degrees[name], self._smoothed)
            for name, nodes in self._nodes.items()
        }

    def recover(self, problem: Problem, values: dict[str, Floats]) -> Recovered:
        """Fit each side's array, as `Problem.values` makes it, and join the fits."""
        fits = {name: fit_side(side, values[name]) for name, side in self.sides(problem).items()}
        with together(self.interface.mesh.comm):
            field, multipliers = problem.jump_conditions(self.interface.targets).join(fits)
        halos = [halo for nodes in self._nodes.values() for halo in nodes.halos.values()]
        received = sum(len(halo.ghosts) for halo in halos)
        senders = {rank for halo in halos for rank in halo.senders}
        return Recovered(field, received, len(senders), fits, multipliers)

    def quadrature(self, problem: Problem, recovered: Recovered) -> Floats:
        """Return the `Quadrature.table` of the fits at three points of each facet. Not collective."""
        reference, weights = triangle_rule(2)
        at = facet_points(self.interface.mesh, self.interface.facets, reference)
        points = at.points.reshape(-1, 3)
        targets = Targets(
            points, at.normals.reshape(-1, 3), (at.measure * weights).ravel(), np.zeros(len(points))
        )
        rows = np.repeat(np.arange(len(at.points)), len(weights))
        jets = {
            name: np.column_stack(recovered.near(rows, points, name == "solvent")) for name in problem.sides
        }
        singular = np.column_stack(singular_field(points, problem.atoms, problem.medium.eps_solute))
        field = JumpConditions(targets, singular, problem.medium, problem.settings).field(jets)
        return Quadrature.of(field, singular).table(len(weights))


def fitter_on(domain: Domain, space: fem.FunctionSpace, settings: RecoverySettings) -> Fitter:
    """Return the fitter of both sides of our own solver's smoothed space. Collective."""
    return Fitter(interface_of(domain), dict.fromkeys(SIDES, space), settings, smoothed=True)


def load_kernels() -> None:
    """Load the machine code that a recovery on a mesh runs, for a rank that would otherwise wait."""
    origin = np.zeros((1, 3))
    rows = np.zeros(1, np.int64)
    cell = np.arange(4, dtype=np.int32).reshape(1, 4)
    patches = Patches(rows, *layered(cell[:, :3].copy(), cell, cell, 1, 5), np.eye(4, 3), rows)
    basis = solvent_basis(origin, RecoverySettings(), 2, Atoms([[0, 0, -1]], [1], [1]), 0.0)
    fit(basis, origin, patches, np.zeros(4))
