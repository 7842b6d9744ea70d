"""Whole MM-PBSA calculations against MMPBSA.py, and alanine scans against runs on tleap's mutants."""

import csv
import json
import re
import shutil

import MDAnalysis
import numpy as np
import pytest
from programs import PARTNERS, run, small_complex

import egr_fem
from egr_fem import InputError, Medium
from egr_fem.model.decomposition import nonpolar_shares

TERMS = {
    "vdw_energy": "VDWAALS",
    "coulomb_energy": "EEL",
    "solvation_energy": "EPB",
    "nonpolar_energy": "ENPOLAR",
}
SCAN = "resid 2 4 5"

MMPBSA_INPUT = """Three frames
&general
  netcdf=1,
/
&pb
  indi=1, exdi=80, istrng=0, radiopt=0, fillratio=2, scale=3,
  inp=1, cavity_surften=0.00542, cavity_offset=0.92,
/
"""


@pytest.fixture(scope="module")
def files(md_program, tmp_path_factory):
    return small_complex(tmp_path_factory.mktemp("mmpbsa"), md_program)


@pytest.fixture(scope="module")
def series(files):
    return egr_fem.mmpbsa(*files, **PARTNERS, scan=SCAN, checkpoint=files[0].parent / "kept")


def test_the_terms_of_each_frame_are_those_of_mmpbsa_py(files, series, md_program):
    folder = files[0].parent
    (folder / "mmpbsa.in").write_text(MMPBSA_INPUT)
    words = (
        "-O -i mmpbsa.in -cp pair.parm7 -rp pair-first.parm7 -lp pair-second.parm7 -y pair.nc -eo frames.csv"
    )
    run(folder, md_program("MMPBSA.py"), *words.split())
    lines = (folder / "frames.csv").read_text().split("DELTA Energy Terms")[1].strip().splitlines()
    theirs = list(csv.DictReader(lines))
    # Amber's Coulomb constant is 3.5e-5 smaller than ours, and its polar term has the error of its grid.
    bounds = {"vdw_energy": 1e-3, "coulomb_energy": 5e-3, "solvation_energy": 0.5, "nonpolar_energy": 0.05}
    for name, column in TERMS.items():
        assert series.values[name] == pytest.approx([float(row[column]) for row in theirs], abs=bounds[name])
    assert series.values["total_energy"] == pytest.approx(sum(series.values[name] for name in TERMS))


def test_the_residues_shares_add_up_and_have_the_errors_of_their_frames(files, series):
    for name, shares in series.residue_shares.items():
        assert shares.sum() == pytest.approx(series.means[name], abs=1e-9)
    assert series.residue_shares["total_energy"] == pytest.approx(
        sum(series.residue_shares[key] for key in TERMS)
    )
    # Of two frames, the standard error is half the difference.
    options = PARTNERS | {"checkpoint": files[0].parent / "kept"}
    one, other, both = (
        egr_fem.mmpbsa(*files, **options, frames=slice(*ends)) for ends in ((1,), (1, 2), (2,))
    )
    halves = (one.residue_shares["total_energy"] - other.residue_shares["total_energy"]) / 2
    assert both.residue_errors == pytest.approx(np.abs(halves))
    assert np.isnan(one.residue_errors).all() and one.entropies == {}


def test_the_nonpolar_offset_goes_with_the_buried_area():
    assert nonpolar_shares(np.array([-30.0, 0, -10]), -5.0, 0.1) == pytest.approx([-3.75, 0, -1.25])
    assert nonpolar_shares(np.array([1e-13, 0]), -1.0, 0.1) == pytest.approx([-0.5, -0.5])


@pytest.mark.parametrize(("row", "residues"), [(0, ("ALA", "NASP")), (1, ("LYS", "NALA"))])
def test_a_scan_gives_the_paired_differences_to_tleaps_mutant(
    files, series, md_program, tmp_path, row, residues
):
    mutant = small_complex(tmp_path, md_program, residues=residues)
    other = egr_fem.mmpbsa(*mutant, **PARTNERS, frames=slice(2))
    paired = egr_fem.mmpbsa(
        *files, **PARTNERS, scan=SCAN, frames=slice(2), checkpoint=files[0].parent / "kept"
    )
    changes = {name: other.values[name] - paired.values[name] for name in other.values}
    # tleap turns its methyl group in its own way, which the polar and Coulomb terms feel with opposite signs.
    for name in ("vdw_energy", "binding_energy", "nonpolar_energy", "total_energy"):
        assert paired.mutations[name][row] == pytest.approx(changes[name].mean(), abs=0.1), name
    assert paired.mutations["coulomb_energy"][row] == pytest.approx(
        changes["coulomb_energy"].mean(), rel=0.01
    )
    assert paired.mutations["standard_error"][row] == pytest.approx(
        np.ptp(changes["total_energy"]) / 2, abs=0.05
    )
    assert series.mutations["residue_id"].tolist() == ["2", "4"]
    assert "the scan skips GLY 5, since it is glycine, which has no CB" in series.warnings


