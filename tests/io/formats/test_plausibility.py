"""Suspect atoms are doubted by cause, and sound ones are not."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from egr_fem import Atoms, InputError, read_pqr
from egr_fem.io.formats.plausibility import doubts
from egr_fem.io.molecule import MoleculeSettings, read_molecule

MESHES = Path(__file__).parents[3] / "meshes"
PEPTIDE = read_pqr(MESHES / "peptide.pqr")
NUMBERS = PEPTIDE.residue_ids.astype(int)


def moved(chosen):
    return replace(PEPTIDE, positions=PEPTIDE.positions + np.outer(chosen, [0, 40, 0]))


def only(chosen):
    return Atoms(**{name: column[chosen] for name, column in vars(PEPTIDE).items()})


@pytest.mark.parametrize(
    ("atoms", "cause"),
    [
        (replace(PEPTIDE, charges=0 * PEPTIDE.charges), "all charges are zero"),
        (replace(PEPTIDE, radii=np.ones(len(PEPTIDE))), "all radii are the same"),
        (replace(PEPTIDE, radii=PEPTIDE.radii / 10), "radii are in nm"),
        (moved(NUMBERS > 6), "periodic box"),
        (moved(PEPTIDE.names == "HZ1"), "HZ1 LYS.*periodic box"),
        (only(PEPTIDE.names == "CA"), "only α-carbons"),
    ],
)
def test_a_doubt_names_its_cause(atoms, cause):
    (warning,) = doubts(atoms)
    assert re.search(cause, warning)


@pytest.mark.parametrize(("name", "count"), [("P", 1), ("O5'", 0)])
def test_distant_nucleotides_are_cut_only_if_a_phosphate_joins_them(name, count):
    names = ["C4'", "C3'", "O3'", name, "C4'", "C3'", "O3'"]
    positions = np.outer([0, 1.5, 3, 40, 41.5, 43, 44.5], [1, 0, 0])
    atoms = Atoms(positions, np.ones(7), np.linspace(1, 2, 7), names=names, residue_ids=[1] * 3 + [2] * 4)
    assert len(doubts(atoms)) == count


def test_nanometres_are_refused():
    with pytest.raises(InputError, match="in nm"):
        doubts(replace(PEPTIDE, positions=PEPTIDE.positions / 10))


def test_sound_molecules_and_models_raise_no_doubt():
    trace = only(PEPTIDE.names == "CA")
    sound = [
        *map(read_pqr, MESHES.rglob("*.pqr")),
        PEPTIDE + moved(NUMBERS > 0),
        replace(moved(NUMBERS > 6), chains=np.where(NUMBERS > 6, "B", "A")),
        only((NUMBERS < 2) | (NUMBERS > 12)),
        replace(trace, charges=np.where(trace.residues == "LYS", 1, 0)),
        Atoms([[0, 0, 0]], [0], [2], names=["NA"]),
        Atoms(0.1 * np.eye(3), [0, 1, -1], [2, 0, 0], names=["C", "N", "O"]),
        Atoms(0.1 * np.eye(3), [1, 1, 1], [2, 2, 2]),
    ]
    assert [doubts(atoms) for atoms in sound] == [()] * len(sound)


def test_a_file_gets_the_doubts_about_its_atoms(tmp_path):
    lines = [line for line in (MESHES / "peptide.pqr").read_text().splitlines() if line.startswith("ATOM")]
    (tmp_path / "a.pqr").write_text("".join(f"{line[:54]} 0.0 {line[62:]}\n" for line in lines))
    (warning,) = read_molecule(tmp_path / "a.pqr", MoleculeSettings()).warnings
    assert warning.startswith("a.pqr: all charges are zero")
