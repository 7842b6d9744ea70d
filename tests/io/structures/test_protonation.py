"""States of protonation: from a file's hydrogens, charges and names, and from the pH."""

import numpy as np
import pytest
from structures import assert_same, built, changed, charge, peptide, prepare, renamed, rows_of, said, without

from egr_fem.io.options import FORCE_FIELDS

AROUND = {"GLU": (peptide(8, 10), 9), "HIS": (peptide(11, 13), 12), "LYS": (peptide(6, 8), 7)}
AROUND |= {"ARG": (peptide(9, 11), 10)}


def middle(kind):
    """Return three residues, and the number of the middle one."""
    return AROUND.get(kind) or (built({"ASP": "GDG", "CYS": "GCG", "TYR": "GYG"}[kind]), 2)


@pytest.mark.parametrize(
    ("kind", "name", "expected"),
    [
        ("ASP", "ASPP", 0),
        ("GLU", "GLUH", 0),
        ("HIS", "HISH", 1),
        ("HIS", "HSD", 0),
        ("HIS", "HISE", 0),
        ("LYS", "LYSN", 0),
        ("LYS", "LYSH", 1),
        ("ARG", "ARGN", 0),
        ("CYS", "CYM", -1),
        ("TYR", "TYM", -1),
    ],
)
def test_a_state_is_read_from_the_name_and_again_from_its_hydrogens_alone(kind, name, expected):
    rows, number = middle(kind)
    named = prepare(changed(rows, number, residue=name), force_field="parse")
    assert charge(named, number) == expected
    anonymous = [row._replace(name="H") if row.name[0] == "H" else row for row in rows_of(named.atoms)]
    assert_same(prepare(changed(anonymous, number, residue=kind), force_field="parse"), named)


def test_an_acids_proton_may_be_on_either_oxygen():
    rows, number = middle("GLU")
    expected = prepare(changed(rows, number, residue="GLH"))
    swapped = renamed(rows_of(expected.atoms), {"OE1": "OE2", "OE2": "OE1", "HE2": "HE1"}, at=number)
    found = prepare(changed(swapped, number, residue="GLU"))
    assert_same(found, expected)
    assert found.warnings == ()


def test_hydrogens_stay_where_they_are_even_if_written_last():
    rows = rows_of(prepare(peptide(1, 13)).atoms)
    rows = [changed([row], shift=(0.1, 0, 0))[0] if row.name[0] == "H" else row for row in rows]
    found = prepare(sorted(rows, key=lambda row: row.name[0] == "H"))
    assert sorted(map(tuple, found.atoms.positions)) == sorted(tuple(np.round(r.position, 3)) for r in rows)
    assert found.warnings == ()


def test_hydrogens_count_more_than_the_name():
    rows, number = middle("HIS")
    neutral = rows_of(prepare(rows).atoms)
    found = prepare(changed(neutral, number, residue="HIP"))
    assert charge(found, number) == 0 and "disagrees with its hydrogens" in said(found)


def test_a_formal_charge_in_the_file_counts():
    rows, number = middle("HIS")
    assert charge(prepare([r._replace(charge="1+") if r.name == "ND1" else r for r in rows]), number) == 1


def test_a_file_without_hydroxyl_hydrogens_has_no_anions():
    found = prepare(without(rows_of(prepare(built("SYG")).atoms), "HG", "HH"), force_field="parse")
    assert charge(found) == 0 and "polar hydrogens were added" in said(found)


@pytest.mark.parametrize(("ph", "expected"), [(1, [1, 0]), (7, [1, -1]), (12, [0, -1])])
def test_the_ends_titrate_and_keep_their_state_when_read_again(ph, expected):
    found = prepare(peptide(4, 5), ph=ph, force_field="parse")
    assert [charge(found, 4), charge(found, 5)] == pytest.approx(expected, abs=0.011)
    assert_same(prepare(rows_of(found.atoms), force_field="parse"), found)


def test_the_ends_of_every_molecule_titrate():
    rows = peptide(4, 5)
    assert charge(prepare(rows + changed(rows, shift=(30, 0, 0)), ph=12, force_field="parse")) == -2


def test_a_state_that_the_force_field_lacks_is_named():
    found = prepare(built("GYG"), ph=13)
    assert charge(found) == 0
    assert "pH 13 asks for a neutral N-terminus, which amber lacks" in said(found)
    assert "tyrosine anion, which amber lacks" in said(found)
    found = prepare(rows_of(prepare(peptide(4, 5), ph=1, force_field="parse").atoms))
    assert charge(found) == 0 and "the file asks for a neutral C-terminus" in said(found)


def test_a_side_chain_titrates_at_the_end_of_a_chain():
    assert charge(prepare(peptide(2, 4), ph=1), 2) == 1  # an ammonium group and a neutral acid


def test_the_ph_overrides_the_file_and_says_so():
    rows, number = middle("HIS")
    found = prepare(changed(rows, number, residue="HIP"), ph=9)
    assert charge(found, number) == 0 and "overrides the protonation in the file: HIP A 12" in said(found)


@pytest.mark.parametrize("force_field", FORCE_FIELDS)
def test_every_force_field_has_proline_and_glycine_at_the_ends(force_field):
    found = prepare(built("PG"), force_field=force_field)
    assert (len(found.atoms), charge(found, 1), charge(found, 2)) == (24, 1, -1)


def test_the_warnings_of_pdb2pqr_are_passed_on():
    rows = peptide(4, 5)
    # A second molecule leaves no room for the hydrogens of the first.
    found = prepare(rows + changed(rows, shift=(0.9, 0.3, 0), chain="B"))
    assert "pdb2pqr warns: Unable to debump ALA A" in said(found)
