"""Files that tleap, cpptraj and ParmEd write give the molecule that tleap built."""

import bz2
import gzip
import re
import shutil

import numpy as np
import pytest
from openmm import app

from egr_fem import InputError
from egr_fem.io.options import MoleculeSettings
from egr_fem.io.simulations.topology import read_topology
from egr_fem.io.trajectory import open_trajectory
from egr_fem.model.residues import residue_starts

PARTNERS = "resid 1:3", "resid 4:5"


def snapshots(topology, *frames, partners=PARTNERS, **options):
    """Return all frames, and all warnings."""
    with open_trajectory(topology, frames, MoleculeSettings(**options), partners) as source:
        found = [source[index] for index in range(len(source))]
        return found, [*source.warnings, *(text for each in found for text in each.warnings)]


def assert_same_shape(positions, expected, tolerance=0.011):
    assert np.ptp(positions - expected, axis=0).max() < tolerance


@pytest.fixture(scope="module")
def whole(amber):
    """Give the positions of the pair as tleap placed it in its octahedron."""
    count = app.AmberPrmtopFile(str(amber / "dry.parm7")).topology.getNumAtoms()
    return np.array((amber / "wet.rst7").read_text().split("\n", 2)[2].split(), float)[: 3 * count].reshape(
        -1, 3
    )


@pytest.mark.parametrize(
    ("name", "count"),
    [
        *((f"wrapped.{suffix}", 2) for suffix in ("mdcrd", "dcd", "nc", "xtc", "trr", "pdb")),
        *(
            (name, 2)
            for name in (
                "wrapped-namd.dcd",
                "hdf5.nc",
                "salty.mdcrd",
                "salty.nc",
                "stripped.mdcrd",
                "stripped.dcd",
            )
        ),
        *((name, 1) for name in ("wrapped.rst7", "wrapped.ncrst", "one.mdcrd")),
    ],
)
def test_a_pair_that_an_octahedron_has_parted_is_joined(amber, whole, name, count):
    frames, warnings = snapshots(amber / "wet.parm7", amber / name)
    assert (len(frames), warnings) == (count, [])
    assert_same_shape(frames[-1].atoms.positions, whole, 0.021)
    if name.endswith(("mdcrd", "dcd", "pdb")):
        assert np.isnan(frames[-1].time)


@pytest.mark.parametrize("suffix", ["mdcrd", "nc", "dcd"])
def test_a_fitted_frame_is_not_moved(amber, whole, suffix):
    (frame,), warnings = snapshots(amber / "wet.parm7", amber / f"fitted.{suffix}")
    distances = (np.linalg.norm(each - each[0], axis=1) for each in (frame.atoms.positions, whole))
    np.testing.assert_allclose(*distances, atol=3e-3)
    assert warnings == []


def test_a_box_that_the_water_contradicts_is_not_used(amber):
    path = amber / "wrapped-then-fitted.mdcrd"
    frames, warnings = snapshots(amber / "wet.parm7", path)
    stored = np.array(path.read_text().split("\n", 1)[1].split(), float)[: frames[0].atoms.positions.size]
    np.testing.assert_array_equal(frames[0].atoms.positions.ravel(), stored)
    assert "image them before the fit" in warnings[0]
    assert "the partners do not touch" in warnings[1]


def test_frames_with_another_part_of_the_system_need_a_subset(amber, whole, read):
    files = amber / "wet.parm7", amber / "first.nc"
    with pytest.raises(InputError, match="say which with --subset"):
        read(*files, model=1)
    with pytest.raises(InputError, match="as --subset 'resid 1:2' has"):
        read(*files, model=1, subset="resid 1:2")
    with pytest.raises(InputError, match="the frames do not hold them"):
        read(*files, model=1, subset="resid 1:3", select="resid 4")
    molecule = read(*files, model=1, subset="resid 1:3")
    assert_same_shape(molecule.atoms.positions, whole[: len(molecule.atoms)])
    assert molecule.warnings == (
        "the frames do not hold these residues, so they were left out: 1 ASP, 1 SER",
    )
    with pytest.raises(InputError, match="as the file before it has"):
        snapshots(amber / "wet.parm7", amber / "wrapped.nc", amber / "salty.nc")


