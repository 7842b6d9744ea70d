"""Ions and ligands beside a structure."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from structures import Row, assert_same, built, changed, charge, peptide, prepare, rows_of, said

from egr_fem import InputError
from egr_fem.io.molecule import MoleculeSettings, read_partners

AA = peptide(4, 5)
BESIDE = np.array(max((row.position for row in AA), key=lambda position: position[0])) + (4.5, 0, 0)

ACETATE = [
    ("C1", (0.0, 0.0, 0.0), "C.3", -0.2),
    ("C2", (1.52, 0.0, 0.0), "C.2", 0.9),
    ("O1", (2.1, 1.11, 0.0), "O.co2", -0.85),
    ("O2", (2.1, -1.11, 0.0), "O.co2", -0.85),
    ("H1", (-0.36, 1.03, 0.0), "H", 0.0),
    ("H2", (-0.36, -0.51, 0.89), "H", 0.0),
    ("H3", (-0.36, -0.51, -0.89), "H", 0.0),
]
BONDS = [(1, 2, "1"), (2, 3, "ar"), (2, 4, "ar"), (1, 5, "1"), (1, 6, "1"), (1, 7, "1")]
HELD = [Row(name, "ACT", 90, tuple(BESIDE + point), record="HETATM") for name, point, *_ in ACETATE]


def mol2(atoms=ACETATE, bonds=BONDS, shift=BESIDE, charged=True):
    lines = ["@<TRIPOS>MOLECULE", "ligand", f"{len(atoms)} {len(bonds)} 1", "SMALL", "@<TRIPOS>ATOM"]
    for serial, (name, point, kind, partial) in enumerate(atoms, 1):
        position = " ".join(f"{value:.4f}" for value in np.add(point, shift))
        lines.append(f"{serial} {name} {position} {kind} 1 ACT1 {partial * charged:.4f}")
    lines.append("@<TRIPOS>BOND")
    lines += [f"{serial} {one} {other} {kind}" for serial, (one, other, kind) in enumerate(bonds, 1)]
    return "\n".join(lines) + "\n"


def ion(residue, name=None, **fields):
    return Row(name or residue, residue, 90, tuple(BESIDE), record="HETATM", **fields)


@pytest.mark.parametrize(
    ("row", "expected"),
    [
        (ion("ZN"), 2),
        (ion("CA"), 2),
        (ion("HG"), 2),
        (ion("Na+"), 1),
        (ion("CLA"), -1),
        (ion("ZN2", "ZN"), 2),
        (ion("CU1", "CU"), 1),
        (ion("FE"), 3),
        (ion("FE2", "FE"), 2),
        (ion("FE", charge="2+"), 2),
        (ion("UNL", "MG", element="MG"), 2),
    ],
    ids=lambda value: getattr(value, "residue", ""),
)
def test_an_ion_is_kept_on_request_with_its_charge(row, expected):
    found = prepare([*AA, row], keep_ions=True)
    assert (charge(found, 90), charge(found, 5), found.warnings) == (expected, -1, ())
    assert 1 < found.atoms.radii[-1] < 3


def test_an_ion_that_is_not_kept_is_named():
    assert "--keep-ions, so these atoms are left out: MG A 90" in said(prepare([*AA, ion("MG")]))
    assert "left out: XE A 90" in said(prepare([*AA, ion("XE")], keep_ions=True))


def test_an_ion_in_two_locations_counts_once():
    other = changed([ion("ZN", location="B")], shift=(0.5, 0, 0), number=91)
    assert charge(prepare([*AA, ion("ZN", location="A"), *other], keep_ions=True)) == 2


@pytest.mark.parametrize(("donor", "proton"), [("NE2", "HD1"), ("ND1", "HE2")])
def test_a_histidine_turns_its_proton_away_from_a_metal(donor, proton):
    rows = built("GHG")
    ring = {row.name: np.array(row.position) for row in rows if row.number == 2}
    outward = ring[donor] - np.mean([ring[name] for name in ("CG", "ND1", "CE1", "NE2", "CD2")], axis=0)
    zinc = ion("ZN")._replace(position=ring[donor] + 2.05 * outward / np.linalg.norm(outward))
    for ph in (None, 7):
        assert {"HD1", "HE2"} & set(prepare([*rows, zinc], keep_ions=True, ph=ph).atoms.names) == {proton}


def test_a_ligand_is_added_with_its_own_charges():
    found = prepare(AA, mol2(), ph=7)
    assert found.atoms.charges[found.atoms.residues == "ACT"].tolist() == [atom[3] for atom in ACETATE]
    assert (len(found.atoms), charge(found), found.warnings) == (30, -1, ())


@pytest.mark.parametrize(
    "held", [HELD, HELD[:4], [row._replace(name=row.name[0], residue="UNL") for row in HELD]], ids=range(3)
)
def test_a_ligand_that_the_structure_holds_too_is_solved_once(held):
    found = prepare(AA + held, mol2())
    assert_same(found, prepare(AA, mol2()))
    assert found.warnings == ()


def test_a_ligand_from_another_frame_goes_to_each_copy():
    turn = Rotation.from_rotvec([1, 2, 0.5])
    elsewhere = [(name, turn.apply(point), *rest) for name, point, *rest in ACETATE]
    found = prepare(AA + HELD[:4] + changed(HELD[:4], shift=(0, 9, 0), number=91), mol2(elsewhere, shift=50))
    expected = np.array([row.position for row in HELD])
    assert found.atoms.positions[-14:] == pytest.approx(np.vstack([expected, expected + (0, 9, 0)]), abs=2e-3)
    assert charge(found) == -2 and "where the structure has it" in said(found)


def test_a_peptide_that_is_given_as_the_ligand_is_solved_once():
    other = changed(AA, shift=(9, 0, 0), chain="B")
    atoms = [(row.name, row.position, row.name[0], 1 / 23) for row in rows_of(prepare(other).atoms)]
    found = prepare(AA + other, mol2(atoms, [], shift=0))
    assert (len(found.atoms), charge(found)) == (46, 1)


def test_only_one_of_two_partners_gets_the_ligand(tmp_path):
    (tmp_path / "a.pdb").write_text("\n".join(map(str, AA)))
    (tmp_path / "b.mol2").write_text(mol2())
    partners = read_partners([tmp_path / "a.pdb"] * 2, MoleculeSettings(ligand=tmp_path / "b.mol2"))
    assert [charge(partner) for partner in partners] == [-1, 0]


def test_a_misplaced_ligand_is_doubted():
    assert "same frame" in said(prepare(AA, mol2(shift=100)))
    found = prepare(AA, mol2(shift=AA[1].position))
    assert len(found.atoms) == 30 and "same frame" in said(found)


def test_the_types_of_gaff_tell_the_elements():
    kinds = {"C.3": "c3", "C.2": "ca", "O.co2": "os", "H": "hc"}
    found = prepare(AA, mol2([(name, point, kinds[kind], q) for name, point, kind, q in ACETATE]))
    assert found.atoms.radii[-7:].tolist() == [1.87, 1.87, 1.52, 1.52, 1.1, 1.1, 1.1]  # ZAP9's and Bondi's


def test_a_ligand_without_charges_gets_some():
    found = prepare(AA, mol2(charged=False))
    assert charge(found) == -1 and "add up to -1;" in said(found)


def test_a_lone_pair_follows_its_atom_to_the_structures_copy():
    site = ("EP1", (2.3, 1.4, 0.0), "EP", -0.1)
    found = prepare(
        AA + HELD[:4], mol2([*ACETATE[:2], (*ACETATE[2][:3], -0.75), *ACETATE[3:], site], shift=50)
    )
    assert found.atoms.positions[-1] == pytest.approx(BESIDE + site[1], abs=2e-3)
    assert (found.atoms.radii[-1], charge(found)) == (0, -1)


@pytest.mark.parametrize("name", ["OPC", "SOL"])
def test_a_ligand_with_the_name_of_a_water_model_is_no_water(name):
    water = Row("O", name, 91, tuple(BESIDE + 9), record="HETATM")
    rows = [*AA, *changed(HELD[:4], residue=name), water]
    assert f"left out: {name} A 90 (C1 C2 O1 O2)" in said(prepare(rows))
    found = prepare(rows, mol2(shift=50))
    assert found.atoms.positions[-7:] == pytest.approx(np.array([row.position for row in HELD]), abs=2e-3)
    assert "stands for it: 1 of" in said(found)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "holds no atoms"),
        (mol2() * 2, "line 20: a second molecule"),
        (mol2()[:-8], "announces 6 bonds but has 5"),
        (mol2().replace("0.9000", "0,9000"), "line 7: .* decimal point"),
        (mol2().replace(" 0.9000", ""), "line 7: this atom has no charge"),
        (mol2().replace("C.2", "Du"), "line 7: no radius"),
        (mol2(ACETATE[:4], BONDS[:3], charged=False), "C1 has too few .* hydrogens missing"),
    ],
    ids=range(7),
)
def test_a_faulty_ligand_is_refused(text, cause):
    with pytest.raises(InputError, match=cause):
        prepare(AA, text)
