"""A membrane that follows a simulation's lipids, and every caller of the solver with a membrane."""

import json
from dataclasses import replace
from pathlib import Path

import MDAnalysis
import numpy as np
import pytest
from MDAnalysisTests import datafiles
from openmm import app
from programs import PARTNERS, run, small_complex
from scipy.spatial.transform import Rotation

import egr_fem
from egr_fem import Atoms, InputError, Medium, Membrane
from egr_fem.cli import main
from egr_fem.io.options import Molecule, MoleculeSettings
from egr_fem.io.simulations.bilayer import Bilayer, lipid_atoms
from egr_fem.io.simulations.boxes import Frame
from egr_fem.io.simulations.topology import read_topology, topology_of
from egr_fem.io.trajectory import open_trajectory

FOLLOWING = Medium(1, salt=0.15, membrane=Membrane(14, "lipids", voltage=80))
PERIOD = 70.0
LIFTS = (0.0, 33.0)
"""The whole system rises by these many Å in its frames, so that the box cuts it in different places."""

LEAP = """
source leaprc.protein.ff14SB
source leaprc.lipid21
set default PBRadii mbondi2
a = sequence {ACE LYS NME}
b = sequence {NASP CGLY}
translate b {0 0 -7}
lipids = loadpdb lipids.pdb
all = combine {a b lipids}
saveamberparm all system.parm7 system.rst7
quit
"""


@pytest.fixture(scope="module")
def patch():
    """Give the lipids of OpenMM's equilibrated POPC bilayer, which have CHARMM's names."""
    return MDAnalysis.Universe(Path(app.__file__).parent / "data/POPC.pdb").select_atoms("resname POP")


@pytest.fixture(scope="module")
def system(patch, md_program, tmp_path_factory):
    """Give lipid21's topology of two peptides among 16 lipids, its wrapped frames, and a height."""
    folder = tmp_path_factory.mktemp("bilayer")
    lipids = patch.residues[::8].atoms
    lines = []
    for atom, (x, y, z) in zip(lipids, lipids.positions - lipids.center_of_geometry(), strict=True):
        name = f" {atom.name:3}"[-4:]
        labels = f"{atom.ix:5} {name} POPC{atom.resindex + 1:5}"
        lines.append(f"ATOM  {labels}    {x:8.3f}{y:8.3f}{z:8.3f}  1.00  0.00\n")
        if atom == atom.residue.atoms[-1]:
            lines.append("TER\n")
    (folder / "charmm.pdb").write_text("".join(lines) + "END\n")
    run(folder, md_program("charmmlipid2amber.py"), "-i", "charmm.pdb", "-o", "lipids.pdb")
    run(folder, md_program("tleap"), "-f", "-", text=LEAP)
    universe = MDAnalysis.Universe(folder / "system.parm7", folder / "system.rst7", format="RESTRT")
    whole = universe.atoms.positions.astype(float)
    with MDAnalysis.Writer(str(folder / "system.dcd"), len(whole)) as writer:
        for lift in LIFTS:
            universe.dimensions = [90, 90, PERIOD, 90, 90, 90]
            universe.atoms.positions = (whole + [0, 0, lift]) % [90, 90, PERIOD]
            writer.write(universe)
    heavy = universe.select_atoms("resname PA PC OL and not name H*")
    assert len(heavy) == 16 * 52
    # The height is that of the bilayer above the first atom.
    return folder / "system.parm7", folder / "system.dcd", whole[heavy.ix, 2].mean() - whole[0, 2]


def at(center):
    return replace(FOLLOWING, membrane=replace(FOLLOWING.membrane, center=center))


def partners(system, frame):
    whole = egr_fem.read(system[0], coordinates=system[1], model=frame + 1, select="resid 1:5")
    first = np.isin(whole.residue_ids, ["1", "2", "3"])
    return [Atoms(**{name: column[rows] for name, column in vars(whole).items()}) for rows in (first, ~first)]


