"""Results and meshes of every released format still open. Never regenerate the files in stored/."""

from pathlib import Path

import numpy as np
import pytest
from exact import born_energy

import egr_fem

STORED = Path(__file__).parent / "stored"
# The samples are of an ion at h = 1.5, to keep them small.
MEDIUM = egr_fem.Medium(salt=0.15, stern=2.0)
ENERGY = born_energy(1, 2, MEDIUM)


def test_results_of_format_1():
    result = egr_fem.load(STORED / "format-1/results")
    assert result.medium == MEDIUM
    assert result.effort.mesh == "made"
    assert result.solvation_energy == pytest.approx(ENERGY, rel=0.01)
    assert result.field.areas.sum() == pytest.approx(4 * np.pi * 2**2, rel=0.02)
    assert result.stern.areas.sum() == pytest.approx(4 * np.pi * 4**2, rel=0.01)
    assert result.points.potential == pytest.approx([2 * ENERGY], rel=0.01)
    assert np.abs(result.forces.total).max() < 0.01 * abs(ENERGY)
    assert result.grid.potential.min() > 0
    assert set(result.volume.regions) == {1, 2, 3}


@pytest.mark.parametrize("name", ["ion.msh", "ion.xdmf"])
def test_meshes_of_format_1(name):
    result = egr_fem.solve(egr_fem.Atoms([[0, 0, 0]], [1], [2]), MEDIUM, mesh=STORED / "format-1" / name)
    assert result.solvation_energy == pytest.approx(ENERGY, rel=0.01)
    assert result.effort.mesh == "read"
    assert result.settings.mesh.h == pytest.approx(1.5, rel=0.4)


@pytest.mark.parallel
@pytest.mark.parametrize("name", ["ion.msh", "ion.xdmf"])
def test_meshes_of_format_1_are_checked_against_the_atoms(name):
    ion = egr_fem.Atoms([[0, 0, 0]], [1], [2])
    with egr_fem.Solver(mesh=STORED / "format-1" / name, forces=True) as solver:
        assert np.abs(solver.solve(ion, MEDIUM).forces.total).max() < 0.01 * abs(ENERGY)
        with pytest.raises(egr_fem.InputError, match="about 2 Å thick, but stern is 0.5"):
            solver.solve(ion, egr_fem.Medium(salt=0.15, stern=0.5))
        with pytest.raises(egr_fem.InputError, match="near atom 1 .*forces need"):
            solver.solve(egr_fem.Atoms([[0.6, 0, 0]], [1], [2]), MEDIUM)


def test_results_of_format_2():
    result = egr_fem.load(STORED / "format-2/results")
    assert result.medium == MEDIUM
    assert result.solvation_energy == pytest.approx(ENERGY, abs=2 * result.energy_error)
    assert result.per_atom.reaction_potential == pytest.approx([2 * ENERGY], rel=0.01)
    assert result.nonpolar.area == pytest.approx(4 * np.pi * 3.4**2)
    assert result.points.potential == pytest.approx([2 * ENERGY], rel=0.01)
    assert result.grid.potential.min() > 0
    assert set(result.volume.regions) == {1, 2, 3}
    forces = egr_fem.atom_forces(result.field, result.atoms, MEDIUM, stern=result.stern)
    np.testing.assert_allclose(forces.total, result.forces.total, atol=1e-6)


def test_a_trajectory_of_format_2():
    series = egr_fem.load(STORED / "format-2/trajectory")
    assert series.values["coulomb_energy"] == pytest.approx(-332.063713 / 2 / np.array([3, 4]))
    for shares in (series.residue_shares, series.atom_shares):
        assert shares["binding_energy"].sum() == pytest.approx(series.means["binding_energy"])
    assert series.residues["partner"].tolist() == ["first", "second"]
    assert set(series.shape.residues) == {0, 1}


@pytest.mark.parallel
@pytest.mark.parametrize("name", ["ion.msh", "ion.xdmf"])
def test_meshes_of_format_2_know_what_they_were_made_for(name):
    ion = egr_fem.Atoms([[0, 0, 0]], [1], [2])
    with egr_fem.Solver(mesh=STORED / "format-2" / name) as solver:
        result = solver.solve(ion, MEDIUM)
        assert (result.solvation_energy, result.settings.mesh.h) == (pytest.approx(ENERGY, rel=0.01), 1.5)
        with pytest.raises(egr_fem.InputError, match="made with stern 2"):
            solver.solve(ion, egr_fem.Medium(salt=0.15, stern=0.5))
