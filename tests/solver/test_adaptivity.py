"""Adapted meshes: they are finer where the field is hard, and can be kept, moved and stored."""

from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from exact import Kirkwood

import egr_fem
from egr_fem import Atoms, Medium

WORLD = MPI.COMM_WORLD
ASP = egr_fem.read_pqr(Path(__file__).parents[2] / "meshes/amino_acids/ASP.pqr")
SALT = Medium(salt=0.15)


@pytest.mark.parallel
def test_two_passes_halve_the_error_above_a_shallow_charge_with_few_more_unknowns():
    ball = Kirkwood(Atoms([[0, 0, 0], [0, 0.3, 3.6]], [0, 1], [5, 0]), 5.0, Medium(kappa=0.125))
    plain, adapted = (egr_fem.solve(ball.atoms, ball.medium, h=1.0, adapt=n) for n in (0, 2))
    errors = [
        each.field.error("grad_solvent", ball.solvent(each.field.points)[1], WORLD).relative
        for each in (plain, adapted)
    ]
    assert errors[1] < errors[0] / 2
    assert plain.effort.dofs < adapted.effort.dofs < 2 * plain.effort.dofs


@pytest.mark.parallel
def test_an_adapted_mesh_is_kept_and_moved():
    shaken = replace(ASP, positions=ASP.positions + np.random.default_rng(0).normal(0, 0.02, (len(ASP), 3)))
    with egr_fem.Solver(h=1.0, adapt=1) as solver:
        results = [
            solver.solve(atoms, SALT) for atoms in (ASP, replace(ASP, charges=ASP.charges / 2), shaken)
        ]
    assert [result.effort.mesh for result in results] == ["made", "kept", "moved"]
    assert len({result.mesh.cells for result in results}) == 1
    fresh = egr_fem.solve(shaken, SALT, h=1.0)
    assert results[0].mesh.facets > fresh.mesh.facets
    assert results[2].solvation_energy == pytest.approx(fresh.solvation_energy, abs=2 * fresh.energy_error)


@pytest.mark.parallel
@pytest.mark.any_ranks
def test_a_stored_adapted_mesh_is_the_one_that_a_solve_on_one_rank_makes(shared_path):
    report = egr_fem.write_mesh(ASP, shared_path / "asp.msh", SALT, h=1.0, adapt=1)
    stored = egr_fem.solve(ASP, SALT, mesh=shared_path / "asp.msh")
    alone = egr_fem.solve(ASP, SALT, h=1.0, adapt=1, comm=MPI.COMM_SELF)
    assert report.cells == stored.mesh.cells == alone.mesh.cells
    assert stored.solvation_energy == pytest.approx(alone.solvation_energy, rel=1e-6)


def test_a_contact_length_refines_all_three_meshes_where_the_partners_meet():
    rod = Atoms([[-2.0 * n, 0, 0] for n in range(10)], np.full(10, 0.1), np.full(10, 2.0))
    bound = egr_fem.binding(rod, Atoms([[3.5, 0, 0]], [-1], [2]), SALT, h=1.4, contact_h=0.6)
    for result in (bound.complex, bound.first, bound.second):
        edges = np.linalg.norm(result.corners - np.roll(result.corners, 1, axis=1), axis=2).mean(axis=1)
        x = result.field.points[:, 0]
        assert np.median(edges[abs(x - 1.75) < 1]) == pytest.approx(0.6, rel=0.2)
        assert result is bound.second or np.median(edges[x < -10]) > 1.1
    with pytest.raises(egr_fem.InputError, match="for binding, trajectory, mmpbsa only"):
        egr_fem.solve(rod, contact_h=0.6)


def test_the_second_solve_of_an_error_estimate_has_the_fine_contact_too():
    # The contact's edges are far shorter than either h, so a second mesh without them would show as an error.
    pair = Atoms([[0, 0, 0]], [1], [2]), Atoms([[3.5, 0, 0]], [-1], [2])
    spotted, plain = (
        egr_fem.binding(*pair, SALT, h=1.0, estimate_error=True, **more).complex
        for more in ({"contact_h": 0.4}, {})
    )
    assert spotted.error_estimate.energy < plain.error_estimate.energy / 3


def test_the_partners_of_a_binding_get_the_finer_edges_of_their_complex():
    ion = Atoms([[9, 0, 0]], [1], [2])
    plain, adapted = (egr_fem.binding(ASP, ion, SALT, h=1.0, adapt=n) for n in (0, 1))
    gains = [
        after.mesh.facets - before.mesh.facets
        for before, after in [
            (plain.complex, adapted.complex),
            (plain.first, adapted.first),
            (plain.second, adapted.second),
        ]
    ]
    assert gains[1] + gains[2] == pytest.approx(gains[0], rel=0.5)
    assert gains[0] > 0
