"""Files that GROMACS writes give its own atoms, numbers and frames."""

import shutil
from collections import Counter

import MDAnalysis
import numpy as np
import pytest

from egr_fem import InputError
from egr_fem.io.options import MoleculeSettings
from egr_fem.io.simulations.topology import read_topology
from egr_fem.io.trajectory import input_files, open_trajectory

FORMULA = {"C": 24, "N": 9, "O": 12, "H": 45}
"""This is LYS-ARG-GLU with ASP-SER, with charged ends and side chains."""


def residue_labels(atoms):
    return list(dict.fromkeys(np.strings.add(atoms.chains, atoms.residue_ids).tolist()))


@pytest.mark.parametrize("suffix", ["tpr", "top"])
def test_results_have_the_files_numbers_and_resid_still_counts(gromacs, gmx_library, read, suffix):
    files = gromacs / f"wet.{suffix}", gromacs / "wet.gro"
    assert residue_labels(read(*files).atoms) == ["A41", "A42", "A43", "B7", "B8"]
    numbers = MDAnalysis.Universe(str(gromacs / "run.gro")).atoms.resids
    np.testing.assert_array_equal(read_topology(files[0]).atoms.residue_ids.astype(int), numbers)
    for select in ("resnum 7:8", "chainID B", "moltype Protein_chain_B", "segid seg_1_*", "molnum 1"):
        molecule = read(*files, select=select)
        assert (residue_labels(molecule.atoms), molecule.warnings) == (["B7", "B8"], ())
    counted = read(*files, select="resid 4:5")
    assert residue_labels(counted.atoms) == ["B7", "B8"]
    assert "number from 7 to 8; use resnum" in counted.warnings[0]
    with pytest.raises(InputError, match="is empty; resid counts the residues from 1"):
        read(*files, select="protein and resid 41")


def test_a_reduced_tpr_does_not_name_its_chain_after_the_system(gromacs, read):
    assert residue_labels(read(gromacs / "reduced.tpr").atoms) == ["41", "42", "43", "7", "8"]


@pytest.mark.parametrize("name", ["wet", "sites", "heavy", "restrained", "linked"])
def test_a_top_file_and_its_tpr_give_the_same_molecule(gromacs, gmx_library, read, name):
    start = gromacs / f"{ {'restrained': 'merged', 'linked': 'heavy'}.get(name, name) }.gro"
    binary, text = read(gromacs / f"{name}.tpr"), read(gromacs / f"{name}.top", start)
    assert binary.warnings == text.warnings == ()
    np.testing.assert_allclose(binary.atoms.positions, text.atoms.positions, atol=1e-4)
    np.testing.assert_allclose(binary.atoms.charges, text.atoms.charges, atol=1e-6)
    for column in ("radii", "names", "residues", "chains", "residue_ids"):
        np.testing.assert_array_equal(getattr(binary.atoms, column), getattr(text.atoms, column))
    assert binary.atoms.charges.sum() == pytest.approx(0, abs=1e-5)
    elements = read_topology(gromacs / f"{name}.tpr").elements[: len(binary.atoms)]
    assert Counter(elements[elements != "virtual"]) == FORMULA
    assert Counter(binary.atoms.radii)[1.3] == 17  # These are the hydrogens on nitrogen.


@pytest.mark.parametrize("suffix", ["tpr", "top"])
def test_a_restraint_between_partners_is_no_bond(gromacs, gmx_library, suffix):
    files = gromacs / f"restrained.{suffix}", [gromacs / "merged.gro"]
    with open_trajectory(*files, MoleculeSettings(), ("resnum 41:43", "resnum 7:8")) as frames:
        assert frames.warnings == frames[0].warnings == ()


@pytest.mark.parametrize(("radii", "radius"), [(None, 2.2), ("parse", 2.0)])
def test_united_carbons_get_a_larger_radius_and_a_warning(gromacs, read, radii, radius):
    molecule = read(gromacs / "united.tpr", radii=radii)
    atoms = molecule.atoms
    is_bare = (atoms.names == "C") | np.isin(
        np.strings.add(atoms.residues, atoms.names), ("ARGCZ", "GLUCD", "ASPCG")
    )
    np.testing.assert_array_equal(atoms.radii == radius, np.strings.startswith(atoms.names, "C") & ~is_bare)
    assert "united atoms: 16 carbons" in molecule.warnings[0]


