"""A file that reaches the wrong reader is refused with the name of its format."""

import shutil

import pytest
from MDAnalysisTests import datafiles
from structures import peptide, prepare

from egr_fem import InputError, read

POSES = """MODEL 1
REMARK VINA RESULT:    -4.100      0.000      0.000
ROOT
ATOM      1  C   UNL     1       1.000   2.000   3.000  1.00  0.00     0.034 C
ENDROOT
TORSDOF 0
ENDMDL
"""
MOLFILE = (
    "water\n\n\n  1  0  0  0  0  0  0  0  0  0999 V2000\n    0.0000    0.0000    0.0000 O   0  0\nM  END\n"
)


@pytest.mark.parametrize(
    ("source", "name", "expected"),
    [
        (datafiles.PDBQT_input, "receptor.pdbqt", "PDBQT format, not PQR"),
        (datafiles.PDBQT_input, "receptor.pqr", "PDBQT format, not PQR"),
        (datafiles.mol2_zinc, "ligand.txt", "MOL2 format, not PQR.* ends in .mol2"),
        (datafiles.mol2_zinc, "ligand.pdb", "MOL2 format, not PDB"),
    ],
    ids=range(4),
)
def test_a_molecule_in_another_format_is_named(source, name, expected, tmp_path):
    with pytest.raises(InputError, match=expected):
        read(shutil.copy(source, tmp_path / name))


@pytest.mark.parametrize(("text", "expected"), [(POSES * 2, "PDBQT"), (MOLFILE, "SDF")], ids=range(2))
def test_a_ligand_in_another_format_is_named(text, expected, tmp_path):
    (tmp_path / "ligand").write_text(text)
    with pytest.raises(InputError, match=f"{expected} .*not PQR"):
        read(tmp_path / "ligand")
    with pytest.raises(InputError, match=f"{expected} .*not MOL2"):
        prepare(peptide(4, 5), text)
