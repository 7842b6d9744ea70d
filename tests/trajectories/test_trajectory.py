"""Trajectories against solves of their frames, on any number of ranks, and when things go wrong."""

import csv
import json
import os
import resource
import signal
import subprocess
import sys
import time
from contextlib import closing, contextmanager
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from exact import born_energy

import egr_fem
from egr_fem import Atoms, InputError, Medium
from egr_fem.io.report.rows import with_error
from egr_fem.io.results.checkpoint import Checkpoint
from egr_fem.trajectories.farm import farm

WORLD = MPI.COMM_WORLD
MESHES = Path(__file__).parents[2] / "meshes"
SALT = Medium(salt=0.15)
PARTNERS = {"first": "resname NA", "second": "resname CL"}


def model(distance, radius=2.0):
    sodium = "ATOM 1 NA NA 1 0.0 0.0 0.0 1.0 1.8"
    return f"MODEL\n{sodium}\nATOM 2 CL CL 2 {distance:.2f} 0.0 0.0 -1.0 {radius}\nENDMDL\n"


def written(path, text):
    if WORLD.rank == 0:
        path.write_text(text)
    WORLD.Barrier()
    return path


def rows(path):
    return list(csv.DictReader(path.read_text().splitlines()))


@pytest.mark.parallel
@pytest.mark.any_ranks
def test_frames_are_those_of_single_solves_and_a_failure_is_named(shared_path):
    text = "REMARK a pair\n" + model(3) + model(4) + model(9, radius=0.0) + model(5) + model(6)[:50]
    series = egr_fem.trajectory(
        written(shared_path / "pair.pqr", text), None, SALT, **PARTNERS, h=1.2, nonpolar=True
    )
    assert series.frames.tolist() == [0, 1, 3]
    alone = egr_fem.binding(Atoms([[0, 0, 0]], [1], [1.8]), Atoms([[4, 0, 0]], [-1], [2]), SALT, h=1.2)
    assert series.values["binding_energy"][1] == pytest.approx(alone.energy, abs=1e-5)
    assert list(series.failures) == [2]
    assert "cut off within a model; the 4 before it" in series.warnings[0]
    assert "frame 2 failed" in series.warnings[1]
    for name, shares in series.residue_shares.items():
        assert shares.sum() == pytest.approx(series.means[name], abs=1e-9)
    assert series.residues["partner"].tolist() == ["first", "second"]
    centers = series.shape.points[series.shape.triangles].mean(axis=1)
    assert np.array_equal(
        series.shape.residues[np.abs(centers[:, 0] - 1.5) > 0.3],
        centers[np.abs(centers[:, 0] - 1.5) > 0.3, 0] > 1.5,
    )


@pytest.mark.parallel
@pytest.mark.any_ranks
def test_one_frame_takes_all_ranks_and_a_checkpoint_spares_it_later(shared_path):
    path = written(
        shared_path / "ion.pqr", "".join(f"ATOM 1 X X 1 0.0 0.0 0.0 {q}.0 2.0\nEND\n" for q in (1, 2, 3))
    )
    said = []
    options = {"medium": SALT, "checkpoint": shared_path, "progress": said.append}
    assert (
        egr_fem.trajectory(path, frames=slice(-1, None), **options).standard_errors["solvation_energy"]
        is None
    )
    series = egr_fem.trajectory(path, **options)
    assert series.values["solvation_energy"] == pytest.approx(
        [born_energy(q, 2, SALT) for q in (1, 2, 3)], rel=2e-3
    )
    egr_fem.trajectory(path, frames=slice(1), h=1.2, **options)
    if WORLD.rank == 0:
        assert said[:3] == ["0 of 1 frames", "1 of 1 frames", "1 of 3 frames from an earlier run"]
        assert said[3].startswith("2 of 3 frames, ") and said[3].endswith(" s left")
        assert said[5] == "0 of 1 frames"


