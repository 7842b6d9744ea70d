"""Whether a given mesh fits a problem: by its plan if it has one, and else facet by facet.

All functions are collective.
"""

from dataclasses import dataclass, replace
from typing import Any

from mpi4py import MPI
from mpi4py.util import pkl5

import numpy as np

from egr_fem.geometry.facets import facet_corners
from egr_fem.geometry.surface import Surface, depths, molecular_surface
from egr_fem.meshing.plan import plan_mesh, reaches
from egr_fem.meshing.quality import DEFORMED, GAP_REACH, mean_gap
from egr_fem.model.atoms import Atoms
from egr_fem.model.medium import Medium
from egr_fem.model.membrane import Membrane
from egr_fem.model.mesh import MEMBRANE, MOLECULAR_SURFACE, STERN, STERN_SURFACE, Domain, MeshPlan
from egr_fem.model.settings import SURFACES, MeshSettings
from egr_fem.runtime.arrays import Floats, Indices, Mask
from egr_fem.runtime.compat import cell_nodes
from egr_fem.runtime.errors import InputError

ROUNDING = 0.005
"""The atoms' surface may lie this far from the planned one, in Å, since files have three decimals."""

LEAST_GAP = 0.1
GAP_PER_EDGE = 0.25
"""Without a plan, a facet is off the surface if all its corners are, by this many Å and this share of its
edge. A mesher may leave single corners that far away, at cusps and in narrow creases."""

TIE = 1e-4
"""If the mean distances to several kinds of surface differ by less, in Å, the default kind is taken."""


@dataclass(frozen=True)
class Fit:
    """How a mesh fits: the settings that it was truly made with, and what to warn of.

    `settings.surface` is None if the mesh's surface is not that of the atoms.
    """

    settings: MeshSettings
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Demand:
    """What a solve asks of a given mesh.

    Attributes:
        atoms: The molecule.
        medium: The dielectrics and the salt.
        chosen: The options of the mesh that the user has named.
        forces: Whether forces are wanted.
        outside: Which of the atoms (atoms,) lie outside the mesh's solute.
    """

    atoms: Atoms
    medium: Medium
    chosen: dict[str, Any]
    forces: bool
    outside: Mask


def require_fit(domain: Domain, plan: MeshPlan | None, demand: Demand) -> Fit:
    """Refuse a mesh that was made for another molecule, surface or Stern layer."""
    stray = demand.outside & (demand.atoms.charges != 0)
    if stray.any():
        raise InputError(
            f"the mesh is not this molecule's: {stray.sum()} charges lie outside its solute, "
            f"the first on {demand.atoms.describe(int(stray.argmax()))}"
        )
    layered = domain.mesh.comm.allreduce(bool((domain.regions == STERN).any()), MPI.LOR)
    _require_slab(domain, plan, demand.medium.membrane)
    # Lipid takes the place of a Stern layer, which a molecule deep in a membrane therefore lacks.
    if layered != bool(demand.medium.stern) and (layered or not demand.medium.membrane):
        article = "a" if layered else "no"
        raise InputError(f"the mesh has {article} Stern layer, but stern is {demand.medium.stern:g}")
    if demand.chosen.get("surface") == "mesh":
        settings = plan.settings if plan else _measured_settings(domain, demand)
        return _other_surface(settings, demand, "the surface is the mesh's own", warn=False)
    return _by_plan(domain, plan, demand) if plan else _by_facets(domain, demand)


def _require_slab(domain: Domain, plan: MeshPlan | None, membrane: Membrane | None) -> None:
    """Refuse a mesh whose lipid does not lie between the faces of the medium's membrane."""
    comm = domain.mesh.comm
    geometry = domain.mesh.geometry
    heights = geometry.x[cell_nodes(geometry)[domain.regions == MEMBRANE, :4], 2]
    low = comm.allreduce(float(heights.min(initial=np.inf)), MPI.MIN)
    high = comm.allreduce(float(heights.max(initial=-np.inf)), MPI.MAX)
    made = f"a membrane from z = {low:g} to {high:g} Å" if low < high else "no membrane"
    if membrane is None and low < high:
        raise InputError(f"the mesh has {made}, but the medium has none")
    if membrane and not np.allclose((low, high), membrane.faces, rtol=0, atol=ROUNDING):
        bottom, top = membrane.faces
        raise InputError(f"the mesh has {made}, but the medium has one from {bottom:g} to {top:g} Å")
    if membrane and plan and plan.membrane and plan.membrane.probe != membrane.probe:
        raise InputError(
            f"the mesh was made with the lipid probe {plan.membrane.probe:g}, not {membrane.probe:g}"
        )


