"""Small systems that AmberTools and GROMACS build when the tests run."""

from pathlib import Path

import pytest
from programs import run

from egr_fem.io.molecule import read_molecule
from egr_fem.io.options import MoleculeSettings

BROMOACETATE = """@<TRIPOS>MOLECULE
LIG
7 6 1
SMALL
USER_CHARGES

@<TRIPOS>ATOM
1 C1  0.000  0.000  0.000 c3 1 LIG -0.10
2 C2  1.530  0.000  0.000 c  1 LIG  0.80
3 O1  2.100  1.110  0.000 o  1 LIG -0.80
4 O2  2.100 -1.110  0.000 o  1 LIG -0.80
5 BR1 -0.700 1.830  0.000 br 1 LIG -0.20
6 H1 -0.370 -0.500  0.890 h1 1 LIG  0.05
7 H2 -0.370 -0.500 -0.890 h1 1 LIG  0.05
@<TRIPOS>BOND
1 1 2 1
2 2 3 1
3 2 4 1
4 1 5 1
5 1 6 1
6 1 7 1
@<TRIPOS>SUBSTRUCTURE
1 LIG 1 TEMP 0 **** **** 0 ROOT
"""

# The pair is LYS-ARG-GLU beside ASP-SER. In `site`, a zinc lies between a peptide and the ligand.
TLEAP = """
source leaprc.protein.ff14SB
source leaprc.gaff2
source leaprc.water.tip3p
set default PBRadii mbondi2
a = sequence {NLYS ARG CGLU}
b = sequence {NASP CSER}
translate b {0 0 7}
pair = combine {a b}
saveamberparm pair dry.parm7 dry.rst7
savepdb pair dry.pdb
solvateoct pair TIP3PBOX 6
addions pair Na+ 1 Cl- 1
saveamberparm pair wet.parm7 wet.rst7
lig = loadmol2 lig.mol2
translate lig {4 0 5}
zinc = copy ZN
set zinc.1.1 position {6.5 0 2.3}
site = combine {a zinc lig}
saveamberparm site site.parm7 site.rst7
mixed = combine {a b lig}
set default PBRadii mbondi3
saveamberparm mixed mbondi3.parm7 radii.rst7
set default PBRadii mbondi2
saveamberparm mixed mbondi2.parm7 radii.rst7
set default PBRadii bondi
saveamberparm mixed bondi.parm7 radii.rst7
set default PBRadii parse
saveamberparm mixed parse.parm7 radii.rst7
quit
"""

# The second peptide is moved by the box's third vector, which is what wrapping whole molecules does.
CPPTRAJ = """
parm wet.parm7
trajin wet.rst7
trajin wet.rst7
translate :4-5 x {0} y {1} z {2}
outtraj wrapped.mdcrd
outtraj wrapped.dcd
outtraj wrapped-namd.dcd namdcell
outtraj wrapped.nc
outtraj wrapped.xtc
outtraj wrapped.trr
outtraj wrapped.pdb
outtraj wrapped.rst7 onlyframes 1
outtraj wrapped.ncrst onlyframes 1
outtraj one.mdcrd onlyframes 1
strip :WAT
outtraj salty.mdcrd
outtraj salty.nc
strip :Na+,Cl-
outtraj stripped.mdcrd
outtraj stripped.dcd
strip :4-5
outtraj first.nc
unstrip
rotate x 40 y 25
outtraj wrapped-then-fitted.mdcrd
run
clear trajin
trajin wet.rst7
rotate x 40 y 25
outtraj fitted.mdcrd
outtraj fitted.nc
outtraj fitted.dcd
run
"""

PARMED = """
import parmed
from parmed.tools import HMassRepartition

pair = parmed.load_file("dry.parm7", "dry.rst7")
for name in ("dry.psf", "dry.crd", "dry.top", "dry.gro"):
    pair.save(name)
parmed.amber.ChamberParm.from_structure(pair).write_parm("chamber.parm7")
frames = parmed.amber.NetCDFTraj.open_new("parmed.nc", len(pair.atoms), box=False)
frames.add_coordinates(pair.coordinates)
frames.add_time(2.5)
frames.close()
for mass in (3.024, 4.032):
    heavy = parmed.load_file("mbondi2.parm7")
    HMassRepartition(heavy, mass).execute()
    heavy.save(f"heavy-{mass:.0f}.psf")
    # A psf has no elements, so ParmEd derives wrong ones from the masses.
    for atom in heavy.atoms:
        atom.atomic_number = parmed.periodic_table.AtomicNum[parmed.periodic_table.element_by_mass(atom.mass)]
    heavy.write_parm(f"heavy-{mass:.0f}.parm7")
spring = parmed.BondType(5.0, 9.0, list=pair.bond_types)
pair.bond_types.append(spring)
pair.bonds.append(parmed.Bond(pair.residues[0].atoms[0], pair.residues[2].atoms[-1], spring))
pair.write_parm("restrained.parm7")
pair.save("restrained.psf")
"""

