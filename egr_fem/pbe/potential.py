"""The records that hold a solution: its potential, its energy, and the indicators of that energy's error."""

from dataclasses import dataclass

import numpy as np
from dolfinx import fem

from egr_fem.geometry.facets import CENTER, facet_centers, facet_corners, facet_shapes
from egr_fem.model.medium import Medium
from egr_fem.model.mesh import STERN, STERN_SURFACE, Domain
from egr_fem.model.regions import regions_of
from egr_fem.model.result import Functions, SternField
from egr_fem.runtime.arrays import Floats


@dataclass(frozen=True, eq=False)
class Potential:
    """The potential at this rank's DOFs, ghosts included, in kcal/(mol e).

    Both arrays have the shape (DOFs,), and each is valid on one side of the molecular surface only.

    Attributes:
        space: The Lagrange space.
        total: The potential φ, which is valid outside the solute.
        reaction: The reaction potential φ − φ_c, which is valid in the solute.
    """

    space: fem.FunctionSpace
    total: Floats
    reaction: Floats


@dataclass(frozen=True)
class Corrections:
    """The corrections to the plain finite element energy, and the indicators of what they leave out.

    Attributes:
        element: The p-correction, in kcal/mol.
        surface: The correction for the gap between the facets and the exact surface, in kcal/mol.
        surface_size: The sum of the magnitudes of that correction's terms, in kcal/mol.
        flat: Whether the facets are flat, which makes the gap wider by an order in h.
        rim: Whether a face of a membrane meets the molecular surface, where the field is singular.
        crevices: The measure of the crevices that the mesh has closed, in kcal/(mol Å).
        regularization: Under the global regularization, the corrected energy minus that of the solute
            regularization on the same mesh, in kcal/mol. It is zero under the others.
    """

    element: float
    surface: float
    surface_size: float
    flat: bool
    rim: bool
    crevices: float
    regularization: float = 0.0


@dataclass(frozen=True, eq=False)
class Solution:
    """A solved problem.

    Attributes:
        potential: The finite element solution.
        corrected: The solution after the p-correction, in the space one degree higher.
        energy: The solvation energy in kcal/mol, with the `corrections`.
        ion_energy: The part of it that is −∫ (½ρφ + Π), which is zero in the linear model.
        corrections: The corrections that `energy` includes.
        iterations: The iterations of conjugate gradients, over all Newton steps.
        newton_steps: The steps of Newton's method, which are none for the linear equation.
        nonlinear_change: An estimate of how much the nonlinear equation would add to `energy`, in kcal/mol.
            It is zero without ions, and if the nonlinear equation was solved.
        voltage_share: The share of a membrane's voltage at the DOFs of `potential`, if there is a voltage.
    """

    potential: Potential
    corrected: Potential
    energy: float
    ion_energy: float
    corrections: Corrections
    iterations: int
    newton_steps: int
    nonlinear_change: float = 0.0
    voltage_share: Floats | None = None


def as_functions(domain: Domain, potential: Potential) -> Functions:
    """Return copies of the total and the reaction potential as DOLFINx functions."""
    solvent = fem.Function(potential.space, name="solvent")
    solvent.x.array[:] = potential.total
    solute = fem.Function(potential.space, name="solute")
    solute.x.array[:] = potential.reaction
    return Functions(solvent, solute, domain.cell_tags)


def stern_field(domain: Domain, potential: Potential, medium: Medium) -> SternField | None:
    """Return the field on the Stern surface, if there is one. It is smooth there, and needs no recovery."""
    if STERN not in regions_of(medium):
        return None
    facets = domain.interfaces[STERN_SURFACE].pairs
    shapes = facet_shapes(potential.space, facets, CENTER)[:, 0]
    values = np.einsum("fd,fd->f", shapes, potential.total[potential.space.dofmap.list[facets[:, 0]]])
    points, normals, areas = facet_centers(domain.mesh, facets)
    pressure = -medium.osmotic_excess(values)
    return SternField(points, normals, areas, values, pressure, facet_corners(domain.mesh, facets))
