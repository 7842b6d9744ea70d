"""Atoms' and residues' shares of the energies."""

import csv
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from exact import Kirkwood, charged_ball, relative_error

import egr_fem
from egr_fem import Atoms, Medium

ASP = egr_fem.read_pqr(Path(__file__).parents[2] / "meshes/amino_acids/ASP.pqr")
SALT = Medium(salt=0.15)


@pytest.mark.parallel
def test_reaction_potentials_are_the_slopes_of_kirkwoods_energy():
    atoms = charged_ball(4.0, 10)

    def energy(shift):
        return Kirkwood(replace(atoms, charges=atoms.charges + shift), 4.0, SALT).energy()

    slopes = [(energy(unit) - energy(-unit)) / 2 for unit in np.eye(len(atoms))]
    result = egr_fem.solve(atoms + Atoms([[9, 0, 0]], [0], [0]), SALT, per_atom=True)
    assert relative_error(result.per_atom.reaction_potential[:-1], slopes) < 3e-3
    assert np.isnan(result.per_atom.reaction_potential[-1])
    assert result.per_atom.energy.sum() == pytest.approx(result.solvation_energy, rel=1e-12)


def test_nonlinear_ions_keep_their_remainder_apart():
    """The reaction potential is the slope of the energy in the charge, whatever the ions do."""
    medium = Medium(80, 80, salt=0.05, nonlinear=True)
    with egr_fem.Solver(per_atom=True) as solver:
        less, result, more = (solver.solve(Atoms([[0, 0, 0]], [q], [2]), medium) for q in (3.9, 4, 4.1))
    terms = result.per_atom
    assert terms.reaction_potential == pytest.approx(
        [(more.solvation_energy - less.solvation_energy) / 0.2], rel=0.02
    )
    assert terms.ion_energy > 0.05 * abs(result.solvation_energy)
    assert terms.energy.sum() + terms.ion_energy == pytest.approx(result.solvation_energy, rel=1e-12)


def test_a_bindings_residues_add_up_and_all_loads_again(tmp_path):
    other = replace(ASP, positions=ASP.positions + [0, 0, 7], charges=-ASP.charges)
    bound = egr_fem.binding(ASP, other, SALT, h=1.2, per_atom=True, nonpolar=True, forces=True)
    egr_fem.save(bound, tmp_path)
    summary = json.loads((tmp_path / "summary.json").read_text())
    rows = list(csv.DictReader((tmp_path / "residues.csv").read_text().splitlines()))
    assert [(row["residue"], row["partner"]) for row in rows] == [("ASP", "first"), ("ASP", "second")]
    for name in ("solvation_energy", "coulomb_energy", "binding_energy", "sas_area"):
        assert sum(float(row[name]) for row in rows) == pytest.approx(summary[name], abs=1e-9)
    assert [float(row["coulomb_energy"]) for row in rows] == pytest.approx([bound.coulomb_energy / 2] * 2)
    assert summary["nonpolar_energy"] == pytest.approx(0.00542 * summary["sas_area"] - 0.92)
    again = egr_fem.load(tmp_path).complex
    for part in ("per_atom", "nonpolar"):
        np.testing.assert_equal(vars(getattr(again, part)), vars(getattr(bound.complex, part)))
