"""The models of one file as the frames of a trajectory."""

import numpy as np
import pytest
from rdkit import Chem
from rdkit.Chem import AllChem

import egr_fem
from egr_fem import InputError
from egr_fem.cli import main
from egr_fem.cli.arguments import parse
from egr_fem.io.options import MoleculeSettings
from egr_fem.io.trajectory import open_trajectory

METHANOL = """@<TRIPOS>MOLECULE
methanol
6 5
SMALL
USER_CHARGES
@<TRIPOS>ATOM
1 C1 {0:.3f} 0.000 0.000 C.3 1 MOH 0.12
2 O1 {0:.3f} 1.420 0.000 O.3 1 MOH -0.60
3 H1 {0:.3f} 1.750 0.900 H 1 MOH 0.39
4 H2 {0:.3f} -0.360 -1.030 H 1 MOH 0.03
5 H3 {1:.3f} -0.360 0.510 H 1 MOH 0.03
6 H4 {2:.3f} -0.360 0.510 H 1 MOH 0.03
@<TRIPOS>BOND
1 1 2 1
2 2 3 1
3 1 4 1
4 1 5 1
5 1 6 1
"""


def methanol(x):
    return METHANOL.format(x, x + 0.89, x - 0.89)


def models(*texts):
    return "".join(f"MODEL {number}\n{text}ENDMDL\n" for number, text in enumerate(texts, 1))


def ions(*places):
    return "".join(f"ATOM {n} NA NA {n} {x:.1f} 0.0 0.0 1.0 1.8\n" for n, x in enumerate(places, 1))


def snapshots(path, partners=(), **options):
    with open_trajectory(path, (), MoleculeSettings(**options), partners) as source:
        return [source[index] for index in range(len(source))]


def peptide_records(sequence):
    molecule = Chem.AddHs(Chem.MolFromSequence(sequence))
    AllChem.EmbedMolecule(molecule, randomSeed=1)
    lines = Chem.MolToPDBBlock(Chem.RemoveHs(molecule)).splitlines(keepends=True)
    return "".join(line for line in lines if line.startswith("ATOM"))


def test_a_model_that_lacks_an_atom_is_a_failed_frame(tmp_path):
    (tmp_path / "a.pqr").write_text(models(ions(0, 4), ions(0), ions(0, 4).replace(" NA NA 2", " K NA 2")))
    series = egr_fem.trajectory(tmp_path / "a.pqr", h=1.3)
    assert series.frames.tolist() == [0]
    assert "model 2 does not have the atoms of model 1: it has no further atom where" in series.failures[1]
    assert "it has atom 2 (K NA 2) where that has atom 2 (NA NA 2)" in series.failures[2]


def test_a_selection_by_distance_is_judged_in_the_first_model(tmp_path):
    (tmp_path / "a.pqr").write_text(models(ions(0, 4, 9), ions(0, 9, 4)))
    first, second = snapshots(tmp_path / "a.pqr", ("resid 1", "around 5 resid 1"))
    assert first.atoms.residue_ids.tolist() == second.atoms.residue_ids.tolist() == ["1", "2"]
    assert first.warnings == ()
    assert second.warnings == ("the partners do not touch: their nearest atoms are 9.0 Å apart",)


def test_the_command_warns_of_the_selection_once_and_before_it_solves(tmp_path, capsys):
    (tmp_path / "a.pqr").write_text("ATOM 1 O X 1 0.0 0.0 0.0 -1.0 1.5\nATOM 2 ZN ZN 2 2.0 0.0 0.0 2.0 1.1\n")
    flags = "--select", "resid 1", "--h", "1.3", "--no-report", "--out", str(tmp_path / "out")
    assert main(["trajectory", str(tmp_path / "a.pqr"), *flags]) == 0
    before, after = capsys.readouterr().err.split("ions that the molecule binds were left out")
    assert "of 1 frames" in after and "of 1 frames" not in before


def test_pdb_models_may_differ_in_their_hydrogens(tmp_path):
    records = peptide_records("GHG")
    (tmp_path / "a.pdb").write_text(models(records.replace("HIS", "HID"), records.replace("HIS", "HIP")))
    neutral, charged = (each.atoms for each in snapshots(tmp_path / "a.pdb", select="resid 2"))
    assert set(charged.names) - set(neutral.names) == {"HE2"}
    assert [neutral.charges.sum(), charged.charges.sum()] == pytest.approx([0, 1], abs=1e-3)


def test_a_ligand_follows_the_models_that_hold_it(tmp_path):
    (tmp_path / "lig.mol2").write_text(methanol(12))

    def model(x):
        ligand = (
            f"HETATM{n:5}  {name}  MOH B   1    {x:8.3f}{y:8.3f}   0.000  1.00  0.00\n"
            for n, name, y in ((90, "C1", 0), (91, "O1", 1.42))
        )
        return peptide_records("GG") + "TER\n" + "".join(ligand)

    (tmp_path / "a.pdb").write_text(models(model(12), model(14)))
    reading = parse(["trajectory", "a.pdb", "--ligand", str(tmp_path / "lig.mol2")]).reading
    frames = snapshots(tmp_path / "a.pdb", ("protein", "resname MOH"), ligand=reading.ligand)
    for frame, x in zip(frames, (12, 14), strict=True):
        assert frame.atoms.charges[frame.first :].tolist() == [0.12, -0.6, 0.39, 0.03, 0.03, 0.03]
        np.testing.assert_allclose(frame.atoms.positions[frame.first], [x, 0, 0], atol=1e-3)


def test_the_molecules_of_a_mol2_file_are_frames(tmp_path):
    (tmp_path / "poses.mol2").write_text("# poses\n" + methanol(1) + methanol(2))
    assert [frame.atoms.positions[0, 0] for frame in snapshots(tmp_path / "poses.mol2")] == [1, 2]


def test_the_models_of_an_assembly_are_no_frames(tmp_path):
    records = peptide_records("GG")
    moved = "".join(
        f"{line[:30]}{float(line[30:38]) + 12:8.3f}{line[38:]}\n" for line in records.splitlines()
    )
    (tmp_path / "a.pdb1").write_text(models(records, moved))
    with pytest.raises(InputError, match="one biological assembly, not frames"):
        snapshots(tmp_path / "a.pdb1")


def test_a_file_that_ends_within_a_radius_of_its_first_model_is_refused(tmp_path):
    (tmp_path / "a.pqr").write_text("MODEL 1\n" + ions(0, 4, 9).replace("1.8", "1.875")[:-2])
    with pytest.raises(InputError, match="seems to end within a radius"):
        snapshots(tmp_path / "a.pqr")
