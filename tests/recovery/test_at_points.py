"""Recovery at any points, from exact values at the nodes."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem
from dolfinx import mesh as meshes
from exact import coulomb, ion_field, relative_error
from recovery.domains import ATOMS, BALL, RADIUS, SALT, ball_functions, ball_mesh, directions, nodal

from egr_fem import Atoms, InputError, Medium, molecular_mesh, recover_at
from egr_fem.runtime.compat import cell_nodes

WORLD = MPI.COMM_WORLD
OUTSIDE = directions(200) * np.linspace(RADIUS + 0.02, RADIUS + 1.8, 200)[:, None]
INSIDE = directions(200, 1) * np.linspace(0.1, RADIUS - 0.02, 200)[:, None]
BOTH = np.vstack([OUTSIDE, INSIDE])


@pytest.fixture(scope="module")
def ball():
    mesh, tags = ball_mesh(order=2)
    return tags, *ball_functions(mesh, 2)


def assert_close(found, exact, potential, gradient):
    assert relative_error(found[0], exact[0]) < potential
    assert relative_error(found[1], exact[1]) < gradient


@pytest.mark.parametrize(("degree", "order"), [(1, 1), (2, 2), (3, 2)])
def test_a_field_in_the_span_is_exact(degree, order):
    mesh, tags = ball_mesh(order=order)
    pair = Atoms([[0, 0, 1.5], [1, 0, -1]], [1, -0.5], [0, 0])
    u = nodal(fem.functionspace(mesh, ("P", degree)), lambda x: coulomb(x, pair, 80)[0] + x[:, 0], False)
    potential, gradient = coulomb(OUTSIDE, pair, 80)
    exact = potential + OUTSIDE[:, 0], gradient + np.array([1, 0, 0])
    assert_close(recover_at(OUTSIDE, u, tags, pair, Medium()), exact, 1e-9, 1e-8)


def test_both_sides_match_kirkwoods_series(ball):
    tags, solvent, solute = ball
    assert_close(recover_at(OUTSIDE, solvent, tags, ATOMS, SALT), BALL.solvent(OUTSIDE), 0.002, 0.006)
    potential, gradient = recover_at(INSIDE, solvent, tags, ATOMS, SALT, solute=solute)
    singular = coulomb(INSIDE, ATOMS, SALT.eps_solute)
    assert_close((potential - singular[0], gradient - singular[1]), BALL.reaction(INSIDE), 0.002, 0.015)


@pytest.mark.parallel
@pytest.mark.parametrize("partition", ["ghosted", "scattered", "onion", "last"])
@pytest.mark.any_ranks
def test_the_partition_does_not_matter(ball, partition):
    tags, solvent, solute = ball
    alone = recover_at(BOTH, solvent, tags, ATOMS, SALT, solute=solute)
    mesh, tags = ball_mesh(WORLD, order=2, partition=partition)
    solvent, solute = ball_functions(mesh, 2)
    assert_close(recover_at(BOTH, solvent, tags, ATOMS, SALT, solute=solute), alone, 1e-8, 1e-8)


def test_the_field_is_continuous_from_cell_to_cell(ball):
    tags, solvent, _ = ball
    mesh = solvent.function_space.mesh
    corners = mesh.geometry.x[cell_nodes(mesh.geometry)[:, :4]]
    flat = corners[(np.abs(np.linalg.norm(corners, axis=2) - RADIUS - 1) < 0.9).sum(axis=1) >= 3]
    faces = [cell[np.abs(np.linalg.norm(cell, axis=1) - RADIUS - 1).argsort()[:3]] for cell in flat]
    centers = np.mean(faces, axis=1)
    assert len(centers) > 50
    step = 1e-7 * directions(len(centers))
    ahead, behind = (recover_at(centers + sign * step, solvent, tags, ATOMS, SALT) for sign in (1, -1))
    assert_close(ahead, behind, 1e-6, 1e-6)


def test_units_regularizations_and_submeshes_give_the_same(ball):
    tags, solvent, solute = ball
    space = solvent.function_space
    expected = recover_at(BOTH, solvent, tags, ATOMS, SALT, solute=solute)
    regular = nodal(space, lambda x: (BALL.solvent(x)[0] - coulomb(x, ATOMS, 2)[0]) / SALT.kt, False)
    regular.x.array[:] = np.where(np.isnan(regular.x.array), solute.x.array / SALT.kt, regular.x.array)
    found = recover_at(BOTH, regular, tags, ATOMS, SALT, regularization="global", unit="kT/e")
    assert_close(found, expected, 1e-6, 1e-6)
    part = meshes.create_submesh(space.mesh, 3, tags.find(2))[0]
    u = nodal(fem.functionspace(part, ("P", 2)), lambda x: BALL.solvent(x)[0], False)
    found = recover_at(OUTSIDE, u, tags, ATOMS, SALT, mesh=space.mesh)
    assert_close(found, [values[: len(OUTSIDE)] for values in expected], 1e-8, 1e-8)


@pytest.mark.parallel
def test_a_stern_layer_and_nonlinear_ions_follow_the_radial_equation():
    ion = Atoms([[0, 0, 0]], [2], [2])
    medium = Medium(salt=0.3, stern=1.5, nonlinear=True)
    data = molecular_mesh(ion, medium)
    u = fem.Function(fem.functionspace(data.mesh, ("P", 2)))
    nodes = u.function_space.tabulate_dof_coordinates()
    u.x.array[:] = ion_field(np.where(nodes.any(axis=1)[:, None], nodes, 1.0), 2, 2, medium)[0]
    for radius in (2.1, 3.45, 3.5, 3.55, 5.0):
        points = radius * directions(50)
        found = recover_at(points, u, data.cell_tags, ion, medium)
        assert_close(found, ion_field(points, 2, 2, medium), 0.002, 0.015)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("points", "options", "cause"),
    [
        ([1, 2, 3], {}, "shape"),
        ([[0, 0, 4], [0, 0, 9]], {}, r"points\[1\] = \(0, 0, 9\) lies outside"),
        ([[0, 0, 1]], {}, "give solute="),
        ([[0, 0, 1]], {"procedure": "solvent"}, "lies in the solute"),
        ([[0, 0, 1]], {"jumps": (len, max)}, "jumps do not determine"),
        ([[0, 0, 1]], {"regularization": "none"}, "NaN"),
        ([[0, 0, 4]], {"solute_tag": 2, "solvent_tag": 1}, "swapped"),
        ([[0, 0, 4]], {"medium": Medium(salt=0.1, stern=1)}, "stern_tag"),
        ([[0, 0, 4]], {"solute": 1.0}, "Functions"),
        ([[0, 0, 4]], {"layer": 2}, "unknown option"),
    ],
)
def test_what_cannot_be_done_is_refused_on_every_rank(points, options, cause):
    mesh, tags = ball_mesh(WORLD)
    u = nodal(fem.functionspace(mesh, ("P", 1)), lambda x: x[:, 0], False)
    with pytest.raises(InputError, match=cause):
        recover_at(points, u, tags, ATOMS, **{"medium": SALT} | options)


@pytest.mark.parallel
@pytest.mark.skipif(WORLD.size == 1, reason="needs ranks that can differ")
def test_points_that_differ_between_ranks_are_refused():
    mesh, tags = ball_mesh(WORLD)
    u = fem.Function(fem.functionspace(mesh, ("P", 1)))
    with pytest.raises(InputError, match="same on every rank"):
        recover_at([[0, WORLD.rank, 3.5]], u, tags, ATOMS, SALT)