def test_an_mdcrd_file_of_another_system_is_refused(amber, read):
    with pytest.raises(InputError, match="do not make up a frame"):
        read(amber / "site.parm7", amber / "stripped.mdcrd")


@pytest.mark.parametrize(
    ("topology", "coordinates"),
    [
        ("dry.parm7", "dry.pdb"),
        ("dry.parm7", "parmed.nc"),
        ("chamber.parm7", "dry.rst7"),
        ("dry.psf", "dry.crd"),
        ("dry.psf", "dry.pdb"),
        ("dry.top", "dry.gro"),
        ("restrained.parm7", "dry.rst7"),
    ],
)
def test_converted_files_hold_the_same_molecule(amber, read, topology, coordinates):
    expected = read(amber / "dry.parm7", amber / "dry.rst7").atoms
    molecule = read(amber / topology, amber / coordinates)
    assert molecule.warnings == ()
    assert_same_shape(molecule.atoms.positions, expected.positions)
    np.testing.assert_allclose(molecule.atoms.charges, expected.charges, atol=1e-6)
    np.testing.assert_array_equal(molecule.atoms.radii, expected.radii)
    np.testing.assert_array_equal(residue_starts(molecule.atoms), residue_starts(expected))


@pytest.mark.parametrize("name", ["dry.parm7", "dry.psf", "dry.top"])
@pytest.mark.parametrize(("old", "new"), [("\n", " \n"), (" \n", "\n"), ("\n", "\r\n"), ("\n", "\n\n")])
def test_blanks_and_line_ends_do_not_change_a_topology(amber, tmp_path, name, old, new):
    (tmp_path / name).write_bytes((amber / name).read_text().replace(old, new).encode())
    found, expected = read_topology(tmp_path / name), read_topology(amber / name)
    np.testing.assert_equal(vars(found.atoms), vars(expected.atoms))
    np.testing.assert_array_equal(found.bonds, expected.bonds)


def test_a_long_bond_that_a_psf_does_not_need_is_a_restraint(amber, read):
    (warning,) = read(amber / "restrained.psf", amber / "dry.crd").warnings
    assert "taken for a restraint" in warning


@pytest.mark.parametrize("name", ["bondi", "mbondi2", "mbondi3", "parse"])
def test_named_radii_are_tleaps_except_for_bromine(amber, read, name):
    expected = read(amber / f"{name}.parm7", amber / "radii.rst7").atoms
    molecule = read(amber / "heavy-3.psf", amber / "radii.rst7", radii=name)
    np.testing.assert_array_equal(
        molecule.atoms.radii, np.where(expected.names == "BR1", 1.85, expected.radii)
    )
    assert molecule.warnings == (f"the radii {name} lack some elements: Br got 1.85 Å",)


@pytest.mark.parametrize("name", ["heavy-3.psf", "heavy-4.psf", "heavy-3.parm7", "heavy-4.parm7"])
def test_repartitioned_masses_give_the_right_elements(amber, name):
    atoms = app.AmberPrmtopFile(str(amber / "mbondi2.parm7")).topology.atoms()
    found = read_topology(amber / name)
    assert found.elements.tolist() == [atom.element.symbol for atom in atoms]
    assert not found.united.any()


@pytest.mark.parametrize(
    ("partners", "expected"),
    [
        (("protein", "resname LIG"), ["binds were left out: atom .* \\(ZN ZN 4\\); name them in --first"]),
        (("protein or resname ZN", "resname LIG"), []),
        (("protein", "resname ZN"), ["belong to neither and were left out: 1 LIG"]),
        (("resid 1", "resid 2:5"), ["the partners are joined by the bond of atom .* \\(C LYS 1\\)"]),
    ],
)
def test_what_two_partners_leave_out_or_share_is_named(amber, partners, expected):
    _, warnings = snapshots(amber / "site.parm7", amber / "site.rst7", partners=partners)
    assert len(warnings) == len(expected)
    assert all(map(re.search, expected, warnings))


@pytest.mark.parametrize("select", [None, "protein"])
def test_a_bound_zinc_is_named_under_any_selection(amber, read, select):
    (warning,) = read(amber / "site.parm7", amber / "site.rst7", select=select).warnings
    assert "(ZN ZN 4); name them in --select" in warning