def _by_plan(domain: Domain, plan: MeshPlan, demand: Demand) -> Fit:
    made = vars(plan.settings) | {"stern": plan.stern_radius}
    asked = demand.chosen | {"stern": demand.medium.stern}
    for name in ("surface", "probe", "cavities", "stern"):
        unused = name == "probe" and plan.settings.surface == "vdw"
        if asked.get(name, made[name]) != made[name] and not unused:
            raise InputError(f"the mesh was made with {name} {made[name]}, not {asked[name]}; make a new one")
    if not demand.atoms.radii.any():
        return _other_surface(plan.settings, demand, "no atom has a radius", warn=False)
    _require_planned_surface(domain, plan, demand)
    warnings = []
    if asked.get("h", plan.settings.h) != plan.settings.h:
        warnings.append(f"the mesh was made with h {plan.settings.h:g}, so h {asked['h']:g} has no effect")
    if asked.get("refine", plan.settings.refine) < plan.settings.refine:
        warnings.append(
            f"the mesh was made with refine {plan.settings.refine}, so refine {asked['refine']} has no effect"
        )
    wanted = plan_mesh(demand.atoms, demand.medium, plan.settings, plan.degree)
    if not reaches(plan, wanted):
        warnings.append(
            f"the mesh's boundary lies at {plan.far_radius:.0f} Å, where this salt and charge need "
            f"{wanted.far_radius:.0f} Å; make the mesh for this problem"
        )
    return Fit(plan.settings, tuple(warnings))


def _require_planned_surface(domain: Domain, plan: MeshPlan, demand: Demand) -> None:
    """Atoms may differ from the plan's in order, charge and rounding, and under the surface in any way."""
    atoms = demand.atoms
    planned = molecular_surface(plan.atoms, plan.settings)
    present = molecular_surface(atoms, plan.settings)
    corners = facet_corners(domain.mesh, domain.interface_facets).reshape(-1, 3)
    shifts = np.abs(depths(present, corners, GAP_REACH) - depths(planned, corners, GAP_REACH))
    shift, atom = _worst(domain.mesh.comm, shifts, corners, atoms)
    if shift > ROUNDING:
        raise InputError(
            f"the mesh was made for other positions or radii: near {atoms.describe(atom)} the surface "
            f"has moved by {shift:.2g} Å; make a new one"
        )
    added = demand.outside & (atoms.radii > 0) & (depths(planned, atoms.positions, GAP_REACH) < 0)
    if added.any():
        raise InputError(f"the mesh was made without {atoms.describe(int(added.argmax()))}; make a new one")
    # A new cavity leaves the old facets where they were.
    hollow = (plan.atoms.radii > ROUNDING) & (depths(present, plan.atoms.positions, GAP_REACH) < 0)
    if hollow.any() and plan.settings.cavities != "fill":
        x, y, z = plan.atoms.positions[hollow.argmax()]
        raise InputError(
            f"the mesh has solute at ({x:.1f}, {y:.1f}, {z:.1f}), where there is now solvent; make a new one"
        )


def _measured_settings(domain: Domain, demand: Demand) -> MeshSettings:
    """Return the chosen settings, with the mean edge of the molecular surface as h."""
    corners = facet_corners(domain.mesh, domain.interface_facets)
    comm = domain.mesh.comm
    edge = comm.allreduce(float(_edge_lengths(corners).sum())) / comm.allreduce(len(corners))
    return replace(MeshSettings(**demand.chosen), h=float(f"{edge:.3g}"))


def _by_facets(domain: Domain, demand: Demand) -> Fit:
    settings = _measured_settings(domain, demand)
    if not demand.atoms.radii.any():
        return _other_surface(settings, demand, "no atom has a radius", warn=False)
    if "surface" not in demand.chosen:
        settings = _nearest_surface(domain, demand.atoms, settings)
    surface = molecular_surface(demand.atoms, settings)
    if misfit := _misfit(domain, domain.interface_facets, surface, demand):
        return _other_surface(settings, demand, misfit, warn=True)
    fit = _with_layer(domain, settings, demand)
    gap = mean_gap(domain, MOLECULAR_SURFACE, surface)
    if fit.settings.surface is None or gap <= DEFORMED:
        return fit
    warning = (
        f"the mesh's interface lies {gap:.2g} Å from the atoms' surface on average, and the energy was "
        "corrected toward the atoms' surface; if the mesh's own is the true one, choose the surface 'mesh'"
    )
    return replace(fit, warnings=(warning,))


