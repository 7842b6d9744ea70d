"""Each demo of trajectories and dynamics at its small size."""

import json
from pathlib import Path

import numpy as np
from openmm import app

DEMOS = Path(__file__).parents[2] / "demos"


def test_alanine_keeps_its_energy_as_well_as_under_generalized_born(demo):
    table = demo("constant_energy")["constant_energy"]
    assert np.ptp(table["total"]) < np.ptp(table["total, generalized Born"]) + 0.1 * np.ptp(
        table["solvation"]
    )


def test_the_peptide_goes_downhill_and_gains_three_protons(demo, tmp_path):
    table = demo("relax_peptide", ranks=1)["relax_peptide"]
    for name in ("pH 7", "pH 3"):
        steps = np.diff(table[name][np.isfinite(table[name])])
        assert len(steps) >= 2 and (steps < 0).all()
    before, after = (
        app.PDBFile(str(tmp_path / f"relaxed_ph{ph}.pdb")).topology.getNumAtoms() for ph in (7, 3)
    )
    assert after == before + 3


def test_a_frames_binding_energy_hardly_depends_on_the_mesh(mpirun, tmp_path):
    done = mpirun(
        1,
        "python",
        DEMOS / "benchmarks/trajectory_binding.py",
        "--small",
        "--pbsa",
        "absent",
        "--out",
        tmp_path,
    )
    assert done.returncode == 0, done.stderr
    (row,) = json.loads((tmp_path / "trajectory_binding.json").read_text())
    assert 0 < abs(row["errors"][0]) < 0.5
