"""Our matrix and matrix-free kernels against DOLFINx's assembly of the same form."""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as meshes
from dolfinx.fem import petsc

from egr_fem import Atoms, Medium
from egr_fem.meshing.pipeline import make_domain, planned_surfaces
from egr_fem.meshing.plan import plan_mesh
from egr_fem.model.mesh import SOLUTE, SOLVENT, STERN
from egr_fem.model.settings import MeshSettings
from egr_fem.pbe import matrix_free
from egr_fem.pbe.cell_matrices import CellMatrices, packed
from egr_fem.pbe.levels import Levels
from egr_fem.pbe.multigrid import LinearSolver
from egr_fem.pbe.operator import Coefficients, Operator, stiffness_rule
from egr_fem.pbe.vectors import summed, with_ghosts

WORLD = MPI.COMM_WORLD
SINGLE = np.finfo(np.float32).eps
COEFFICIENTS = Coefficients(*np.array([[0, 2, 5, 11], [0, 0, 0.3, 0], [0, 0, 7, 0], [0, 0, 0.1, 0]]))


def reference_matrix(domain, space, center):
    mesh = domain.mesh
    degree = space.element.basix_element.degree
    u = ufl.TrialFunction(space)
    v = ufl.TestFunction(space)
    points, weights = stiffness_rule(degree)
    rule = {"quadrature_rule": "custom", "quadrature_points": points, "quadrature_weights": weights}
    dx = ufl.Measure("dx", mesh, subdomain_data=domain.cell_tags, metadata=rule)
    offset = ufl.SpatialCoordinate(mesh) - fem.Constant(mesh, center)
    r = ufl.sqrt(ufl.dot(offset, offset))
    decay = (0.1 + 1 / r) * ufl.dot(offset, ufl.FacetNormal(mesh)) / r
    stiffness = ufl.dot(ufl.grad(u), ufl.grad(v))
    form = (
        2 * stiffness * dx(SOLUTE) + (5 * stiffness + 0.3 * u * v) * dx(SOLVENT) + 11 * stiffness * dx(STERN)
    )
    matrix = petsc.assemble_matrix(fem.form(form + 7 * decay * u * v * ufl.ds(degree=2 * degree)))
    matrix.assemble()
    return matrix


@pytest.mark.parallel
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_matrix_action_and_diagonal_are_those_of_the_form(degree):
    plan = plan_mesh(Atoms([[1, 2, 3]], [1], [2]), Medium(salt=1, stern=1), MeshSettings(h=1.2), degree)
    domain = make_domain(WORLD, plan, planned_surfaces(WORLD, plan))
    operator = Operator(domain, degree, plan.center)
    space = operator.space
    reference = reference_matrix(domain, space, plan.center)
    x, image = reference.createVecs()
    x.array[:] = np.random.default_rng(WORLD.rank).normal(size=x.local_size)
    reference.mult(x, image)
    action, square = operator.action_by_side(COEFFICIENTS, *[with_ghosts(space, x.array)] * 2)
    np.testing.assert_allclose(summed(space, action)[: x.local_size], image.array, atol=1e-9)
    assert WORLD.allreduce(square) == pytest.approx(x.dot(image), rel=1e-12)
    diagonal = summed(space, operator.diagonal(COEFFICIENTS))
    np.testing.assert_allclose(diagonal[: x.local_size], reference.getDiagonal().array, rtol=1e-12)

    levels = Levels(space)
    levels.update(operator.matrices(Coefficients.laplacian(SOLUTE, SOLVENT, STERN)))
    levels.update(operator.matrices(COEFFICIENTS))
    ours = x.duplicate()
    levels.matrix.mult(x, ours)
    assert (ours - image).norm() < SINGLE * image.norm()

    ksp = PETSc.KSP().create(WORLD)
    levels.precondition(ksp)
    coarse = ksp.pc.getMGCoarseSolve().getOperators()[0]
    galerkin = reference.ptap(ksp.pc.getMGInterpolation(1))
    galerkin.axpy(-1, coarse)
    assert galerkin.norm() < 10 * SINGLE * coarse.norm()
    assert coarse.getInfo()["mallocs"] == 0


