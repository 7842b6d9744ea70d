"""Real topologies and trajectories, from MDAnalysisTests, against MDAnalysis itself and OpenMM."""

import gzip
import json
import shutil
import sys
from pathlib import Path

import MDAnalysis
import numpy as np
import pytest
from MDAnalysis.lib.mdamath import make_whole
from MDAnalysisTests import datafiles as data
from openmm import app
from openmm.app.internal import customgbforces
from scipy.io import netcdf_file
from scipy.spatial import KDTree

import egr_fem
from egr_fem import InputError
from egr_fem.cli import main

pytestmark = pytest.mark.filterwarnings("ignore")
PEPTIDE = Path(__file__).parents[3] / "meshes/peptide.pqr"


def restart_text(positions, box=()):
    numbers = [f"{x:12.7f}" for x in np.ravel(positions)]
    lines = ["".join(numbers[k : k + 6]) for k in range(0, len(numbers), 6)]
    return "\n".join(["title", f"{len(positions):5}", *lines, "".join(f"{x:12.7f}" for x in box), ""])


@pytest.mark.parametrize(
    ("topology", "coordinates", "solute", "charge"),
    [
        (data.TPR, data.XTC, "protein", -4),
        (data.TPR2024_4, None, "protein", 8),
        (data.PSF, data.DCD, "protein", -4),
        (data.PRMncdf, data.NCDF, "not resname WAT Na+", -1),
        (data.PRM7, data.NCDFtruncoct, "not resname WAT", 2),
        (data.PRM, data.TRJ, "all", 1),
    ],
    ids=lambda value: Path(value).name if isinstance(value, str) else None,
)
def test_the_solute_is_whole_and_has_its_charge(read, topology, coordinates, solute, charge, tmp_path):
    molecule = read(topology, coordinates, model=1)
    atoms = molecule.atoms
    group = MDAnalysis.Universe(*filter(None, (topology, coordinates))).select_atoms(solute)
    assert atoms.names.tolist() == group.names.tolist()
    assert atoms.charges.sum() == pytest.approx(charge, abs=1e-3)
    assert molecule.warnings == ()
    assert f"{len(group):,} of {len(group.universe.atoms):,} atoms" in molecule.note
    whole = group.positions if group.dimensions is None else make_whole(group, inplace=False)
    assert np.ptp(atoms.positions - whole, axis=0).max() < 1e-3
    (tmp_path / "prepared.pqr").write_bytes(molecule.pqr)
    again = egr_fem.read_pqr(tmp_path / "prepared.pqr")
    for name in ("positions", "charges", "radii"):
        np.testing.assert_allclose(getattr(again, name), getattr(atoms, name), atol=1e-6)
    assert (again.names.tolist(), again.residue_ids.tolist()) == (
        atoms.names.tolist(),
        atoms.residue_ids.tolist(),
    )


@pytest.mark.parametrize("name", ["bondi", "mbondi2", "mbondi3"])
def test_named_radii_are_openmms_from_a_topology_and_from_its_pqr_file(read, name, tmp_path):
    expected = getattr(customgbforces, f"_{name}_radii")(app.AmberPrmtopFile(data.PRM).topology)
    molecule = read(data.PRM, data.TRJ, model=1, radii=name)
    np.testing.assert_array_equal(molecule.atoms.radii, expected)
    (tmp_path / "ache.pqr").write_bytes(read(data.PRM, data.TRJ, model=1, radii="parse").pqr)
    np.testing.assert_array_equal(read(tmp_path / "ache.pqr", radii=name).atoms.radii, expected)


def test_a_prmtop_gives_its_own_radii(read):
    molecule = read(data.PRM, data.TRJ, model=2)
    np.testing.assert_allclose(
        molecule.atoms.radii, np.array(app.AmberPrmtopFile(data.PRM)._prmtop._raw_data["RADII"], float)
    )
    assert "radii of the topology" in molecule.note


def test_virtual_sites_keep_their_charge_and_stay_with_their_molecule(read):
    waters = read(data.TPR, data.XTC, model=3, select="resname SOL and resid 1000:1100").atoms
    sites = waters.names == "MW"
    assert (waters.radii[sites] == 0).all() and (waters.charges[sites] < -1).all()
    assert (
        np.linalg.norm(waters.positions[sites] - waters.positions[waters.names == "OW"], axis=1).max() < 0.2
    )


