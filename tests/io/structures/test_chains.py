"""Where the molecules of a structure end, and the residues that are not quite standard."""

import numpy as np
import pytest
from structures import (
    Row,
    assert_same,
    built,
    changed,
    charge,
    peptide,
    prepare,
    renamed,
    rows_of,
    said,
    without,
)

from egr_fem import InputError

TAA = peptide(3, 5)
AWAY = (0, 30, 0)


def after(rows):
    return [row._replace(number=row.number + 3) for row in changed(rows, shift=AWAY)]


@pytest.mark.parametrize("names", [("OC1", "OC2"), ("OT1", "OT2"), ("O1", "O2"), ("O", "OT")])
def test_the_last_oxygens_end_a_molecule_in_a_blank_chain(names):
    one = changed(renamed(TAA, dict(zip(("O", "OXT"), names, strict=True)), at=5), chain="")
    found = prepare(one + after(one))
    assert_same(found, prepare(TAA + changed(after(TAA), chain="B")))
    assert [charge(found, number) for number in range(3, 9)] == [1, 0, -1, 1, 0, -1]
    assert (set(found.atoms.chains), found.warnings) == ({"A", "B"}, ())


OPEN = without(TAA, "OXT")


@pytest.mark.parametrize(
    "rows",
    [
        [*OPEN, "TER", *after(OPEN)],
        changed(OPEN, chain="", segment="PROA") + changed(after(OPEN), chain="", segment="PROB"),
        OPEN + changed(OPEN, shift=AWAY),
        OPEN + after(without(rows_of(prepare(TAA).atoms), "OXT")),
    ],
    ids=["TER", "segments", "numbers start again", "three hydrogens"],
)
def test_molecules_end_without_their_last_oxygen(rows):
    found = prepare(rows)
    assert [(found.atoms.names == name).sum() for name in ("H3", "OXT")] == [2, 2]
    assert "rebuilt: ALA" in said(found) and "gap" not in said(found)


def test_a_bond_counts_more_than_ter_chain_letters_and_order():
    parts = [[row for row in TAA if row.number == number] for number in (3, 4, 5)]
    assert_same(prepare([*parts[0], "TER", *parts[2], *changed(parts[1], chain="B")]), prepare(TAA))


