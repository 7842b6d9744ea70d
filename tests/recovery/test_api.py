"""Recovery on meshes in one process; test_ranks.py has what depends on the partition."""

from dataclasses import replace
from typing import get_args

import numpy as np
import pytest
from dolfinx import fem
from exact import born_energy, coulomb, relative_error
from recovery.domains import ATOMS, BALL, RADIUS, SALT, ball_functions, ball_mesh, nodal, recovered, tagged

from egr_fem import Atoms, InputError, Medium, Recovery, recover
from egr_fem.model.settings import Procedure


@pytest.fixture(scope="module")
def ball():
    mesh, tags = ball_mesh(order=2)
    return mesh, tags, *ball_functions(mesh, 2)


def assert_same(first, second):
    for name in ("points", "potential", "grad_solvent", "grad_solute", "dielectric_pressure"):
        assert relative_error(getattr(first, name), getattr(second, name)) < 1e-8


@pytest.mark.parametrize(("degree", "order"), [(1, 1), (2, 1), (3, 1), (1, 2), (2, 2), (3, 2), (3, 3)])
def test_a_field_in_the_span_is_exact_on_every_element(degree, order):
    mesh, tags = ball_mesh(order=order)
    pair = Atoms([[0, 0, 1.5], [1, 0, -1]], [1, -0.5], [0, 0])
    u = nodal(fem.functionspace(mesh, ("P", degree)), lambda x: coulomb(x, pair, 80)[0] + x[:, 0], False)
    field = recover(u, tags, pair, Medium(), procedure="solvent")
    assert relative_error(field.grad_solvent, coulomb(field.points, pair, 80)[1] + [1, 0, 0]) < 1e-9
    assert field.areas.sum() == pytest.approx(4 * np.pi * RADIUS**2, rel=0.03 if order == 1 else 1e-3)
    assert (field.normals * field.points).sum(1).min() > 0.95 * RADIUS


def test_each_method_is_well_ahead_of_the_one_before(ball):
    _, tags, solvent, solute = ball
    fields = [recover(solvent, tags, ATOMS, SALT, method=m, procedure="solvent") for m in ("ppr", "enriched")]
    fields.append(recover(solvent, tags, ATOMS, SALT, solute=solute))
    ppr, enriched, default = (f.error("grad_solvent", BALL.solvent(f.points)[1]).relative for f in fields)
    assert ppr > 4 * enriched > 8 * default


def test_one_layer_of_linear_cells_grows():
    mesh, tags = ball_mesh(size=0.6)
    solvent, solute = ball_functions(mesh, 1)
    field = recover(solvent, tags, ATOMS, SALT, solute=solute, layers=1)
    assert field.counts().grown > len(field.areas) / 2
    assert field.error("grad_solvent", BALL.solvent(field.points)[1]).relative < 0.05


def test_one_function_serves_both_sides(ball):
    mesh, tags, solvent, solute = ball
    expected = recover(solvent, tags, ATOMS, SALT, solute=solute)
    space = solvent.function_space
    whole = fem.Function(solvent.function_space)
    singular = coulomb(space.tabulate_dof_coordinates(), ATOMS, SALT.eps_solute)[0]
    whole.x.array[:] = np.where(np.isnan(solvent.x.array), solute.x.array + singular, solvent.x.array)
    total = recover(whole, tags, ATOMS, SALT, regularization="none")
    assert relative_error(total.grad_solvent, expected.grad_solvent) < 1e-6
    whole.x.array[:] -= singular
    assert_same(recover(whole, tags, ATOMS, SALT, regularization="global"), total)
    harmonic = fem.Function(fem.functionspace(mesh, ("P", 2)))
    harmonic.x.array[:] = -singular
    whole.x.array[:] += singular
    assert_same(recover(whole, tags, ATOMS, SALT, regularization="harmonic", harmonic=harmonic), total)


def test_a_discontinuous_function_holds_the_jump(ball):
    mesh, tags, *_ = ball
    space = fem.functionspace(mesh, ("DG", 2))
    ion = Atoms([[0, 0, 0]], [1], [RADIUS])
    water = Medium()
    u = nodal(space, lambda x: coulomb(x, ion, water.eps_solvent)[0], False)
    u.x.array[space.dofmap.list[tags.find(1)]] = 2 * born_energy(1, RADIUS, water)
    field = recover(u, tags, ion, water, procedure="independent")
    for gradient, eps in ((field.grad_solvent, water.eps_solvent), (field.grad_solute, water.eps_solute)):
        assert relative_error(gradient, coulomb(field.points, ion, eps)[1]) < 1e-9


def test_any_tag_numbers_and_several_for_a_side(ball):
    mesh, tags, solvent, solute = ball
    split = tagged(mesh, 10 * (2 - tags.values) + np.arange(len(tags.values)) % 2)
    field = recover(solvent, split, ATOMS, SALT, solute=solute, solute_tag=[10, 11], solvent_tag=(0, 1, 5))
    assert_same(field, recover(solvent, tags, ATOMS, SALT, solute=solute))