@pytest.mark.parametrize("name", ["run.trr", "dry.xtc", "cut.gro", "cut.pdb", "cut.xtc"])
def test_frames_are_whole_and_have_their_times(gromacs, name):
    peptides = MDAnalysis.Universe(str(gromacs / "wet.gro")).select_atoms("protein").positions
    with open_trajectory(gromacs / "wet.tpr", [gromacs / name], MoleculeSettings(), ()) as source:
        frames = [source[index] for index in range(len(source))]
    # Of the five frames of run.trr, two hold only velocities.
    assert [frame.time for frame in frames] == pytest.approx([0, 2e-4, 4e-4])
    assert all(frame.warnings == () for frame in frames)
    assert np.ptp(frames[-1].atoms.positions - peptides, axis=0).max() < 0.3


def test_a_half_written_index_is_ignored_and_none_is_left(gromacs, read, tmp_path):
    shutil.copy(gromacs / "dry.xtc", tmp_path)
    (tmp_path / ".dry.xtc_offsets.npz").write_bytes(b"PK\x03\x04\x14\x00")
    assert read(gromacs / "wet.tpr", tmp_path / "dry.xtc", model=3).warnings == ()
    assert len(list(tmp_path.iterdir())) == 2


def test_a_top_file_needs_its_force_field_only_for_what_it_does_not_state(gromacs, read, monkeypatch):
    monkeypatch.setattr("egr_fem.io.simulations.gromacs_top._library_folders", list)
    molecule = read(gromacs / "heavy.top", gromacs / "heavy.gro")
    np.testing.assert_array_equal(molecule.atoms.radii, read(gromacs / "heavy.tpr").atoms.radii)
    assert "charmm27.ff/forcefield.itp could not be found" in molecule.warnings[0]
    with pytest.raises(InputError, match=r"SOL is not defined; .*tip4p.itp.* could not be found .*\$GMXLIB"):
        read(gromacs / "wet.top", gromacs / "wet.gro")


def test_the_includes_of_a_top_file_are_among_a_checkpoints_inputs(gromacs, gmx_library):
    names = {path.name for path in input_files(gromacs / "wet.top", [], MoleculeSettings())}
    assert names >= {"wet.top", "wet_Protein_chain_A.itp", "tip4p.itp"}


TOP = """#define CHARGE -0.5
[ atomtypes ]
OX 8 16.0 0.0 A 0 0
HX 1.008 0.25 A 0 0
[moleculetype]
Oh 3
[ atoms ]
#ifdef CHARGE
1 OX 52A OH O 1 CHARGE ; a comment
#else
1 OX 52A OH O 1 9
#endif
2 HX 52A \\
  OH H 1
[ bonds ]
1 2
[ molecules ]
OH 2
"""


def test_directives_and_defaults_follow_grompp(tmp_path):
    (tmp_path / "a.top").write_text(TOP)
    found = read_topology(tmp_path / "a.top")
    assert found.atoms.charges.tolist() == [-0.5, 0.25] * 2
    assert found.elements.tolist() == ["O", "H"] * 2
    assert found.bonds.tolist() == [[0, 1], [2, 3]]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("#endif", "", "has no #endif"),
        ("#else", "#elif X", "line 10: grompp would stop"),
        ("#define CHARGE -0.5", '#include "a.top"', "includes itself"),
        ("1 2\n", "1 3\n", "line 16: the molecule Oh has only 2 atoms"),
        ("2 HX", "3 HX", "atom 2 of the molecule should come here"),
        ("2 HX", "2 HY", "its type HY, which is not defined"),
        ("OH 2\n", "OH\n", "too few fields"),
    ],
)
def test_a_faulty_top_file_is_refused_with_its_line(tmp_path, old, new, cause):
    (tmp_path / "a.top").write_text(TOP.replace(old, new))
    with pytest.raises(InputError, match=cause):
        read_topology(tmp_path / "a.top")
