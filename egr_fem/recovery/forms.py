"""A recovered field as DOLFINx functions on the interface, for a user's own forms."""

from typing import NamedTuple

from mpi4py import MPI  # noqa: F401  (DOLFINx cannot load before it)

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.mesh import EntityMap, Mesh, MeshTags, create_submesh

from egr_fem.model.field import SurfaceField
from egr_fem.recovery.interface import Tags, find_interface
from egr_fem.runtime.arrays import Floats, Indices
from egr_fem.runtime.collective import together
from egr_fem.runtime.errors import InputError


class SurfaceFunctions(NamedTuple):
    """The arrays of a `SurfaceField` as functions that are constant on each facet of `mesh`.

    Attributes:
        mesh: The interface, as a submesh.
        entity_map: From it to the parent mesh; forms on the parent take it in `entity_maps`.
        ds: Integrates over the interface on the parent mesh, from the solute's side.
    """

    mesh: Mesh
    entity_map: EntityMap
    ds: ufl.Measure
    normals: fem.Function
    potential: fem.Function
    grad_solvent: fem.Function
    grad_solute: fem.Function
    dielectric_pressure: fem.Function
    ionic_pressure: fem.Function


def surface_functions(
    field: SurfaceField, mesh: Mesh, cell_tags: MeshTags, *, solute_tag: Tags = 1, solvent_tag: Tags = 2
) -> SurfaceFunctions:
    """Turn a recovered field into functions on the interface. Collective.

    Args:
        field: This rank's part of the field.
        mesh: The mesh that it was recovered on.
        cell_tags: The tags that it was recovered with.
        solute_tag: The tag or tags of the solute's cells.
        solvent_tag: Those of the solvent's cells.
    """
    interface = find_interface(mesh, cell_tags, solute_tag, solvent_tag)
    with together(mesh.comm):
        if not np.array_equal(interface.targets.points, field.points):
            raise InputError("the field was not recovered on this mesh with these tags")
    mesh.topology.create_connectivity(3, 2)
    mesh.topology.create_connectivity(2, 3)
    cell_facets = mesh.topology.connectivity(3, 2).array.reshape(-1, 4)
    facets = cell_facets[tuple(interface.facets.T)]
    # Every rank that holds a facet has to name it for the submesh, not only the rank that fitted it.
    marks = la.vector(mesh.topology.index_map(2))
    _share(marks, facets, np.ones(len(facets)))
    surface, entity_map, *_ = create_submesh(mesh, 2, np.flatnonzero(marks.array).astype(np.int32))
    cells = entity_map.sub_topology_to_topology(facets, inverse=True)
    spaces = {shape: fem.functionspace(surface, ("DG", 0, shape)) for shape in ((), (3,))}
    functions = []
    for name in SurfaceFunctions._fields[3:]:
        values = getattr(field, name)
        space = spaces[values.shape[1:]]
        function = fem.Function(space, name=name)
        _share(function.x, space.dofmap.list[cells, 0], values)
        functions.append(function)
    ds = ufl.Measure("ds", domain=mesh, subdomain_data=[(1, interface.facets.ravel())], subdomain_id=1)
    return SurfaceFunctions(surface, entity_map, ds, *functions)


def _share(vector: la.Vector, blocks: Indices, values: Floats) -> None:
    """Set blocks of a zero vector on all ranks that hold them; a facet's fitter need not own it."""
    vector.array.reshape(-1, *values.shape[1:])[blocks] = values
    vector.scatter_reverse(la.InsertMode.add)
    vector.scatter_forward()
