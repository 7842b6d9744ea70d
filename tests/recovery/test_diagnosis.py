"""A function that does not fit the stated model gets a warning with its cause, and a right one gets none."""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as meshes
from exact import coulomb
from recovery.domains import ATOMS, RADIUS, SALT, ball_functions, ball_mesh, filled, layered_box

import egr_fem
from egr_fem import Atoms, Medium, Recovery, recover, recover_at, recover_gradient
from egr_fem.model.units import COULOMB
from egr_fem.recovery.halo import Vertices
from egr_fem.recovery.nodes import region_dofs
from egr_fem.recovery.problem import Problem
from egr_fem.recovery.residuals import star_integrals

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
WORLD = MPI.COMM_WORLD
VOLT = 23.060548
ARGININE = egr_fem.read_pqr(Path(__file__).parents[2] / "meshes/amino_acids/ARG.pqr")
ION = Atoms([[0, 0, 0]], [1], [RADIUS])


def times(u, factor):
    scaled = u.copy()
    scaled.x.array[:] *= factor
    return scaled


def screened(x):
    """Return the potential of a unit charge on or in the ball, which is constant inside it."""
    r = np.maximum(np.linalg.norm(x, axis=1), RADIUS)
    return COULOMB / 80 / (1 + SALT.kappa * RADIUS) * np.exp(SALT.kappa * (RADIUS - r)) / r


@pytest.mark.parametrize(
    ("degree", "h", "medium"),
    [(1, 0.8, SALT), (1, 2.0, Medium(1, 80)), (2, 2.0, Medium(salt=1, nonlinear=True)), (3, 2.0, SALT)],
)
def test_a_coarse_solution_passes_until_its_unit_is_wrong(degree, h, medium):
    with egr_fem.Solver(h=h, degree=degree, comm=MPI.COMM_SELF) as solver:
        solver.solve(ARGININE, medium)
        found = solver.functions()
    model = (found.cell_tags, ARGININE, medium)
    for options in ({}, {"method": "ppr"}, {"method": "enriched"}, {"procedure": "solvent"}):
        recover(found.solvent, *model, solute=found.solute, **options)
    recover_at(ARGININE.positions, found.solvent, *model, solute=found.solute)
    for unit, scale in (("kT/e", medium.kt), ("V", VOLT), ("mV", VOLT / 1000)):
        u, solute = (times(each, 1 / scale) for each in (found.solvent, found.solute))
        # Nonlinear ions in far too high a potential spoil the fits, so the unit is one of several causes.
        cause = "a wrong unit" if medium.nonlinear and unit == "mV" else f'That fits unit="{unit}"$'
        with pytest.warns(UserWarning, match=cause):
            recover(u, *model, solute=solute)
    with pytest.warns(UserWarning, match=cause):
        recover_at(ARGININE.positions, u, *model, solute=solute)


@pytest.mark.parametrize(("degree", "size"), [(1, 0.7), (1, 1.5), (2, 1.5)])
def test_exact_nodal_values_pass(degree, size):
    mesh, tags = ball_mesh(size=size, order=degree)
    u, solute = ball_functions(mesh, degree)
    recover(u, tags, ATOMS, SALT, solute=solute)
    recover_gradient(u, tags, ATOMS, SALT, solute=solute)
    recover(filled(mesh, degree, screened), tags, None, SALT, surface_charge=1 / (4 * np.pi * RADIUS**2))
    for constant in (0.0, 5.0):
        field = recover(filled(mesh, degree, lambda x, c=constant: c), tags, None, Medium())
        np.testing.assert_allclose(field.grad_solvent, 0, atol=1e-9)


@pytest.fixture
def colloid():
    mesh, tags = ball_mesh(WORLD, order=2)
    return filled(mesh, 2, screened), tags


@pytest.mark.parallel
def test_a_mesh_in_another_unit_is_named(colloid):
    u, tags = colloid
    solute = filled(u.function_space.mesh, 2, lambda x: screened(0 * x) - COULOMB / (2 * RADIUS))
    u.function_space.mesh.geometry.x[:] /= 10
    for call in (
        lambda: recover(u, tags, ION, SALT, solute=solute),
        lambda: recover(u, tags, ION, SALT, procedure="solvent"),
        lambda: recover(u, tags, None, SALT, procedure="solvent", method="ppr"),
        lambda: recover_at([[0, 0, 0.4]], u, tags, None, SALT),
        lambda: recover_gradient(u, tags, None, SALT),
    ):
        with pytest.warns(UserWarning, match='That fits length_unit="nm"') as caught:
            call()
        assert [each.filename for each in caught] == [__file__]
    with pytest.warns(UserWarning, match='That fits unit="V" and length_unit="nm"'):
        recover(times(u, 1 / VOLT), tags, ION, SALT, solute=times(solute, 1 / VOLT))
    u.function_space.mesh.geometry.x[:] /= 1e9
    with pytest.warns(UserWarning, match='length_unit="m"'):
        recover(u, tags, None, Medium())


