"""PDB and mmCIF files through pdb2pqr, and the example molecules that were made that way."""

import gzip
import runpy
from pathlib import Path

import numpy as np
import pytest

from egr_fem import InputError, read_pqr
from egr_fem.io.molecule import MoleculeSettings, read_molecule

MESHES = Path(__file__).parents[3] / "meshes"

CIF_HEADER = "data_example\nloop_\n" + "".join(
    f"_atom_site.{key}\n"
    for key in (
        *(
            "group_PDB",
            "id",
            "label_atom_id",
            "label_comp_id",
            "label_asym_id",
            "auth_asym_id",
            "auth_seq_id",
        ),
        *("pdbx_PDB_ins_code", "Cartn_x", "Cartn_y", "Cartn_z", "pdbx_PDB_model_num"),
    )
)


@pytest.fixture(scope="module")
def heavy():
    """Give the PDB records of Lys-Glu-Thr-Ala, without hydrogens and the last oxygen."""
    lines = [line for line in (MESHES / "peptide.pqr").read_text().splitlines() if line.startswith("ATOM")]
    return [f"{line[:54]}  1.00 20.00" for line in lines if int(line[22:26]) < 5 and "H" not in line[12:14]]


def read(path, text, **options):
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return read_molecule(path, MoleculeSettings(**options))


def cif_rows(records, model, shift=0.0):
    """Give the third residue the second's number with an insertion code, and the chain a long name."""
    place = {1: "1 ?", 2: "2 ?", 3: "2 A", 4: "3 ?"}
    return "".join(
        f"ATOM {n} {r[12:20]} X AA {place[int(r[22:26])]} {float(r[30:38]) + shift} {r[38:54]} {model}\n"
        for n, r in enumerate(records)
    )


def test_a_pdb_file_gets_hydrogens_and_names_what_is_left_out(heavy, tmp_path):
    zinc = "HETATM  901 ZN    ZN A 201      30.000  30.000  30.000  1.00 20.00          ZN"
    water = "HETATM  902  O   HOH A 301      20.000  30.000  30.000  1.00 20.00           O"
    text = "\r\n".join(["REMARK Å", *heavy[:9], "", *heavy[9:], "TER", zinc, water, "END"])
    molecule = read(tmp_path / "a.PDB.gz", gzip.compress(text.encode("utf-16")))
    assert len(molecule.atoms) == 22 + 15 + 14 + 10 + 3  # the residues in a chain, and the charged ends
    assert molecule.atoms.charges.sum() == pytest.approx(0, abs=1e-3)
    assert "left out: ZN A 201 (ZN)" in molecule.warnings[0]
    assert "water is left out" in molecule.warnings[1]
    assert "rebuilt: ALA A 4 (OXT)" in molecule.warnings[2]
    assert b"Left out: ZN A 201 (ZN)" in molecule.pqr
    (tmp_path / "kept.pqr").write_bytes(molecule.pqr)
    np.testing.assert_array_equal(read_pqr(tmp_path / "kept.pqr").charges, molecule.atoms.charges)


def test_the_ph_and_the_force_field_take_effect(heavy, tmp_path):
    atoms = read(tmp_path / "a.pdb", "\n".join(heavy), force_field="parse", ph=3.5).atoms
    assert atoms.charges[atoms.residue_ids == "2"].sum() == pytest.approx(0, abs=1e-3)  # a neutral glutamate
    assert set(atoms.radii[atoms.names == "N"][1:]) == {1.5}  # the amide nitrogen of PARSE


def test_mmcif_keeps_insertion_codes_and_the_chosen_model(heavy, tmp_path):
    text = CIF_HEADER + cif_rows(heavy, 1) + cif_rows(heavy, 2, 100) + "HETATM 9 C1 A1AAA Y B 7 ? 0 0 0 2\n"
    molecule = read(tmp_path / "a.cif", text, model=2)
    atoms = molecule.atoms
    assert atoms.residue_ids[atoms.names == "CA"].tolist() == ["1", "2", "2A", "3"]
    expected = [float(record[30:38]) + 100 for record in heavy if record[12:16] == " CA "]
    assert atoms.positions[atoms.names == "CA", 0] == pytest.approx(expected)
    assert "A1AAA B 7 (C1)" in molecule.warnings[0]
    with pytest.raises(InputError, match="--model"):
        read(tmp_path / "a.cif", text)
    with pytest.raises(InputError, match="mmCIF"):
        read(tmp_path / "a.cif", text[:-10], model=2)


def test_a_faulty_structure_is_refused(heavy, tmp_path):
    with pytest.raises(InputError, match="line 2: a PDB atom needs"):
        read(tmp_path / "a.pdb", f"{heavy[0]}\n{heavy[1][:52]}\n")
    with pytest.raises(InputError, match="no atom is left to solve.* XYZ A 1"):
        read(tmp_path / "a.pdb", heavy[0].replace("LYS", "XYZ"))


@pytest.mark.parametrize(
    ("name", "count", "charge"),
    [("TYR", 21, 0), ("ASN", 14, 0), ("ASP", 12, -1), ("ARG", 24, 1), ("LYS", 22, 1), ("GLU2", 30, -2)],
)
def test_the_amino_acids_have_their_atoms_and_charge(name, count, charge):
    atoms = read_pqr(MESHES / "amino_acids" / f"{name}.pqr")
    assert (len(atoms), atoms.charges.sum()) == (count, pytest.approx(charge, abs=1e-3))


def test_the_script_builds_the_examples():
    script = runpy.run_path(str(MESHES / "make_molecules.py"))
    charges = [float(line.split()[-2]) for line in script["residue_records"]("D")]
    assert charges == read_pqr(MESHES / "amino_acids" / "ASP.pqr").charges.tolist()
    helix = [line.split() for line in script["atom_records"]("AAAAA", helical=True)]
    oxygens, nitrogens = (np.array([w[-5:-2] for w in helix if w[2] == name], float) for name in "ON")
    assert np.linalg.norm(oxygens[0] - nitrogens[4]) < 3.5  # the hydrogen bond of an α-helix
