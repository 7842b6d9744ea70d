"""Flags, help, and input that is refused before any solve."""

import re
import shlex
from itertools import takewhile
from pathlib import Path

import pytest

from egr_fem import InputError, Medium
from egr_fem.cli import main
from egr_fem.cli.arguments import EXAMPLES, parse
from egr_fem.model.settings import Settings

ROOT = Path(__file__).parents[2]
ION = "ATOM 1 NA ION 1 0.0 0.0 0.0 1.0 2.0\n"


def help_text(capsys, *words):
    with pytest.raises(SystemExit, match="0"):
        parse([*words, "--help"])
    return capsys.readouterr().out


def test_the_defaults_are_those_of_the_library():
    request = parse(["solve", "a.pqr"])
    assert (request.medium, Settings.from_options(**request.options)) == (Medium(), Settings())
    assert (request.out, parse(["mesh", "in/a.b.pqr.gz"]).out) == (Path("results"), Path("a.b.msh"))
    assert parse(["mesh", "a.pdb.bz2"]).out == Path("a.msh")


def test_flags_reach_the_medium_and_the_settings():
    flags = (
        "--ion=2,0.05 --ion -1,0.1 --nonlinear --stern 2 --eps-solute 4 --h 0.5 --solute-weight 1 --forces"
    )
    request = parse(["binding", "a.pqr", "b.pqr", *flags.split()])
    assert request.medium == Medium(4, ions=[(2, 0.05), (-1, 0.1)], nonlinear=True, stern=2)
    assert request.options == {"h": 0.5, "solute_weight": 1, "forces": True}


@pytest.mark.parametrize("words", ["solve a.pdb", "mesh a.pdb", "binding a.pdb b.pdb"])
def test_a_structure_takes_a_ligand_in_each_command(words):
    assert parse([*words.split(), "--ligand", "c.mol2"]).reading.ligand == Path("c.mol2")


def test_every_flag_is_in_the_manual(capsys):
    flags = set(re.findall(r"--[a-z-]+", help_text(capsys, "solve") + help_text(capsys, "mmpbsa"))) - {
        "--help"
    }
    assert flags <= set(re.findall(r"`(--[a-z-]+)", (ROOT / "docs/reference/command.md").read_text()))


def test_the_commands_in_the_help_and_the_docs_are_valid():
    pages = [page.read_text() for page in (*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md"))]
    blocks = [block for page in pages for block in re.findall(r"^```\w*\n(.*?)^```", page, re.S | re.M)]
    text = "\n".join([*EXAMPLES.values(), *blocks]).replace("\\\n", " ")
    commands = re.findall(rf"egr-fem ((?:{'|'.join(EXAMPLES)}) .*)", text)
    assert {command.split()[0] for command in commands} == EXAMPLES.keys()
    for command in commands:
        words = shlex.split(command, comments=True)
        before_redirection = list(takewhile(lambda word: word not in ("|", ">", "&", "&&"), words))
        assert parse(before_redirection).command == words[0], command


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--h 0", "h must be a positive number"),
        ("--h nan", "h must be a positive number"),
        ("--h 0,5", "--h: invalid float value"),
        ("--degree 4", "invalid choice"),
        ("--salt -1e-3", "salt concentration must be"),
        ("--salt 0.1 --kappa 0.1", "conflict"),
        ("--ion=2,0.1 --ion=-1,0.1", "not neutral"),
        ("--ion=1,-0.1 --ion=-1,-0.1", "negative concentration"),
        ("--ion 1", "valence,concentration"),
        ("--ph 15", "between 0 and 14"),
        ("--quiet --verbose", "not allowed with"),
        ("--forc", "unrecognized arguments"),
    ],
)
def test_a_bad_flag_is_refused(flags, cause):
    with pytest.raises(InputError, match=cause):
        parse(["solve", "a.pqr", *flags.split()])


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("solve absent.pqr", "absent.pqr: No such file"),
        ("binding ion.pqr absent.cif", "absent.cif: No such file"),
        ("solve ion.pqr --mesh absent.msh", "absent.msh"),
        ("solve ion.pqr --ph 7", "for PDB and mmCIF files"),
        ("solve ion.pqr --points ion.pqr", "ion.pqr, line 1"),
        ("solve ion.pqr --out ion.pqr/results", "is not a folder"),
        ("mesh ion.pqr --out ion.pqr/ion.msh", "is not a folder"),
        ("solve ion.pqr --points points.csv --out .", "points.csv would be overwritten"),
    ],
)
def test_bad_files_are_refused_before_any_work(tmp_path, monkeypatch, capsys, words, cause):
    monkeypatch.chdir(tmp_path)
    Path("ion.pqr").write_text(ION)
    Path("points.csv").write_text("1,2,3\n")
    assert main(words.split()) == 2
    reading, error = capsys.readouterr().err.splitlines()
    assert reading.endswith("read") and cause in error
    assert len(list(tmp_path.iterdir())) == 2


@pytest.mark.parametrize(("flags", "cause"), [([], "line 2"), (["--h", "-1"], "h must be")])
def test_several_ranks_give_one_message(mpirun, tmp_path, flags, cause):
    (tmp_path / "cut.pqr").write_text(ION + ION[:25])
    run = mpirun(3, "egr-fem", "solve", "cut.pqr", "--quiet", *flags, cwd=tmp_path)
    (message,) = run.stderr.splitlines()
    assert (run.returncode, run.stdout) == (2, "")
    assert cause in message


@pytest.mark.parametrize(
    ("words", "unwanted"),
    [
        ("--help", {"mpi4py", "numba", "scipy", "dolfinx"}),
        ("solve a.pqr --h 0", {"mpi4py", "numba", "scipy", "dolfinx"}),
        ("solve absent.pqr", {"scipy", "dolfinx", "plotly", "gmsh"}),
    ],
)
def test_slow_libraries_load_only_for_a_solve(mpirun, words, unwanted):
    run = mpirun(1, "egr-fem", *words.split(), env={"PYTHONPROFILEIMPORTTIME": "1"})
    loaded = set(re.findall(r"\| +(\w+)", run.stderr))
    assert "argparse" in loaded
    assert not loaded & unwanted


def test_help_and_version_print_once_even_in_ascii(mpirun):
    assert mpirun(2, "egr-fem", "--help", env={"PYTHONIOENCODING": "ascii"}).stdout.count("usage:") == 1
    names = [line.split()[0] for line in mpirun(2, "egr-fem", "--version").stdout.splitlines()]
    assert names == ["egr-fem", "DOLFINx", "PETSc", "MPI"]
