from functools import cache
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import pytest
from exact import Kirkwood, born_energy, charged_ball, rate, relative_error

import egr_fem
from egr_fem import Atoms, Medium, NumericalError
from egr_fem.model.units import POISSON

SALT = Medium(kappa=0.125)
BALL = Kirkwood(charged_ball(3.5, 6, depth=1.6), 3.5, SALT)
SIZES = (0.7, 0.55, 0.4)
ION = Atoms([[0, 0, 0]], [1], [2])


@cache
def errors(**options):
    """Return the relative errors of the energy and of the surface gradient."""
    result = egr_fem.solve(BALL.atoms, SALT, **options)
    points = result.field.points
    gradient = BALL.solvent(3.5 * points / np.linalg.norm(points, axis=1, keepdims=True))[1]
    energy = abs(result.solvation_energy / BALL.energy() - 1)
    return energy, relative_error(result.field.grad_solvent, gradient, result.field.areas)


@pytest.mark.parametrize("medium", [Medium(), Medium(salt=1.0), Medium(4, 20, salt=0.15, stern=1.5)])
def test_born_ion(medium):
    result = egr_fem.solve(ION, medium)
    assert result.solvation_energy == pytest.approx(born_energy(1, 2, medium), rel=1e-3)
    flux = result.field.areas @ np.einsum("fx,fx->f", result.field.grad_solvent, result.field.normals)
    assert -medium.eps_solvent * flux / POISSON == pytest.approx(1, rel=5e-3)


@pytest.mark.parametrize("salt", [0.01, 0.15])
def test_the_share_of_the_salt_alone(salt):
    medium = Medium(80, 80, salt=salt)
    assert egr_fem.solve(ION, medium, h=0.35).solvation_energy == pytest.approx(
        born_energy(1, 2, medium), rel=0.01
    )


def test_a_dipole_without_salt_does_not_feel_the_boundary():
    atoms = Atoms([[0, 0, 0], [0.5, 0, 0], [-0.5, 0, 0]], [0, 1, -1], [2.5, 0, 0])
    medium = Medium()
    field = egr_fem.solve(atoms, medium, h=0.4).field
    assert relative_error(field.potential, Kirkwood(atoms, 2.5, medium).solvent(field.points)[0]) < 2e-3


@pytest.mark.parametrize(("degree", "energy_rate", "gradient_rate"), [(1, 1.7, 1.0), (2, 3.3, 2.3)])
def test_convergence_to_kirkwoods_series(degree, energy_rate, gradient_rate):
    energies, gradients = np.transpose([errors(h=h, degree=degree) for h in SIZES])
    assert rate(SIZES, energies) > energy_rate
    assert rate(SIZES, gradients) > gradient_rate


def test_cubic_elements_beat_quadratic_ones():
    assert errors(h=0.7, degree=3)[1] < errors(h=0.7, degree=2)[1] / 2


def test_all_regularizations_converge_to_one_field():
    np.testing.assert_allclose(
        errors(h=0.7, degree=2, regularization="harmonic"), errors(h=0.7, degree=2), rtol=0.01
    )
    # Quadratic elements give rates of 4 and 2 in theory.
    energies, gradients = np.transpose([errors(h=h, degree=2, regularization="global") for h in SIZES])
    assert rate(SIZES, energies) > 3
    assert rate(SIZES, gradients) > 1.5
    assert energies[-1] < 1e-3
    assert gradients[-1] < 0.05


@pytest.mark.parallel
@pytest.mark.parametrize("options", [{"degree": 3}, {"regularization": "harmonic"}, {"degree": 1}])
@pytest.mark.any_ranks
def test_all_ranks_together_find_what_one_finds_alone(options):
    alone, shared = (
        egr_fem.solve(BALL.atoms, SALT, h=1.0, forces=True, comm=comm, **options)
        for comm in (MPI.COMM_SELF, None)
    )
    assert shared.mesh.cells == alone.mesh.cells
    assert shared.solvation_energy == pytest.approx(alone.solvation_energy, rel=1e-8)
    assert relative_error(shared.forces.total, alone.forces.total) < 1e-5


@pytest.mark.parallel
def test_a_solve_that_does_not_converge_is_an_error():
    PETSc.Options()["egr_ksp_max_it"] = 1
    try:
        with pytest.raises(NumericalError, match="did not converge"):
            egr_fem.solve(ION, h=1.2)
    finally:
        del PETSc.Options()["egr_ksp_max_it"]


@pytest.mark.parallel
@pytest.mark.parametrize("regularization", ["solute", "harmonic"])
def test_a_preconditioner_that_the_user_chooses_gets_the_entries(regularization):
    usual = egr_fem.solve(ION, SALT, h=1.2, regularization=regularization)
    PETSc.Options()["egr_pc_type"] = "bjacobi"
    try:
        other = egr_fem.solve(ION, SALT, h=1.2, regularization=regularization)
    finally:
        del PETSc.Options()["egr_pc_type"]
    assert other.effort.iterations > usual.effort.iterations
    assert other.solvation_energy == pytest.approx(usual.solvation_energy, rel=1e-7)


INTERRUPTED = """
import sys, egr_fem
problem = egr_fem.Atoms([[0, 0, 0]], [1], [2]), egr_fem.Medium(salt=0.1, nonlinear={})
products = 0

def interrupt(frame, event, _):
    global products
    products += frame.f_code.co_name == "add_product"
    if products == 7:
        raise KeyboardInterrupt

expected = egr_fem.solve(*problem, h=1.3).solvation_energy
with egr_fem.Solver(h=1.3) as solver:
    sys.settrace(interrupt)
    try:
        solver.solve(*problem)
    except KeyboardInterrupt:
        print("interrupted")
    print(abs(solver.solve(*problem).solvation_energy / expected - 1) < 1e-9)
"""


@pytest.mark.parametrize("nonlinear", [False, True])
def test_an_interrupt_inside_petscs_iteration_leaves_a_solver_that_works(mpirun, nonlinear):
    done = mpirun(1, "python", "-c", INTERRUPTED.format(nonlinear))
    assert (done.returncode, done.stdout) == (0, "interrupted\nTrue\n"), done.stderr


def test_iterations_do_not_grow_on_many_ranks(mpirun):
    code = (
        "import egr_fem; atoms = egr_fem.read_pqr('meshes/amino_acids/ASP.pqr');"
        "result = egr_fem.solve(atoms, egr_fem.Medium(salt=0.15), h=1.4, refine=1);"
        "result.comm.rank or print(result.effort.iterations)"
    )
    one, six = (
        int(mpirun(ranks, "python", "-c", code, cwd=Path(__file__).parents[2]).stdout) for ranks in (1, 6)
    )
    assert six <= one + 2
