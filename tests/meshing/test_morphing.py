"""A moved mesh against a fresh one, and the moves that need a new mesh."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from exact import relative_error
from scipy.spatial.transform import Rotation

import egr_fem
from egr_fem import Atoms, Medium, Solver

ASP = egr_fem.read_pqr(Path(__file__).parents[2] / "meshes/amino_acids/ASP.pqr")
SALT = Medium(salt=0.15)
STEPS = np.random.default_rng(0).normal(scale=0.04, size=ASP.positions.shape)


def shaken(share, turn=0.0):
    positions = Rotation.from_rotvec([turn, turn, 0]).apply(ASP.positions + share * STEPS) + 20 * turn
    return replace(ASP, positions=positions)


@pytest.mark.parallel
@pytest.mark.any_ranks
def test_a_moved_mesh_gives_a_fresh_ones_energy_and_forces():
    with Solver(h=0.8, forces=True) as solver:
        first = solver.solve(ASP, SALT)
        moved = solver.solve(shaken(1, turn=0.7), SALT)
        assert solver.solve(shaken(1, turn=0.7), SALT).effort.mesh == "kept"
        back = solver.solve(ASP, SALT)
    fresh = egr_fem.solve(moved.atoms, SALT, h=0.8, forces=True)
    assert (moved.effort.mesh, back.effort.mesh) == ("moved", "moved")
    assert abs(moved.solvation_energy - first.solvation_energy) > 5 * fresh.energy_error
    assert moved.solvation_energy == pytest.approx(fresh.solvation_energy, abs=fresh.energy_error)
    assert relative_error(moved.forces.total, fresh.forces.total) < 0.04
    assert back.solvation_energy == pytest.approx(first.solvation_energy, rel=1e-5)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("medium", "options"),
    [
        (Medium(salt=0.15, nonlinear=True, stern=1.0), {}),
        (SALT, {"degree": 1, "regularization": "harmonic", "neighbors": 60}),
        (SALT, {"refine": 1, "degree": 1}),
    ],
)
def test_a_turned_molecule_keeps_its_energy_and_turns_its_forces(medium, options):
    pair = Atoms([[0, 0, 0], [2, 0.5, 0], [0, 2, 1]], [1, -0.5, 0], [2, 1.6, 1.5])
    turn = Rotation.from_rotvec([2, 1, 0])
    with Solver(h=1.2, forces=True, **options) as solver:
        first = solver.solve(pair, medium)
        turned = solver.solve(replace(pair, positions=turn.apply(pair.positions) + 50), medium)
    assert turned.effort.mesh == "moved"
    assert turned.solvation_energy == pytest.approx(first.solvation_energy, rel=1e-5)
    assert relative_error(turned.forces.total, turn.apply(first.forces.total)) < 1e-3


def test_the_energy_on_a_moving_mesh_has_the_forces_as_its_slope():
    with Solver(forces=True) as solver:
        here, behind, ahead = (solver.solve(shaken(share), SALT) for share in (0, -0.3, 0.3))
    slope = (ahead.solvation_energy - behind.solvation_energy) / 0.6
    scale = np.linalg.norm(here.forces.total) * np.linalg.norm(STEPS) / np.sqrt(STEPS.size)
    assert slope == pytest.approx(-np.sum(here.forces.total * STEPS), abs=0.03 * scale)


@pytest.mark.parallel
def test_a_cavity_that_opens_or_closes_and_a_long_move_get_new_meshes():
    corners = np.vstack([np.eye(3), -np.eye(3)])
    # The probe fits at the centre once the balls are 4.4 Å from it.
    cages = [
        Atoms(distance * corners, np.ones(6), np.full(6, 3.0)) for distance in (4.3, 4.33, 4.47, 4.35, 3.7)
    ]
    with Solver(h=1.3) as solver:
        results = [solver.solve(cage) for cage in cages]
    assert [result.effort.mesh for result in results] == ["made", "moved", "made", "made", "made"]
    assert [result.mesh.cavities for result in results] == [0, 0, 1, 0, 0]


@pytest.mark.parallel
def test_a_filled_pocket_that_opens_gets_a_new_mesh():
    corners = np.vstack([np.eye(3), -np.eye(3)])
    cages = [Atoms(distance * corners, np.eye(6)[0], np.full(6, 1.8)) for distance in (3.12, 3.15, 3.5)]
    with Solver(h=1.0, cavities="fill") as solver:
        results = [solver.solve(cage) for cage in cages]
    assert [result.effort.mesh for result in results] == ["made", "moved", "made"]


def test_twin_partners_get_meshes_of_their_own():
    bound = egr_fem.binding(Atoms([[0, 0, 0]], [1], [2]), Atoms([[3, 0, 0]], [1], [2]), h=1.3)
    assert bound.second.effort.mesh == "made"
