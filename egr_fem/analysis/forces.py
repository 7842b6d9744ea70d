"""Forces on atoms, as integrals of the recovered field over the surface."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from egr_fem.analysis.crease_forces import crease_factors
from egr_fem.geometry.surface import Surface, depths, feet, molecular_surface
from egr_fem.model.atoms import Atoms
from egr_fem.model.field import SurfaceField
from egr_fem.model.medium import Medium
from egr_fem.model.quadrature import Quadrature, attached_table
from egr_fem.model.result import Forces, SternField
from egr_fem.model.settings import SURFACES, MeshSettings
from egr_fem.runtime.arrays import Floats, Indices
from egr_fem.runtime.collective import together
from egr_fem.runtime.errors import InputError, require_choice
from egr_fem.summation.coulomb import coulomb_terms, layer_field, singular_field

MISMATCH = 0.25
"""Å. If the facets lie further from the atoms' surface on average, they are those of another surface."""

PROBED_ATOMS = 16
"""So many of the largest tell how often a field covers the surface."""

FARTHEST = 10.0
"""Å. No facet of a matching mesh lies this far from the surface, even across a crevice that it fused."""


def atom_forces(
    field: SurfaceField,
    atoms: Atoms,
    medium: Medium,
    *,
    surface: str = "ses",
    probe: float = MeshSettings.probe,
    stern: SternField | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Forces:
    """Return the forces on all atoms, the same on every rank. Collective.

    Args:
        field: This rank's part of the recovered field, which must cover the whole surface.
        atoms: With the radii that made the surface.
        medium: That of the solve.
        surface: "ses", "sas" or "vdw": how the surface follows the atoms.
        probe: Its radius, Å.
        stern: This rank's part of the Stern surface, if the medium has one.
        comm: The ranks over which the field is spread, or of which each holds a whole one.
    """
    with together(comm):
        require_choice("surface", surface, SURFACES)
        settings = MeshSettings(surface=surface, probe=probe)
        if (stern is None) == bool(medium.stern):
            raise InputError(
                "give stern=, the field on the Stern surface, if and only if the medium has a layer"
            )
        shape = molecular_surface(atoms, settings)
    comm = _holders(field, atoms, comm)
    _require_match(shape, field, comm)
    _, coulomb = coulomb_terms(atoms, medium.eps_solute, comm)
    return surface_forces(ForceTerms(field, stern, shape, settings, coulomb), atoms, medium, comm)


@dataclass(frozen=True, eq=False)
class ForceTerms:
    """What the forces are made from; the fields are this rank's parts.

    Attributes:
        surface: The exact one, on which `field` lies.
        coulomb: (atoms, 3), the direct forces.
    """

    field: SurfaceField
    stern_field: SternField | None
    surface: Surface
    settings: MeshSettings
    coulomb: Floats


def surface_forces(terms: ForceTerms, atoms: Atoms, medium: Medium, comm: MPI.Comm) -> Forces:
    """Return the forces of a field that is known to lie on the atoms' surface. Collective."""
    with together(comm):
        rule = _best_rule(terms.field, atoms, medium)
        points_a_facet = len(rule.areas) // max(len(terms.field.areas), 1)
        facet_areas = np.repeat(terms.field.areas, points_a_facet)
        factors = crease_factors(terms.surface, rule.points, facet_areas, medium)
        pressures = np.column_stack(
            [rule.dielectric_pressure * factors, -medium.osmotic_excess(rule.potential)]
        )
        dielectric, ionic = _boundary_forces(terms.surface, rule, pressures, len(atoms))
        if terms.stern_field is not None:
            layer = molecular_surface(atoms, terms.settings, medium.stern)
            pressures = terms.stern_field.ionic_pressure[:, None]
            (ionic,) = _boundary_forces(layer, terms.stern_field, pressures, len(atoms))
        parts = np.array([_reaction_forces(rule, atoms, medium), dielectric, ionic])
    comm.Allreduce(MPI.IN_PLACE, parts)
    return Forces(parts[0], parts[1], parts[2], terms.coulomb)


def _best_rule(field: SurfaceField, atoms: Atoms, medium: Medium) -> Quadrature:
    """Return the finer rule that the solver has left with a field, or else that of the facets' centres."""
    table = attached_table(field)
    if table is not None:
        return Quadrature.from_table(table)
    return Quadrature.of(field, np.column_stack(singular_field(field.points, atoms, medium.eps_solute)))


def _holders(field: SurfaceField, atoms: Atoms, comm: MPI.Comm) -> MPI.Comm:
    """Return the ranks that hold the surface once between them, as Gauss's law tells. Collective."""
    deepest = atoms.positions[np.argsort(-atoms.radii, kind="stable")[:PROBED_ATOMS]]
    own = enclosures(field.points, field.normals, field.areas, deepest[: np.count_nonzero(atoms.radii)])
    if comm.allreduce(bool(np.all(np.rint(own) == 1)), MPI.LAND):
        return MPI.COMM_SELF
    if (copies := round(float(np.median(comm.allreduce(own))))) > 1:
        raise InputError(f"the ranks of comm hold the surface {copies} times; give the comm of one solve")
    return comm


def enclosures(points: Floats, normals: Floats, areas: Floats, sites: Floats) -> Floats:
    """Return the solid angle over 4π of a surface's rule from (n, 3) sites: 1 inside it, and 0 outside."""
    return layer_field(sites, points, np.zeros(len(areas)), -areas[:, None] * normals / (4 * np.pi))[0]


def _require_match(surface: Surface, field: SurfaceField, comm: MPI.Comm) -> None:
    gaps = np.abs(depths(surface, np.ascontiguousarray(field.points), 10 * MISMATCH))
    area, moment, *opening = comm.allreduce(
        field.areas @ np.column_stack([np.ones(len(gaps)), gaps, field.normals])
    )
    if not area > 0 or not np.linalg.norm(opening) < 0.02 * area:
        raise InputError(
            "forces need the field, with its areas, on the whole closed surface, over all ranks of comm"
        )
    if moment > MISMATCH * area:
        raise InputError(
            f"the facets lie {moment / area:.2g} Å from the atoms' surface on average; "
            "forces need the surface, probe and radii that the mesh was made with"
        )


def _reaction_forces(rule: Quadrature, atoms: Atoms, medium: Medium) -> Floats:
    """Return −q ∇(φ − φ_c) at each charge."""
    forces = np.zeros((len(atoms), 3))
    charged = atoms.charges != 0
    _, gradient = reaction_field(rule, medium, atoms.positions[charged])
    forces[charged] = -atoms.charges[charged, None] * gradient
    return forces


def reaction_field(rule: Quadrature, medium: Medium, points: Floats) -> tuple[Floats, Floats]:
    """Return this rank's share of φ − φ_c and its gradient in the solute: ∮ (G ∂ₙw − w ∂ₙG), G = 1/(4πr).

    That holds for w = φ − β φ_c with any β, since φ_c is harmonic outside. We take the β for which w
    vanishes on a plane interface; a rule of few points then has the least to integrate.
    """
    beta = 2 * medium.eps_solute / (medium.eps_solute + medium.eps_solvent)
    weights = rule.areas / (4 * np.pi)
    single = weights * (rule.slope - beta * rule.singular_slope)
    double = -(weights * (rule.potential - beta * rule.singular))[:, None] * rule.normals
    return layer_field(points, rule.points, single, double)


def _boundary_forces(
    surface: Surface, rule: Quadrature | SternField, pressures: Floats, count: int
) -> Floats:
    """Share the force of each of k pressures (n, k) among the atoms; return (k, count, 3).

    With uⱼ the directions from the touched atoms to the probe, and n = Σ αⱼuⱼ, moving atom j by d moves
    the surface outward by αⱼ uⱼ·d. What the facet's normal differs from n is shared in the same proportion.
    """
    probes, normals, balls = _feet_near(surface, np.ascontiguousarray(rule.points))
    touched = balls >= 0
    directions = (probes[:, None] - surface.centers[balls]) / surface.radii[balls, None] * touched[..., None]
    gram = directions @ directions.transpose(0, 2, 1) + 1e-12 * np.eye(3)
    shares = np.maximum(np.linalg.solve(gram, directions @ normals[..., None]), 0.0)
    pushes = shares * directions
    pushes += shares / shares.sum(axis=1, keepdims=True) * (rule.normals - pushes.sum(axis=1))[:, None]
    forces = np.zeros((pressures.shape[1], count, 3))
    pushed = surface.atoms[balls].ravel()
    for total, pressure in zip(forces, pressures.T, strict=True):
        loads = ((pressure * rule.areas)[:, None, None] * pushes).reshape(-1, 3)
        total[:] = np.column_stack([np.bincount(pushed, column, count) for column in loads.T])
    return forces


def _feet_near(surface: Surface, points: Floats) -> tuple[Floats, Floats, Indices]:
    """Return `feet`, with a wide search only for the few points that a narrow one misses."""
    probes, normals, balls = feet(surface, points, MISMATCH)
    missed = balls[:, 0] < 0
    probes[missed], normals[missed], balls[missed] = feet(surface, points[missed], FARTHEST + surface.probe)
    return probes, normals, balls
