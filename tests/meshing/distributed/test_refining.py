"""The option `refine`, as users meet it."""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from exact import born_energy

import egr_fem
from egr_fem import Atoms, InputError, Medium
from egr_fem.api import write_mesh

WORLD = MPI.COMM_WORLD
ION = Atoms([[1, 2, 3]], [1], [2])
SALT = Medium(salt=1.0)
H = 1.0

pytestmark = pytest.mark.parallel


@pytest.fixture(scope="module")
def coarse():
    return egr_fem.solve(ION, SALT, h=H)


@pytest.fixture(scope="module")
def fine():
    return egr_fem.solve(ION, SALT, h=H, refine=1, estimate_error=True)


def test_halving_the_edges_cuts_the_error_and_its_estimates_follow(coarse, fine):
    assert (fine.mesh.cells, fine.mesh.facets) == (8 * coarse.mesh.cells, 4 * coarse.mesh.facets)
    assert fine.mesh.relaxed_edges == 0
    before, after = (abs(result.solvation_energy - born_energy(1, 2, SALT)) for result in (coarse, fine))
    assert after < before / 4
    # As without refinement, an estimate may fall short by half.
    assert after / 2 < fine.energy_error < coarse.energy_error / 4
    assert after / 2 < fine.error_estimate.energy < coarse.energy_error
    assert H / 2 < fine.error_estimate.coarse_h < H


def test_a_tolerance_chooses_the_h_before_refinement():
    result = egr_fem.solve(ION, SALT, tolerance=2e-4, refine=1)
    assert result.solvation_energy == pytest.approx(born_energy(1, 2, SALT), rel=2e-4)
    assert result.settings.mesh.refine == 1
    assert result.settings.mesh.h > 1


@pytest.mark.parametrize(
    ("name", "stored", "asked"), [("a.msh", 0, 1), ("a.xdmf", 0, 1), ("a.msh", 1, 1), ("a.xdmf", 1, None)]
)
def test_a_stored_mesh_gets_the_refinements_that_it_lacks(shared_path, fine, name, stored, asked):
    write_mesh(ION, shared_path / name, SALT, h=H, refine=stored)
    with egr_fem.Solver(mesh=shared_path / name, refine=asked) as solver:
        results = [solver.solve(ION, SALT) for _ in range(2)]
    for result in results:
        assert result.settings.mesh == fine.settings.mesh
        assert result.mesh.cells == fine.mesh.cells
        assert result.solvation_energy == pytest.approx(fine.solvation_energy, rel=1e-8)
        assert result.warnings == fine.warnings


def test_fewer_refinements_than_a_stored_mesh_has_are_warned_of(shared_path):
    write_mesh(ION, shared_path / "a.xdmf", SALT, h=H, refine=1, degree=1)
    result = egr_fem.solve(ION, SALT, mesh=shared_path / "a.xdmf", refine=0, degree=1)
    assert "the mesh was made with refine 1, so refine 0 has no effect" in result.warnings


def test_results_keep_the_number_of_refinements(shared_path, fine):
    egr_fem.save(fine, shared_path, report=False)
    assert egr_fem.load(shared_path).settings == fine.settings


def test_a_users_mesh_is_refined_with_its_tags(fine):
    data = egr_fem.molecular_mesh(ION, SALT, h=H, refine=1)
    owned = data.facet_tags.indices < data.mesh.topology.index_map(2).size_local
    assert data.mesh.topology.index_map(3).size_global == fine.mesh.cells
    assert WORLD.allreduce(np.sum(data.facet_tags.values[owned] == 1)) == fine.mesh.facets


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"refine": -1}, "refine must be a whole number"),
        ({"refine": 1.5}, "refine must be a whole number"),
        ({"refine": 1000}, "refine must be at most"),
        ({"refine": 10}, "GB of memory.*with refine 10"),
        ({"refine": 1, "mesh": Path(__file__).parents[2] / "stored/format-1/ion.msh"}, "cannot refine"),
    ],
)
def test_bad_input_is_refused_on_every_rank(options, cause):
    with pytest.raises(InputError, match=cause):
        egr_fem.solve(ION, SALT, **options)


def test_refining_a_stored_mesh_beyond_the_memory_is_refused(shared_path):
    write_mesh(ION, shared_path / "a.xdmf", SALT, h=H)
    with pytest.raises(InputError, match="GB of memory.*with refine 10"):
        egr_fem.solve(ION, SALT, mesh=shared_path / "a.xdmf", refine=10)