@pytest.mark.filterwarnings("ignore:::MDAnalysis")
def test_the_results_load_whole_and_the_pdb_file_has_the_totals(series, tmp_path):
    egr_fem.save(series, tmp_path)
    again = egr_fem.load(tmp_path)
    for name in vars(series).keys() - {"comm", "atoms"}:
        np.testing.assert_equal(getattr(again, name), getattr(series, name), err_msg=name)
    summary = json.loads((tmp_path / "summary.json").read_text())
    energies = series.values["vdw_energy"] + series.values["coulomb_energy"]
    assert summary["c2_entropy"] == pytest.approx(energies.var() / (2 * series.medium.kt))
    assert again.entropies["c2_entropy"] == (summary["c2_entropy"], summary["standard_errors"]["c2_entropy"])
    residues = MDAnalysis.Universe(tmp_path / "residues.pdb", to_guess=()).residues
    found = [residue.atoms[-1].tempfactor for residue in residues]
    assert found == pytest.approx(series.residue_shares["total_energy"], abs=0.0051)


def test_the_command_resumes_a_scan_on_two_ranks(files, series, mpirun, tmp_path):
    shutil.copytree(files[0].parent / "kept", tmp_path / "results")
    (checkpoint,) = (tmp_path / "results").iterdir()
    checkpoint.write_bytes(b"".join(checkpoint.read_bytes().splitlines(keepends=True)[:7]))
    partners = "--first", PARTNERS["first"], "--second", PARTNERS["second"]
    done = mpirun(2, "egr-fem", "mmpbsa", *files, *partners, "--scan", SCAN, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert "7 of 9 frames of the wild type and the mutants from an earlier run" in done.stderr
    assert done.stdout.startswith("Total binding energy") and re.search(r"LYS 2 to ALA +\S+ ± ", done.stdout)
    resumed = egr_fem.load(tmp_path / "results")
    for name in ("total_energy", "standard_error"):
        assert resumed.mutations[name] == pytest.approx(series.mutations[name], abs=1e-9)
    assert not checkpoint.exists()


def test_overlapping_partners_get_a_warning(files, md_program, tmp_path):
    script = f"parm {files[0]}\ntrajin {files[1]} 1 1\ntranslate :4-5 z 2\ntrajout near.nc\nrun\n"
    run(tmp_path, md_program("cpptraj"), text=script)
    warnings = egr_fem.mmpbsa(files[0], tmp_path / "near.nc", **PARTNERS, contact_h=2).warnings
    assert any(
        re.match("frame 0: the partners overlap: atom .* has a van der Waals share", text)
        for text in warnings
    )


def test_a_trajectory_with_the_same_mesh_has_the_same_electrostatics(files, series):
    options = {"h": 1.4, "contact_h": 0.8, "frames": slice(1)}
    alone = egr_fem.trajectory(*files, Medium(eps_solute=1), **PARTNERS, **options)
    assert alone.values.keys() == {"solvation_energy", "coulomb_energy", "binding_energy"}
    assert alone.means["binding_energy"] == pytest.approx(series.values["binding_energy"][0], abs=1e-9)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"topology": "a.pqr"}, "a.pqr has no van der Waals parameters.*`egr-fem trajectory`"),
        ({"topology": "a.psf"}, "a.psf has no van der Waals parameters.*--parameters.*`egr-fem trajectory`"),
        ({"parameters": "a.prm"}, "--parameters is for a psf file"),
        ({"second": None}, "needs both partners"),
        ({"first": "resid 1:2", "second": "resid 3:5"}, "joined by the bond of atom .*LYS 2"),
        ({"scan": "resid 1 5"}, "leaves no residue .*ACE 1, since it is not an amino acid.*GLY 5"),
        ({"scan": "resid 3", "first": "resid 1:2"}, "belongs to neither partner: 1 NME"),
        ({"scan": "resid 99"}, "'resid 99' is empty"),
        ({"scan": [2]}, "must be a selection"),
        ({"scan": "resid 2", "tolerance": 0.01}, "--scan conflicts with --tolerance"),
        ({"select": "all"}, "takes no option 'select'"),
    ],
)
def test_bad_requests_are_refused_before_any_solve(files, options, cause):
    with pytest.raises(InputError, match=cause):
        egr_fem.mmpbsa(**{"topology": files[0], "coordinates": files[1]} | PARTNERS | options)
