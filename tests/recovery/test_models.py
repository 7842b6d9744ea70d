"""Recovery in other units and other models, against exact solutions."""

import inspect
from dataclasses import fields
from typing import get_args

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem
from dolfinx import mesh as meshes
from exact import coulomb, relative_error
from recovery.domains import (
    ATOMS,
    RADIUS,
    SALT,
    ball_functions,
    ball_mesh,
    directions,
    filled,
    grid_near,
    layered_box,
    tagged,
)

from egr_fem import (
    Atoms,
    InputError,
    Medium,
    Recovery,
    Region,
    recover,
    recover_at,
    recover_gradient,
    recover_samples,
    surface_functions,
)
from egr_fem.model.settings import Procedure
from egr_fem.model.units import COULOMB, POISSON
from egr_fem.runtime.compat import cell_nodes

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
WORLD = MPI.COMM_WORLD
VOLT = 23.060548
WATER = Medium(2, 80)


def radii(x):
    return np.maximum(np.linalg.norm(x, axis=1), RADIUS)


def whole_error(values, expected):
    """Return the relative error over all ranks."""
    pair = values, np.broadcast_to(expected, values.shape)
    return relative_error(*(np.concatenate(WORLD.allgather(each)) for each in pair))


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("length_unit", "length", "unit", "scale"),
    [
        pytest.param("nm", 10, "V", VOLT, marks=pytest.mark.versions),
        ("m", 1e10, "mV", VOLT / 1000),
        (0.529, 0.529, "kT/e", SALT.kt),
    ],
)
def test_other_units_give_the_same_field(length_unit, length, unit, scale):
    mesh, tags = ball_mesh(WORLD, size=1.5, order=2)
    u, solute = ball_functions(mesh, 2)
    points = np.array([[0, 0.3, 4], [1, 0.2, -1]])

    def everything(**units):
        field = recover(u, tags, ATOMS, SALT, solute=solute, **units)
        again = Recovery(u.function_space, tags, ATOMS, SALT, neighbors=60, **units)(u, solute=solute)
        arrays = [getattr(each, member.name) for each in (field, again) for member in fields(field)[:8]]
        arrays += recover_at(points, u, tags, ATOMS, SALT, solute=solute, **units)
        return arrays, recover_gradient(u, tags, ATOMS, SALT, solute=solute, **units).x.array

    expected, gradient = everything()
    mesh.geometry.x[:] /= length
    for function in (u, solute):
        function.x.array[:] /= scale
    found, own_gradient = everything(length_unit=length_unit, unit=unit)
    for pair in zip([*found, own_gradient * scale / length], [*expected, gradient], strict=True):
        assert whole_error(*pair) < 1e-6


@pytest.fixture(scope="module")
def ball():
    return ball_mesh(size=0.8, order=2)


def test_a_ball_in_a_field_needs_no_atoms(ball):
    mesh, tags = ball
    dipole = (2 - 80) / (2 + 160)
    u = filled(mesh, 2, lambda x: -x[:, 2] * (1 - dipole * (RADIUS / radii(x)) ** 3))
    field = recover(u, tags, None, WATER)
    assert whole_error(field.grad_solute, [0, 0, dipole - 1]) < 0.03


def colloid(x, sigma, charge=0.0):
    """Return the potential around a ball with a surface charge and a central one. Inside it is constant."""
    total = charge + 4 * np.pi * RADIUS**2 * sigma
    return (
        COULOMB * total / 80 / (1 + SALT.kappa * RADIUS) * np.exp(SALT.kappa * (RADIUS - radii(x))) / radii(x)
    )


