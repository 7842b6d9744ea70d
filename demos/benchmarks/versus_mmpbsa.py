"""The terms of `egr_fem.mmpbsa` beside those of AmberTools' MMPBSA.py, on the same frames.

python demos/benchmarks/versus_mmpbsa.py

The complex is the λ N peptide with box B RNA from Debian's apbs-data. tleap gives it the force fields ff14SB
and OL3, and sander moves it for a short time in implicit solvent. Both codes then solve at ε 1/80 with the
topology's radii, first without salt and then in 0.15 M with a Stern layer of 2 Å, which MMPBSA.py always has.
The two differ in what the salt adds, so APBS computes that for the first frame too, if it is installed.
AmberTools must be installed in $AMBERHOME.
"""

import csv
import os
import re
import sys
import tempfile
from pathlib import Path

import numpy as np
from study import jobs, peers
from study.tables import arguments, publish

import egr_fem

COLUMNS = {
    "vdw_energy": "VDWAALS",
    "coulomb_energy": "EEL",
    "solvation_energy": "EPB",
    "nonpolar_energy": "ENPOLAR",
    "total_energy": "DELTA TOTAL",
}
STANDARD_NAMES = {"MEN": "MET", "AS-": "ASP", "AR+": "ARG", "GL-": "GLU", "LY+": "LYS", "ASC": "ASN"}
STEPS_PER_FRAME = 200

TLEAP = """source leaprc.protein.ff14SB
source leaprc.RNA.OL3
set default PBRadii mbondi2
{}
both = combine {{first second}}
saveamberparm first first.parm7 first.rst7
saveamberparm second second.parm7 second.rst7
saveamberparm both complex.parm7 complex.rst7
quit
"""
REAL = "first = loadpdb Npep.pdb\nsecond = loadpdb BoxB19.pdb"
SMALL = "first = sequence {NLYS CGLY}\nsecond = sequence {NGLY CASP}\ntranslate second {0 0 5}"

SANDER = "short run\n&cntrl ntb=0, igb=5, saltcon=0.15, cut=999, rgbmax=12, {} /\n"
MINIMIZE = "imin=1, maxcyc=100, ncyc=30"
DYNAMICS = "nstlim={}, ntwx={}, dt=0.002, ntc=2, ntf=2, ntt=3, gamma_ln=2, tempi=300, ig=1"

MMPBSA = """The grid is the default one, of 0.5 A.
&general
  netcdf=1,
/
&pb
  indi=1, exdi=80, istrng={}, radiopt=0, inp=1, cavity_surften=0.00542, cavity_offset=0.92,
/
"""

APBS = """elec name {} mg-manual dime 129 129 129 grid 0.6 0.6 0.6 gcent {} mol 1
lpbe bcfl mdh pdie 1 sdie 80 {} chgm spl2 srfm smol srad 1.4 swin 0.3 sdens 10 temp 298.15
calcenergy total calcforce no end
"""
APBS_IONS = "ion charge 1 conc 0.15 radius 2 ion charge -1 conc 0.15 radius 2"


def amber(folder, line, script):
    """Run a program of AmberTools, with `script` as the file `input`."""
    (folder / "input").write_text(script)
    program, *words = line.split()
    process, _ = jobs.timed([Path(os.environ["AMBERHOME"], "bin", program), *words], cwd=folder)
    if process.returncode:
        sys.exit(f"{program} failed: {process.stdout[-1000:]}{process.stderr}")


def write_heavy_atoms(folder, name):
    """Copy a structure under the standard names, without its hydrogens and the RNA's terminal phosphate."""
    lines = []
    for line in (jobs.EXAMPLES / f"protein-rna/PDB/model_out{name}.pdb").read_text().splitlines():
        atom, residue = line[12:16].strip(), line[17:20]
        if line.startswith("ATOM") and atom[0] != "H" and not ("P" in atom and int(line[22:26]) == 1):
            lines.append(f"{line[:17]}{STANDARD_NAMES.get(residue, residue)}{line[20:54]}\n")
    (folder / f"{name}.pdb").write_text("".join(lines))