def test_a_ring_has_no_ends():
    from rdkit import Chem
    from rdkit.Chem import AllChem

    ring = Chem.AddHs(Chem.MolFromSmiles("N1CC(=O)" + "NCC(=O)" * 4 + "NCC1=O"))
    AllChem.EmbedMolecule(ring, randomSeed=1)
    points = ring.GetConformer().GetPositions()
    found = prepare([Row(("N", "CA", "C", "O")[i % 4], "GLY", i // 4, tuple(points[i])) for i in range(24)])
    assert (len(found.atoms), charge(found, 0), charge(found, 5), found.warnings) == (42, 0, 0, ())


def test_a_gap_is_named_and_gets_no_charges():
    found = prepare([row for row in peptide(3, 8) if row.number != 5])
    assert "a gap" in said(found) and "between ALA A 4 and ALA A 6" in said(found)
    assert [charge(found, number) for number in (3, 4, 6, 8)] == [1, 0, 0, -1]


def test_a_cut_by_a_periodic_box_is_named():
    assert "periodic box has cut it: between ALA A 4 and ALA A 5" in said(prepare(changed(TAA, 5, AWAY)))
    with pytest.raises(InputError, match="OG1 of THR A 3 .* periodic box"):
        prepare([changed([row], shift=AWAY)[0] if row.name == "OG1" else row for row in TAA])


@pytest.mark.parametrize("force_field", ["amber", "charmm", "parse"])
def test_a_free_amino_acid_is_a_zwitterion(force_field):
    ligand = changed(peptide(2, 2), shift=AWAY, number=301, record="HETATM")
    found = prepare(OPEN + ligand, force_field=force_field)
    assert [charge(found, number) for number in (3, 5, 301)] == [1, -1, -1]
    assert (found.atoms.residue_ids == "301").sum() == 18  # C5 H8 N O4
    assert "gap" not in said(found)


def capped(amide, names):
    rows = peptide(3, 5)
    acetyl = [row for row in rows if row.number == 3 and row.name in ("CA", "C", "O")]
    last = [row for row in rows if row.number == 5 and row.name in names]
    alanine = [row for row in rows if row.number == 4]
    return changed(acetyl, residue="ACE"), alanine, changed(renamed(last, names), residue=amide)


@pytest.mark.parametrize("force_field", ["amber", "charmm", "parse", "swanson", "tyl06"])
@pytest.mark.parametrize(
    ("amide", "names", "count"), [("NME", {"N": "N", "CA": "C"}, 22), ("NH2", {"N": "N"}, 19)]
)
def test_caps_are_neutral_and_get_their_hydrogens(force_field, amide, names, count):
    found = prepare(sum(capped(amide, names), []), force_field=force_field)
    assert (len(found.atoms), found.warnings) == (count, ())
    assert [charge(found, number) for number in (3, 4, 5)] == [0, 0, 0]
    positions = found.atoms.positions
    distances = np.sort(np.linalg.norm(positions[:, None] - positions, axis=-1))
    hydrogens = distances[np.strings.startswith(found.atoms.names, "H")]
    assert hydrogens[:, 1] == pytest.approx(1.05, abs=0.06)
    assert hydrogens[:, 2].min() > 1.55


def test_charmm_writes_caps_within_their_residue():
    expected = prepare(sum(capped("NME", {"N": "N", "CA": "CH3"}), []))
    rows = renamed(rows_of(expected.atoms), {"CH3": "CAY", "C": "CY", "O": "OY"}, at=3)
    rows = renamed(rows, {"N": "NT", "CH3": "CAT", "H": "HNT"}, at=5)
    assert_same(prepare(changed(rows, residue="ALA", number=4)), expected)


def test_selenomethionine_is_methionine():
    rows = peptide(12, 13)
    found = prepare(changed(renamed(rows, {"SD": "SE"}), 13, residue="MSE", record="HETATM"))
    assert_same(found, prepare(rows))
    assert "sulfur in place of selenium: MSE A 13" in said(found)


def test_a_modified_residue_is_named_and_ends_no_chain():
    found = prepare(changed(peptide(3, 6), 4, residue="AIB", record="HETATM"))
    assert [charge(found, number) for number in (3, 5, 6)] == [1, 0, -1]
    assert "left out: AIB A 4" in said(found)


def test_foreign_and_repeated_atoms_are_named():
    found = prepare([*TAA, TAA[-2], TAA[-1]._replace(name="CX")])
    assert_same(found, prepare(TAA))
    assert "left out: ALA A 5 (CX)" in said(found) and f"left out: ALA A 5 ({TAA[-2].name})" in said(found)


def test_the_first_location_is_taken_even_among_different_residues():
    first = changed([row for row in TAA if row.number == 3], location="A")
    second = changed(without(first, "CG2"), shift=(0.3, 0, 0), location="B", residue="SER")
    found = prepare(sorted(first + second, key=lambda row: row.name) + TAA[len(first) :])
    assert_same(found, prepare(TAA))
    assert "locations was used: THR A 3 (not SER)" in said(found)


def test_other_text_in_the_segments_columns_changes_nothing():
    found = prepare([row._replace(segment=row.name, element="*") for row in TAA])
    assert_same(found, prepare(TAA))
    assert found.warnings == ()


def test_a_chain_may_have_two_letters():
    rows = [str(row) for row in [*TAA, Row("O", "HOH", 9, (9, 9, 9))]]
    found = prepare([f"{row[:20]}B{row[21:]}" for row in rows])
    assert_same(found, prepare(TAA))
    assert set(found.atoms.chains) == {"BA"} and said(found).startswith("a.pdb: water")


def test_residue_numbers_go_on_in_hybrid_36():
    rows = [row._replace(number={3: "9999", 4: "A000", 5: "A00Z"}[row.number]) for row in TAA]
    found = prepare([*rows, Row("OH2", "TIP3", "****", (9, 9, 9))])
    assert_same(found, prepare(TAA))
    assert set(found.atoms.residue_ids) == {"9999", "A000", "A00Z"}


@pytest.mark.parametrize(
    ("sequence", "flavor", "names"),
    [
        ("AT", 6, ("ADE", "THY")),
        ("AT", 6, ("DA5", "DT3")),
        ("AT", 6, ("A", "T")),
        ("GU", 2, ("GUA", "URA")),
        ("GU", 2, ("G5", "U3")),
        ("GU", 2, ("RG5", "RU3")),
    ],
)
def test_nucleotides_under_any_name(sequence, flavor, names):
    rows = built(sequence, flavor)
    other = renamed(rows, {"OP1": "O1P", "OP2": "O2P", "C7": "C5M", "O2'": "O2*"})
    found = prepare([row._replace(residue=names[row.number - 1]) for row in other])
    assert_same(found, prepare(rows))
    assert (charge(found), found.warnings) == (-1, ())


@pytest.mark.parametrize(("absent", "expected"), [((), -3), (("OP3",), -2)])
def test_a_phosphate_at_the_start_of_a_strand_is_kept(absent, expected):
    found = prepare(without(built("AT", 7), *absent))
    assert (charge(found), (found.atoms.names == "P").sum()) == (expected, 2)
    assert "5′ phosphate" in said(found)


@pytest.mark.parametrize(
    ("rows", "options", "cause"),
    [
        ([row._replace(position=np.divide(row.position, 10)) for row in TAA], {}, "in nm"),
        ([row for row in TAA if row.name == "CA"], {}, "only their α-carbon"),
        (built("AT", 6), {"force_field": "parse"}, "parse has no parameters .* DA A 1"),
        ([*TAA, "END", *changed(TAA, shift=(0.5, 0, 0))], {}, "THR A 3 occurs twice"),
    ],
)
def test_what_cannot_be_meant_is_refused(rows, options, cause):
    with pytest.raises(InputError, match=cause):
        prepare(rows, **options)