@pytest.mark.parametrize("procedure", get_args(Procedure))
@pytest.mark.parametrize("charge", [0.0, -0.5])
def test_a_surface_charge_enters_the_flux_and_the_pressure(ball, procedure, charge):
    mesh, tags = ball
    sigma = 0.01
    atoms = Atoms([[0, 0, 0]], [charge], [0]) if charge else None
    u = filled(mesh, 2, lambda x: colloid(x, sigma, charge))
    solute = filled(mesh, 2, lambda x: colloid(0 * x, sigma, charge) - COULOMB * charge / (2 * RADIUS))
    inner = -COULOMB * charge / (2 * RADIUS**2)
    outer = (2 * inner - POISSON * sigma) / 80
    options = {"solute": solute, "procedure": procedure, "surface_charge": sigma}
    field = recover(u, tags, atoms, SALT, **options)
    assert whole_error(field.grad_solvent, outer * field.normals) < 0.01
    assert whole_error(field.dielectric_pressure, (80 * outer**2 - 2 * inner**2) / (2 * POISSON)) < 0.02
    jumps = (lambda x: COULOMB * charge / (2 * np.linalg.norm(x, axis=1)), lambda x, n: 80 * outer)
    stated = recover(u, tags, atoms, SALT, jumps=jumps, **options)
    assert whole_error(stated.dielectric_pressure, field.dielectric_pressure) < 0.01


def test_a_surface_charge_may_vary_and_serves_samples_too():
    """With σ = σ₀ cos θ, φ is a z inside the ball and a dipole's potential outside."""
    slope = POISSON * 0.01 / (2 + 160)
    normals = directions(20)
    outer, inner = grid_near(RADIUS * normals, 0.2)
    field = recover_samples(
        (outer, slope * outer[:, 2] * (RADIUS / radii(outer)) ** 3),
        RADIUS * normals,
        normals,
        None,
        WATER,
        solute=(inner, slope * inner[:, 2]),
        surface_charge=lambda x: 0.01 * x[:, 2] / RADIUS,
    )
    cosine = normals[:, 2]
    stress = slope**2 * ((80 * 4 - 2) * cosine**2 - 78 * (1 - cosine**2)) / (2 * POISSON)
    assert whole_error(field.grad_solute, [0, 0, slope]) < 0.005
    assert whole_error(field.dielectric_pressure, stress) < 0.005


@pytest.mark.parallel
@pytest.mark.any_ranks
@pytest.mark.parametrize("procedure", ["coupled", "solute"])
def test_each_facet_takes_the_permittivity_beside_it(procedure):
    box, tags = layered_box(WORLD)
    u = filled(
        box, 2, lambda x: x[:, 0] + np.interp(x[:, 2], (-6, -2, 2, 6), np.cumsum((0, 4 / 4, 4 / 2, 4 / 80)))
    )
    options = {"regions": {7: Region(eps=4, ions=False)}, "procedure": procedure}
    for field in (
        recover(u, tags, None, WATER, **options),
        Recovery(u.function_space, tags, None, WATER, **options)(u),
    ):
        eps = np.where(field.points[:, 2] < 0, 4, 80)
        assert WORLD.allreduce(field.areas.sum()) == pytest.approx(32)
        np.testing.assert_allclose(
            field.grad_solvent, np.column_stack([eps / eps, 0 * eps, 1 / eps]), atol=1e-9
        )
        np.testing.assert_allclose(field.dielectric_pressure, (1 / eps - 1 / 2 - (eps - 2)) / (2 * POISSON))


@pytest.mark.parallel
@pytest.mark.any_ranks
def test_a_patch_never_leaves_its_region():
    """Two materials meet at x = 0 on top of the solute, and the normal derivative jumps there."""
    box, layers = layered_box(WORLD)
    middles = box.geometry.x[cell_nodes(box.geometry)].mean(axis=1)
    tags = tagged(box, np.where(layers.values == 2, np.where(middles[:, 0] < 0, 5, 2), 1))
    u = filled(box, 1, lambda x: np.where(x[:, 0] < 0, 8, 1) * x[:, 0] + x[:, 1])
    options = {"regions": {5: Region(eps=10)}, "procedure": "solvent"}
    field = recover(u, tags, None, WATER, **options)
    np.testing.assert_allclose(field.grad_solvent[:, 0], np.where(field.points[:, 0] < 0, 8, 1))
    _, gradient = recover_at([[-0.01, 0.1, 3.3], [0.01, 0.1, 3.3]], u, tags, None, WATER, **options)
    np.testing.assert_allclose(gradient, [[8, 1, 0], [1, 1, 0]], atol=1e-7)