def test_a_bound_partner_comes_into_the_proteins_image(read):
    atoms = read(data.TPR, data.XTC, model=2, select="protein or byres (name OW and around 3 protein)").atoms
    oxygens = atoms.positions[atoms.names == "OW"]
    assert len(oxygens) > 300
    assert KDTree(atoms.positions[atoms.residues != "SOL"]).query(oxygens)[0].max() < 3.001


@pytest.fixture(scope="module")
def cut_peptide():
    """Give a peptide's whole positions, the same wrapped atom by atom, and the box."""
    whole = egr_fem.read(data.PRM, coordinates=data.TRJ, model=1).positions
    return whole, whole % [50, 51, 52], [50, 51, 52, 90, 90, 90]


@pytest.mark.parametrize("encoding", ["ascii", "utf-8-sig", "utf-16"])
def test_ambers_text_files_give_their_box_in_any_encoding(cut_peptide, encoding, tmp_path):
    whole, cut, box = cut_peptide
    with_velocities = restart_text(np.vstack([cut, 0 * cut]), box).replace(
        f"{2 * len(cut):5}", f"{len(cut):5}", 1
    )
    (tmp_path / "a.RST7").write_text(with_velocities, encoding, newline="\r\n")
    (tmp_path / "a.prmtop.gz").write_bytes(gzip.compress(Path(data.PRM).read_text().encode(encoding)))
    found = egr_fem.read(tmp_path / "a.prmtop.gz", coordinates=tmp_path / "a.RST7").positions
    assert np.ptp(cut - whole, axis=0).max() > 49
    assert np.ptp(found - whole, axis=0).max() < 1e-6


def test_ambers_netcdf_restart_is_told_by_its_content(read, cut_peptide, tmp_path):
    whole, cut, box = cut_peptide
    with netcdf_file(tmp_path / "a.rst7", "w", version=2) as file:
        file.Conventions = "AMBERRESTART"
        file.createDimension("atom", len(cut))
        file.createDimension("spatial", 3)
        file.createVariable("coordinates", "d", ("atom", "spatial"))[:] = cut
        file.createVariable("cell_lengths", "d", ("spatial",))[:] = box[:3]
        file.createVariable("cell_angles", "d", ("spatial",))[:] = box[3:]
    assert np.ptp(read(data.PRM, tmp_path / "a.rst7").atoms.positions - whole, axis=0).max() < 1e-9


def test_coordinates_of_something_else_are_refused(read, cut_peptide, tmp_path):
    whole, cut, _ = cut_peptide
    for text, cause in (
        (restart_text(whole[:-1]), "do not match the topology: .* 251 atoms, not 252"),
        (restart_text(whole[::-1]), "do not match the topology: .* are bonded"),
        (restart_text(cut), "a periodic box that the file does not give"),
        (restart_text(whole)[:3000], "cut short"),
        (restart_text(whole * np.nan), "not a finite number"),
        ("", "is empty"),
    ):
        (tmp_path / "a.inpcrd").write_text(text)
        with pytest.raises(InputError, match=cause):
            read(data.PRM, tmp_path / "a.inpcrd")


@pytest.mark.parametrize(
    ("topology", "options", "cause"),
    [
        (data.PRM, {}, "give them with --coordinates"),
        (data.PRM, {"coordinates": data.TRJ}, "holds 11 frames"),
        (data.PRM, {"coordinates": data.TRJ, "model": 12}, "has no frame 12"),
        (data.PRM, {"coordinates": data.TRJ, "model": 1, "select": "resname LIG"}, "'resname LIG' is empty"),
        (data.PRM, {"coordinates": data.TRJ, "model": 1, "select": "resnam ALA"}, "cannot select"),
        (data.PRM, {"coordinates": data.PRM}, "cannot tell the format"),
        (data.PRM, {"coordinates": "absent.xtc"}, "absent.xtc: No such file"),
        (data.PRM, {"coordinates": data.TRJ, "ph": 7}, "--ph: only for PDB"),
        (data.PRM, {"radii": "pauling"}, "radii"),
        (data.PSF_TRICLINIC, {"coordinates": data.DCD_TRICLINIC, "model": 1}, "only water"),
        (data.PSF_NAMD_TRICLINIC, {"coordinates": data.DCD_NAMD_TRICLINIC}, "its own periodic image"),
        (data.GMX_TOP, {"coordinates": data.GRO}, "SOL is not defined; .*spc.itp.* could not be found"),
        (data.PDB_small, {"coordinates": data.DCD}, "cannot serve as a topology"),
    ],
)
def test_bad_requests_are_refused_by_name(topology, options, cause):
    with pytest.raises(InputError, match=cause):
        egr_fem.read(topology, **options)


