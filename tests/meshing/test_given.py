"""Meshes in memory: local refinement, deformation, and solving on them."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as meshes
from exact import born_energy

import egr_fem
from egr_fem import Atoms, InputError, Medium, MolecularMesh

WORLD = MPI.COMM_WORLD
ION = Atoms([[0, 0, 0]], [0.5], [2])
SALT = Medium(salt=0.15)
LAYERED = Medium(salt=0.15, stern=1.5)


def measure(data, kind, tag):
    tags = data.cell_tags if kind == "dx" else data.facet_tags
    form = fem.Constant(data.mesh, 1.0) * ufl.Measure(kind, data.mesh, subdomain_data=tags)(tag)
    return WORLD.allreduce(fem.assemble_scalar(fem.form(form)))


def cell_count(data):
    return data.mesh.topology.index_map(3).size_global


def cells_where(data, wanted):
    cells = np.arange(data.mesh.topology.index_map(3).size_local, dtype=np.int32)
    return cells[wanted(meshes.compute_midpoints(data.mesh, 3, cells))]


@pytest.mark.parallel
@pytest.mark.any_ranks
@pytest.mark.versions
@pytest.mark.parametrize(("degree", "gain"), [(1, 3), (2, 8)])
def test_refining_the_cells_near_both_surfaces_brings_them_closer_to_the_spheres(degree, gain):
    coarse = egr_fem.molecular_mesh(ION, LAYERED, h=1.1, degree=degree)
    fine = coarse.refine(cells_where(coarse, lambda x: abs(np.linalg.norm(x, axis=1) - 2.75) < 1.25))
    assert cell_count(coarse) < cell_count(fine) < 8 * cell_count(coarse)
    for tag, radius in ((1, 2.0), (3, 3.5)):
        before, after = (abs(measure(data, "dS", tag) - 4 * np.pi * radius**2) for data in (coarse, fine))
        assert after < before / gain
    # A mesh that did not conform would have further facets on its boundary, and these would be tagged.
    assert measure(fine, "ds", 2) == pytest.approx(measure(coarse, "ds", 2), rel=1e-12)
    assert measure(fine, "dx", (1, 2, 3)) == pytest.approx(measure(coarse, "dx", (1, 2, 3)), rel=1e-9)
    assert measure(fine, "dx", 3) == pytest.approx(4 / 3 * np.pi * (3.5**3 - 8), rel=0.02)


@pytest.mark.parallel
def test_a_rank_may_mark_nothing_or_ghosts_and_the_result_can_be_solved_on():
    coarse = egr_fem.molecular_mesh(ION, SALT, h=1.1)
    assert cell_count(coarse.refine([])) == cell_count(coarse)
    fine = coarse.refine(coarse.cell_tags.indices[::-5] if WORLD.rank == 0 else [])
    result = egr_fem.solve(ION, SALT, mesh=fine, forces=True)
    assert result.mesh.cells == cell_count(fine) > cell_count(coarse)
    assert result.solvation_energy == pytest.approx(born_energy(0.5, 2, SALT), rel=1e-3)
    assert result.warnings == ()


@pytest.mark.parallel
def test_what_cannot_be_refined_is_refused_on_every_rank():
    data = egr_fem.molecular_mesh(ION, SALT, h=1.3)
    for cells in ([-1], [10**7], [0.5], [True]):
        with pytest.raises(InputError, match="local indices"):
            data.refine(cells if WORLD.rank == WORLD.size - 1 else [])
    with pytest.raises(InputError, match="exact surface"):
        MolecularMesh(data.mesh, data.cell_tags, data.facet_tags).refine([0])
    data.mesh.geometry.x[:] *= 0.95
    with pytest.raises(InputError, match="moved off"):
        data.refine([0])


@pytest.mark.parallel
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_a_mesh_in_memory_gives_the_result_of_the_same_mesh_made_by_solve(degree):
    data = egr_fem.molecular_mesh(ION, LAYERED, h=1.3, degree=degree)
    given = egr_fem.solve(ION, LAYERED, mesh=data, degree=degree)
    made = egr_fem.solve(ION, LAYERED, h=1.3, degree=degree)
    assert given.solvation_energy == pytest.approx(made.solvation_energy, rel=1e-6)
    assert (given.warnings, given.settings.mesh) == (made.warnings, made.settings.mesh)
    functions = egr_fem.surface_functions(given.field, data.mesh, data.cell_tags, solvent_tag=3)
    np.testing.assert_allclose(
        functions.potential.x.array, WORLD.allreduce(made.field.potential.sum()) / made.mesh.facets, rtol=0.1
    )


@pytest.mark.parallel
@pytest.mark.versions
def test_a_solver_sees_the_nodes_move_and_takes_the_mesh_as_the_surface():
    data = egr_fem.molecular_mesh(ION, SALT, h=1.0)
    with egr_fem.Solver(mesh=data, surface="mesh") as solver:
        results = [solver.solve(ION, SALT), solver.solve(ION, SALT)]
        data.mesh.geometry.x[:] *= 0.95
        results.append(solver.solve(ION, SALT))
    assert [result.effort.mesh for result in results] == ["read", "kept", "read"]
    for result, radius in zip(results, (2, 2, 1.9), strict=True):
        assert result.solvation_energy == pytest.approx(born_energy(0.5, radius, SALT), rel=2e-3)
        assert result.warnings == ()


@pytest.mark.parallel
@pytest.mark.parametrize("scale", [0.99, 0.95, 0.7])
def test_a_deformed_mesh_is_warned_of_unless_it_is_named_as_the_surface(scale):
    data = egr_fem.molecular_mesh(ION, SALT, h=1.3)
    data.mesh.geometry.x[:] *= scale
    assert any("from the atoms' surface" in text for text in egr_fem.solve(ION, SALT, mesh=data).warnings)


@pytest.mark.parallel
def test_a_mesh_whose_cells_are_inverted_is_refused():
    data = egr_fem.molecular_mesh(ION, SALT, h=1.3, degree=1)
    nodes = data.mesh.geometry.x
    nodes[np.linalg.norm(nodes, axis=1) < 2.01] *= 2.5
    with pytest.raises(InputError, match="tangled"):
        egr_fem.solve(ION, SALT, mesh=data, surface="mesh", degree=1)


def test_arguments_of_the_wrong_kind_are_refused_by_name():
    data = egr_fem.molecular_mesh(ION, SALT, h=1.3, comm=MPI.COMM_SELF)
    box = meshes.create_unit_cube(MPI.COMM_SELF, 1, 1, 1, meshes.CellType.hexahedron)
    square = meshes.create_unit_square(MPI.COMM_SELF, 1, 1)
    for options, cause in [
        ({"mesh": data.mesh}, "not Mesh"),
        ({"mesh": 3}, "not int"),
        ({"mesh": MolecularMesh(box, data.cell_tags, data.facet_tags)}, "hexahedron"),
        ({"mesh": MolecularMesh(square, data.cell_tags, data.facet_tags)}, "triangle"),
        ({"mesh": MolecularMesh(data.mesh, data.facet_tags, data.facet_tags)}, "cell_tags"),
        ({"mesh": data, "surface": "mesh", "forces": True}, "forces need"),
        ({"mesh": data, "adapt": 1}, "adapting"),
        ({"surface": "mesh"}, "needs one"),
        ({"progress": "yes"}, "progress"),
        ({"comm": "world"}, "comm"),
        ({"h": "fine"}, "h must be"),
    ]:
        with pytest.raises(InputError, match=cause):
            egr_fem.solve(ION, SALT, **options)
