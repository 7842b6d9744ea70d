"""The recovered gradient as a function on the whole mesh."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as meshes
from exact import coulomb, relative_error
from recovery.domains import ATOMS, BALL, SALT, ball_functions, ball_mesh, filled, layered_box, nodal

from egr_fem import Atoms, InputError, Medium, Region, molecular_mesh, recover_at, recover_gradient
from egr_fem.recovery import vertex_fits

WORLD = MPI.COMM_WORLD
INSIDE_A_CELL = np.array([[0.1, 0.15, 0.6]])


def in_cells(expression, mesh, cells):
    """Return a vector expression's values at one point in each cell."""
    return fem.Expression(expression, INSIDE_A_CELL, mesh.comm).eval(mesh, cells).reshape(-1, 3)


def by_cell(gradient):
    """Return the nodes (cells, k, 3) and the values there, ghost cells included."""
    space = gradient.function_space
    return space.tabulate_dof_coordinates()[space.dofmap.list], gradient.x.array.reshape(-1, 3)[
        space.dofmap.list
    ]


@pytest.fixture(scope="module")
def ball():
    mesh, tags = ball_mesh(order=2)
    solvent, solute = ball_functions(mesh, 2)
    return tags, solvent, solute, recover_gradient(solvent, tags, ATOMS, SALT, solute=solute)


def test_it_is_well_ahead_of_the_elements_own_gradient_on_both_sides(ball):
    tags, solvent, solute, gradient = ball
    mesh = solvent.function_space.mesh
    for tag, u, exact in ((2, solvent, BALL.solvent), (1, solute, BALL.reaction)):
        points, ours, own = (
            in_cells(form, mesh, tags.find(tag))
            for form in (ufl.SpatialCoordinate(mesh), gradient, ufl.grad(u))
        )
        assert relative_error(ours, exact(points)[1]) < 0.5 * relative_error(own, exact(points)[1])


def test_it_is_what_recover_at_gives_at_the_nodes(ball):
    tags, solvent, _, gradient = ball
    nodes, values = (table[tags.find(2)[::20]].reshape(-1, 3) for table in by_cell(gradient))
    clear = np.abs(np.linalg.norm(nodes, axis=1) - 4) < 0.9
    assert relative_error(values[clear], recover_at(nodes[clear], solvent, tags, ATOMS, SALT)[1]) < 1e-7


@pytest.mark.parallel
@pytest.mark.any_ranks
@pytest.mark.parametrize(
    "partition", [pytest.param("ghosted", marks=pytest.mark.versions), "scattered", "last"]
)
def test_neither_the_partition_nor_the_batches_matter(ball, partition, monkeypatch):
    monkeypatch.setattr(vertex_fits, "SMALLEST_BATCH", 200)
    mesh, tags = ball_mesh(WORLD, order=2, partition=partition)
    solvent, solute = ball_functions(mesh, 2)
    shared = recover_gradient(solvent, tags, ATOMS, SALT, solute=solute)
    alone = ball[-1]
    rows = np.argsort(alone.function_space.mesh.topology.original_cell_index)[
        mesh.topology.original_cell_index
    ]
    # A cell's nodes may come in another order, so their sums are compared.
    np.testing.assert_allclose(by_cell(shared)[1].sum(axis=1), by_cell(alone)[1].sum(axis=1)[rows], atol=1e-5)


def test_it_is_the_gradient_of_what_the_functions_hold(ball):
    tags, solvent, solute, gradient = ball
    space = solvent.function_space
    nodes, expected = by_cell(gradient)
    singular = coulomb(nodes.reshape(-1, 3), ATOMS, SALT.eps_solute)[1].reshape(nodes.shape)
    outer = (tags.values == 2)[:, None, None]
    whole = fem.Function(space)
    at_dofs = coulomb(space.tabulate_dof_coordinates(), ATOMS, SALT.eps_solute)[0]
    whole.x.array[:] = np.where(np.isnan(solvent.x.array), solute.x.array, solvent.x.array - at_dofs)
    found = recover_gradient(whole, tags, ATOMS, SALT, regularization="global")
    assert relative_error(by_cell(found)[1], expected - outer * singular) < 1e-6
    whole.x.array[:] += at_dofs
    found = recover_gradient(whole, tags, ATOMS, SALT, regularization="none")
    assert relative_error(by_cell(found)[1], expected + ~outer * singular) < 1e-6


