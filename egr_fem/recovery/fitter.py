"""Recovery at the facets of a mesh, from arrays of nodal values.

The interface is fitted in parts, one for each region that touches the solute. Within a part the equation
outside is the same at every facet, and the patches stay in that region.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from egr_fem.geometry.facets import facet_points, triangle_rule
from egr_fem.model.field import SurfaceField
from egr_fem.model.mesh import Domain
from egr_fem.model.quadrature import Quadrature
from egr_fem.model.settings import RecoverySettings
from egr_fem.recovery.interface import Interface, after_move, interface_of
from egr_fem.recovery.jumps import JumpConditions, Targets
from egr_fem.recovery.nodes import MeshNodes, RegionDofs, region_dofs
from egr_fem.recovery.problem import SIDES, Problem
from egr_fem.recovery.sides import Side, SideFit, fit_side
from egr_fem.runtime.arrays import Floats, Indices
from egr_fem.runtime.collective import together


class Part(NamedTuple):
    """This rank's facets beside one region.

    Attributes:
        rows: Their rows among all of this rank's facets, in order.
        sides: What the fits of each side need besides the values.
        conditions: The interface conditions at these facets.
    """

    rows: Indices
    sides: dict[str, Side]
    conditions: JumpConditions


class FittedPart(NamedTuple):
    """A part with the fits of each side, and the Lagrange multipliers (t, 2) that act on them."""

    part: Part
    fits: dict[str, SideFit]
    multipliers: dict[str, Floats]


@dataclass(frozen=True, eq=False)
class Recovered:
    """The field at this rank's facets, and the fits that it came from.

    Attributes:
        field: The total field.
        parts: The fits beside each region.
        halo: The number of nodal values that this rank received from others.
        senders: The number of ranks that they came from.
    """

    field: SurfaceField
    parts: list[FittedPart]
    halo: int
    senders: int

    def near(self, rows: Indices, points: Floats, in_solvent: bool) -> tuple[Floats, Floats]:
        """Evaluate the fits of the facets `rows` (n,), at the `points` (n, 3) or (n, k, 3). Not collective.

        Returns:
            The potential and its gradient at each point. It is φ outside the solute, and φ − φ_c inside it.
        """
        name = "solvent" if in_solvent else "solute"
        if len(self.parts) == 1:
            _, fits, multipliers = self.parts[0]
            return fits[name].near(np.asarray(rows, np.int64), points, multipliers[name].take(rows, axis=0))
        potential = np.empty(points.shape[:-1])
        gradient = np.empty(points.shape)
        for part, fits, multipliers in self.parts:
            places = np.full(len(self.field.areas), -1)
            places[part.rows] = np.arange(len(part.rows))
            chosen = np.flatnonzero(places[rows] >= 0)
            own = places[rows][chosen]
            potential[chosen], gradient[chosen] = fits[name].near(own, points[chosen], multipliers[name][own])
        return potential, gradient


class Fitter:
    """Keeps the nodes and patches of the fits on one interface. Making it, and each method, is collective.

    Args:
        interface: The facets to fit at.
        spaces: The function space of each side that is fitted.
        settings: The settings that choose the patches.
        p_corrected: Whether the values were solved for with elements of one degree less than their space
            has, and then improved by a p-correction.

    Attributes:
        dofs: The cells and DOFs that the fits read, by the outer region's tag and the side's name.
    """

    def __init__(
        self,
        interface: Interface,
        spaces: dict[str, fem.FunctionSpace],
        settings: RecoverySettings,
        *,
        p_corrected: bool = False,
    ) -> None:
        self.interface = interface
        self._p_corrected = p_corrected
        self._degrees = {name: space.element.basix_element.degree for name, space in spaces.items()}
        tagged = interface.tagged
        self.dofs: dict[tuple[int, str], RegionDofs] = {}
        with together(tagged.mesh.comm):
            for tag in interface.beside:
                for name, space in spaces.items():
                    cells = tagged.solute if name == "solute" else tagged.outside[tag]
                    self.dofs[tag, name] = region_dofs(space, tagged.mesh, cells, name)
        self._nodes = {}
        for (tag, name), own in self.dofs.items():
            rows = interface.beside[tag]
            self._nodes[tag, name] = MeshNodes(
                tagged.vertices,
                own,
                interface.seeds[rows],
                interface.targets.points[rows],
                settings,
                tagged.scale,
            )

    def update_geometry(self) -> None:
        """Update the facets and the patches after the mesh's nodes have moved."""
        self.interface = after_move(self.interface)
        for (tag, _), nodes in self._nodes.items():
            nodes.update_geometry(self.interface.targets.points[self.interface.beside[tag]])

    def parts(self, problem: Problem) -> list[Part]:
        """Return the bases and the interface conditions beside each region."""
        parts = []
        with together(self.interface.tagged.mesh.comm):
            for tag, rows in self.interface.beside.items():
                targets = self.interface.targets.take(rows)
                outside = problem.region(tag)
                sides = {}
                for name, degree in self._degrees.items():
                    region = None if name == "solute" else outside
                    nodes = self._nodes[tag, name]
                    sides[name] = problem.surface_side(region, nodes, targets, degree, self._p_corrected)
                parts.append(Part(rows, sides, problem.jump_conditions(targets, outside)))
        return parts

    def recover(self, problem: Problem, values: dict[str, Floats]) -> Recovered:
        """Fit the array of each side, as `Problem.values` makes it, and join the fits."""
        parts = self.parts(problem)
        fits = [{name: fit_side(side, values[name]) for name, side in part.sides.items()} for part in parts]
        return self.join(parts, fits)

    def join(self, parts: list[Part], fits: list[dict[str, SideFit]]) -> Recovered:
        """Apply the interface conditions to the fits of each part, and put the parts together."""
        fitted = []
        pieces = []
        with together(self.interface.tagged.mesh.comm):
            for part, sides in zip(parts, fits, strict=True):
                field, multipliers = part.conditions.join(sides)
                fitted.append(FittedPart(part, sides, multipliers))
                pieces.append((part.rows, field))
        halos = [halo for nodes in self._nodes.values() for halo in nodes.halos.values()]
        received = sum(len(halo.ghosts) for halo in halos)
        senders = {rank for halo in halos for rank in halo.senders}
        return Recovered(_in_order(pieces), fitted, received, len(senders))

    def quadrature(self, problem: Problem, recovered: Recovered) -> Floats:
        """Return the `Quadrature.table` of the fits at three points of each facet of a mesh in Å.

        This method is not collective.
        """
        reference, weights = triangle_rule(2)
        at = facet_points(self.interface.tagged.mesh, self.interface.facets, reference)
        points = at.points.reshape(-1, 3)
        targets = Targets(
            points, at.normals.reshape(-1, 3), (at.measure * weights).ravel(), np.zeros(len(points))
        )
        facets = np.arange(len(at.points))
        jets = {
            name: np.dstack(recovered.near(facets, at.points, name == "solvent")).reshape(-1, 4)
            for name in problem.sides
        }
        singular = np.empty((len(points), 4))
        pieces = []
        for part, *_ in recovered.parts:
            rows = (len(weights) * part.rows[:, None] + np.arange(len(weights))).ravel()
            conditions = problem.jump_conditions(targets.take(rows), part.conditions.outside)
            # The conditions leave φ_c out if the solute is not fitted, but the forces still need it.
            singular[rows] = conditions.singular if "solute" in jets else problem.coulomb(points[rows])
            pieces.append((rows, conditions.field({name: values[rows] for name, values in jets.items()})))
        return Quadrature.of(_in_order(pieces), singular).table(len(weights))


def fitter_on(domain: Domain, space: fem.FunctionSpace, settings: RecoverySettings) -> Fitter:
    """Return the fitter of both sides for the solver's p-corrected solution in `space`. Collective."""
    return Fitter(interface_of(domain), dict.fromkeys(SIDES, space), settings, p_corrected=True)


def _in_order(pieces: Sequence[tuple[Indices, SurfaceField]]) -> SurfaceField:
    """Return one field from pieces, each of which comes with its rows in the whole."""
    if len(pieces) == 1:
        return pieces[0][1]
    order = np.argsort(np.concatenate([rows for rows, _ in pieces]))
    names = [member.name for member in fields(SurfaceField)]
    return SurfaceField(
        *(np.concatenate([getattr(field, name) for _, field in pieces])[order] for name in names)
    )
