"""A recovered field as DOLFINx functions on the interface, for a user's own forms."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from mpi4py import MPI  # noqa: F401  (DOLFINx cannot load before it)

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.mesh import Mesh, MeshTags, exterior_facet_indices

from egr_fem.model.field import SurfaceField
from egr_fem.model.medium import Medium
from egr_fem.model.mesh import MEMBRANE
from egr_fem.model.regions import Region
from egr_fem.recovery.interface import Interface, find_interface
from egr_fem.recovery.problem import Tags, tag_numbers
from egr_fem.recovery.tagging import all_tags
from egr_fem.recovery.units import LengthUnit, Unit, length_scale, potential_scale
from egr_fem.runtime.arrays import Floats, Indices
from egr_fem.runtime.collective import together
from egr_fem.runtime.compat import entity_maps, facet_submesh
from egr_fem.runtime.errors import InputError

SAME_POINT = 1e-9
"""Two centres of a facet match if they differ by less than this fraction of the largest coordinate."""

_DIMENSIONS = {
    "normals": (0, 0),
    "potential": (1, 0),
    "grad_solvent": (1, -1),
    "grad_solute": (1, -1),
    "dielectric_pressure": (1, -3),
    "ionic_pressure": (1, -3),
}
"""The powers of the potential's unit and of the unit of length in the unit of each function."""


class SurfaceFunctions(NamedTuple):
    """The arrays of a `SurfaceField` as DOLFINx functions that are constant on each facet of the interface.

    The functions are in the units that `surface_functions` was given, and their ghost values are filled.

    Attributes:
        mesh: The interface, as a submesh of the parent mesh.
        entity_map: The `EntityMap` between the submesh and the parent mesh. On DOLFINx 0.9, which has no such
            class, it is an array that holds the submesh's cell for each facet of the parent.
        ds: The measure that integrates over the interface on the parent mesh, from the solute's side. If
            `surface_functions` was given `facet_tags`, `ds(tag)` integrates over that part of the boundary.
        normals: The unit normal out of the solute, as a vector function.
        potential: The total potential.
        grad_solvent: Its gradient just outside the solute, as a vector function.
        grad_solute: Its gradient just inside the solute, as a vector function.
        dielectric_pressure: The jump of the normal Maxwell stress, positive outward.
        ionic_pressure: The pressure of the mobile ions, positive outward.
    """

    mesh: Mesh
    entity_map: Any
    ds: ufl.Measure
    normals: fem.Function
    potential: fem.Function
    grad_solvent: fem.Function
    grad_solute: fem.Function
    dielectric_pressure: fem.Function
    ionic_pressure: fem.Function

    @property
    def entity_maps(self) -> Any:
        """The `entity_maps` argument of `fem.form` for a form on the parent mesh, on any DOLFINx."""
        return entity_maps(self.mesh, self.entity_map)