@pytest.mark.parametrize(
    ("source", "suffix"), [(data.TPR2024_4, "tpr"), (data.PSF, "psf"), (data.PRM, "prmtop")]
)
def test_half_a_topology_is_refused_without_a_scratch_path(read, source, suffix, tmp_path):
    content = Path(source).read_bytes()
    (path := tmp_path / f"half.{suffix}").write_bytes(content[: len(content) // 8])
    with pytest.raises(InputError, match=f"cannot read {path}: [^/]*$"):
        read(path, data.DCD)


def test_an_unknown_element_is_refused_unless_it_is_left_out(read, tmp_path):
    lines = Path(data.PSF).read_text().splitlines()
    first = next(n for n, line in enumerate(lines) if "!NATOM" in line) + 1
    lines[first] = lines[first].replace("14.0070", "72.0000")
    (tmp_path / "bead.psf").write_text("\n".join(lines))
    with pytest.raises(InputError, match=r"the element of atom 1 \(N MET"):
        read(tmp_path / "bead.psf", data.DCD, model=1)
    (warning,) = read(tmp_path / "bead.psf", data.DCD, model=1, select="not resid 1").warnings
    assert "cuts the bond" in warning


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "MDAnalysis", None)
    with pytest.raises(InputError, match="extra `md`"):
        egr_fem.read(data.TPR)


@pytest.mark.parametrize(
    ("topology", "trajectory", "frames"),
    [
        (data.PSF, data.DCD, 98),
        (data.PRMncdf, data.NCDF, 30),
        (data.TPR_xvf, data.TRR_xvf, 3),
        (data.TPR_xvf, data.XTC_sub_sol, 3),
    ],
)
def test_a_trajectory_that_is_cut_off_gives_the_frames_before(read, topology, trajectory, frames, tmp_path):
    path = tmp_path / Path(trajectory).name
    path.write_bytes(Path(trajectory).read_bytes()[:-200])
    molecule = read(topology, path, model=frames - 1)
    assert f"the {frames - 1} before it" in molecule.warnings[0]
    np.testing.assert_array_equal(
        molecule.atoms.positions, read(topology, trajectory, model=frames - 1).atoms.positions
    )


def test_a_selection_in_a_pqr_file_keeps_its_numbers():
    whole = egr_fem.read_pqr(PEPTIDE)
    with pytest.warns(UserWarning, match="cuts the bond"):
        part = egr_fem.read(PEPTIDE, select="resid 2:3")
    rows = np.isin(whole.residue_ids, ["2", "3"])
    np.testing.assert_array_equal(
        np.c_[part.positions, part.radii], np.c_[whole.positions, whole.radii][rows]
    )


def test_the_command_says_what_it_kept_and_keeps_it(tmp_path, capsys):
    shutil.copy(data.NCDF, tmp_path / "run.nc")
    flags = "--h", "1.2", "--no-report", "--out", str(tmp_path / "out")
    assert (
        main(["solve", data.PRMncdf, "--coordinates", str(tmp_path / "run.nc"), "--model", "2", *flags]) == 0
    )
    assert "50 of 2,661 atoms, without 870 WAT, 1 Na+; radii" in capsys.readouterr().out
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    again = egr_fem.solve(egr_fem.read_pqr(tmp_path / "out/prepared.pqr"), h=1.2)
    assert again.solvation_energy == pytest.approx(summary["solvation_energy"], rel=3e-3)