def test_a_topology_with_frames_saves_and_loads_whole(tmp_path):
    files = MESHES / "complex.pqr", [MESHES / "complex.dcd"] * 2
    series = egr_fem.trajectory(
        *files, SALT, select="chainID B", frames=slice(1, 22, 20), h=1.3, per_atom=True
    )
    assert series.frames.tolist() == [1, 21]
    assert np.ptp(series.values["solvation_energy"]) < 1e-9
    atoms = egr_fem.read(files[0], coordinates=files[1][0], model=2, select="chainID B")
    single = egr_fem.solve(atoms, SALT, h=1.3, per_atom=True)
    np.testing.assert_allclose(series.atom_shares["solvation_energy"], single.per_atom.energy, atol=1e-9)
    egr_fem.save(series, tmp_path)
    again = egr_fem.load(tmp_path)
    for name in vars(series).keys() - {"comm", "atoms"}:
        np.testing.assert_equal(getattr(again, name), getattr(series, name), err_msg=name)
    np.testing.assert_equal(vars(again.atoms), vars(series.atoms))


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"first": "resname NA"}, "both --first and --second"),
        (PARTNERS | {"select": "all"}, "conflicts"),
        ({"first": "all", "second": "resname CL"}, "overlap"),
        ({"first": [0], "second": [1]}, "each partner must be a selection .* not list"),
        ({"select": 1}, "select must be a selection"),
        ({"ph": "7"}, "the pH must lie between 0 and 14, not '7'"),
        ({"frames": slice(5, 9)}, "none of the 2 frames"),
        ({"frames": slice(None, None, 0)}, "cannot choose"),
        ({"subset": "all"}, "--subset says which atoms"),
        ({"ligand": "a.mol2"}, "--ligand: only for PDB"),
        ({"contact_h": 0.8}, "--contact-h is for a binding"),
        ({"index": "a.ndx"}, "only names groups"),
        ({"forces": True}, "forces"),
        ({"coordinates": "run.xtc"}, "holds 2 models"),
        ({"h": 1e-3}, "no frame could be solved; in frame 0, .*memory"),
    ],
)
def test_bad_requests_are_refused_on_every_rank(shared_path, options, cause):
    with pytest.raises(InputError, match=cause):
        egr_fem.trajectory(written(shared_path / "pair.pqr", model(3) + model(4)), **options)


def test_a_killed_run_on_two_ranks_resumes_and_agrees_with_one_rank(mpirun, tmp_path):
    (tmp_path / "pair.pqr").write_text("".join(model(3 + 0.2 * n) for n in range(12)))
    flags = [
        "trajectory",
        "pair.pqr",
        "--first",
        "resid 1",
        "--second",
        "resid 2",
        "--h",
        "1.3",
        "--no-report",
    ]
    programs = Path(sys.executable).parent
    command = [programs / "mpirun", "-n", "2", programs / "egr-fem", *flags]
    with subprocess.Popen(
        command, cwd=tmp_path, stdin=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
    ) as job:
        for line in job.stderr:
            if "] 3 of 12 frames" in line:
                break
        for rank in descendants(job.pid):
            os.kill(rank, signal.SIGKILL)
        assert job.wait(60) != 0
    (checkpoint,) = (tmp_path / "results").iterdir()
    done = len(checkpoint.read_bytes().splitlines())
    with open(checkpoint, "ab") as file:
        file.write(b'{"frame": 11, "val')
    resumed = mpirun(2, "egr-fem", *flags, cwd=tmp_path)
    assert resumed.returncode == 0, resumed.stderr
    assert f"{done} of 12 frames from an earlier run" in resumed.stderr
    assert resumed.stderr.count(" of 12 frames") == 13 - done < 11
    assert not checkpoint.exists()
    assert mpirun(1, "egr-fem", *flags, "--out", "serial", cwd=tmp_path).returncode == 0
    assert rows(tmp_path / "results/frames.csv") == rows(tmp_path / "serial/frames.csv")
    summary = json.loads((tmp_path / "results/summary.json").read_text())
    shares = [float(row["binding_energy"]) for row in rows(tmp_path / "results/residues.csv")]
    assert sum(shares) == pytest.approx(summary["binding_energy"], abs=1e-9)
    assert (
        with_error(summary["binding_energy"], summary["standard_errors"]["binding_energy"]) in resumed.stdout
    )
    assert "the electrostatic part alone" in resumed.stdout