def test_a_trajectory_follows_the_lipids_through_the_box_as_single_solves_do(system, tmp_path):
    *files, height = system
    series = egr_fem.trajectory(*files, FOLLOWING, h=1.3, checkpoint=tmp_path)
    assert set(series.atoms.residues) == {"ACE", "LYS", "NME", "ASP", "GLY"}
    for frame in (0, 1):
        first, second = partners(system, frame)
        center = first.positions[0, 2] + height
        assert series.values["membrane_center"][frame] == pytest.approx(center, abs=1e-3)
    single = egr_fem.solve(first + second, at(center), h=1.3)
    assert series.values["solvation_energy"] == pytest.approx(single.solvation_energy, rel=5e-3)
    assert series.values["voltage_energy"] == pytest.approx(single.membrane.voltage_energy, abs=0.01)
    egr_fem.save(series, tmp_path / "out")
    assert egr_fem.load(tmp_path / "out").medium == FOLLOWING
    assert "voltage_energy" in (tmp_path / "out/frames.csv").read_text()

    other = egr_fem.trajectory(*files, at(-9.0), h=1.3, checkpoint=tmp_path, frames=slice(1))
    assert abs(other.means["solvation_energy"] - single.solvation_energy) > 5


def test_the_command_solves_a_topology_in_its_lipids(system, tmp_path):
    flags = f"--coordinates {system[1]} --model 2 --membrane 14 --membrane-center lipids --h 1.4 --no-report"
    assert main(["solve", str(system[0]), *flags.split(), "--out", str(tmp_path)]) == 0
    result = egr_fem.load(tmp_path)
    assert len(result.atoms) == sum(map(len, partners(system, 1)))
    assert result.medium.membrane.center == pytest.approx(result.atoms.positions[0, 2] + system[2], abs=1e-3)


def test_mmpbsa_and_its_scan_equal_bindings_in_the_slab(system, md_program, tmp_path):
    *files, height = system
    sizes = {"h": 1.3, "contact_h": 1.0}
    series = egr_fem.mmpbsa(*files, FOLLOWING, **PARTNERS, **sizes, scan="resid 2", frames=slice(1, 2))
    assert not [text for text in series.warnings if "left out" in text]
    first, second = partners(system, 1)
    medium = at(first.positions[0, 2] + height)
    binding = egr_fem.binding(first, second, medium, **sizes)
    whole, one, other = (egr_fem.solve(atoms, medium, h=1.0) for atoms in (first + second, first, second))
    change = whole.solvation_energy - one.solvation_energy - other.solvation_energy
    assert binding.solvation_energy == pytest.approx(change, abs=0.5)
    means = series.means
    assert means["binding_energy"] == pytest.approx(binding.energy, abs=0.3)
    voltage = whole.membrane.voltage_energy - one.membrane.voltage_energy - other.membrane.voltage_energy
    assert means["voltage_energy"] == pytest.approx(voltage, abs=0.01)
    terms = ("vdw_energy", "coulomb_energy", "solvation_energy", "nonpolar_energy")
    assert means["total_energy"] == pytest.approx(sum(means[name] for name in terms))

    # tleap's mutant has the same backbone, and its own hydrogens on Cβ.
    topology, _ = small_complex(tmp_path, md_program, residues=("ALA", "NASP"))
    mutant = egr_fem.read(topology, coordinates=topology.with_suffix(".rst7"), select=PARTNERS["first"])
    mutant = replace(mutant, positions=mutant.positions + first.positions[0] - mutant.positions[0])
    expected = egr_fem.binding(mutant, second, medium, **sizes).energy - binding.energy
    assert series.mutations["binding_energy"] == pytest.approx([expected], abs=0.5)
    egr_fem.save(series, tmp_path / "out")
    assert (
        json.loads((tmp_path / "out/summary.json").read_text())["voltage_energy"] == means["voltage_energy"]
    )
    assert "Energy in the voltage" in (tmp_path / "out/report.html").read_text()


def test_lipids_are_left_out_only_where_a_slab_stands_for_them(system):
    for membrane, is_warned in ((None, True), (Membrane(30), False)):
        with open_trajectory(
            system[0], [system[1]], MoleculeSettings(), ("resid 1:5", "resid 6:8"), membrane
        ) as s:
            assert any("belong to neither" in text for text in s.warnings) == is_warned
        with open_trajectory(system[0], [system[1]], MoleculeSettings(), (), membrane) as source:
            assert ("PC" in source[0].atoms.residues) == is_warned


