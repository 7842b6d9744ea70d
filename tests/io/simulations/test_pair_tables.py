"""The van der Waals interaction from each kind of topology, against the program that the file is for."""

import numpy as np
import openmm
import pytest
from openmm import app, unit
from programs import run, sander_vdw

from egr_fem import InputError
from egr_fem.io.simulations.charmm_parameters import CharmmParameters
from egr_fem.io.simulations.pair_tables import read_lennard_jones
from egr_fem.io.simulations.topology import read_topology
from egr_fem.summation.van_der_waals import interaction_shares

RERUN = """
rvdw = 4.5
rcoulomb = 4.5
vdw-modifier = None
verlet-buffer-tolerance = -1
rlist = 4.5
energygrps = A B
"""

NBFIX = """* A stream file, whose pair replaces the combined one.
*
read para card flex append
NBFIX
OC  NH3  -0.9  4.4 ! Far from the rule's value.
END
return
"""


def interaction(path, positions, parameters=()):
    """Return our interaction of the first three residues with the others, and their number of atoms."""
    topology = read_topology(path)
    first = int((topology.residues < 3).sum())
    table = read_lennard_jones(path, topology, np.arange(len(positions)), parameters)
    return interaction_shares(positions, first, table).sum(), first


def apart(positions, first):
    return positions + 900.0 * (np.arange(len(positions)) >= first)[:, None]


def openmm_interaction(system, positions, first):
    (charges,) = (force for force in system.getForces() if isinstance(force, openmm.NonbondedForce))
    for atom in range(len(positions)):
        charges.setParticleParameters(atom, 0, *charges.getParticleParameters(atom)[1:])
    context = openmm.Context(system, openmm.VerletIntegrator(1), openmm.Platform.getPlatform("Reference"))
    energies = []
    for each in (positions, apart(positions, first)):
        context.setPositions(each / 10)
        energies.append(context.getState(energy=True).getPotentialEnergy() / unit.kilocalorie_per_mole)
    return energies[0] - energies[1]


@pytest.mark.parametrize(
    "edits", ["", "addLJType @%N3\nchangeLJPair @%N3 @%O2 4.4 0.9\n"], ids=["plain", "nbfix"]
)
def test_a_prmtop_against_sander(amber, read, md_program, tmp_path, edits):
    positions = read(amber / "dry.parm7", amber / "dry.rst7").atoms.positions
    run(
        tmp_path, md_program("parmed"), "-n", amber / "dry.parm7", text=f"{edits}outparm edited.parm7\nquit\n"
    )
    ours, first = interaction(tmp_path / "edited.parm7", positions)
    near, far = (
        sander_vdw(tmp_path, md_program, "edited.parm7", each)
        for each in (positions, apart(positions, first))
    )
    assert ours == pytest.approx(near - far, abs=3e-4)
    assert (abs(ours - interaction(amber / "dry.parm7", positions)[0]) > 0.01) == bool(edits)


def test_a_prmtop_of_the_12_6_4_model_against_openmm(amber, read, md_program, tmp_path):
    # sander leaves out the term in r⁻⁴ unless the system is periodic.
    positions = read(amber / "site.parm7", amber / "site.rst7", select="all").atoms.positions
    (tmp_path / "polar.txt").write_text(
        "".join(f"{kind} 1.0\n" for kind in {*read_topology(amber / "site.parm7").keywords["types"], "OW"})
    )
    edits = "add12_6_4 :ZN watermodel TIP3P polfile polar.txt\noutparm ion.parm7\nquit\n"
    run(tmp_path, md_program("parmed"), "-n", amber / "site.parm7", text=edits)
    ours, first = interaction(tmp_path / "ion.parm7", positions)
    system = app.AmberPrmtopFile(str(tmp_path / "ion.parm7")).createSystem()
    assert ours == pytest.approx(openmm_interaction(system, positions, first), abs=1e-3, rel=1e-7)
    assert ours < interaction(amber / "site.parm7", positions)[0] - 1


@pytest.mark.usefixtures("gmx_library")
@pytest.mark.parametrize(
    ("force_field", "pair"),
    [
        ("gromos54a7", "NL OM 1 0.05 1e-5"),
        ("amber99sb-ildn", "O2 N3 1 0.4 4"),
        ("oplsaa", "opls_287 opls_272 1 -0.5 4"),
    ],
    ids=["rule 1", "rule 2", "rule 3"],
)
def test_a_top_and_its_tpr_against_a_rerun(gromacs, read, md_program, tmp_path, force_field, pair):
    def gmx(line, text=""):
        return run(tmp_path, md_program("gmx"), "-quiet", *line.split(), text=text)

    gmx(f"pdb2gmx -f {gromacs / 'pair.pdb'} -ignh -ff {force_field} -water none -o free.gro")
    gmx("editconf -f free.gro -o boxed.gro -box 12")
    top = tmp_path / "topol.top"
    positions = read(top, tmp_path / "boxed.gro").atoms.positions
    by_rule, first = interaction(top, positions)
    top.write_text(top.read_text().replace('forcefield.itp"', f'forcefield.itp"\n[ nonbond_params ]\n{pair}'))
    numbers = [str(row + 1) for row in range(len(positions))]
    groups = {"System": numbers, "A": numbers[:first], "B": numbers[first:]}
    (tmp_path / "index.ndx").write_text(
        "".join(f"[ {key} ]\n{' '.join(rows)}\n" for key, rows in groups.items())
    )
    (tmp_path / "grompp.mdp").write_text(RERUN)
    gmx("grompp -c boxed.gro -n index.ndx -maxwarn 5")
    gmx("mdrun -rerun boxed.gro -nt 1 -nb cpu")
    gmx("energy", "LJ-SR:A-B\n\n")
    theirs = float((tmp_path / "energy.xvg").read_text().split()[-1]) / 4.184
    assert abs(by_rule - theirs) > 1e-3 * abs(theirs)
    for path in (top, tmp_path / "topol.tpr"):
        assert interaction(path, positions)[0] == pytest.approx(theirs, rel=1e-4)


