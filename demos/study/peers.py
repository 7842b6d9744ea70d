"""Running Amber's PBSA and APBS on a PQR file, for their solvation energy in kcal/mol and wall time."""

import re
import shutil
import sys
from pathlib import Path

import numpy as np

import egr_fem
from study import jobs


def installed(program, name):
    """Return the full path of a program. If it is not installed, print a note and return None."""
    if found := shutil.which(program):
        return Path(found).absolute()
    print(f"{name} is not installed, and is skipped")
    return None


def pbsa(program, folder, molecule, medium, spacing):
    """Run PBSA, which uses one core, in a box twice as wide as the molecule."""
    strength = 1000 * sum(z * z * c for z, c in medium.ions) / 2
    (folder / "pbsa.in").write_text(
        "solvation energy\n&cntrl imin=1, ntx=1, ipb=2, inp=0 /\n"
        f"&pb epsin={medium.eps_solute}, epsout={medium.eps_solvent}, istrng={strength}, dprob=1.4,\n"
        f"space={spacing}, fillratio=2.0, radiopt=0, maxitn=5000 /\n"
    )
    process, wall = jobs.timed(
        [program, "-O", "-i", "pbsa.in", "-o", "pbsa.out", "-pqr", molecule], cwd=folder
    )
    if process.returncode:
        sys.exit(f"PBSA failed: {process.stderr or process.stdout}")
    return float(re.findall(r"EPB += *(\S+)", (folder / "pbsa.out").read_text())[-1]), wall


def apbs(program, folder, molecule, medium, spacing, sdens, cores):
    """Run APBS. If the medium has salt, it also writes the potential that `apbs_potential` reads."""
    atoms = egr_fem.read_pqr(molecule)
    # APBS's multigrid needs 32 k + 1 points along each axis. About 4 Å of solvent on each side are enough.
    extent = np.ptp(atoms.positions, axis=0).clip(2 * atoms.radii.max()) + 8
    points = 32 * np.ceil(extent / spacing / 32).astype(int) + 1
    common = (
        f"mg-manual dime {' '.join(map(str, points))} grid {f'{spacing} ' * 3} gcent mol 1 mol 1 "
        f"lpbe bcfl mdh pdie {medium.eps_solute} chgm spl0 srfm smol srad 1.4 swin 0.3 sdens {sdens} "
        f"temp {medium.temperature} calcenergy total calcforce no"
    )
    ions = "".join(f" ion charge {z} conc {c} radius 0" for z, c in medium.ions)
    output = " write pot dx wet" if medium.ions else ""
    wet = f"{common} sdie {medium.eps_solvent}{ions}{output}"
    dry = f"{common} sdie {medium.eps_solute}"
    script = f"read mol pqr {molecule} end\nelec name wet {wet} end\nelec name dry {dry} end\n"
    (folder / "apbs.in").write_text(script + "print elecEnergy wet - dry end\nquit\n")
    process, wall = jobs.timed([program, "apbs.in"], cwd=folder, threads=cores)
    if not (energy := re.search(r"Global net ELEC energy = (\S+)", process.stdout)):
        sys.exit(f"APBS failed: {process.stderr}")
    return float(energy[1]) / 4.184, wall


def apbs_potential(folder, medium, spacing):
    """Return the nodes (n, 3) and the potential (n,), in kcal/(mol e), that `apbs` has written."""
    head, data = next(folder.glob("wet*.dx")).read_text().split("data follows")
    shape = [int(n) for n in re.search(r"counts (.*)", head)[1].split()]
    origin = np.array(re.search(r"origin (.*)", head)[1].split(), float)
    nodes = origin + spacing * np.indices(shape).reshape(3, -1).T
    return nodes, medium.kt * np.array(data.split()[: len(nodes)], float)
