"""D-amino acids, and other carbons whose handedness is not that of pdb2pqr's templates."""

import numpy as np
import pytest
from structures import built, changed, charge, peptide, prepare, renamed, said, without

KETA = peptide(1, 4)
D_NAMES = {"LYS": "DLY", "GLU": "DGL", "THR": "DTH", "ALA": "DAL", "GLN": "DGN"}
MIRROR = np.array([1, 1, -1])


def mirrored(rows, named=False):
    rows = [row._replace(position=tuple(MIRROR * row.position)) for row in rows]
    return [row._replace(residue=D_NAMES[row.residue], record="HETATM") for row in rows] if named else rows


def positions(molecule, *names):
    return molecule.atoms.positions[np.isin(molecule.atoms.names, names)]


def least_angle_at(molecule, number, carbon, hydrogen):
    """Return the least angle between a carbon's hydrogen and its other bonds, in degrees."""
    atoms = molecule.atoms
    (center,), (own,) = (
        atoms.positions[(atoms.names == name) & (atoms.residue_ids == str(number))]
        for name in (carbon, hydrogen)
    )
    bonds = atoms.positions - center
    lengths = np.linalg.norm(bonds, axis=1)
    heavy = (lengths > 1.2) & (lengths < 1.7)
    cosines = bonds[heavy] @ (own - center) / lengths[heavy] / np.linalg.norm(own - center)
    return np.degrees(np.arccos(cosines.max()))


@pytest.mark.parametrize("named", [False, True])
@pytest.mark.parametrize("rows", [KETA, peptide(11, 11)], ids=["KETA", "Q"])
def test_a_mirrored_peptide_gets_mirrored_hydrogens_and_the_same_charges(rows, named):
    left, right = prepare(rows), prepare(mirrored(rows, named))
    assert positions(right, "HA", "HB") == pytest.approx(MIRROR * positions(left, "HA", "HB"), abs=2e-3)
    assert sorted(right.atoms.charges) == sorted(left.atoms.charges)
    assert ("shape of D-amino acids" in said(right)) == (not named)
    assert "amino acids" not in said(left)


def test_the_missing_side_chain_of_a_named_d_residue_is_built_mirrored():
    rows = without(KETA, "CB", at=4)
    left, right = prepare(rows), prepare(mirrored(rows, named=True))
    assert positions(right, "CB") == pytest.approx(MIRROR * positions(left, "CB"), abs=2e-3)


def test_one_d_residue_within_an_l_peptide():
    found = prepare(changed(built("AaA"), at=2, residue="DAL", record="HETATM"))
    assert [charge(found, number) for number in (1, 2, 3)] == [1, 0, -1]
    assert min(least_angle_at(found, number, "CA", "HA") for number in (1, 2, 3)) > 100


def test_an_l_residue_with_a_d_name_is_doubted():
    assert "shape of L-amino acids, and are solved with that shape: DAL" in said(
        prepare(changed(KETA, at=4, residue="DAL"))
    )


@pytest.mark.parametrize(
    ("sequence", "pair", "carbon", "hydrogen"),
    [
        ("GTG", ("OG1", "CG2"), "CB", "HB"),
        ("GVG", ("CG1", "CG2"), "CB", "HB"),
        ("GLG", ("CD1", "CD2"), "CG", "HG"),
    ],
)
def test_a_branched_side_chain_gets_its_hydrogen_in_either_handedness(sequence, pair, carbon, hydrogen):
    swapped = renamed(built(sequence), dict(zip(pair, pair[::-1], strict=True)))
    for rows in (built(sequence), swapped):
        assert least_angle_at(prepare(rows), 2, carbon, hydrogen) > 95


def test_mirrored_dna_gets_its_hydrogens_outside_the_sugar():
    found = prepare(mirrored(built("AT", flavor=6)))
    assert min(least_angle_at(found, 1, f"C{n}'", f"H{n}'") for n in (1, 3, 4)) > 95
