"""Running AmberTools and GROMACS, whose programs the fixture `md_program` finds."""

import os
import re
import subprocess

import numpy as np

# The second peptide lies 2.6 Å from the tip of the first's lysine.
SMALL_COMPLEX = """
source leaprc.protein.ff14SB
set default PBRadii mbondi2
a = sequence {{ACE {0} NME}}
b = sequence {{{1} CGLY}}
translate b {{0 0 -7}}
pair = combine {{a b}}
saveamberparm a {2}-first.parm7 {2}-first.rst7
saveamberparm b {2}-second.parm7 {2}-second.rst7
saveamberparm pair {2}.parm7 {2}.rst7
quit
"""
PARTNERS = {"first": "resid 1:3", "second": "resid 4:5"}


def run(folder, program, *arguments, text=""):
    """Run a program in `folder`, with `text` as its standard input, and return its standard output."""
    variables = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    variables["PATH"] = os.pathsep.join([str(program.parent), variables["PATH"]])
    done = subprocess.run(
        [program, *map(str, arguments)],
        cwd=folder,
        env=variables | {"AMBERHOME": str(program.parents[1]), "OMP_NUM_THREADS": "1"},
        input=text,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-2000:]
    return done.stdout


def small_complex(folder, md_program, name="pair", residues=("LYS", "NASP")):
    """Write NAME.parm7 for two short peptides, those of its `PARTNERS`, and three frames as NAME.nc."""
    run(folder, md_program("tleap"), "-f", "-", text=SMALL_COMPLEX.format(*residues, name))
    moves = f"trajin {name}.rst7\n" * 3 + "createcrd frames\nrun\n"
    for frame in (2, 3):
        moves += (
            f"crdaction frames translate :4-5 x {-0.2 * frame} z {-0.1 * frame} crdframes {frame},{frame}\n"
        )
    run(folder, md_program("cpptraj"), text=f"parm {name}.parm7\n{moves}crdout frames {name}.nc\nquit\n")
    return folder / f"{name}.parm7", folder / f"{name}.nc"


def sander_vdw(folder, md_program, topology, positions):
    """Return sander's van der Waals energy, with no cutoff, at `positions` (n, 3)."""
    rows = np.array_split(positions.ravel(), range(6, positions.size, 6))
    lines = ["".join(f"{value:12.7f}" for value in row) for row in rows]
    (folder / "point.rst7").write_text("\n".join(["", f"{len(positions):5}", *lines, ""]))
    (folder / "point.in").write_text("energy\n&cntrl imin=1, maxcyc=0, ntb=0, igb=6, cut=9999 /\n")
    run(folder, md_program("sander"), "-O", "-i", "point.in", "-p", topology, "-c", "point.rst7")
    return float(re.search(r"VDWAALS = *(\S+)", (folder / "mdout").read_text())[1])
