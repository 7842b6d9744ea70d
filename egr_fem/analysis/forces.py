"""Forces on atoms, as integrals of the recovered field over the surface."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from egr_fem.analysis.crease_forces import crease_factors
from egr_fem.geometry.surface import Surface, depths, foot, molecular_surface
from egr_fem.geometry.vectors import Vector, dot, row, step
from egr_fem.model.atoms import Atoms
from egr_fem.model.field import SurfaceField
from egr_fem.model.medium import Medium
from egr_fem.model.quadrature import Quadrature, current_table
from egr_fem.model.result import Forces, SternField
from egr_fem.model.settings import SURFACES, MeshSettings, SurfaceKind
from egr_fem.runtime.arrays import Floats
from egr_fem.runtime.collective import together
from egr_fem.runtime.errors import InputError, require_choice
from egr_fem.runtime.jit.decorators import inner_kernel, kernel
from egr_fem.summation.coulomb import coulomb_terms, layer_field, singular_field
from egr_fem.summation.solid_angle import winding_numbers

MISMATCH = 0.25
"""The largest mean distance in Å between the facets and the atoms' surface that counts as a match."""

PROBED_ATOMS = 16
"""How many of the largest atoms are used to count how often a field covers the surface."""

OPENING = 0.02
"""A closed surface has ∮ n dA = 0. One on which that exceeds this share of its area has a hole."""

RIDGE = 1e-12
"""This keeps the equations for a point's shares solvable where the probe touches fewer than three atoms."""

FARTHEST = 10.0
"""No facet of a matching mesh lies this many Å from the surface, even where the mesh closes a crevice."""


