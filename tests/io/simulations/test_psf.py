"""The layouts in which programs write the atoms of a PSF file."""

from pathlib import Path

import numpy as np
import pytest
from MDAnalysisTests import datafiles as data

from egr_fem import InputError
from egr_fem.io.simulations.language import matching
from egr_fem.io.simulations.topology import read_topology

WATER = (("OH2", "OT", -0.834, 15.9994), ("H1", "HT", 0.417, 1.008), ("H2", "HT", 0.417, 1.008))

LAYOUTS = {
    "standard": "{n:8} WAT  {number:<4} TIP3 {name:4} {kind:4} {charge:10.6f}    {mass:10.4f}           0",
    "no segment": "{n:8}      {number:<4} TIP3 {name:4} {kind:4} {charge:10.6f}    {mass:10.4f}           0",
    "numeric types": "{n:10} WAT      {number:<8} TIP3     {name:8} {n:4} "
    "{charge:14.6E}{mass:14.6G}       0   0.00000     -0.301140E-02",
    "long types": "{n:10} WAT      {number:<8} TIP3     {name:8} {kind}2R61 "
    "{charge:14.6E}{mass:14.6G}       0",
    "words": "{n} WAT {number} TIP3 {name} {kind} {charge} {mass}",
}


def water_psf(layout, numbers):
    atoms = [
        LAYOUTS[layout].format(
            n=3 * index + place, number=number, name=name, kind=kind, charge=charge, mass=mass
        )
        for index, number in enumerate(numbers)
        for place, (name, kind, charge, mass) in enumerate(WATER, 1)
    ]
    bonds = [f"{k:8}{k + 1:8}{k:8}{k + 2:8}" for k in range(1, len(atoms), 3)]
    header = ["PSF EXT", "", "1 !NTITLE", "* water", "", f"{len(atoms)} !NATOM"]
    return "\n".join([*header, *atoms, "", f"{2 * len(bonds)} !NBOND: bonds", *bonds, "", "0 !NTHETA", ""])


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(
    "numbers",
    [
        (9999, 10000, 10001),
        (9999, 9999, 9999),
        (9999, "****", "****"),
        (9999, "A000", "A001"),
        (9999, 0, 1),
        ("270f", 2710, "271a"),
    ],
    ids=str,
)
def test_waters_are_water_however_their_numbers_overflow(tmp_path, layout, numbers):
    (tmp_path / "a.psf").write_text(water_psf(layout, numbers))
    found = read_topology(tmp_path / "a.psf")
    assert found.solvent()[0].all()
    assert found.elements.tolist() == ["O", "H", "H"] * 3
    assert found.atoms.charges.tolist() == [-0.834, 0.417, 0.417] * 3
    assert set(found.atoms.residues) == {"TIP3"}


def test_insertion_codes_are_kept_and_resid_includes_them():
    found = read_topology(Path(data.PSF_inscode))
    labels = found.atoms.residue_ids
    assert list(dict.fromkeys(labels.tolist()))[:10] == [*(f"1{code}" for code in "HGFEDCBA"), "1", "2"]
    for text, expected in (("resid 1", 9), ("resnum 1", 9), ("resid 1B", 1), ("resnum 1 and icode B C", 2)):
        assert len(np.unique(labels[matching(found, text, None)])) == expected


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("3 !NATOM", "4 !NATOM", "announces 4 atoms but lists 3"),
        ("2 !NBOND", "3 !NBOND", "announces 3 bonds but lists 2"),
        ("       3\n", "       4\n", "not among its 3"),
        ("15.9994", "mass", "an atom needs"),
        ("!NATOM", "", "not a PSF file"),
    ],
)
def test_a_faulty_file_is_refused_with_its_cause(tmp_path, old, new, cause):
    (tmp_path / "a.psf").write_text(water_psf("standard", [1]).replace(old, new))
    with pytest.raises(InputError, match=cause):
        read_topology(tmp_path / "a.psf")


def test_a_fractional_net_charge_is_named(tmp_path, read):
    (tmp_path / "a.psf").write_text(Path(data.PSF).read_text().replace("-0.300000", "-0.700000", 1))
    (warning,) = read(tmp_path / "a.psf", data.CRD).warnings
    assert "add up to -4.400, which is not a whole number" in warning
