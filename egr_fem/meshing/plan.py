"""Planning a mesh for a problem, and telling whether an earlier mesh can be reused."""

import math
from dataclasses import replace

import numpy as np

from egr_fem.geometry.surface import Surface, depths
from egr_fem.meshing.surface.sizing import CHARGE_DEPTH, SHALLOWEST, edge_above
from egr_fem.model.atoms import Atoms
from egr_fem.model.grid import MARGIN
from egr_fem.model.medium import Medium
from egr_fem.model.membrane import Membrane
from egr_fem.model.mesh import MeshPlan
from egr_fem.model.settings import MeshSettings
from egr_fem.model.units import COULOMB

UNSCREENED = 12.0
"""Without salt, the outer boundary lies this many molecular radii from the centre.

A dipole's potential then errs by 1/(2 × 12³) at the surface."""

SCREENED = 4.0
"""With salt, the outer boundary lies where the potential has decayed to exp(−SCREENED) kT/e."""

BJERRUM_LENGTHS = 30.0
"""At this multiple of K |Q| z / (ε kT) from a charge Q, the potential is weak enough to be linear."""

NEAREST_BOUNDARY = 2.0
"""The outer boundary lies at least this many molecular radii from the centre, however strong the salt."""

THICKNESSES = 1.5
"""A slab of thickness t reaches this many t beyond the molecule. The potential in it decays as exp(−πr/t)."""

LEAST_REACH = 0.8
"""A kept mesh needs this share of the planned depth of solvent. The boundary's error has then doubled."""

LONGEST_EDGE = 1.2
"""A kept mesh's edges above a charge may be this multiple of the planned ones. The error has then doubled."""

type Surfaces = dict[int, Surface]
"""The exact surface of each interface that has one, by facet tag, from the inside out."""


def plan_mesh(atoms: Atoms, medium: Medium, settings: MeshSettings, degree: int) -> MeshPlan:
    """Return the plan of a new mesh for this problem."""
    radius = _molecule_radius(atoms, settings, medium.stern)
    copy = replace(atoms)  # The plan outlives the call, and the caller may move the atoms in place.
    outer = far_radius(atoms, medium, radius)
    nonlinear = medium.nonlinear and bool(medium.ions)
    plan = MeshPlan(copy, settings, medium.stern, degree, atoms.center, outer, nonlinear=nonlinear)
    return with_membrane(plan, medium.membrane)


def with_membrane(plan: MeshPlan, membrane: Membrane | None) -> MeshPlan:
    """Return a plan whose mesh follows a membrane, whatever that one's permittivity and voltage."""
    if membrane is None:
        return plan
    shape = Membrane(membrane.thickness, membrane.center, probe=membrane.probe)
    return replace(plan, levels=np.array(shape.faces), membrane=shape)


def far_radius(atoms: Atoms, medium: Medium, radius: float) -> float:
    """Return the radius of the outer boundary, for a molecule of this radius.

    The boundary condition is exact for a monopole in the linear model. So the boundary lies where salt
    has damped the potential to e⁻⁴ kT/e or, if nearer, where it is that of a weak monopole.
    """
    valence = max((abs(z) for z, _ in medium.ions), default=0.0)
    bjerrum = COULOMB * valence * abs(atoms.charges.sum()) / (medium.eps_solvent * medium.kt)
    unscreened = max(UNSCREENED * radius, BJERRUM_LENGTHS * bjerrum)
    screened = radius + (SCREENED + math.log1p(bjerrum / radius)) / medium.kappa if medium.kappa else math.inf
    outer = max(min(unscreened, screened), NEAREST_BOUNDARY * radius)
    if medium.membrane is None:
        return outer
    # With a membrane the field is known only on the mesh, which must therefore hold the corners of a map.
    return max(outer, radius + THICKNESSES * medium.membrane.thickness, NEAREST_BOUNDARY * (radius + MARGIN))


def same_surfaces(first: MeshPlan, second: MeshPlan) -> bool:
    """Whether two plans have the same atoms in the same places, and the same settings."""
    return same_molecule(first, second) and np.array_equal(first.atoms.positions, second.atoms.positions)


def same_molecule(first: MeshPlan, second: MeshPlan) -> bool:
    """Whether two plans have the same radii and the same settings, wherever their atoms are."""
    same_settings = (first.settings, first.stern_radius, first.membrane) == (
        second.settings,
        second.stern_radius,
        second.membrane,
    )
    return same_settings and np.array_equal(first.atoms.radii, second.atoms.radii)


def reaches(made: MeshPlan, wanted: MeshPlan) -> bool:
    """Whether the outer boundary of one plan lies far enough away for another."""
    radius = _molecule_radius(wanted.atoms, wanted.settings, wanted.stern_radius)
    reach = made.far_radius - float(np.linalg.norm(made.center - wanted.center))
    return reach - radius >= LEAST_REACH * (wanted.far_radius - radius)


def resolves(made: MeshPlan, wanted: MeshPlan, surface: Surface) -> bool:
    """Whether the edges of one plan are short enough for the charges of another with the `same_surfaces`."""
    stronger = np.abs(wanted.atoms.charges) > np.abs(made.atoms.charges)
    depth = depths(surface, wanted.atoms.positions, CHARGE_DEPTH)
    present = edge_above(made.atoms, depth, made.settings.h)
    needed = edge_above(wanted.atoms, depth, wanted.settings.h)
    return not (stronger & ((present > LONGEST_EDGE * needed) | (depth < SHALLOWEST))).any()


def covering(made: MeshPlan, wanted: MeshPlan) -> MeshPlan:
    """Return a plan that suits two with the `same_surfaces`, so that alternating problems share a mesh."""
    stronger = np.abs(wanted.atoms.charges) >= np.abs(made.atoms.charges)
    charges = np.where(stronger, wanted.atoms.charges, made.atoms.charges)
    offset = float(np.linalg.norm(made.center - wanted.center))
    radius = max(made.far_radius + offset, wanted.far_radius)
    return replace(wanted, atoms=replace(wanted.atoms, charges=charges), far_radius=radius)


def _molecule_radius(atoms: Atoms, settings: MeshSettings, stern_radius: float) -> float:
    """Return the radius of a ball about the atoms' centre that holds the solute and its Stern layer."""
    reach = np.linalg.norm(atoms.positions - atoms.center, axis=1) + atoms.radii
    margin = stern_radius + (settings.probe if settings.surface == "sas" else 0.0)
    return float(reach[atoms.radii > 0].max(initial=SHALLOWEST)) + margin