def simulate(folder, small):
    """Write the three topologies and the frames, and return the number of the first partner's residues."""
    for name in () if small else ("Npep", "BoxB19"):
        write_heavy_atoms(folder, name)
    amber(folder, "tleap -f input", TLEAP.format(SMALL if small else REAL))
    sander = "sander -O -i input -p complex.parm7"
    amber(folder, f"{sander} -c complex.rst7 -r start.rst7", SANDER.format(MINIMIZE))
    dynamics = DYNAMICS.format((1 if small else 4) * STEPS_PER_FRAME, STEPS_PER_FRAME)
    amber(folder, f"{sander} -c start.rst7 -x run.nc", SANDER.format(dynamics))
    return 2 if small else 22


def theirs(folder, salt):
    """Return MMPBSA.py's terms in each frame, under our names."""
    files = "-cp complex.parm7 -rp first.parm7 -lp second.parm7 -y run.nc -eo terms.csv"
    amber(folder, f"MMPBSA.py -O -i input {files}", MMPBSA.format(salt))
    lines = (folder / "terms.csv").read_text().split("DELTA Energy Terms")[1].strip().splitlines()
    table = list(csv.DictReader(lines))
    return {name: np.array([row[column] for row in table], float) for name, column in COLUMNS.items()}


def salt_term_by_apbs(program, folder, series):
    """Return what the salt adds to the binding energy of a series' first frame, in kcal/mol."""
    atoms = series.atoms
    center = " ".join(f"{value:.3f}" for value in atoms.center)
    runs = APBS.format("salt", center, APBS_IONS) + APBS.format("water", center, "")
    (folder / "apbs.in").write_text(
        f"read mol pqr part.pqr end\n{runs}print elecEnergy salt - water end\nquit\n"
    )
    change = 0.0
    for rows, sign in ((slice(None), 1), (slice(series.first), -1), (slice(series.first, None), -1)):
        part = egr_fem.Atoms(atoms.positions[rows], atoms.charges[rows], atoms.radii[rows])
        jobs.write_pqr(folder / "part.pqr", part)
        process, _ = jobs.timed([program, "apbs.in"], cwd=folder)
        change += sign * float(re.search(r"Global net ELEC energy = (\S+)", process.stdout)[1]) / 4.184
    return change


def main():
    args = arguments(__doc__)
    if "AMBERHOME" not in os.environ:
        sys.exit("set AMBERHOME to the folder of AmberTools")
    rows = []
    polar = []
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        residues = simulate(folder, args.small)
        partners = {"first": f"resid 1:{residues}", "second": f"not resid 1:{residues}"}
        for salt in (0,) if args.small else (0, 0.15):
            medium = egr_fem.Medium(eps_solute=1, salt=salt, stern=2 if salt else 0)
            ours = egr_fem.mmpbsa(folder / "complex.parm7", folder / "run.nc", medium, **partners)
            egr_fem.save(ours, args.out / f"mmpbsa-{salt}")
            polar.append(ours.values["solvation_energy"][0])
            for name, values in theirs(folder, salt).items():
                difference = values - ours.values[name]
                print(f"{salt} M, {name}: {ours.means[name]:.3f} here, {values.mean():.3f} there", flush=True)
                row = {"term": f"{COLUMNS[name]}, {salt} M", "egr-fem": ours.means[name]}
                rows.append(row | {"MMPBSA.py": values.mean(), "largest difference": abs(difference).max()})
        if not args.small and (apbs := peers.installed("apbs", "APBS")):
            other = salt_term_by_apbs(apbs, folder, ours)
            print(f"In the first frame the salt adds {polar[1] - polar[0]:.2f} here, and {other:.2f} in APBS")
    title = "Mean terms of the binding energy, and their largest difference in a frame"
    publish(args.out, "versus_mmpbsa", title, rows, ["largest difference"], ylabel="kcal/mol")


jobs.leader_only()
main()