@pytest.mark.parametrize("nonlinear", [False, True])
def test_each_bath_screens_toward_its_own_bulk_potential_with_its_own_debye_length(nonlinear):
    """A slab between two baths, in mV. The lower bath has the permittivity 20, and twice the κ."""
    medium = Medium(2, 80, kappa=0.2, nonlinear=nonlinear)
    thermal = 1000 * medium.kt / VOLT
    slope = 150.0

    def bath(eps, depth):
        kappa = 0.2 * np.sqrt(80 / eps)
        drop = 2 * slope / (eps * kappa)
        if not nonlinear:
            return drop * np.exp(-kappa * depth)
        return 4 * thermal * np.arctanh(np.tanh(np.arcsinh(drop / thermal / 2) / 2) * np.exp(-kappa * depth))

    voltage = bath(80, 0) + 4 * slope + bath(20, 0)

    def potential(x):
        z = x[:, 2]
        depth = np.maximum(np.abs(z) - 2, 0)
        return np.select(
            [z > 2, z < -2], [bath(80, depth), voltage - bath(20, depth)], bath(80, 0) + slope * (2 - z)
        )

    box, tags = layered_box(cells=(4, 4, 24))
    u = filled(box, 2, potential)
    options = {"regions": {7: Region(eps=20, bulk_potential=voltage)}, "unit": "mV", "procedure": "solvent"}
    field = recover(u, tags, None, medium, **options)
    eps = np.where(field.points[:, 2] < 0, 20, 80)
    flux = 2 * slope * VOLT / 1000
    np.testing.assert_allclose(field.grad_solvent[:, 2], -flux / eps, rtol=0.005)
    # In a plane layer of ions the osmotic pressure equals the field's energy density.
    np.testing.assert_allclose(field.ionic_pressure, -(flux**2) / eps / (2 * POISSON), rtol=0.005)
    points = np.array([[0.1, 0.2, -3.3], [0.1, 0.2, 2.7]])
    np.testing.assert_allclose(
        recover_at(points, u, tags, None, medium, **options)[0], potential(points) * VOLT / 1000, rtol=1e-3
    )


@pytest.mark.parametrize(("degree", "bound"), [(1, 0.05), (2, 0.01), (3, 0.002)])
def test_a_varying_permittivity_gets_a_basis_that_assumes_no_equation(degree, bound):
    """With ε = 10 + 4 (z − 2) above the slab and a unit flux, φ = ln(ε/10)/4."""
    box, tags = layered_box(cells=(6, 6, 24))
    u = filled(
        box,
        degree,
        lambda x: np.log(1 + 0.4 * np.maximum(x[:, 2] - 2, 0)) / 4 + np.minimum(x[:, 2] - 2, 0) / 2,
    )
    graded = {2: Region(eps=lambda x: 10 + 4 * (x[:, 2] - 2))}
    for procedure in ("coupled", "solvent"):
        field = recover(u, tags, None, WATER, regions=graded, procedure=procedure)
        assert whole_error(field.grad_solvent, [0, 0, 0.1]) < bound
        assert whole_error(field.grad_solute, [0, 0, 0.5]) < bound
    with pytest.warns(UserWarning, match="varying permittivity"):
        constant = recover(u, tags, None, Medium(2, 10), procedure="solvent")
    assert whole_error(constant.grad_solvent, [0, 0, 0.1]) > 2 * bound


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_that_basis_holds_every_polynomial_of_one_degree_more(degree):
    box, tags = layered_box()
    direction = np.array([0.3, -0.2, 0.25])
    u = filled(box, degree, lambda x: (1 + x @ direction) ** (degree + 1))
    field = recover(
        u, tags, None, WATER, regions={2: Region(eps=lambda x: 80 + x[:, 0])}, procedure="solvent"
    )
    slope = (degree + 1) * (1 + field.points @ direction) ** degree
    assert whole_error(field.grad_solvent, slope[:, None] * direction) < 1e-9


