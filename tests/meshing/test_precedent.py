from mpi4py import MPI

import numpy as np
import pytest

from egr_fem import Atoms, Medium
from egr_fem.meshing.build import flat_domain
from egr_fem.meshing.distributed.distribute import collect
from egr_fem.meshing.plan import plan_mesh
from egr_fem.meshing.precedent import Precedent
from egr_fem.meshing.surface.triangulate import exact_surfaces, triangulate
from egr_fem.model.settings import MeshSettings

WORLD = MPI.COMM_WORLD
SETTINGS = MeshSettings(h=1.3)
LIGAND = Atoms([[-2.5, 1.0, 0.5]], [0.5], [1.8])


@pytest.fixture
def chain():
    """A crooked chain of 70 Å, which spans several blocks. The ligand sits at one end."""
    positions = np.random.default_rng(0).normal(0, 0.8, (70, 3)) + np.arange(70)[:, None] * [1, 0, 0]
    return Atoms(positions, np.full(70, 0.1), np.full(70, 1.9))


def cells_of(atoms, precedent):
    plan = plan_mesh(atoms, Medium(), SETTINGS, 2)
    mesh = collect(flat_domain(WORLD, plan, exact_surfaces(atoms, SETTINGS), 1e10, precedent))
    return mesh and np.unique(np.column_stack([mesh.nodes[mesh.cells].reshape(-1, 12), mesh.regions]), axis=0)


def surface_of(atoms, precedent):
    return triangulate(WORLD, exact_surfaces(atoms, SETTINGS), atoms, SETTINGS, 0, None, precedent).own.mesh


def recorded(work, atoms):
    precedent = Precedent(recording=True)
    work(atoms, precedent)
    precedent.recording = False
    return precedent


@pytest.mark.parallel
def test_a_receptor_reuses_surface_and_blocks_and_gets_the_mesh_that_it_would_get_alone(chain, small_blocks):
    precedent = recorded(cells_of, chain + LIGAND)
    surface_of(chain, precedent)
    on_surface = WORLD.allreduce(precedent.reused)
    reusing = cells_of(chain, precedent)
    assert on_surface > 10
    assert WORLD.allreduce(precedent.reused) > 2 * on_surface + 2
    assert np.array_equal(reusing, cells_of(chain, None))


def test_atoms_may_be_numbered_differently(chain):
    precedent = recorded(surface_of, LIGAND + chain)
    mesh = surface_of(chain, precedent)
    assert precedent.reused > 10
    assert np.array_equal(mesh.vertices, surface_of(chain, None).vertices)


def test_nothing_is_reused_for_atoms_that_have_moved(chain):
    precedent = recorded(surface_of, chain)
    moved = Atoms(chain.positions + 1e-4, chain.charges, chain.radii)
    assert np.array_equal(surface_of(moved, precedent).vertices, surface_of(moved, None).vertices)
