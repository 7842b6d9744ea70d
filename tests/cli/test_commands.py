"""The command from file to result, as a user runs it."""

import json
import os
import pty
import signal
import subprocess
import sys
from pathlib import Path

import gridData
import meshio
import numpy as np
import pytest

from egr_fem import load, read_pqr
from egr_fem.cli import main
from egr_fem.io.report.rows import rounded

BIN = Path(sys.executable).parent
MESHES = Path(__file__).parents[2] / "meshes"
K = 332.063713
BORN = K / (2 * 2.0) * (1 / 80 - 1 / 2)


def ion(x=0.0, charge=1.0, radius=2.0):
    return f"ATOM 1 NA ION 1 {x} 0.0 0.0 {charge} {radius}\n"


def summary(folder="results"):
    return json.loads(Path(folder, "summary.json").read_text())


def succeed(command):
    assert main(command.split()) == 0


@pytest.fixture(autouse=True)
def _scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("ion.pqr").write_text(ion())


def test_two_ranks_write_every_file_of_the_born_ion(mpirun):
    Path("sites.csv").write_text("x;y;z\n0;0;4,5\n3;0;0\n")
    flags = "--h 0.5 --forces --volume --dx 1 --points sites.csv --estimate-error"
    run = mpirun(2, "egr-fem", "solve", "ion.pqr", *flags.split())
    assert run.returncode == 0, run.stderr
    figures = summary()
    assert figures["solvation_energy"] == pytest.approx(BORN, rel=1e-3)
    assert figures["area"] == pytest.approx(16 * np.pi, rel=1e-3)
    assert (figures["ranks"], sum(figures["facets_per_rank"])) == (2, figures["facets"])
    assert run.stdout.count(f"{rounded(figures['solvation_energy'], figures['energy_error'])} kcal/mol") == 1
    assert run.stderr.count("] write\n") == 1 and "\x1b" not in run.stderr
    assert sorted(os.listdir("results")) == sorted(figures["files"])
    *stages, total = figures["seconds"].values()
    assert {"mesh", "solve", "recover", "write"} <= figures["seconds"].keys() and total > max(stages)

    surface, points = (
        np.genfromtxt(f"results/{n}.csv", delimiter=",", names=True) for n in ("surface", "points")
    )
    assert surface["potential"] == pytest.approx(K / 160, rel=0.01)
    assert points["potential"] == pytest.approx([K / 360, K / 240], rel=0.01)
    volume = meshio.read("results/volume.vtu")
    distance = np.linalg.norm(volume.points, axis=1)
    assert (volume.point_data["potential"] * distance)[distance > 2] == pytest.approx(K / 80, rel=0.03)
    grid = gridData.Grid("results/potential.dx")
    assert 0.59248 * grid.grid[0, 0, 0] == pytest.approx(K / 80 / np.linalg.norm(grid.origin), rel=0.02)


def test_two_distant_ions_bind_by_coulombs_law_in_water(capsys):
    Path("anion.pqr").write_text(ion(x=15.0, charge=-1.0))
    succeed("binding ion.pqr anion.pqr --h 0.5 --forces")
    figures = summary()
    assert figures["binding_energy"] == pytest.approx(-K / (80 * 15), rel=0.05)
    assert figures["first"]["net_force"] == pytest.approx([K / (80 * 15**2), 0, 0], abs=0.005)
    assert load("results").energy == figures["binding_energy"]
    assert "Force on second" in capsys.readouterr().out


@pytest.mark.parametrize("name", ["ion.msh", "ion.xdmf"])
def test_a_written_mesh_is_taken_back(name, capsys):
    succeed(f"mesh ion.pqr --h 0.6 --out {name}")
    printed = capsys.readouterr().out
    succeed(f"solve ion.pqr --mesh {name} --quiet --no-report")
    assert capsys.readouterr().out == ""
    assert "1 component, 0 cavities" in printed and f"{summary()['facets']:,} surface facets" in printed
    assert summary()["solvation_energy"] == pytest.approx(BORN, rel=1e-3)


def test_the_pqr_file_of_a_structure_is_kept_even_when_it_is_solved_again(capsys):
    records = [
        line for line in (MESHES / "amino_acids/GLU2.pqr").read_text().splitlines() if line[:4] == "ATOM"
    ]
    iron = "HETATM  901 FE    FE A 201      30.000  30.000  30.000"
    Path("dimer.pdb").write_text("\n".join([*(line[:54] for line in records if line[13] != "H"), iron]))
    succeed("solve dimer.pdb --h 1 --degree 1 --quiet")
    assert capsys.readouterr().err.count("FE A 201") == 1 and "FE A 201" in summary()["warnings"][0]
    energy = summary()["solvation_energy"]
    succeed("solve results/prepared.pqr --h 1 --degree 1 --quiet")
    assert summary()["solvation_energy"] == pytest.approx(energy, rel=1e-8)
    assert len(read_pqr("results/prepared.pqr")) == summary()["atoms"]


def test_a_refused_run_leaves_the_earlier_results(mpirun):
    succeed("solve ion.pqr --h 1")
    earlier = summary()
    Path("stray.pqr").write_text(ion() + ion(x=9.0, radius=0.0))
    run = mpirun(2, "egr-fem", "solve", "stray.pqr", "--quiet", timeout=120)
    (message,) = run.stderr.splitlines()
    assert run.returncode == 2 and "atom 2" in message
    assert summary() == earlier


def test_a_terminal_gets_one_line_of_progress():
    ours, theirs = pty.openpty()
    subprocess.run([BIN / "egr-fem", "solve", "absent.pqr"], stderr=theirs, timeout=120)
    os.close(theirs)
    with open(ours, "rb", buffering=0) as terminal:
        assert b"read ...\r\x1b[Kegr-fem: error" in terminal.read(4096)


def test_ctrl_c_ends_every_process_and_writes_nothing(tmp_path):
    command = [BIN / "mpirun", "-n", "2", BIN / "egr-fem", "solve", MESHES / "peptide.pqr", "--h", "0.3"]
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, text=True, **pipes) as job:
        try:
            for _ in ("read", "the first stage of the solve"):
                job.stderr.readline()
            job.send_signal(signal.SIGINT)
            _, err = job.communicate(timeout=120)  # returns only once no process holds the pipes
        finally:
            job.terminate()
    assert job.returncode != 0 and "Traceback" not in err
    assert os.listdir(tmp_path) == ["ion.pqr"]


def test_an_unexpected_error_on_one_rank_ends_the_job(mpirun):
    code = (
        "import sys; from egr_fem.cli import main\n"
        "from egr_fem.runtime.environment import launched_as\n"
        "if launched_as()[0] == 1: sys.modules['egr_fem.io.formats.points'] = None\n"
        "sys.exit(main(['solve', 'ion.pqr']))"
    )
    run = mpirun(2, "python", "-c", code, timeout=120)
    assert run.returncode != 0
    assert "ModuleNotFoundError" in run.stderr