def test_a_stern_layer_beside_the_solute_has_no_ions(ball):
    mesh, tags = ball
    ion = Atoms([[0, 0, 0]], [1], [RADIUS])
    u = filled(mesh, 2, lambda x: COULOMB / 80 / radii(x) - 0.3)
    field = recover(u, tags, ion, Medium(salt=1, stern=2), procedure="solvent")
    assert whole_error(field.grad_solvent, coulomb(field.points, ion, 80)[1]) < 1e-3
    assert not field.ionic_pressure.any()


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"length_unit": "inch"}, "length_unit must be one of"),
        ({"length_unit": -1}, "length_unit"),
        ({"unit": "volt"}, "unit must be one of"),
        ({"surface_charge": "much"}, "surface_charge must be a finite number"),
        ({"surface_charge": np.ones(3)}, "surface_charge must be a finite number"),
        ({"surface_charge": lambda x: x}, "one finite number for each"),
        ({"regions": [7]}, "regions must be a dict"),
        ({"regions": {7: 4.0}}, "regions must be a dict"),
        ({"regions": {1: Region(eps=4)}}, "both the solute and a region"),
        ({"regions": {8: Region(eps=4)}}, r"tag 8; the cells' tags are \[1, 2, 7\]"),
        ({"regions": {7: Region(eps=lambda x: x[:, 2])}}, "eps must be positive"),
        ({"mesh": "box"}, "DOLFINx Mesh"),
    ],
)
def test_a_bad_model_is_refused_on_every_rank(options, cause):
    box, tags = layered_box(WORLD, (2, 2, 6))
    with pytest.raises(InputError, match=cause):
        recover(filled(box, 1, lambda x: x[:, 0]), tags, None, WATER, **options)


@pytest.mark.parametrize("kind", ["triangle", "quadrilateral", "hexahedron"])
def test_every_call_refuses_other_cells_by_name(kind):
    cell = meshes.CellType[kind]
    if kind == "hexahedron":
        mesh = meshes.create_unit_cube(MPI.COMM_SELF, 2, 1, 1, cell)
    else:
        mesh = meshes.create_unit_square(MPI.COMM_SELF, 2, 1, cell)
    tags = meshes.meshtags(mesh, mesh.topology.dim, np.int32([0, 1]), np.int32([1, 2]))
    u = fem.Function(fem.functionspace(mesh, ("P", 1)))
    box, layers = layered_box(cells=(2, 2, 6))
    field = recover(filled(box, 2, lambda x: x[:, 0]), layers, None, WATER)
    for call in (
        lambda: recover(u, tags, None, WATER),
        lambda: Recovery(u.function_space, tags, None, WATER),
        lambda: recover_at([[0, 0, 0]], u, tags, None, WATER),
        lambda: recover_gradient(u, None, None, WATER),
        lambda: surface_functions(field, mesh, tags),
    ):
        with pytest.raises(InputError, match=f"3D mesh of tetrahedra.*{kind}"):
            call()


def test_all_calls_on_a_mesh_take_the_same_options():
    def options(call):
        members = inspect.signature(call).parameters.values()
        own = ("solute", "harmonic", "stern_tag")
        return [each for each in members if each.kind is each.KEYWORD_ONLY and each.name not in own]

    assert options(recover) == options(Recovery) == options(recover_at) == options(recover_gradient)
    assert all(each.name + ":" in recover.__doc__ for each in options(recover))