def _nearest_surface(domain: Domain, atoms: Atoms, settings: MeshSettings) -> MeshSettings:
    """Return the settings with the kind of surface that lies nearest to the mesh's interface.

    A coarse mesh of a small molecule can lie within the tolerance of both "ses" and "vdw".
    """
    candidates = [replace(settings, surface=kind) for kind in SURFACES]
    gaps = np.array(
        [mean_gap(domain, MOLECULAR_SURFACE, molecular_surface(atoms, each)) for each in candidates]
    )
    return candidates[int(np.argmax(gaps <= gaps.min() + TIE))]


def _other_surface(settings: MeshSettings, demand: Demand, cause: str, *, warn: bool) -> Fit:
    """A user's own surface serves for all but forces, which must know how it follows the atoms."""
    if demand.forces:
        raise InputError(
            f"{cause}; forces need the positions, surface, probe and radii that the mesh was made with"
        )
    warning = f"{cause}; the results are for the mesh's own surfaces, whatever the radii"
    return Fit(replace(settings, surface=None), (warning,) if warn else ())


def _with_layer(domain: Domain, settings: MeshSettings, demand: Demand) -> Fit:
    """Check the Stern surface of a mesh whose molecular surface fits."""
    radius = demand.medium.stern
    if not radius or not domain.mesh.comm.allreduce(len(domain.interfaces[STERN_SURFACE].pairs)):
        return Fit(settings)
    layer = molecular_surface(demand.atoms, settings, radius)
    corners = facet_corners(domain.mesh, domain.interfaces[STERN_SURFACE].pairs).reshape(-1, 3)
    pieces = pkl5.Intracomm(domain.mesh.comm).gather(depths(layer, corners, GAP_REACH))
    shortfall = domain.mesh.comm.bcast(pieces and float(np.median(np.concatenate(pieces))))
    if abs(shortfall) > LEAST_GAP:
        raise InputError(
            f"the mesh's Stern layer is about {radius - shortfall:.2g} Å thick, but stern is {radius:g}"
        )
    misfit = _misfit(domain, domain.interfaces[STERN_SURFACE].pairs, layer, demand)
    return Fit(settings) if misfit is None else _other_surface(settings, demand, misfit, warn=True)


def _misfit(domain: Domain, facets: Indices, surface: Surface, demand: Demand) -> str | None:
    """Say where these facets are not the atoms' surface, if anywhere."""
    atoms = demand.atoms
    corners = facet_corners(domain.mesh, facets)
    gaps = np.abs(depths(surface, corners.reshape(-1, 3), GAP_REACH)).reshape(-1, 3).min(axis=1)
    allowed = np.maximum(LEAST_GAP, GAP_PER_EDGE * _edge_lengths(corners))
    gap, atom = _worst(domain.mesh.comm, np.where(gaps > allowed, gaps, 0.0), corners[:, 0], atoms)
    if gap:
        return f"near {atoms.describe(atom)} the mesh's facets lie {gap:.2g} Å from the atoms' surface"
    left_out = demand.outside & (atoms.radii > LEAST_GAP)
    return (
        f"the mesh's solute leaves out {atoms.describe(int(left_out.argmax()))}" if left_out.any() else None
    )


def _edge_lengths(corners: Floats) -> Floats:
    """Return the mean edge of each facet with (f, 3, 3) corners."""
    return np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).mean(axis=1)


def _worst(comm: MPI.Comm, gaps: Floats, points: Floats, atoms: Atoms) -> tuple[float, int]:
    """Return the largest gap on any rank, and the atom whose ball is nearest to its point."""
    own = (0.0, 0)
    if len(gaps):
        clearances = np.linalg.norm(atoms.positions - points[gaps.argmax()], axis=1) - atoms.radii
        own = (float(gaps.max()), int(clearances.argmin()))
    return max(comm.allgather(own))
