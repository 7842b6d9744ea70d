"""The mesh that users get for their own DOLFINx forms."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import exterior_facet_indices

import egr_fem
from egr_fem import Atoms, InputError, Medium
from egr_fem.runtime.compat import cell_nodes

WORLD = MPI.COMM_WORLD
CENTER = np.array([1.0, 2.0, 3.0])
ION = Atoms([CENTER], [1], [2.5])
LAYERED = Medium(salt=0.5, stern=1.5)

pytestmark = pytest.mark.parallel


def integral(data, kind, tag, integrand=1.0):
    tags = data.cell_tags if kind == "dx" else data.facet_tags
    measure = ufl.Measure(kind, data.mesh, subdomain_data=tags, metadata={"quadrature_degree": 4})
    form = fem.form(fem.Constant(data.mesh, 1.0) * integrand * measure(tag))
    return data.mesh.comm.allreduce(fem.assemble_scalar(form))


@pytest.fixture(scope="module")
def layered():
    return egr_fem.molecular_mesh(ION, LAYERED, h=0.8)


def test_the_tags_give_the_volumes_and_areas_of_the_balls(layered):
    assert integral(layered, "dx", 1) == pytest.approx(4 / 3 * np.pi * 2.5**3, rel=5e-3)
    assert integral(layered, "dx", 3) == pytest.approx(4 / 3 * np.pi * (4**3 - 2.5**3), rel=5e-3)
    assert integral(layered, "dS", 1) == pytest.approx(4 * np.pi * 2.5**2, rel=5e-3)
    assert integral(layered, "dS", 3) == pytest.approx(4 * np.pi * 4**2, rel=5e-3)


def test_the_outer_boundary_is_tagged_whole_and_encloses_all_regions(layered):
    outward = ufl.dot(ufl.SpatialCoordinate(layered.mesh), ufl.FacetNormal(layered.mesh)) / 3
    volume = integral(layered, "dx", (1, 2, 3))
    assert integral(layered, "ds", 2, outward) == pytest.approx(volume, rel=1e-9)
    inner = layered.facet_tags.indices[layered.facet_tags.values != 2]
    assert not np.isin(exterior_facet_indices(layered.mesh.topology), inner).any()


def test_ghost_cells_and_facets_carry_their_tags(layered):
    topology = layered.mesh.topology
    cells = topology.index_map(3)
    assert len(layered.cell_tags.values) == cells.size_local + cells.num_ghosts
    assert (cells.num_ghosts > 0) == (WORLD.size > 1)
    links = topology.connectivity(2, 3)
    inner = np.flatnonzero(np.diff(links.offsets) == 2)
    first = layered.cell_tags.values[links.array[links.offsets[inner]]]
    second = layered.cell_tags.values[links.array[links.offsets[inner] + 1]]
    on_solute = (first == 1) != (second == 1)
    on_solvent = (first == 2) != (second == 2)
    tags = np.zeros(links.num_nodes, int)
    tags[layered.facet_tags.indices] = layered.facet_tags.values
    assert np.array_equal(tags[inner], 1 * on_solute + 3 * on_solvent)


def test_it_is_the_mesh_that_solve_makes(layered):
    result = egr_fem.solve(ION, LAYERED, h=0.8)
    assert layered.mesh.topology.index_map(3).size_global == result.mesh.cells
    assert integral(layered, "dS", 1) == pytest.approx(WORLD.allreduce(result.field.areas.sum()), rel=1e-3)


def test_recovery_from_exact_values_on_it_gives_the_coulomb_field():
    data = egr_fem.molecular_mesh(ION, h=1.2)
    u = fem.Function(fem.functionspace(data.mesh, ("Lagrange", 2)))
    u.interpolate(lambda x: 1 / np.maximum(np.linalg.norm(x.T - CENTER, axis=1), 1.0))
    field = egr_fem.recover(u, data.cell_tags, ION, Medium(), procedure="solvent", method="enriched")
    offsets = field.points - CENTER
    exact = -offsets / np.linalg.norm(offsets, axis=1, keepdims=True) ** 3
    assert field.error("grad_solvent", exact, WORLD).relative < 1e-6


def test_each_rank_can_have_a_flat_mesh_of_its_own_of_another_surface():
    data = egr_fem.molecular_mesh(ION, h=1.0, surface="sas", probe=1.0, degree=1, comm=MPI.COMM_SELF)
    assert data.mesh.comm.size == 1
    assert cell_nodes(data.mesh.geometry).shape[1] == 4
    assert set(data.cell_tags.values) == set(data.facet_tags.values) == {1, 2}
    assert integral(data, "dS", 1) == pytest.approx(4 * np.pi * 3.5**2, rel=0.05)


@pytest.mark.parametrize(
    ("atoms", "options", "cause"),
    [
        (ION, {"h": 0}, "h must be"),
        (ION, {"surface": None}, "surface must be"),
        (ION + Atoms([[9, 0, 0]], [1], [0]), {}, "atom 2.*outside"),
        ("ion.pqr", {}, "as Atoms"),
    ],
)
def test_bad_input_is_refused_on_every_rank(atoms, options, cause):
    with pytest.raises(InputError, match=cause):
        egr_fem.molecular_mesh(atoms, **options)