@pytest.mark.parallel
@pytest.mark.any_ranks
def test_a_missing_part_of_the_model_is_named(colloid):
    u, tags = colloid
    with pytest.warns(UserWarning, match="surface_charge= does not state"):
        recover(u, tags, None, SALT)
    with pytest.warns(UserWarning, match="other ions than the medium's"):
        recover(u, tags, None, Medium(), procedure="solvent")
    with pytest.warns(UserWarning, match="bulk potential"):
        recover(
            filled(u.function_space.mesh, 2, lambda x: screened(x) + 5), tags, None, SALT, procedure="solvent"
        )
    with pytest.warns(UserWarning, match="its value jumps"):
        recover(u, tags, None, SALT, solute=times(u, -20))


@pytest.mark.parametrize("degree", [1, 2])
def test_a_smeared_charge_is_named_and_the_polynomial_method_serves_it(degree):
    """The ball is charged uniformly."""
    mesh, tags = ball_mesh(size=0.8, order=degree)

    def potential(x):
        return screened(x) + COULOMB / (4 * RADIUS) * np.maximum(1 - np.sum(x**2, axis=1) / RADIUS**2, 0)

    u = filled(mesh, degree, potential)
    with pytest.warns(UserWarning, match="not harmonic in the solute.*smeared charge"):
        recover(u, tags, None, SALT, procedure="solute")
    with pytest.warns(UserWarning, match="smeared charge"):
        recover(u, tags, None, SALT)
    with pytest.warns(UserWarning, match="smeared charge"):
        recover_gradient(u, tags, None, SALT)
    field = recover(u, tags, None, SALT, method="ppr", procedure="solute")
    assert field.error("grad_solute", -COULOMB / 2 * field.points / RADIUS**3).relative < 1e-6


def test_a_function_that_holds_the_singularities_passes():
    mesh, tags = ball_mesh(size=0.7)
    u = filled(mesh, 1, lambda x: coulomb(x, ATOMS, 80)[0])
    field = recover(u, tags, ATOMS, Medium(80, 80), regularization="none")
    split = recover(u, tags, ATOMS, Medium(80, 80), solute=times(u, 0))
    assert field.error("grad_solvent", split.grad_solvent).relative < 1e-8


@pytest.mark.parallel
def test_a_recovery_tests_again_when_its_residual_rises():
    mesh, tags = ball_mesh(WORLD, order=2)
    u, solute = ball_functions(mesh, 2)
    recovery = Recovery(u.function_space, tags, ATOMS, SALT)
    recovery(u, solute=solute)
    with pytest.warns(UserWarning, match='unit="V"'):
        recovery(times(u, 1 / VOLT), solute=times(solute, 1 / VOLT))


@pytest.mark.parametrize("degree", [1, 2])
def test_the_residuals_are_those_that_dolfinx_assembles(degree):
    box, _ = layered_box(cells=(3, 3, 4))
    box.geometry.x[:] += 0.1 * np.sin(box.geometry.x[:, ::-1])
    u = filled(box, degree, lambda x: np.sin(x @ [0.3, 0.5, 0.7]))
    problem = Problem.from_arguments({"atoms": None, "medium": SALT})
    dofs = region_dofs(u.function_space, box, np.arange(box.topology.index_map(3).size_local), "solvent")
    stars = star_integrals(problem, problem.region(2), Vertices(box), dofs, u.x.array, 1)
    hats = fem.functionspace(box, ("P", 1))
    v = ufl.TestFunction(hats)
    forms = ufl.dot(ufl.grad(u), ufl.grad(v)), SALT.kappa**2 * u * v
    box.topology.create_connectivity(2, 3)
    boundary = fem.locate_dofs_topological(hats, 2, meshes.exterior_facet_indices(box.topology))
    stiffness, ions = (
        np.delete(fem.assemble_vector(fem.form(form * ufl.dx)).array, boundary) for form in forms
    )
    np.testing.assert_allclose(np.sort(stars.stiffness / stars.ions), np.sort(stiffness / ions))
