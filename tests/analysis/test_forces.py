from dataclasses import fields, replace

from mpi4py import MPI

import numpy as np
import pytest
from exact import Kirkwood, charged_ball, relative_error

import egr_fem
from egr_fem import Atoms, InputError, Medium
from egr_fem.analysis.crease_forces import wedge_exponent
from egr_fem.model.units import COULOMB

POSITIONS = np.array([[0, 0, 0], [2.1, 0.3, 0], [0.6, 2.0, 0.5], [0.9, 0.4, -0.6]])
CHARGES = np.array([0.9, -0.5, 0.6, 0.3])
RADII = np.array([1.7, 1.5, 1.6, 0.0])


CLUSTER = Atoms(POSITIONS, CHARGES, RADII)
CHARGED = Atoms(POSITIONS, 3 * CHARGES, RADII)
IONS = Atoms([[0, 0, 0], [5, 3, 3]], [2, -1], [2.0, 1.6])
DIVALENT = [(-2, 0.2), (1, 0.4)]


@pytest.mark.parametrize(
    ("atoms", "options"),
    [
        (CLUSTER, {"salt": 0.15}),
        (CLUSTER, {"salt": 0.15, "stern": 1.0}),
        (CHARGED, {"ions": DIVALENT, "nonlinear": True}),
        # With no dielectric contrast the whole force comes from the ions.
        (IONS, {"eps_solute": 80, "salt": 0.5, "nonlinear": True}),
        (IONS, {"eps_solute": 80, "ions": DIVALENT, "nonlinear": True, "stern": 1.0}),
    ],
)
def test_forces_are_minus_the_slope_of_the_energy(atoms, options):
    def solved(move, **more):
        moved = Atoms(atoms.positions + move, atoms.charges, atoms.radii)
        return egr_fem.solve(moved, Medium(**options), h=0.35 if atoms is IONS else 0.45, **more)

    forces = solved(0, forces=True).forces.total
    size = np.linalg.norm(forces)
    move = forces / size + 0.2 * np.random.default_rng(0).normal(size=forces.shape)
    step = 0.3 if atoms is IONS else 0.08  # Each solve has another mesh, and weak forces drown in that noise.
    slope = (solved(step * move).solvation_energy - solved(-step * move).solvation_energy) / (2 * step)
    assert -slope == pytest.approx((forces * move).sum(), abs=0.03 * size)
    assert np.linalg.norm(forces.sum(axis=0)) < 0.01 * size
    assert np.linalg.norm(np.cross(atoms.positions, forces).sum(axis=0)) < 0.02 * size


@pytest.mark.parametrize("surface", ["vdw", "sas"])
def test_forces_include_the_line_force_in_creases(surface):
    """Without it they miss by a tenth."""

    def solved(move, **more):
        return egr_fem.solve(
            Atoms(POSITIONS[:3] + move, CHARGES[:3], RADII[:3]), surface=surface, h=0.45, **more
        )

    forces = solved(0, forces=True).forces.total
    move = 0.1 * forces / np.linalg.norm(forces)
    slope = (solved(move).solvation_energy - solved(-move).solvation_energy) / 0.2
    assert -slope == pytest.approx(np.linalg.norm(forces), rel=0.05)


def test_wedge_exponents_solve_their_equation():
    openings = np.linspace(0.5, np.pi, 9)
    np.testing.assert_allclose(wedge_exponent(openings, 1e-12), np.pi / (2 * np.pi - openings), rtol=1e-4)
    power = wedge_exponent(openings[:-1], 0.2)
    np.testing.assert_allclose(
        np.tan(power * openings[:-1] / 2), -0.2 * np.tan(power * (np.pi - openings[:-1] / 2)), rtol=1e-4
    )