def surface_functions(
    field: SurfaceField,
    mesh: Mesh,
    cell_tags: MeshTags,
    *,
    solute_tag: Tags = 1,
    solvent_tag: Tags = 2,
    regions: Mapping[int, Region] | None = None,
    facet_tags: MeshTags | None = None,
    length_unit: LengthUnit = "Å",
    unit: Unit = "kcal/mol/e",
    medium: Medium | None = None,
) -> SurfaceFunctions:
    """Turn a recovered field into functions on the interface. Collective.

    Args:
        field: This rank's part of the field, as `recover` returned it.
        mesh: The mesh that the field was recovered on.
        cell_tags: The tags of the cells that it was recovered with.
        solute_tag: The tag of the solute's cells, or several tags.
        solvent_tag: The tag of the solvent's cells, or several tags.
        regions: The further regions that the field was recovered with.
        facet_tags: Your own tags of boundary facets. DOLFINx allows one set of tags for all `ds` integrals
            of a form, so give them here, and use the result's `ds(tag)` in place of your own.
        length_unit: The unit of length of the returned functions. It must be given if the mesh's own unit
            is not a power of ten of Å.
        unit: The unit of the returned potential. Gradients are in unit/length, and pressures in
            e × unit/length³, which is eV/nm³ for "V" and "nm".
        medium: The medium whose temperature gives kT. Only unit="kT/e" needs it.

    Returns:
        The functions, with a measure for integrals over the interface.

    Raises:
        InputError: On every rank, if the field does not lie on this mesh's interface.

    Examples:
        By Gauss's law, the flux through the surface gives the ion's charge.

        >>> import numpy as np
        >>> import ufl
        >>> from dolfinx import fem
        >>> ion = egr_fem.Atoms([[0, 0, 0]], [1], [2])
        >>> data = egr_fem.molecular_mesh(ion, h=0.8)
        >>> field = egr_fem.solve(ion, mesh=data).field
        >>> on = egr_fem.surface_functions(field, data.mesh, data.cell_tags)
        >>> form = fem.form(ufl.dot(on.grad_solvent, on.normals) * on.ds, entity_maps=on.entity_maps)
        >>> flux = data.mesh.comm.allreduce(fem.assemble_scalar(form))
        >>> print(f"{-80 * flux / (4 * np.pi * 332.0637):.1f}")
        1.0
    """
    if not isinstance(field, SurfaceField) or not hasattr(mesh, "topology"):
        raise InputError("surface_functions takes a SurfaceField, and then the DOLFINx mesh that it lies on")
    if unit == "kT/e" and not isinstance(medium, Medium):
        raise InputError('unit="kT/e" needs the temperature: give medium= too')
    scales = np.array([potential_scale(unit, medium or Medium()), length_scale(length_unit)])
    outer_tags = tag_numbers("solvent_tag", solvent_tag)
    if isinstance(medium, Medium) and medium.membrane:
        outer_tags |= {MEMBRANE}
    if regions:
        outer_tags |= tag_numbers("each key of regions", regions)
    interface = find_interface(mesh, cell_tags, solute_tag, outer_tags)
    _require_match(field, interface, scales[1])
    mesh.topology.create_connectivity(3, 2)
    mesh.topology.create_connectivity(2, 3)
    cell_facets = mesh.topology.connectivity(3, 2).array.reshape(-1, 4)
    facets = cell_facets[tuple(interface.facets.T)]
    # Every rank that holds a facet has to name it for the submesh, not only the rank that fitted it.
    marks = la.vector(mesh.topology.index_map(2))
    _share(marks, facets, np.ones(len(facets)))
    surface, entity_map, cell_of_facet = facet_submesh(mesh, np.flatnonzero(marks.array))
    cells = cell_of_facet[facets]
    spaces = {shape: fem.functionspace(surface, ("DG", 0, shape)) for shape in ((), (3,))}
    functions = {}
    for name, powers in _DIMENSIONS.items():
        values = getattr(field, name) / np.prod(scales**powers)
        space = spaces[values.shape[1:]]
        function = fem.Function(space, name=name)
        _share(function.x, space.dofmap.list[cells, 0], values)
        functions[name] = function
    return SurfaceFunctions(surface, entity_map, _measure(mesh, interface.facets, facet_tags), **functions)


def _require_match(field: SurfaceField, interface: Interface, length: float) -> None:
    """Refuse a field whose points are not the facets' centres. Collective.

    The mesh may be in the unit `length`, or in any power of ten of Å.
    """
    centers = interface.targets.points
    with together(interface.tagged.mesh.comm):
        matches = centers.shape == field.points.shape
        if matches and len(centers):
            decade = 10 ** np.rint(np.log10(field.areas.sum() / interface.targets.areas.sum()) / 2)
            gap = min(np.abs(scale * centers - field.points).max() for scale in (length, decade))
            matches = gap <= SAME_POINT * np.abs(field.points).max()
        if not matches:
            raise InputError(
                "the field was not recovered on this mesh with these tags, regions and length_unit"
            )


def _measure(mesh: Mesh, facets: Indices, facet_tags: MeshTags | None) -> ufl.Measure:
    """Return a `ds` over `facets` (f, 2) that also has the user's tags as subdomains. Collective."""
    if facet_tags is None:
        return ufl.Measure("ds", domain=mesh, subdomain_data=[(1, facets.ravel())], subdomain_id=1)
    topology = mesh.topology
    if getattr(facet_tags, "dim", None) != 2 or facet_tags.topology.index_map(3) is not topology.index_map(3):
        raise InputError("facet_tags must be DOLFINx MeshTags of this mesh's facets, of dimension 2")
    on_boundary = np.isin(facet_tags.indices, exterior_facet_indices(topology))
    boundary = facet_tags.indices[on_boundary]
    tags = facet_tags.values[on_boundary]
    facet_cells = topology.connectivity(2, 3)
    cells = facet_cells.array[facet_cells.offsets[boundary]]
    local = np.argmax(topology.connectivity(3, 2).array.reshape(-1, 4)[cells] == boundary[:, None], axis=1)
    pairs = np.column_stack([cells, local]).astype(np.int32)
    used = all_tags(mesh, facet_tags.values)
    unused = max([0, *used]) + 1
    parts = [(tag, pairs[tags == tag].ravel()) for tag in used]
    return ufl.Measure(
        "ds", domain=mesh, subdomain_data=[*parts, (unused, facets.ravel())], subdomain_id=unused
    )


def _share(vector: la.Vector, blocks: Indices, values: Floats) -> None:
    """Set blocks of a zero vector on all ranks that hold them. This rank need not own the blocks."""
    vector.array.reshape(-1, *values.shape[1:])[blocks] = values
    vector.scatter_reverse(la.InsertMode.add)
    vector.scatter_forward()
