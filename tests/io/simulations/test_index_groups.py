"""Selections by the groups of an index file that GROMACS wrote."""

import numpy as np
import pytest
from programs import run

import egr_fem
from egr_fem import InputError
from egr_fem.cli.arguments import parse


@pytest.fixture(scope="module")
def index(gromacs, md_program, tmp_path_factory):
    folder = tmp_path_factory.mktemp("index")
    run(
        folder,
        md_program("gmx"),
        "make_ndx",
        "-f",
        gromacs / "wet.tpr",
        text='ri 1-3\n"Protein" & ! a H*\nq\n',
    )
    return folder / "index.ndx"


@pytest.mark.parametrize(
    ("text", "same"),
    [
        ("group Protein", "protein"),
        ("group 1", "protein"),
        ("(group r_1-3) and not (group c-alpha)", "resid 1:3 and not name CA"),
        ("group Protein_&_!H*", "protein and not name H*"),
        ("byres (group MainChain+Cb and around 2 group r_1-3) or group r_1-3", "resid 1:3"),
    ],
)
def test_a_group_is_found_by_its_name_or_number(gromacs, read, index, text, same):
    ours = read(gromacs / "wet.tpr", select=text, index=index).atoms
    np.testing.assert_equal(vars(ours), vars(read(gromacs / "wet.tpr", select=same).atoms))


def test_a_group_can_say_which_atoms_the_frames_hold(gromacs, index):
    options = {"coordinates": gromacs / "dry.xtc", "model": 1}
    atoms = egr_fem.read(gromacs / "wet.tpr", subset="group Protein", index=index, **options)
    np.testing.assert_equal(atoms.positions, egr_fem.read(gromacs / "wet.tpr", **options).positions)


@pytest.mark.parametrize("command", ["solve a", "mesh a", "binding a b", "trajectory a b", "mmpbsa a b"])
def test_every_command_takes_the_flag(command):
    assert parse([*command.split(), "--index", "a.ndx"]).reading.index.name == "a.ndx"


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("[ B ]\n1\n[ C ]\n2\n", "no group 'A'; its groups are 0 B, 1 C"),
        ("[ A ]\n1\n[ A ]\n2\n", "choose `group 0` or `group 1`"),
        ("[ A ]\n[ B ]\n1\n", "has no atoms"),
        ("[ A ]\n1 5000\n", "lists atom 5,000, but the topology has only"),
        ("[ A ]\n1 2\n0 3\n", "line 3: a group lists its atoms by numbers from 1"),
        ("[ A ]\n1-5\n", "line 2"),
        ("1 2 3\n", "line 1: an index file starts"),
        ("; nothing\n", "holds no index groups"),
        (None, "give the index file of its groups with --index"),
    ],
)
def test_a_faulty_index_is_refused_with_its_cause(amber, read, tmp_path, content, cause):
    (tmp_path / "a.ndx").write_text(content or "")
    with pytest.raises(InputError, match=cause):
        read(amber / "dry.parm7", amber / "dry.rst7", select="group A", index=content and tmp_path / "a.ndx")


def test_an_index_that_cannot_apply_is_refused(amber, index):
    with pytest.raises(InputError, match="numbered anew"):
        egr_fem.read(amber / "dry.pdb", select="group 1", index=index)
    with pytest.raises(InputError, match="choose one with --select"):
        egr_fem.read(amber / "dry.parm7", coordinates=amber / "dry.rst7", index=index)