def test_forces_in_a_ball_follow_kirkwoods_series():
    ball = Kirkwood(charged_ball(4.0, 8), 4.0, Medium(kappa=0.125))
    expected = -ball.atoms.charges[:, None] * ball.reaction(ball.atoms.positions)[1]
    expected[0] = -expected.sum(axis=0)
    assert relative_error(egr_fem.solve(ball.atoms, ball.medium, forces=True).forces.total, expected) < 5e-3


def test_distant_ions_attract_as_in_the_solvent():
    forces = egr_fem.solve(Atoms([[0, 0, 0], [12, 0, 0]], [1, -1], [2, 2]), h=0.35, forces=True).forces
    np.testing.assert_allclose(forces.coulomb[:, 0], np.array([1, -1]) * COULOMB / (2 * 144))
    np.testing.assert_allclose(
        (forces.total + forces.coulomb)[:, 0], np.array([1, -1]) * COULOMB / (80 * 144), rtol=0.1
    )


def test_fields_that_cannot_give_forces_are_refused():
    atoms = CLUSTER
    field = egr_fem.solve(atoms, h=1.0).field
    top = field.points[:, 2] > 0
    half = replace(
        field,
        **{f.name: getattr(field, f.name)[top] for f in fields(field) if np.ndim(getattr(field, f.name))},
    )
    with pytest.raises(InputError, match="whole closed surface"):
        egr_fem.atom_forces(half, atoms, Medium())
    with pytest.raises(InputError, match="surface, probe and radii"):
        egr_fem.atom_forces(field, atoms, Medium(), surface="sas")
    with pytest.raises(InputError, match="stern="):
        egr_fem.atom_forces(field, atoms, Medium(stern=2))


def test_each_atoms_force_is_minus_the_slope_of_the_energy():
    def solved(positions, **more):
        return egr_fem.solve(Atoms(positions, CHARGES, RADII), Medium(salt=0.15), h=0.55, **more)

    step = 0.05
    slopes = np.zeros(POSITIONS.size)
    for k, move in enumerate(step * np.eye(POSITIONS.size).reshape(-1, *POSITIONS.shape)):
        ahead, behind = (solved(POSITIONS + sign * move).solvation_energy for sign in (1, -1))
        slopes[k] = (ahead - behind) / (2 * step)
    forces = solved(POSITIONS, forces=True).forces.total
    misses = np.linalg.norm(forces + slopes.reshape(-1, 3), axis=1)
    assert (misses < 0.02 * np.linalg.norm(forces, axis=1)).all()


@pytest.mark.parallel
def test_a_field_gives_the_solvers_own_forces_until_it_is_changed(shared_path):
    result = egr_fem.solve(CLUSTER, h=0.5, forces=True)
    egr_fem.save(result, shared_path, report=False)
    for field, comm in ((result.field, result.comm), (egr_fem.load(shared_path).field, MPI.COMM_SELF)):
        found = egr_fem.atom_forces(field, CLUSTER, Medium(), comm=comm)
        np.testing.assert_allclose(found.total, result.forces.total, atol=1e-9)
    field = result.field
    backward = {member.name: getattr(field, member.name)[::-1] for member in fields(field)}
    for same in (replace(field), replace(field, **backward), replace(field, residual=0 * field.residual)):
        found = egr_fem.atom_forces(same, CLUSTER, Medium())
        np.testing.assert_allclose(found.total, result.forces.total, atol=1e-9)
    centers = egr_fem.SurfaceField(*(getattr(field, member.name) for member in fields(field)[:11]))
    expected = egr_fem.atom_forces(centers, CLUSTER, Medium())
    assert relative_error(expected.dielectric, result.forces.dielectric) < 0.05
    doubled = replace(field, dielectric_pressure=2 * field.dielectric_pressure)
    field.dielectric_pressure[:] *= 2
    for changed in (doubled, field):
        found = egr_fem.atom_forces(changed, CLUSTER, Medium())
        np.testing.assert_allclose(found.dielectric, 2 * expected.dielectric, atol=1e-9)
    assert field.in_kt(Medium()).quadrature.size == 0