def test_a_side_on_a_submesh_may_have_another_degree_or_be_left_out(ball):
    tags, solvent, _, gradient = ball
    part = meshes.create_submesh(solvent.function_space.mesh, 3, tags.find(1))[0]
    inner = nodal(fem.functionspace(part, ("P", 3)), lambda x: BALL.reaction(x)[0], True)
    nodes, values = by_cell(recover_gradient(solvent, tags, ATOMS, SALT, solute=inner))
    for tag, exact in ((1, BALL.reaction), (2, BALL.solvent)):
        cells = tags.find(tag)[::10]
        assert relative_error(values[cells].reshape(-1, 3), exact(nodes[cells].reshape(-1, 3))[1]) < 0.02
    values = by_cell(recover_gradient(solvent, tags, ATOMS, SALT, procedure="solvent"))[1]
    np.testing.assert_array_equal(values[tags.find(2)], by_cell(gradient)[1][tags.find(2)])
    assert np.isnan(values[tags.find(1)]).all()


@pytest.mark.parallel
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_an_electrode_needs_no_solute_and_keeps_its_units(degree):
    """The Gouy-Chapman layer of a wall at 50 mV, on a mesh in nm."""
    medium = Medium(salt=0.1, nonlinear=True)
    box = meshes.create_box(WORLD, [[0, 0, 0], [0.5, 0.5, 2]], [3, 3, 24 // degree])
    thermal = 1000 * 1.380649e-23 * medium.temperature / 1.602176634e-19

    def millivolts(x):
        return 4 * thermal * np.arctanh(np.tanh(50 / thermal / 4) * np.exp(-10 * medium.kappa * x[:, 2]))

    gradient = recover_gradient(
        filled(box, degree, millivolts), None, None, medium, unit="mV", length_unit="nm"
    )
    nodes, values = (table.reshape(-1, 3) for table in by_cell(gradient))
    slope = -20 * thermal * medium.kappa * np.sinh(millivolts(nodes) / thermal / 2)
    assert relative_error(values, slope[:, None] * [0, 0, 1]) < 0.005


@pytest.mark.parallel
def test_it_jumps_between_regions_and_warns_of_cells_without_one():
    box, tags = layered_box(WORLD)
    u = filled(box, 1, lambda x: np.interp(x[:, 2], (-6, -2, 2, 6), np.cumsum((0, 4 / 4, 4 / 2, 4 / 80))))
    slopes = np.select([tags.values == 7, tags.values == 1], [1 / 4, 1 / 2], 1 / 80)
    values = by_cell(recover_gradient(u, tags, None, Medium(), regions={7: Region(eps=4)}))[1]
    np.testing.assert_allclose(values - slopes[:, None, None] * [0, 0, 1], 0, atol=1e-8)
    with pytest.warns(UserWarning, match=r"NaN in the cells with the tags \[7\]"):
        values = by_cell(recover_gradient(u, tags, None, Medium()))[1]
    np.testing.assert_array_equal(np.isnan(values).any(axis=(1, 2)), tags.values == 7)


def test_one_continuous_function_cannot_hold_the_jump(ball):
    tags, solvent, *_ = ball
    with pytest.raises(InputError, match="one continuous function"):
        recover_gradient(solvent, tags, ATOMS, SALT)


@pytest.mark.parallel
@pytest.mark.parametrize("h", [1.3, 1.36, 1.42])
def test_it_is_not_wild_in_the_huge_cells_of_a_steeply_graded_mesh(h):
    """The outer cells are ten Debye lengths wide, and the field has all but vanished in them."""
    medium = Medium(kappa=0.3)
    data = molecular_mesh(Atoms([[0, 0, 0]], [1000], [4]), medium, h=h)

    def field(points):
        r = np.linalg.norm(points - [0, 0, 3], axis=1)
        return np.exp(-medium.kappa * r) / r

    u = filled(data.mesh, 2, field)
    solute = fem.Function(u.function_space)
    points, values = by_cell(recover_gradient(u, data.cell_tags, None, medium, solute=solute))
    far = np.linalg.norm(points, axis=2) > 22
    # The exact gradient is 4e-3 at 12 Å, where those cells begin, and below 1e-4 here.
    assert WORLD.allreduce(np.abs(values[far]).max(initial=0), MPI.MAX) < 1e-3