MDP = """
cutoff-scheme = Verlet
rcoulomb = 0.8
rvdw = 0.8
constraints = h-bonds
dt = 0.0001
nsteps = 4
nstxout = 2
nstvout = 1
"""


@pytest.fixture(scope="session")
def read():
    """Give `read(path, coordinates=None, **options)`, which returns the molecule with its warnings."""

    def read(path, coordinates=None, **options):
        settings = MoleculeSettings(coordinates=coordinates and Path(coordinates), **options)
        return read_molecule(Path(path), settings)

    return read


@pytest.fixture(scope="session")
def amber(md_program, tmp_path_factory):
    """Give the folder with the files that the scripts for tleap, cpptraj and ParmEd write."""
    folder = tmp_path_factory.mktemp("amber")
    (folder / "lig.mol2").write_text(BROMOACETATE)
    (folder / "leap.in").write_text(TLEAP)
    run(folder, md_program("tleap"), "-f", "leap.in")
    edge = float((folder / "wet.rst7").read_text().split()[-4])
    third_vector = -edge / 3, -edge * 2**0.5 / 3, edge * (2 / 3) ** 0.5
    run(folder, md_program("cpptraj"), text=CPPTRAJ.format(*third_vector))
    run(folder, md_program("tleap").with_name("python"), "-c", PARMED)
    run(folder, md_program("nccopy"), "-k", "nc4", "-d", "1", "wrapped.nc", "hdf5.nc")
    return folder


@pytest.fixture(scope="session")
def gromacs(amber, md_program, tmp_path_factory):
    """Give a folder with the pair as chain A, numbered from 41, and chain B, numbered from 7."""
    folder = tmp_path_factory.mktemp("gromacs")

    def gmx(line, text=""):
        run(folder, md_program("gmx"), "-quiet", "-nobackup", *line.split(), text=text)

    places = {1: "A  41", 2: "A  42", 3: "A  43", 4: "B   7", 5: "B   8"}
    lines = [line for line in (amber / "dry.pdb").read_text().splitlines() if line.startswith("ATOM")]
    (folder / "pair.pdb").write_text(
        "".join(f"{line[:21]}{places[int(line[22:26])]}{line[26:]}\n" for line in lines)
    )
    (folder / "run.mdp").write_text(MDP)
    for name, flags in {
        "wet": "-ff amber99sb-ildn -water tip4p",
        "sites": "-ff amber99sb-ildn -water none -vsite h",
        "heavy": "-ff charmm27 -water none -heavyh",
        "united": "-ff gromos54a7 -water none",
        "merged": "-ff amber99sb-ildn -water none -merge all",
    }.items():
        gmx(f"pdb2gmx -f pair.pdb -ignh -o {name}.gro -p {name}.top -i {name}-posre.itp {flags}")
        gmx(f"editconf -f {name}.gro -o {name}.gro -bt dodecahedron -d 0.6")
    gmx("solvate -cp wet.gro -cs tip4p.gro -o wet.gro -p wet.top")
    merged = (folder / "merged.top").read_text()
    (folder / "restrained.top").write_text(
        merged.replace("[ pairs ]", "1 85 6 0.9 10\n5 70 1 0.8 10\n[ pairs ]")
    )
    linked = "[ intermolecular_interactions ]\n[ bonds ]\n1 70 6 0.7 10\n"
    (folder / "linked.top").write_text((folder / "heavy.top").read_text() + linked)
    starts = {"restrained": "merged", "linked": "heavy"}
    for name in ("wet", "sites", "heavy", "united", "restrained", "linked"):
        gmx(f"grompp -f run.mdp -c {starts.get(name, name)}.gro -p {name}.top -o {name}.tpr -maxwarn 5")
    gmx("mdrun -s wet.tpr -deffnm run -nt 1 -nb cpu")
    gmx("convert-tpr -s wet.tpr -o reduced.tpr", "Protein\n")
    gmx("trjconv -s wet.tpr -f run.trr -o dry.xtc", "Protein\n")
    for suffix in ("gro", "pdb", "xtc"):
        gmx(f"trjconv -s wet.tpr -f run.trr -o cut.{suffix} -trans 1.2 1.1 0.9 -pbc atom", "System\n")
    return folder


@pytest.fixture
def gmx_library(md_program, monkeypatch):
    """Let GROMACS's force fields be found, as they are where GROMACS is in use."""
    monkeypatch.setenv("GMXDATA", str(md_program("gmx").parents[1] / "share/gromacs"))
