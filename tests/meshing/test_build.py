from mpi4py import MPI

import numpy as np
import pytest
from exact import born_energy

import egr_fem
from egr_fem import Atoms, InputError, Medium, Membrane
from egr_fem.meshing.build import flat_domain
from egr_fem.meshing.distributed.distribute import collect
from egr_fem.meshing.plan import far_radius, plan_mesh
from egr_fem.meshing.surface.triangulate import exact_surfaces
from egr_fem.model.mesh import SOLUTE, SOLVENT, STERN
from egr_fem.model.settings import MeshSettings


def build(atoms, stern=0.0, memory=1e10, comm=MPI.COMM_SELF, membrane=None, **options):
    plan = plan_mesh(atoms, Medium(stern=stern, membrane=membrane), MeshSettings(**options), 2)
    return collect(flat_domain(comm, plan, exact_surfaces(atoms, plan.settings, stern, comm=comm), memory))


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


def in_order(mesh):
    """Return each cell's corners and region as a row, in an order that does not depend on the numbering."""
    return np.unique(np.column_stack([mesh.nodes[mesh.cells].reshape(-1, 12), mesh.regions]), axis=0)


@pytest.mark.parallel
@pytest.mark.any_ranks
@pytest.mark.parametrize("membrane", [None, Membrane(7, 1.0)])
def test_a_mesh_in_blocks_is_the_same_on_any_number_of_ranks(cage, small_blocks, membrane):
    atoms = cage + Atoms([[14, 0, 0]], [1], [9])
    shared = build(atoms, stern=1.5, h=1.0, membrane=membrane, comm=MPI.COMM_WORLD)
    if MPI.COMM_WORLD.rank:
        assert shared is None
        return
    alone = build(atoms, stern=1.5, h=1.0, membrane=membrane)
    assert len(shared.nodes) == len(alone.nodes)
    assert np.array_equal(in_order(shared), in_order(alone))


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