def unit_form(box):
    """Return the P2 space and the cells' matrices of ∫ ∇u·∇v + u v."""
    space = fem.functionspace(box, ("P", 2))
    cells = matrix_free.cells_of(space, *stiffness_rule(2))
    products = packed(matrix_free.basis_products(cells).transpose(2, 0, 1)).T
    ones = np.ones(len(cells.dofs))
    return space, CellMatrices(cells.dofs, matrix_free.integrals(cells, ones, ones, products))


@pytest.mark.parallel
def test_the_smoother_is_a_bound_on_the_matrix_even_with_thin_cells():
    box = meshes.create_unit_cube(WORLD, 3, 3, 3, ghost_mode=meshes.GhostMode.none)
    x = box.geometry.x
    x[np.abs(x - 1 / 3).max(axis=1) < 1e-9, 2] = 2 / 3 - 1e-4  # Two vertices nearly meet.
    space, matrices = unit_form(box)
    levels = Levels(space)
    levels.update(matrices)
    ksp = PETSc.KSP().create(WORLD)
    levels.precondition(ksp)
    smoother = ksp.pc.getMGSmoother(1).pc.getPythonContext()
    unit, image = levels.matrix.createVecs()
    columns = []
    for n in range(unit.size):
        unit.array[:] = np.arange(*unit.owner_range) == n
        levels.matrix.mult(unit, image)
        smoother.apply(None, image, unit)
        columns.append(np.concatenate(WORLD.allgather(unit.array)))
    spectrum = np.sort(np.linalg.eigvals(columns).real)
    assert 0 < spectrum[0] < spectrum[-1] < 1 + 1e-9


def test_a_few_thin_cells_cost_no_iterations():
    def iterations(gap):
        box = meshes.create_unit_cube(MPI.COMM_SELF, 10, 10, 10)
        x = box.geometry.x
        for n, place in enumerate(([2, 2, 2], [7, 3, 5], [4, 7, 3], [6, 6, 7])):
            x[np.abs(10 * x - place).max(axis=1) < 1e-9, n % 3] += 0.1 - gap ** (1 + n / 4)
        space, matrices = unit_form(box)
        solver = LinearSolver(space)
        solver.levels.update(matrices)
        return solver.solve(np.random.default_rng(0).normal(size=space.dofmap.index_map.size_local))[1]

    assert iterations(1e-3) <= iterations(0.1) + 1


def test_single_precision_keeps_constants_in_the_null_space():
    plan = plan_mesh(Atoms([[0, 0, 0]], [1], [2]), Medium(), MeshSettings(h=1.2), 2)
    operator = Operator(make_domain(WORLD, plan, planned_surfaces(WORLD, plan)), 2, plan.center)
    ones = np.ones(operator.space.dofmap.list.max() + 1)
    image = np.zeros_like(ones)
    operator.matrices(Coefficients.laplacian(SOLUTE, SOLVENT)).add_product(ones, image)
    assert np.abs(image).max() < 1e-10


def test_each_side_is_read_in_its_own_cells_and_the_points_fill_the_ball():
    plan = plan_mesh(Atoms([[0, 0, 0]], [1], [2]), Medium(), MeshSettings(), 2)
    domain = make_domain(WORLD, plan, planned_surfaces(WORLD, plan))
    operator = Operator(domain, 2, plan.center)
    volume = matrix_free.point_volumes(operator.cells, np.flatnonzero(domain.regions == SOLUTE)).sum()
    assert volume == pytest.approx(4 / 3 * np.pi * 8, rel=1e-3)
    height = operator.space.tabulate_dof_coordinates()[:, 2].copy()
    _, square = operator.action_by_side(Coefficients.laplacian(SOLUTE, SOLVENT), height, np.ones_like(height))
    assert square == pytest.approx(volume)
