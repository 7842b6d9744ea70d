"""Whether a result knows its own error, and whether a tolerance is kept."""

from functools import cache
from pathlib import Path

import numpy as np
import pytest
from exact import Kirkwood, born_energy, charged_ball

import egr_fem
from egr_fem import Atoms, InputError, Medium
from egr_fem.api import write_mesh

SALT = Medium(salt=0.15)
BALL = Kirkwood(charged_ball(4.0, 10), 4.0, SALT)
DIMER = egr_fem.read_pqr(Path(__file__).parents[2] / "meshes/amino_acids/GLU2.pqr")


@cache
def converged():
    """Cubic elements at this h err some thirty times less than quadratic ones."""
    return egr_fem.solve(DIMER, SALT, h=0.5, degree=3, forces=True)


def root_mean_square(vectors):
    return np.sqrt((vectors**2).sum(axis=1).mean())


@pytest.mark.parametrize("h", [0.5, 0.7, 1, 1.4])
def test_both_estimates_on_a_molecule_lie_between_half_and_four_times_the_error(h):
    result = egr_fem.solve(DIMER, SALT, h=h, forces=True, estimate_error=True)
    error = abs(result.solvation_energy - converged().solvation_energy)
    assert 0.5 < result.energy_error / error < 4
    assert 0.5 < result.error_estimate.energy / error < 4
    assert (
        1 / 3
        < result.error_estimate.forces / root_mean_square(result.forces.total - converged().forces.total)
        < 4
    )


@pytest.mark.parametrize(("degree", "h"), [(1, 0.5), (2, 0.6), (3, 0.9)])
def test_both_estimates_in_a_ball_lie_between_half_and_four_times_the_error(degree, h):
    result = egr_fem.solve(BALL.atoms, SALT, h=h, degree=degree, estimate_error=True)
    error = abs(result.solvation_energy - BALL.energy())
    assert 0.5 < result.energy_error / error < 4
    assert 0.5 < result.error_estimate.energy / error < 4


@pytest.mark.parametrize("tolerance", [3e-3, 1e-4])
def test_a_tolerance_is_kept(tolerance):
    result = egr_fem.solve(DIMER, SALT, tolerance=tolerance)
    assert result.solvation_energy == pytest.approx(converged().solvation_energy, rel=tolerance)
    assert result.energy_error <= tolerance * abs(result.solvation_energy)
    assert not any("tolerance" in warning for warning in result.warnings)


@pytest.mark.parallel
def test_a_hard_problem_is_solved_again_and_its_h_is_kept():
    """The dielectric's share of this energy and the salt's nearly cancel, and their errors do not."""
    ion = Atoms([[0, 0, 0]], [1], [2])
    medium = Medium(80, 62, kappa=0.125)
    stages = []
    with egr_fem.Solver(tolerance=0.03, progress=stages.append) as solver:
        first = solver.solve(ion, medium)
        assert stages.count("solve") > 1
        assert solver.solve(ion, medium).effort.mesh == "kept"
    assert first.solvation_energy == pytest.approx(born_energy(1, 2, medium), rel=0.03)


@pytest.mark.parallel
def test_a_tolerance_that_cannot_be_met_is_said(shared_path):
    ion = Atoms([[0, 0, 0]], [1], [2])
    write_mesh(ion, shared_path / "ion.msh", h=0.9)
    for options, cause in (
        ({"tolerance": 1e-12}, "no lower than"),
        ({"tolerance": 1e-7, "mesh": shared_path / "ion.msh"}, "the mesh was given"),
    ):
        (warning,) = egr_fem.solve(ion, **options).warnings
        assert "is not met" in warning and cause in warning


@pytest.mark.parametrize(
    ("options", "cause"), [({"tolerance": 1e-3, "h": 1}, "conflict"), ({"tolerance": 5}, "relative")]
)
def test_bad_tolerances_are_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        egr_fem.solve(DIMER, **options)


def test_partners_are_meshed_as_finely_as_their_complex():
    bound = egr_fem.binding(DIMER, Atoms([[0, 0, 12]], [1], [2]), tolerance=2e-3)
    assert max(bound.first.settings.mesh.h, bound.second.settings.mesh.h) <= bound.complex.settings.mesh.h
    assert 0 < bound.energy_error < bound.complex.energy_error


@pytest.mark.parallel
@pytest.mark.parametrize("h", [0.7, 1.2])
def test_the_estimate_covers_the_error_of_the_global_regularization(h):
    result = egr_fem.solve(DIMER, SALT, h=h, regularization="global")
    reference = egr_fem.solve(DIMER, SALT, h=0.7, degree=3)
    assert 0.8 < result.energy_error / abs(result.solvation_energy - reference.solvation_energy) < 4


@pytest.mark.parametrize("h", [0.7, 1.2])
def test_the_estimate_covers_the_error_of_cubic_elements_on_flat_facets(h, tmp_path):
    write_mesh(DIMER, tmp_path / "flat.msh", SALT, h=h, degree=1)
    result = egr_fem.solve(DIMER, SALT, mesh=tmp_path / "flat.msh", degree=3)
    assert 0.7 < result.energy_error / abs(result.solvation_energy - converged().solvation_energy) < 4


@pytest.mark.parametrize("h", [0.8, 1.3])
def test_the_estimate_covers_the_error_on_a_polyhedron(h):
    """Degree 3 removes about three quarters of the error that degree 2 has on the same facets."""
    flat = egr_fem.molecular_mesh(DIMER, SALT, h=h, degree=1)
    quadratic, cubic = (egr_fem.solve(DIMER, SALT, mesh=flat, surface="mesh", degree=d) for d in (2, 3))
    assert 0.7 < quadratic.energy_error / abs(quadratic.solvation_energy - cubic.solvation_energy) < 5