@pytest.mark.parametrize(
    ("medium", "options"),
    [(SALT, {"procedure": procedure}) for procedure in get_args(Procedure)]
    + [(SALT, {"neighbors": 20}), (SALT, {"method": "enriched", "regularization": "global"})]
    + [(Medium(salt=0.5, nonlinear=True), {})],
)
@pytest.mark.filterwarnings("ignore:the function does not fit")
def test_a_recovery_gives_what_recover_does_for_every_solution(ball, medium, options):
    _, tags, solvent, solute = ball
    recovery = Recovery(solvent.function_space, tags, ATOMS, medium, **options)
    other = solvent.copy()
    other.x.array[:] = np.sin(solvent.x.array)
    for u in (solvent, other):
        given = {"solute": solute}
        again = recovery(u, **given)
        once = recover(u, tags, ATOMS, medium, **given, **options)
        assert_same(again, once)
        assert again.counts() == once.counts()
        assert np.allclose(again.residual, once.residual, rtol=1e-3, atol=1e-5 * np.abs(once.potential).max())


@pytest.mark.parametrize("procedure", get_args(Procedure))
def test_fits_give_the_potential_near_their_facets(ball, procedure):
    _, tags, solvent, solute = ball
    found = recovered(solvent, solute, tags, procedure=procedure)
    rows = np.arange(0, len(found.field.areas), 3)
    for in_solvent, exact, step in ((True, BALL.solvent, 0.2), (False, BALL.reaction, -0.2)):
        points = found.field.points[rows] + step * found.field.normals[rows]
        for value, expected in zip(found.near(rows, points, in_solvent), exact(points), strict=True):
            assert relative_error(value, expected) < 0.02


@pytest.mark.parametrize("medium", [SALT, Medium(salt=0.5, nonlinear=True)])
def test_coupled_fits_meet_the_interface_conditions_exactly(ball, medium):
    _, tags, solvent, solute = ball
    found = recovered(solvent, solute, tags, medium)
    field = found.field
    rows = np.arange(len(found.field.areas))
    outer, inner = (found.near(rows, field.points, side) for side in (True, False))
    value, gradient = coulomb(field.points, ATOMS, medium.eps_solute)
    assert relative_error(outer[1], field.grad_solvent) < 1e-6
    assert relative_error(inner[0] + value, outer[0]) < 1e-8
    flux = medium.eps_solute * ((inner[1] + gradient) * field.normals).sum(1)
    assert relative_error(flux, medium.eps_solvent * (outer[1] * field.normals).sum(1)) < 1e-6


@pytest.mark.parametrize("element", [("P", 4), ("DG", 0), ("P", 1, (3,)), ("N1curl", 1), ("CR", 1)])
def test_unsupported_elements_are_refused(ball, element):
    mesh, tags, *_ = ball
    with pytest.raises(InputError, match="scalar Lagrange element"):
        recover(fem.Function(fem.functionspace(mesh, element)), tags, ATOMS, SALT, procedure="solvent")


def test_mistaken_calls_are_refused(ball):
    mesh, tags, solvent, solute = ball
    far = replace(ATOMS, positions=ATOMS.positions + 50)
    linear = fem.Function(fem.functionspace(mesh, ("P", 1)))
    for cause, call in {
        "one continuous function": lambda: recover(solvent, tags, ATOMS, SALT),
        "swapped": lambda: recover(solute, tags, ATOMS, SALT, solute=solvent, solute_tag=2, solvent_tag=1),
        "atoms' frame": lambda: recover(solvent, tags, far, SALT, solute=solute),
        "for both": lambda: recover(solvent, tags, ATOMS, SALT, solute=solute, solute_tag=2),
        "whole number": lambda: recover(solvent, tags, ATOMS, SALT, solute=solute, solute_tag="inside"),
        "MeshTags": lambda: recover(solvent, tags.values, ATOMS, SALT, solute=solute),
        "another mesh": lambda: recover(solvent, ball_mesh()[1], ATOMS, SALT, solute=solute),
        "nor on a submesh": lambda: recover(
            solvent, tags, ATOMS, SALT, solute=ball_functions(ball_mesh(size=1.5)[0], 1)[1]
        ),
        "DOLFINx Functions": lambda: recover(solvent.x.array, tags, ATOMS, SALT),
        "function spaces": lambda: Recovery(solvent, tags, ATOMS, SALT),
        "in the space": lambda: Recovery(linear.function_space, tags, ATOMS, SALT)(solvent, solute=solute),
    }.items():
        with pytest.raises(InputError, match=cause):
            call()


def test_components_of_a_blocked_function_serve_as_the_two_sides(ball):
    mesh, tags, solvent, solute = ball
    both = fem.Function(fem.functionspace(mesh, ("P", 2, (2,))))
    both.x.array[:] = np.column_stack([solvent.x.array, solute.x.array]).ravel()
    first, second = both.split()
    expected = recover(solvent, tags, ATOMS, SALT, solute=solute)
    assert_same(recover(first, tags, ATOMS, SALT, solute=second), expected)
    recovery = Recovery(first.function_space, tags, ATOMS, SALT, solute=second.function_space)
    assert_same(recovery(first, solute=second), expected)