def descendants(launcher):
    """Return the ranks, which are the children of MPICH's proxy, or else of the launcher itself."""

    def children(process):
        return [int(word) for word in Path(f"/proc/{process}/task/{process}/children").read_text().split()]

    own = children(launcher)
    proxies = [child for child in own if "hydra" in Path(f"/proc/{child}/comm").read_text()]
    return [rank for proxy in proxies for rank in children(proxy)] or own


@pytest.mark.parallel
def test_a_rank_that_sees_a_shorter_file_stops_the_run(shared_path):
    # Each rank has a file of its own, as if the end were still on its way to the last rank.
    if WORLD.size == 1:
        pytest.skip("needs several ranks")
    path = shared_path / f"pair-{WORLD.rank}.pqr"
    path.write_text(model(3) * (2 if WORLD.rank == WORLD.size - 1 else 3))
    with pytest.raises(InputError, match=f"rank {WORLD.size - 1} sees 2 frames, but rank 0 sees 3"):
        egr_fem.trajectory(path)


@contextmanager
def files_limited_to(size):
    """Let no file of this process grow beyond `size` bytes, which is how a full disk behaves."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def test_a_full_temporary_folder_is_named(tmp_path):
    (tmp_path / "pair.pqr").write_text(model(3) + model(4))
    with pytest.raises(InputError, match="set TMPDIR"), files_limited_to(20):
        egr_fem.trajectory(tmp_path / "pair.pqr")


def test_a_checkpoint_that_cannot_be_written_keeps_its_earlier_frames(tmp_path):
    with closing(Checkpoint(tmp_path / "frames")) as checkpoint:
        checkpoint.add({"frame": 0})
        with pytest.raises(InputError, match="cannot write the checkpoint"), files_limited_to(20):
            try:
                checkpoint.add({"frame": 1, "values": [0.5] * 20})
            finally:
                checkpoint.close()
    with closing(Checkpoint(tmp_path / "frames")) as checkpoint:
        assert list(checkpoint.earlier()) == [{"frame": 0}]


@pytest.mark.parallel
@pytest.mark.any_ranks
@pytest.mark.parametrize("groups", sorted({1, min(2, WORLD.size), WORLD.size}))
def test_the_farm_stops_every_group_when_an_answer_cannot_be_kept(groups):
    done = []

    def work(task, comm):
        comm.Barrier()
        time.sleep(0.01)
        done.append(task)
        return task

    def refuse(_):
        raise InputError("the disk is full")

    kept = []
    farm(WORLD, range(9), groups, work, kept.append if WORLD.rank == 0 else None)
    assert sorted(WORLD.bcast(kept)) == list(range(9))
    done.clear()
    with pytest.raises(InputError, match="the disk is full"):
        farm(WORLD, range(2000 * groups), groups, work, refuse if WORLD.rank == 0 else None)
    assert len(done) == 1 if WORLD.rank == 0 else len(done) < 1000


@pytest.mark.parallel
@pytest.mark.any_ranks
@pytest.mark.parametrize("failing", sorted({0, WORLD.size - 1}))
def test_a_failure_of_one_rank_ends_the_farm_on_all_and_keeps_the_earlier_answers(failing):
    def work(task, comm):
        time.sleep(0.01)
        if task == failing + WORLD.size:
            raise MemoryError("this frame is too large")
        return task

    kept = []
    with pytest.raises(MemoryError, match="too large"):
        farm(WORLD, range(2000 * WORLD.size), WORLD.size, work, kept.append if WORLD.rank == 0 else None)
    kept = WORLD.bcast(kept)
    assert failing in kept and len(kept) < 1000 * WORLD.size


def test_a_run_that_is_interrupted_as_it_starts_unlocks_its_checkpoint(tmp_path):
    def interrupt(_):
        raise KeyboardInterrupt

    path = written(tmp_path / "pair.pqr", model(3))
    # An interactive session keeps the last traceback, as `tracebacks` does.
    tracebacks = []
    for _ in range(2):
        with pytest.raises(KeyboardInterrupt) as caught:
            egr_fem.trajectory(path, checkpoint=tmp_path, progress=interrupt)
        tracebacks.append(caught)
