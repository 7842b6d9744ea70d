"""Every format that the manual claims, from MDAnalysisTests, against MDAnalysis and known formulas."""

import re
from collections import Counter
from contextlib import closing
from pathlib import Path

import MDAnalysis
import numpy as np
import pytest
from MDAnalysisTests import datafiles as data

from egr_fem import InputError
from egr_fem.io.formats.pqr import read_pqr
from egr_fem.io.options import Molecule
from egr_fem.io.simulations.boxes import angles_of
from egr_fem.io.simulations.frames import Frames
from egr_fem.io.simulations.topology import read_topology, topology_of

pytestmark = pytest.mark.filterwarnings("ignore")
DATA = Path(data.PSF).parent

ADENYLATE_KINASE = "C1040 H1685 N289 O320 S7", -4
LYSOZYME = "C613 H959 N193 O185 S10", 8
ALANINE_DIPEPTIDE = "C6 H12 N2 O2", 0

SOLUTES = {
    "adk.psf": ADENYLATE_KINASE,
    "adk_closed_NAMD.psf": ADENYLATE_KINASE,
    "adk_oplsaa.tpr": ADENYLATE_KINASE,
    "parmed_ala3.psf": ("C9 H17 N3 O4", 0),
    "Amber/capped-ala.prmtop": ALANINE_DIPEPTIDE,
    "Amber/ala.ff19SB.OPC.parm7.bz2": ALANINE_DIPEPTIDE,
    "Amber/parmed_ala2_solv.parm7": ("C6 H12 N2 O3", 0),
    "Amber/tz2.truncoct.parm7.bz2": ("C78 H104 N20 O18", 2),
    "aux_edr.tpr": LYSOZYME,
    **{
        str(path.relative_to(DATA)): LYSOZYME
        for path in sorted(DATA.glob("tprs/2lyz*"))
        if "2020-beta" not in path.name
    },
}
"""The formula and the net charge of each solute whose sequence is known."""

TOPOLOGIES = [
    *SOLUTES,
    *("1a2c_ins_code.psf", "SiN_tric_namd.psf", "namd_cgenff.psf", "nosegid.psf", "analysis/1k5i_c36.psf.gz"),
    *(
        "Amber/ache.prmtop",
        "Amber/ache_chainid.prmtop.bz2",
        "Amber/anti.top",
        "Amber/chitosan.prmtop",
        "Amber/posfor.top",
    ),
    *(
        "cobrotoxin.tpr",
        "tprs/drew_gmx_4.5.5.double.tpr",
        "tprs/ala_nnpot_gmx_2025_0.tpr",
    ),
]


def formula(elements):
    return " ".join(f"{symbol}{count}" for symbol, count in sorted(Counter(elements).items()))


@pytest.mark.parametrize("name", TOPOLOGIES)
def test_a_topology_has_its_atoms_elements_and_charges(name):
    found = read_topology(DATA / name)
    solute = ~np.logical_or(*found.solvent())
    if name in SOLUTES:
        assert formula(found.elements[solute]) == SOLUTES[name][0]
        assert found.atoms.charges[solute].sum() == pytest.approx(SOLUTES[name][1], abs=1e-3)
    assert found.atoms.charges.sum() == pytest.approx(round(found.atoms.charges.sum()), abs=0.01)
    assert not found.united.any()
    if re.search(r"2lyz_gmx_(?!2026_0|4\.0\.tpr)", name):
        return  # These hold the same system in other versions of the format.
    peer = MDAnalysis.Universe(str(DATA / name), to_guess=())
    assert found.atoms.names.tolist() == peer.atoms.names.tolist()
    assert found.atoms.residues.tolist() == peer.atoms.resnames.tolist()
    np.testing.assert_allclose(found.atoms.charges, peer.atoms.charges, atol=1e-6)
    for keyword in ("resids", "segids", "ids"):
        assert found.keywords[keyword].tolist() == getattr(peer.atoms, keyword).tolist()
    # MDAnalysis cuts some types to four letters.
    assert (found.keywords["types"].astype("U4") == peer.atoms.types.astype("U4")).all()
    assert found.bonds.tolist() == sorted(map(sorted, peer._topology.bonds.values))
    masses = MDAnalysis.guesser.tables.masses
    expected = [
        0 if symbol == "virtual" else masses.get(symbol, masses.get(symbol.upper()))
        for symbol in found.elements
    ]
    np.testing.assert_allclose(expected, peer.atoms.masses, atol=0.02)


def test_a_chamber_topology_has_charmms_charges():
    found = read_topology(DATA / "Amber/parmed_fad.prmtop")
    assert formula(found.elements) == "C27 H31 N9 O15 P2"
    np.testing.assert_allclose(found.atoms.charges, np.round(found.atoms.charges, 5), atol=2e-7)


