"""Results replace earlier ones whole or not at all, and nothing else in the folder is touched."""

import json
import signal

import pytest

from egr_fem import Binding, InputError, load, save
from egr_fem.io.results.folder import COMPLETE, check_folder, write_folder


def contents(folder):
    return {str(p.relative_to(folder)): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


def files(text, *names):
    summary = json.dumps({"format_version": 1, "files": [*names, "summary.json"]})
    return [(name, [text]) for name in names] + [("summary.json", [summary.encode()])]


def test_a_rerun_leaves_no_stale_file_and_keeps_those_of_the_user(make_result, tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    full = make_result()
    save(Binding(make_result(atoms=full.atoms + full.atoms), full, full), tmp_path)
    save(full, tmp_path)
    save(make_result(full=False), tmp_path, report=False)
    names = {"notes.txt", "summary.json", "surface.csv", "surface.vtu", "atoms.csv"}
    assert {path.name for path in tmp_path.iterdir()} == names
    assert (tmp_path / "notes.txt").read_text() == "mine"


@pytest.mark.parametrize("name", ["points.csv", "summary.json", "first"])
def test_a_file_of_the_user_is_never_overwritten(tmp_path, name):
    (tmp_path / name).write_text('{"files": ["summary.json"]}')
    before = contents(tmp_path)
    with pytest.raises(InputError, match=f"{name} would be overwritten"):
        check_folder(tmp_path, ["points.csv", "first/atoms.csv", "summary.json"])
    with pytest.raises(InputError, match=f"{name} would be overwritten"):
        write_folder(tmp_path, files(b"new", "points.csv", "first/atoms.csv"))
    assert contents(tmp_path) == before


def test_a_summary_cannot_have_files_outside_its_folder_removed(tmp_path):
    folder = tmp_path / "results"
    outside = tmp_path / "outside"
    folder.mkdir()
    outside.touch()
    (folder / "summary.json").write_bytes(files(b"", "../outside", str(outside))[-1][1][0])
    write_folder(folder, files(b"new", "a"))
    assert outside.exists()


def test_checking_makes_no_folder_and_finds_an_impossible_one(tmp_path):
    check_folder(tmp_path / "a" / "b", ["summary.json"])
    assert not any(tmp_path.iterdir())
    (tmp_path / "a").touch()
    with pytest.raises(InputError, match="is not a folder"):
        check_folder(tmp_path / "a" / "b", [])
    with pytest.raises(InputError, match="cannot write"):
        check_folder(tmp_path / ("x" * 300), [])


WRITER = """
import os, resource, signal, sys
from pathlib import Path
from egr_fem.io.results.folder import write_folder

def pieces():
    yield b"new" * 100_000
    if sys.argv[2] == "kill":
        os.kill(os.getpid(), signal.SIGKILL)

if sys.argv[2] == "full":
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))
write_folder(Path(sys.argv[1]), [("a", [b"new"]), ("b", pieces())])
"""


def test_a_write_that_runs_out_of_room_changes_nothing(tmp_path, mpirun):
    write_folder(tmp_path, files(b"old", "a", "b"))
    before = contents(tmp_path)
    run = mpirun(1, "python", "-B", "-c", WRITER, tmp_path, "full")
    assert f"InputError: cannot write to {tmp_path}: File too large" in run.stderr
    assert contents(tmp_path) == before


def test_a_kill_keeps_the_earlier_results_and_the_next_run_cleans_up(tmp_path, mpirun):
    write_folder(tmp_path, files(b"old", "a", "b"))
    before = contents(tmp_path)
    assert mpirun(1, "python", "-c", WRITER, tmp_path, "kill").returncode == -signal.SIGKILL
    assert contents(tmp_path).items() > before.items()
    write_folder(tmp_path, files(b"new", "a"))
    assert contents(tmp_path).keys() == {"a", "summary.json"}


@pytest.mark.parametrize("moved", [[], ["atoms.csv"]])
def test_loading_finishes_a_replacement_that_was_cut_off(make_result, tmp_path, moved):
    folder = tmp_path / "results"
    new = make_result(full=False, seed=1)
    save(make_result(), folder, report=False)
    save(new, tmp_path / "new", report=False)
    expected = contents(tmp_path / "new")
    (tmp_path / "new").rename(folder / COMPLETE)
    for name in moved:
        (folder / "summary.json").rename(folder / COMPLETE / "earlier.json")
        (folder / COMPLETE / name).replace(folder / name)
    assert load(folder).solvation_energy == new.solvation_energy
    assert contents(folder) == expected