@pytest.fixture(scope="module")
def charmm(gromacs, md_program, tmp_path_factory):
    """Give the pair's psf file with CHARMM's types, and the parameter files that come with AmberTools."""
    folder = tmp_path_factory.mktemp("charmm")
    home = md_program("tleap").parents[1]
    script = (
        f"import parmed; parmed.gromacs.GROMACS_TOPDIR = '{home}/share/gromacs/top'\n"
        f"parmed.load_file('{gromacs}/heavy.top', parametrize=False).save('pair.psf')"
    )
    run(folder, home / "bin/python", "-c", script)
    (folder / "nbfix.str").write_text(NBFIX)
    files = [home / "dat/chamber" / name for name in ("top_all22_prot.inp", "par_all22_prot.inp")]
    return folder / "pair.psf", [*files, folder / "nbfix.str"]


@pytest.mark.parametrize("count", [2, 3], ids=["plain", "nbfix"])
def test_a_psf_against_openmm(charmm, gromacs, read, count):
    path, files = charmm
    positions = read(path, gromacs / "heavy.gro").atoms.positions
    ours, first = interaction(path, positions, files[:count])
    system = app.CharmmPsfFile(str(path)).createSystem(app.CharmmParameterSet(*map(str, files[:count])))
    assert ours == pytest.approx(openmm_interaction(system, positions, first), rel=1e-6)


def test_charmms_geometric_rule_and_numbered_types(tmp_path):
    atoms = "".join(f"{n} A {n} X X {n + 6} 0.0 12.0 0\n" for n in (1, 2))
    (path := tmp_path / "two.psf").write_text(f"PSF\n\n2 !NATOM\n{atoms}\n0 !NBOND\n")
    text = "MASS 7 ca 12\nMASS 8 cb 12\nnonbonded nbxmod 5 -\n  geom\n"
    text += "CA 0 -0.1 1.0\nCB 0 -0.4 4.0 0 -0.1 1.9\nEND\n"
    (tmp_path / "two.prm").write_text(text)
    table = read_lennard_jones(path, read_topology(path), np.arange(2), [tmp_path / "two.prm"])
    assert interaction_shares(np.array([[0, 0, 0], [4.0, 0, 0]]), 1, table).sum() == pytest.approx(-0.2)


def test_missing_and_foreign_parameters_are_refused_by_name(charmm, amber, gromacs, tmp_path):
    def refused(path, cause, parameters=()):
        with pytest.raises(InputError, match=cause):
            read_lennard_jones(path, read_topology(path), np.arange(20), parameters)

    refused(charmm[0], "none for the atom types CT1, .*--parameters", charmm[1][2:])
    refused(charmm[0], "absent.prm: No such file", [tmp_path / "absent.prm"])
    (tmp_path / "empty.str").touch()
    refused(charmm[0], "empty.str is empty", [*charmm[1], tmp_path / "empty.str"])
    text = (amber / "dry.parm7").read_text()
    (tmp_path / "bare.parm7").write_text(text.replace("LENNARD_JONES_ACOEF", "OTHER"))
    refused(tmp_path / "bare.parm7", "no section LENNARD_JONES_ACOEF; `egr-fem trajectory`")
    text = (gromacs / "merged.top").read_text()
    (tmp_path / "alone.top").write_text(text.replace("amber99sb-ildn.ff", "absent.ff"))
    refused(tmp_path / "alone.top", "none for the atom types .*absent.ff/forcefield.itp could not be found")
    (tmp_path / "soft.top").write_text("[ defaults ]\n2 1\n" + (tmp_path / "alone.top").read_text())
    refused(tmp_path / "soft.top", "line 2: only Lennard-Jones")
    (tmp_path / "torn.prm").write_text("NONBONDED\nCT1 0.0 -0.02\n")
    with pytest.raises(InputError, match="line 2: a type and three numbers"):
        CharmmParameters([tmp_path / "torn.prm"])


def test_charmms_sections_are_read_whole_or_refused(tmp_path):
    def pairs(text):
        (tmp_path / "fix.str").write_text(text)
        return CharmmParameters([tmp_path / "fix.str"]).pairs

    wanted = {frozenset(("OC", "NH3")): (0.9, 4.4)}
    assert pairs(NBFIX.replace("NBFIX", "\x1b[01;31m\x1b[KNBFIX\x1b[m\x1b[K")) == wanted
    assert pairs(NBFIX.partition("END")[0]) == pairs(NBFIX.rstrip()) == wanted
    with pytest.raises(InputError, match="line 5: the file seems to be cut short"):
        pairs(NBFIX.partition("4 !")[0])


def test_a_prmtop_whose_columns_are_lost_is_refused_by_the_section(amber, tmp_path):
    (tmp_path / "squeezed.parm7").write_text((amber / "dry.parm7").read_text().replace("   ", " "))
    with pytest.raises(InputError, match="section POINTERS is not made of numbers in columns of 8"):
        read_topology(tmp_path / "squeezed.parm7")