def test_what_cannot_work_is_refused_before_any_frame(system, md_program, tmp_path, capsys):
    with pytest.raises(InputError, match="^a voltage is worked out for the linear"):
        egr_fem.trajectory(*system[:2], replace(FOLLOWING, nonlinear=True))
    with pytest.raises(InputError, match="^the membrane's centre .* no lipids"):
        egr_fem.mmpbsa(*small_complex(tmp_path, md_program), FOLLOWING, **PARTNERS)
    with pytest.raises(InputError, match="^the membrane's centre .* only for a topology"):
        egr_fem.trajectory(datafiles.PQR, None, FOLLOWING)
    flags = "--membrane", "30", "--membrane-center", "lipids", "--out", str(tmp_path / "out")
    assert main(["solve", datafiles.PQR, *flags])
    assert "only for a topology" in capsys.readouterr().err


def test_every_residue_of_lipid21_is_recognized_and_no_protein_or_nucleotide(md_program, tmp_path):
    heads, tails = ["PC", "PE", "PS", "PGR", "PGS", "PH-"], ["PA", "OL", "MY", "LAL", "ST", "AR", "DHA"]
    lipids = [f"{tail} {heads[n % 6]} {tails[n - 1]}" for n, tail in enumerate(tails)] + ["PA SPM SA", "CHL"]
    script = "source leaprc.lipid21\n"
    script += "".join(f"m{n} = sequence {{{names}}}\n" for n, names in enumerate(lipids))
    script += f"all = combine {{{' '.join(f'm{n}' for n in range(len(lipids)))}}}\n"
    run(tmp_path, md_program("tleap"), "-f", "-", text=script + "saveamberparm all a.parm7 a.rst7\nquit\n")
    assert lipid_atoms(read_topology(tmp_path / "a.parm7")).all()
    for path in (datafiles.PSF, datafiles.PRM12):
        assert not lipid_atoms(read_topology(Path(path))).any()


def test_the_lipids_of_gromacs_are_recognized(patch, md_program, tmp_path):
    lipid = MDAnalysis.Merge(patch.residues[0].atoms)
    lipid.residues.resnames = "POPC"
    older_names = {"P": "P1", "O11": "O2", "O12": "O1", "O13": "O3", "O14": "O4"}
    lipid.atoms.names = [older_names.get(name, name) for name in lipid.atoms.names]
    lipid.dimensions = [80, 80, 80, 90, 90, 90]
    lipid.select_atoms("not name H*").write(tmp_path / "lipid.gro")
    (tmp_path / "run.mdp").write_text("")
    for line in ("pdb2gmx -f lipid.gro -ff charmm27 -water none -missing", "grompp -f run.mdp -maxwarn 5"):
        run(tmp_path, md_program("gmx"), *line.split())
    assert lipid_atoms(read_topology(tmp_path / "topol.tpr")).sum() == 52


def test_a_real_bilayer_is_found_in_the_solutes_image_and_a_misfit_is_warned_of(patch):
    labels = {"names": patch.names, "residues": patch.resnames, "residue_ids": patch.resindices.astype(str)}
    atoms = Atoms(patch.positions, np.zeros(len(patch)), np.full(len(patch), 1.5), **labels)
    bilayer = Bilayer(topology_of(Molecule(atoms)))
    middle = patch.select_atoms("not name H*").positions[:, 2].mean()
    lengths = patch.dimensions[:3].astype(float)
    # Most of this solute lies outside the membrane, nearer to the next image.
    solute = np.outer(middle + 2 * lengths[2] + np.r_[-15:15, np.linspace(25, 50, 200)], [0, 0, 1])
    center, warnings = bilayer.center(
        Frame((atoms.positions + 30) % lengths, (np.diag(lengths),)), solute + 30
    )
    assert (center, warnings) == (pytest.approx(middle + 30 + 2 * lengths[2], abs=0.01), ())

    tilted = Rotation.from_euler("x", 30, degrees=True).apply(atoms.positions.copy())
    tumbled = Rotation.random(patch.resindices.max() + 1, rng=1)[patch.resindices].apply(
        atoms.positions.copy()
    )
    doubled = atoms.positions + np.outer(patch.resindices % 2, [0, 0, 70])
    for positions, words in (
        (tilted, "not lie across z"),
        (tumbled, "all directions"),
        (doubled, "one flat"),
    ):
        (warning,) = bilayer.center(Frame(positions), solute)[1]
        assert words in warning