def atom_forces(
    field: SurfaceField,
    atoms: Atoms,
    medium: Medium,
    *,
    surface: SurfaceKind = "ses",
    probe: float = MeshSettings.probe,
    stern: SternField | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Forces:
    """Return the forces on all atoms, the same on every rank. Collective.

    Args:
        field: This rank's part of the recovered field. All parts together must cover the whole surface.
        atoms: The atoms, with the radii that the surface was made from.
        medium: The medium that the field was solved in.
        surface: The kind of surface that the field lies on: "ses", "sas" or "vdw".
        probe: The radius of the solvent probe that made the surface, in Å.
        stern: This rank's part of the field on the Stern surface, if the medium has a Stern layer.
        comm: The ranks over which the field is spread. Each of them may also hold the whole field.

    Returns:
        The parts of the solvation force on each atom, and the direct Coulomb force.

    Examples:
        >>> atoms = egr_fem.read_pqr("meshes/amino_acids/ASP.pqr")
        >>> medium = egr_fem.Medium(salt=0.15)
        >>> field = egr_fem.solve(atoms, medium, h=1.0).field  # It may also come from `recover` or `load`.
        >>> egr_fem.atom_forces(field, atoms, medium).total.shape
        (12, 3)
    """
    with together(comm):
        require_choice("surface", surface, SURFACES)
        settings = MeshSettings(surface=surface, probe=probe)
        if (stern is None) == bool(medium.stern):
            raise InputError(
                "give stern=, the field on the Stern surface, if and only if the medium has a layer"
            )
        shape = molecular_surface(atoms, settings)
    comm = _ranks_of_one_surface(field, atoms, comm)
    _require_match(shape, field, comm)
    _, coulomb = coulomb_terms(atoms, medium.eps_solute, comm)
    return surface_forces(ForceTerms(field, stern, shape, settings, coulomb), atoms, medium, comm)


@dataclass(frozen=True, eq=False)
class ForceTerms:
    """Everything that the forces are computed from, besides the atoms and the medium.

    Attributes:
        field: This rank's part of the field on the molecular surface.
        stern_field: This rank's part of the field on the Stern surface, if there is one.
        surface: The exact molecular surface, on which `field` lies.
        settings: The settings that this surface was made with.
        coulomb: The direct Coulomb forces, (atoms, 3) in kcal/(mol Å).
    """

    field: SurfaceField
    stern_field: SternField | None
    surface: Surface
    settings: MeshSettings
    coulomb: Floats


def surface_forces(terms: ForceTerms, atoms: Atoms, medium: Medium, comm: MPI.Comm) -> Forces:
    """Return the forces of a field that is known to lie on the atoms' surface. Collective."""
    with together(comm):
        rule, ionic_pressure = _best_rule(terms.field, atoms, medium)
        points_per_facet = len(rule.areas) // max(len(terms.field.areas), 1)
        facet_areas = np.repeat(terms.field.areas, points_per_facet)
        factors = crease_factors(terms.surface, rule.points, facet_areas, medium)
        pressures = np.column_stack([rule.dielectric_pressure * factors, ionic_pressure])
        dielectric, ionic = _boundary_forces(terms.surface, rule, pressures, len(atoms))
        if terms.stern_field is not None:
            layer = molecular_surface(atoms, terms.settings, medium.stern)
            pressures = terms.stern_field.ionic_pressure[:, None]
            ionic += _boundary_forces(layer, terms.stern_field, pressures, len(atoms))[0]
        parts = np.array([_reaction_forces(rule, atoms, medium), dielectric, ionic])
    comm.Allreduce(MPI.IN_PLACE, parts)
    return Forces(parts[0], parts[1], parts[2], terms.coulomb)


def _best_rule(field: SurfaceField, atoms: Atoms, medium: Medium) -> tuple[Quadrature, Floats]:
    """Return a quadrature rule with the field's values, and the ionic pressure at its points.

    The rule is the solver's own if the field still holds it, and else that of the facets' centres.
    """
    table = current_table(field)
    if table is None:
        singular = np.column_stack(singular_field(field.points, atoms, medium.eps_solute))
        return Quadrature.of(field, singular), field.ionic_pressure
    rule = Quadrature.from_table(table)
    # Ions press only on the facets beside a region that they can enter.
    reached = np.repeat(field.ionic_pressure != 0, len(rule.areas) // max(len(table), 1))
    return rule, np.where(reached, -medium.osmotic_excess(rule.potential), 0.0)


def _ranks_of_one_surface(field: SurfaceField, atoms: Atoms, comm: MPI.Comm) -> MPI.Comm:
    """Return the ranks whose parts of the field together cover the surface exactly once. Collective."""
    deepest = atoms.positions[np.argsort(-atoms.radii, kind="stable")[:PROBED_ATOMS]]
    own = winding_numbers(field.points, field.normals, field.areas, deepest[: np.count_nonzero(atoms.radii)])
    if comm.allreduce(bool(np.all(np.rint(own) == 1)), MPI.LAND):
        return MPI.COMM_SELF
    if (copies := round(float(np.median(comm.allreduce(own))))) > 1:
        raise InputError(f"the ranks of comm hold the surface {copies} times; give the comm of one solve")
    return comm


def _require_match(surface: Surface, field: SurfaceField, comm: MPI.Comm) -> None:
    """Refuse a field that has holes, or that does not lie on `surface`. Collective."""
    gaps = np.abs(depths(surface, np.ascontiguousarray(field.points), 10 * MISMATCH))
    area, moment, *opening = comm.allreduce(
        field.areas @ np.column_stack([np.ones(len(gaps)), gaps, field.normals])
    )
    if not area > 0 or not np.linalg.norm(opening) < OPENING * area:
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
    """Return this rank's share of φ − φ_c (n,) and of its gradient (n, 3) at (n, 3) points in the solute.

    Green's representation gives φ − φ_c = ∮ (G ∂ₙw − w ∂ₙG), with G = 1/(4πr) and w = φ − β φ_c. It holds
    for any β, because φ_c is harmonic outside the solute. We take the β for which w vanishes on a plane
    interface, which makes the integrand, and with it the quadrature error, small.
    """
    beta = 2 * medium.eps_solute / (medium.eps_solute + medium.eps_solvent)
    weights = rule.areas / (4 * np.pi)
    single = weights * (rule.slope - beta * rule.singular_slope)
    double = -(weights * (rule.potential - beta * rule.singular))[:, None] * rule.normals
    return layer_field(points, rule.points, single, double)


def _boundary_forces(
    surface: Surface, rule: Quadrature | SternField, pressures: Floats, count: int
) -> Floats:
    """Return the forces (k, count, 3) that k pressures (n, k) on the surface exert on `count` atoms.

    Let uⱼ be the directions from the atoms that the probe touches to its centre, and n = Σ αⱼuⱼ the exact
    normal. Moving atom j by d then moves the surface outward by αⱼ uⱼ·d. The difference between the facet's
    normal and n is shared among the atoms in proportion to αⱼ.
    """
    points, normals = (np.ascontiguousarray(each) for each in (rule.points, rule.normals))
    forces = np.zeros((pressures.shape[1], count, 3))
    _add_pushes(surface, points, normals, pressures * rule.areas[:, None], forces)
    return forces


@kernel
def _add_pushes(surface: Surface, points: Floats, normals: Floats, loads: Floats, forces: Floats) -> None:
    """Add the `loads` (n, k), which are pressures times areas, to the `forces` (k, atoms, 3)."""
    directions = np.empty((3, 3))
    for n in range(len(points)):
        found = foot(surface, row(points, n), MISMATCH)
        if found.balls[0] < 0:
            found = foot(surface, row(points, n), FARTHEST + surface.probe)
        for j, ball in enumerate(found.balls):
            scale = 1 / surface.radii[ball] if ball >= 0 else 0.0
            for axis in range(3):
                directions[j, axis] = scale * (found.probe_center[axis] - surface.centers[ball, axis])
        shares = _shares(row(directions, 0), row(directions, 1), row(directions, 2), found.normal)
        rest = row(normals, n)
        for j in range(3):
            rest = step(rest, -shares[j], row(directions, j))
        for j, ball in enumerate(found.balls):
            push = step(row(directions, j), 1 / (shares[0] + shares[1] + shares[2]), rest)
            for k in range(loads.shape[1]):
                for axis in range(3):
                    forces[k, surface.atoms[ball], axis] += loads[n, k] * shares[j] * push[axis]


@inner_kernel
def _shares(u: Vector, v: Vector, w: Vector, normal: Vector) -> Vector:
    """Return the α for which α₀u + α₁v + α₂w is nearest to the `normal`, with negative ones set to zero."""
    # This is Gaussian elimination on the normal equations.
    uu, uv, uw, un = dot(u, u) + RIDGE, dot(u, v), dot(u, w), dot(u, normal)
    vv = dot(v, v) + RIDGE - uv * uv / uu
    vw = dot(v, w) - uv * uw / uu
    vn = dot(v, normal) - uv * un / uu
    third = (dot(w, normal) - uw * un / uu - vw * vn / vv) / (dot(w, w) + RIDGE - uw * uw / uu - vw * vw / vv)
    second = (vn - vw * third) / vv
    first = (un - uv * second - uw * third) / uu
    return max(first, 0.0), max(second, 0.0), max(third, 0.0)
