"""Results and meshes of every released format still open. Never regenerate the files in stored/."""

import csv
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from exact import born_energy

import egr_fem
from egr_fem.io.results.vtu import read_vtu
from egr_fem.model.settings import FORMAT_VERSION

STORED = Path(__file__).parent / "stored"
# The samples are of an ion at h = 1.5, to keep them small.
MEDIUM = egr_fem.Medium(salt=0.15, stern=2.0)
ENERGY = born_energy(1, 2, MEDIUM)
SLAB = egr_fem.Medium(salt=0.15, membrane=egr_fem.Membrane(10, voltage=100))
OF_THE_RUN = {"format_version", "version", "inputs", "seconds", "peak_memory_gb", "memory_gb_per_rank"}
"""These entries of a summary describe the program that wrote it, and so change when it is saved again."""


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


@pytest.mark.parametrize("folder", ["format-2", "format-3"])
def test_results_from_format_2_on(folder):
    result = egr_fem.load(STORED / folder / "results")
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


def test_a_binding_of_format_3():
    binding = egr_fem.load(STORED / "format-3/binding")
    assert binding.coulomb_energy == pytest.approx(-332.063713 / 2 / 3)
    assert binding.first.solvation_energy == pytest.approx(born_energy(1, 2, egr_fem.Medium()), rel=0.01)
    assert binding.complex.settings.solver.contact_h == 1.2
    assert binding.complex.forces.coulomb[:, 0] == pytest.approx(332.063713 / 2 / 3**2 * np.array([1, -1]))
    assert binding.complex.effort.cpu_seconds["total"] > 0


def test_a_membrane_of_format_3():
    result = egr_fem.load(STORED / "format-3/membrane")
    assert result.medium == SLAB
    # The ion lies in the middle of the slab, and so at half of the voltage. 1 eV is 23.0605 kcal/mol.
    assert result.membrane.voltage_fraction == pytest.approx([0.5], abs=0.01)
    assert result.membrane.voltage_energy == pytest.approx(0.05 * 23.0605, rel=0.02)
    assert result.membrane.water_volume == 0


def test_a_trajectory_of_format_3():
    series = egr_fem.load(STORED / "format-3/trajectory")
    assert (series.medium, series.first) == (SLAB, 1)
    assert series.values["coulomb_energy"] == pytest.approx(-332.063713 / 2 / np.array([3, 4]))
    assert series.values["voltage_energy"] == pytest.approx([0, 0], abs=0.02)
    assert series.values["slab_water_volume"].tolist() == [0, 0]


def test_an_alanine_scan_of_format_3():
    series = egr_fem.load(STORED / "format-3/mmpbsa")
    terms = ("vdw_energy", "coulomb_energy", "solvation_energy", "nonpolar_energy")
    for table in (series.values, series.residue_shares, series.atom_shares, series.mutations):
        assert table["total_energy"] == pytest.approx(sum(table[name] for name in terms))
    assert series.residue_shares["total_energy"].sum() == pytest.approx(series.means["total_energy"])
    assert series.residue_errors.shape == (5,)
    assert series.mutations["residue"].tolist() == ["LYS", "ASP"]
    assert series.mutations["partner"].tolist() == ["first", "second"]
    assert series.mutations["frames"].tolist() == [3, 3]
    assert set(series.entropies) == {"interaction_entropy", "c2_entropy"}


@pytest.mark.parallel
def test_meshes_of_format_3_know_their_membrane_and_may_be_adapted():
    ion = egr_fem.Atoms([[0, 0, 0]], [1], [2])
    adapted = egr_fem.solve(ion, MEDIUM, mesh=STORED / "format-3/ion.xdmf")
    assert (adapted.solvation_energy, adapted.settings.mesh.h) == (pytest.approx(ENERGY, rel=0.01), 1.5)
    # Without salt, the ion's images in the two faces give the energy −K/(ε thickness) ln(2ε_s/(ε + ε_s)).
    medium = egr_fem.Medium(membrane=egr_fem.Membrane(10))
    with egr_fem.Solver(mesh=STORED / "format-3/slab.msh") as solver:
        energy = solver.solve(ion, medium).solvation_energy
        assert energy == pytest.approx(-332.063713 / 2 / 10 * np.log(160 / 82), rel=0.02)
        with pytest.raises(egr_fem.InputError, match="membrane"):
            solver.solve(ion, replace(medium, membrane=egr_fem.Membrane(12)))


def test_the_present_format_has_samples():
    summaries = list(STORED.glob(f"format-{FORMAT_VERSION}/*/summary.json"))
    assert {json.loads(path.read_text())["kind"] for path in summaries} == {"solve", "binding", "trajectory"}


def content(path):
    """Return a result file's entries, columns or arrays by their names."""
    if path.suffix == ".json":
        return {key: value for key, value in json.loads(path.read_text()).items() if key not in OF_THE_RUN}
    if path.suffix == ".csv":
        return {
            name: column for name, *column in zip(*csv.reader(path.read_text().splitlines()), strict=True)
        }
    return vars(read_vtu(path)) if path.suffix == ".vtu" else {"text": path.read_text()}


def assert_holds(new, old, place):
    if isinstance(old, dict):
        for key in old:
            assert_holds(new[key], old[key], f"{place} {key}")
    else:
        np.testing.assert_equal(new, old, err_msg=place)


@pytest.mark.parametrize(
    "name", sorted(str(path.parent.relative_to(STORED)) for path in STORED.glob("*/*/summary.json"))
)
def test_a_sample_loads_whole_so_that_saving_it_again_loses_nothing(name, tmp_path):
    egr_fem.save(egr_fem.load(STORED / name), tmp_path, report=False)
    for file in json.loads((STORED / name / "summary.json").read_text())["files"]:
        assert_holds(content(tmp_path / file), content(STORED / name / file), file)
