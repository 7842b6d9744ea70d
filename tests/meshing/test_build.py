from mpi4py import MPI

import numpy as np
import pytest
from exact import born_energy

import egr_fem
from egr_fem import Atoms, InputError, Medium
from egr_fem.meshing.build import flat_mesh
from egr_fem.meshing.plan import far_radius, plan_mesh
from egr_fem.meshing.surface.triangulate import exact_surfaces
from egr_fem.meshing.volume.fill import APART
from egr_fem.model.mesh import SOLUTE, SOLVENT, STERN
from egr_fem.model.settings import MeshSettings


def build(atoms, stern=0.0, memory=1e10, comm=MPI.COMM_SELF, **options):
    plan = plan_mesh(atoms, Medium(stern=stern), MeshSettings(**options), 2)
    return flat_mesh(comm, plan, exact_surfaces(atoms, plan.settings, stern), memory)


def test_a_cavity_too_small_for_ions_is_all_stern_layer(cage):
    mesh = build(cage, stern=2.0, h=1.0)
    central = np.linalg.norm(mesh.nodes[mesh.cells].mean(axis=1), axis=1) < 1.5
    assert set(mesh.regions[central]) == {STERN}
    assert set(mesh.regions) == {SOLUTE, SOLVENT, STERN}


def test_the_summary_counts_components_and_cavities(cage):
    atoms = cage + Atoms([[15, 0, 0]], [1], [1.5])
    reports = [egr_fem.solve(atoms, h=1.2, cavities=mode).mesh for mode in ("solvent", "fill")]
    assert [(report.components, report.cavities) for report in reports] == [(2, 1), (2, 0)]


def test_a_tiny_ion_has_its_born_energy():
    result = egr_fem.solve(Atoms([[0, 0, 0]], [1], [0.05]))
    assert result.solvation_energy == pytest.approx(born_energy(1, 0.05, Medium()), rel=2e-3)


def test_the_same_input_gives_the_same_mesh(cage):
    first = build(cage, h=1.0)
    second = build(cage, h=1.0)
    assert np.array_equal(first.nodes, second.nodes)
    assert np.array_equal(first.cells, second.cells)


@pytest.mark.parallel
def test_a_large_mesh_is_whole_and_the_same_on_any_number_of_ranks(cage):
    """The ball has enough triangles for the solute, the layer and the solvent to be three jobs."""
    atoms = cage + Atoms([[30, 0, 0]], [1], [25])
    shared = build(atoms, stern=1.5, h=1.0, comm=MPI.COMM_WORLD)
    if MPI.COMM_WORLD.rank:
        assert shared is None
        return
    faces = np.sort(shared.cells[:, [[1, 2, 3], [0, 2, 3], [0, 1, 3], [0, 1, 2]]], axis=2).reshape(-1, 3)
    keys = np.ravel_multi_index(faces.T, [len(shared.nodes)] * 3)
    _, first, inverse, uses = np.unique(keys, return_index=True, return_inverse=True, return_counts=True)
    regions = np.repeat(shared.regions, 4)
    assert np.sum(regions != regions[first[inverse]]) > APART
    assert uses.max() == 2
    assert np.linalg.norm(shared.nodes[faces[first[uses == 1]]] - atoms.center, axis=2).min() > 100
    assert np.bincount(shared.cells.ravel(), minlength=len(shared.nodes)).all()
    if MPI.COMM_WORLD.size > 1:
        alone = build(atoms, stern=1.5, h=1.0)
        assert np.array_equal(shared.nodes, alone.nodes)
        assert np.array_equal(shared.cells, alone.cells)
        assert np.array_equal(shared.regions, alone.regions)


def test_a_mesh_too_large_is_refused_with_an_h_that_fits(cage):
    with pytest.raises(InputError, match="GB of memory") as refusal:
        build(cage, h=0.01, memory=1e8)
    assert len(build(cage, h=float(str(refusal.value).split()[-3]), memory=1e8).cells) > 0


def test_no_h_is_promised_where_the_atoms_bound_the_edges(cage):
    with pytest.raises(InputError, match="no h would fit"):
        build(cage, h=5, memory=1e6)


def test_the_boundary_recedes_with_less_salt_and_more_charge():
    def radius(charge, salt):
        return far_radius(Atoms([[0, 0, 0]], [charge], [10]), Medium(salt=salt), 10.0)

    assert radius(1, 1.0) < radius(1, 0.1) < radius(20, 0.1) < radius(20, 0.005)
    assert radius(1, 0) >= 100
