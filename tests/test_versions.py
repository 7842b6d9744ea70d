"""A short set that uses every part of DOLFINx that we need. `make test-versions` runs it on each build."""

import sys
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import pytest
import ufl
from dolfinx import fem
from exact import Kirkwood, born_energy, charged_ball, nonlinear_ion, relative_error

import egr_fem
from egr_fem import Atoms, Medium

pytestmark = [pytest.mark.parallel, pytest.mark.versions]

WORLD = MPI.COMM_WORLD
ROOT = Path(__file__).parents[1]
SALT = Medium(salt=0.15)
CALLBACKS = ("mult", "residual", "jacobian")
ION = Atoms([[0, 0, 0]], [1], [2])


def test_recovery_on_a_users_functions_gives_kirkwoods_gradient_and_gausss_law():
    atoms = charged_ball(3.0, 6)
    exact = Kirkwood(atoms, 3.0, SALT, orders=30)
    data = egr_fem.molecular_mesh(atoms, SALT, h=0.8)
    space = fem.functionspace(data.mesh, ("Lagrange", 2))
    outer, inner = fem.Function(space), fem.Function(space)
    # A rank may own a DOF on the surface without having a cell on each side of it, so DOFs go by position.
    points = space.tabulate_dof_coordinates()
    radii = np.linalg.norm(points, axis=1)
    outer.x.array[radii > 2.9] = exact.solvent(points[radii > 2.9])[0]
    inner.x.array[radii < 3.1] = exact.reaction(points[radii < 3.1])[0]
    field = egr_fem.recover(outer, data.cell_tags, atoms, SALT, solute=inner)
    assert field.error("grad_solvent", exact.solvent(field.points)[1], WORLD).relative < 0.02
    on = egr_fem.surface_functions(field, data.mesh, data.cell_tags)
    flux = fem.form(ufl.dot(on.grad_solvent, on.normals) * on.ds, entity_maps=on.entity_maps)
    charge = -SALT.eps_solvent * WORLD.allreduce(fem.assemble_scalar(flux)) / (4 * np.pi * 332.063713)
    assert charge == pytest.approx(atoms.charges.sum(), abs=0.01)


@pytest.mark.parametrize("nonlinear", [False, True])
def test_frames_that_one_rank_keeps_hold_no_petsc_object(nonlinear):
    # numba keeps the frames of its callers when it compiles, which may happen on one rank alone.
    frames = []
    sys.setprofile(
        lambda frame, *_: frame.f_code.co_name in CALLBACKS and WORLD.rank == 0 and frames.append(frame)
    )
    try:
        egr_fem.solve(ION, Medium(salt=0.15, nonlinear=nonlinear), h=1.3)
    finally:
        sys.setprofile(None)
    held = [value for frame in frames for value in frame.f_locals.values()]
    assert WORLD.bcast(len(frames))
    assert not any(isinstance(value, PETSc.Object) and value.handle for value in held)


def test_nonlinear_solves_give_a_strong_ions_energy_and_a_weak_charges_force():
    medium = Medium(salt=0.15, nonlinear=True)
    atoms = Atoms([[0, 0, 0]], [4], [3])
    result = egr_fem.solve(atoms, medium, h=0.5, forces=True)
    unsalted = born_energy(4, 3, Medium())
    assert result.solvation_energy - unsalted == pytest.approx(
        nonlinear_ion(4, 3, medium)[0] - unsalted, rel=0.03
    )
    weak = Atoms([[0, 0, 0], [1.2, 0, 0]], [0, 0.01], [3, 0])
    force = -0.01 * Kirkwood(weak, 3.0, SALT).reaction(weak.positions[1:])[1][0]
    forces = egr_fem.solve(weak, medium, h=0.8, forces=True).forces.total
    assert relative_error(forces, np.array([-force, force])) < 0.02


@pytest.mark.parametrize("name", ["ion.msh", "ion.xdmf"])
def test_a_refined_mesh_is_written_and_gives_the_same_energy_when_read(shared_path, name):
    medium = Medium(salt=0.15, stern=1.0)
    egr_fem.write_mesh(ION, shared_path / name, medium, h=1.5, refine=1)
    fresh = egr_fem.solve(ION, medium, h=1.5, refine=1).solvation_energy
    assert fresh == pytest.approx(born_energy(1, 2, medium), rel=1e-3)
    stored = egr_fem.solve(ION, medium, mesh=shared_path / name).solvation_energy
    assert stored == pytest.approx(fresh, rel=1e-6)


@pytest.mark.parametrize("name", ["ion.msh", "ion.xdmf"])
def test_a_mesh_from_an_earlier_release_is_read(name):
    medium = Medium(salt=0.15, stern=2.0)
    result = egr_fem.solve(ION, medium, mesh=ROOT / "tests/stored/format-2" / name)
    assert result.solvation_energy == pytest.approx(born_energy(1, 2, medium), rel=0.01)


def test_a_peptide_has_the_same_energy_on_two_meshes():
    """This is sensitive to the release of gmsh: 4.13.0 gives an energy that is 3 % off."""
    atoms = egr_fem.read_pqr(ROOT / "meshes/peptide.pqr")
    coarse, fine = (egr_fem.solve(atoms, SALT, h=h).solvation_energy for h in (1.3, 1.0))
    assert coarse == pytest.approx(fine, rel=5e-3)


def test_a_moved_mesh_gives_the_results_of_a_fresh_one():
    first, second = (Atoms([[0, 0, 0], [x, 0, 0]], [1, -0.5], [2, 1.6]) for x in (2.0, 2.03))
    points = [[0.5, 0, 0], [0, 4, 0]]
    with egr_fem.Solver(h=0.9) as solver:
        solver.solve(first, SALT)
        moved = solver.solve(second, SALT, points=points)
    fresh = egr_fem.solve(second, SALT, h=0.9, points=points)
    assert moved.effort.mesh == "moved"
    assert moved.solvation_energy == pytest.approx(fresh.solvation_energy, rel=2e-3)
    assert relative_error(moved.points.potential, fresh.points.potential) < 5e-3