def test_hydrogens_in_another_order_are_noticed(amber, read, tmp_path):
    lines = (amber / "dry.pdb").read_text().splitlines()
    first, second = (next(n for n, line in enumerate(lines) if name in line) for name in (" HA ", " HB2"))
    lines[first], lines[second] = lines[second], lines[first]
    (tmp_path / "swapped.pdb").write_text("\n".join(lines))
    (warning,) = read(amber / "dry.parm7", tmp_path / "swapped.pdb").warnings
    assert "in another order" in warning


@pytest.mark.parametrize(
    "change",
    [
        lambda text: re.sub(r"(?m)^ (.*\..*)$", r"\1 ", text).encode(),
        lambda text: re.sub(" +", " ", text).encode(),
        lambda text: text.rstrip().encode(),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: gzip.compress(text.replace("\n", "\r\n").encode()),
        lambda text: bz2.compress(text.encode()),
    ],
    ids=["shifted", "squeezed", "unended", "utf-16", "gzip", "bzip2"],
)
@pytest.mark.parametrize("name", ["wrapped.rst7", "stripped.mdcrd", "wrapped.pdb"])
def test_text_in_another_layout_gives_the_same_frames(amber, whole, tmp_path, name, change):
    (tmp_path / name).write_bytes(change((amber / name).read_text()))
    frames, warnings = snapshots(amber / "wet.parm7", tmp_path / name)
    assert_same_shape(frames[-1].atoms.positions, whole)
    assert (len(frames), warnings) == (1 if name.endswith("rst7") else 2, [])


@pytest.mark.parametrize("suffix", ["mdcrd", "dcd", "nc", "xtc", "trr", "pdb"])
@pytest.mark.parametrize("lost", [3, 200])
def test_a_file_that_ends_within_a_frame_gives_the_frame_before(amber, whole, tmp_path, suffix, lost):
    content = (amber / f"wrapped.{suffix}").read_bytes()
    end = content.rindex(b"ATOM") + 50 if suffix == "pdb" else len(content)
    (path := tmp_path / f"cut.{suffix}").write_bytes(content[: end - lost])
    (frame,), (warning,) = snapshots(amber / "wet.parm7", path)
    assert_same_shape(frame.atoms.positions, whole, 0.021)
    assert "cut off within a frame; the 1 before it" in warning


@pytest.mark.parametrize("suffix", ["mdcrd", "dcd", "nc", "xtc", "trr", "pdb", "rst7", "ncrst"])
@pytest.mark.parametrize("kept", [10, 100, 1000])
def test_a_file_without_a_whole_frame_is_refused_by_name(amber, read, tmp_path, suffix, kept):
    (path := tmp_path / f"cut.{suffix}").write_bytes((amber / f"wrapped.{suffix}").read_bytes()[:kept])
    with pytest.raises(InputError, match=re.escape(str(path))):
        read(amber / "wet.parm7", path)


@pytest.mark.parametrize("suffix", ["mdcrd", "dcd", "nc", "xtc", "trr"])
def test_a_file_that_shrinks_while_it_is_open_gives_an_error(amber, tmp_path, suffix):
    source = amber / f"wrapped.{suffix}"
    path = tmp_path / source.name
    shutil.copy(source, path)
    with open_trajectory(amber / "wet.parm7", [path], MoleculeSettings(), ()) as frames:
        with open(path, "r+b") as file:
            file.truncate(source.stat().st_size * 6 // 10)
        if suffix != "mdcrd":  # A small text file is held in memory.
            with pytest.raises(InputError, match="cannot read this frame"):
                frames[1]
        assert len(frames) == 2


def test_the_real_reason_for_a_refusal_is_given(amber, read, tmp_path):
    (tmp_path / "a.xtc.gz").write_bytes(gzip.compress((amber / "wrapped.xtc").read_bytes()))
    with pytest.raises(InputError, match="decompress it first"):
        read(amber / "wet.parm7", tmp_path / "a.xtc.gz")
    shutil.copy(amber / "wrapped.nc", tmp_path / "netcdf.mdcrd")
    assert read(amber / "wet.parm7", tmp_path / "netcdf.mdcrd", model=2).warnings == ()
