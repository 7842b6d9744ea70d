"""A recovered field as DOLFINx functions on the interface, for a user's own forms."""

from typing import Any, NamedTuple

from mpi4py import MPI  # noqa: F401  (DOLFINx cannot load before it)

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.mesh import Mesh, MeshTags

from egr_fem.model.field import SurfaceField
from egr_fem.recovery.interface import Tags, find_interface
from egr_fem.runtime.arrays import Floats, Indices
from egr_fem.runtime.collective import together
from egr_fem.runtime.compat import entity_maps, facet_submesh
from egr_fem.runtime.errors import InputError


class SurfaceFunctions(NamedTuple):
    """The arrays of a `SurfaceField` as functions that are constant on each facet of `mesh`.

    Attributes:
        mesh: The interface, as a submesh.
        entity_map: The `EntityMap` between the submesh and the parent mesh. On DOLFINx 0.9, which has no such
            class, it is an array that holds the submesh's cell for each facet of the parent.
        ds: Integrates over the interface on the parent mesh, from the solute's side.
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
    surface, entity_map, cell_of_facet = facet_submesh(mesh, np.flatnonzero(marks.array))
    cells = cell_of_facet[facets]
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