def test_a_gromacs_text_topology_has_united_atoms(monkeypatch):
    monkeypatch.setenv("GMXLIB", data.GMX_DIR)
    found = read_topology(Path(data.GMX_TOP))
    peer = MDAnalysis.Universe(data.GMX_TOP, topology_format="ITP", include_dir=data.GMX_DIR)
    assert found.atoms.names.tolist() == peer.atoms.names.tolist()
    np.testing.assert_allclose(found.atoms.charges, peer.atoms.charges, atol=1e-6)
    # There are two chains of ten alanines, whose CA and CB include their hydrogens, and three waters.
    assert formula(found.elements) == "C60 H30 N20 O25"
    assert set(found.atoms.names[found.united]) == {"CA", "CB"}
    assert found.solvent()[0].sum() == 9


def test_a_prmtop_shows_the_numbers_and_chains_that_add_pdb_stored():
    found = read_topology(DATA / "Amber/ache_chainid.prmtop.bz2")
    assert (found.atoms.chains[-1], found.atoms.residue_ids[-1], found.keywords["resids"][-1]) == (
        "C",
        "10",
        38,
    )


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("tprs/2lyz_gmx_2020-beta2.tpr", "beta releases"),
        ("tprs/all_bonded/dummy_3.3.4.tpr", "GROMACS version 3.3.4"),
    ],
)
def test_a_version_that_cannot_be_read_is_named(name, cause):
    with pytest.raises(InputError, match=cause):
        read_topology(DATA / name)


@pytest.mark.parametrize(
    ("topology", "name", "peer_format"),
    [
        ("adk.psf", "adk_dims.dcd", None),
        ("adk_closed_NAMD.psf", "adk_gbis_tmd-fast1_NAMD.dcd", None),
        ("tip125_tric_C36.psf", "tip125_tric_C36.dcd", None),
        ("SiN_tric_namd.psf", "SiN_tric_namd.dcd", None),
        ("adk.psf", "adk_open.crd", None),
        ("adk.psf", "adk_open.coor", "NAMDBIN"),
        ("adk.psf", "adk_open.pdb", None),
        ("adk_open.pqr", "adk_open.pqr", None),
        ("adk_oplsaa.tpr", "adk_oplsaa.gro", None),
        ("adk_oplsaa.tpr", "adk_oplsaa.pdb", None),
        ("adk_oplsaa.tpr", "adk_oplsaa.xtc", None),
        ("cobrotoxin.tpr", "cobrotoxin.trr", None),
        *(
            (f"tprs/2lyz_gmx_{version}.tpr",) * 2 + (None,)
            for version in ("4.0", "4.5", "5.1", "2018", "2020_double", "2023", "2026_0")
        ),
        ("Amber/ache.prmtop", "Amber/ache.mdcrd", None),
        ("Amber/ache.prmtop", "Amber/ache.mdcrd.bz2", "TRJ"),
        ("Amber/ache.prmtop", "windows/WIN_ache.mdcrd", None),
        ("Amber/bala.prmtop", "Amber/bala.trj", None),
        ("Amber/bala.prmtop", "Amber/bala.ncdf", None),
        ("Amber/posfor.top", "Amber/posfor.ncdf", None),
        ("Amber/cpptraj_traj.prmtop", "Amber/cpptraj_traj.nc", None),
        ("Amber/tz2.truncoct.parm7.bz2", "Amber/tz2.truncoct.nc", None),
        ("Amber/parmed_ala2_solv.parm7", "Amber/parmed_ala2_solv.rst7", "INPCRD"),
    ],
)
def test_frames_have_the_positions_boxes_and_times_that_mdanalysis_reads(
    topology, name, peer_format, tmp_path
):
    system = (
        topology_of(Molecule(read_pqr(DATA / topology)))
        if topology.endswith("pqr")
        else read_topology(DATA / topology)
    )
    # MDAnalysis would leave an index beside the file.
    (link := tmp_path / Path(name).name).symlink_to(DATA / name)
    count = {"n_atoms": len(system.atoms)} if re.search("mdcrd|trj", name) else {}
    peer = MDAnalysis.coordinates.core.reader(str(link), format=peer_format, **count)
    with closing(Frames([link], system, None)) as frames, peer:
        assert (len(frames), frames.warnings) == (len(peer), [])
        frame, step = frames[len(peer) - 1], peer[len(peer) - 1]
        np.testing.assert_allclose(frame.positions, step.positions, atol=1e-4)
        if step.dimensions is not None:
            box = frame.boxes[0]
            np.testing.assert_allclose(
                [*np.linalg.norm(box, axis=1), *angles_of(box)], step.dimensions, atol=1e-3
            )
        if name.endswith(("xtc", "trr", "dcd", "bala.ncdf", "truncoct.nc")) and "SiN" not in name:
            assert frame.time == pytest.approx(step.time, rel=1e-6)
