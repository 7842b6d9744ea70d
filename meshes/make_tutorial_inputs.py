"""Make the tutorials' inputs, peptide.pdb and complex.prmtop, from the PQR files in this folder.

python meshes/make_tutorial_inputs.py

peptide.pdb has the heavy atoms of peptide.pqr, as a crystal structure would. complex.prmtop is the topology
of complex.dcd, with Amber's ff14SB and the radii mbondi2. Writing it needs ParmEd, which no extra installs.
"""

import io
from pathlib import Path

import parmed
from openmm import app

FOLDER = Path(__file__).parent
END_OF_COORDINATES = 54
"""A PQR record agrees with a PDB record up to this column."""


def structure(name):
    """Return the atoms of a PQR file as OpenMM reads them from a PDB file, with their bonds."""
    lines = [line[:END_OF_COORDINATES] for line in (FOLDER / name).read_text().splitlines()]
    return app.PDBFile(io.StringIO("\n".join(lines)))


def write_heavy_atoms():
    peptide = structure("peptide.pqr")
    model = app.Modeller(peptide.topology, peptide.positions)
    model.delete([atom for atom in model.topology.atoms() if atom.element is app.element.hydrogen])
    with open(FOLDER / "peptide.pdb", "w") as file:
        print("REMARK   1 The heavy atoms of peptide.pqr, from make_tutorial_inputs.py", file=file)
        app.PDBFile.writeModel(model.topology, model.positions, file)
        print("END", file=file)


def write_topology():
    topology = structure("complex.pqr").topology
    field = app.ForceField("amber14/protein.ff14SB.xml")
    system = field.createSystem(topology)
    # ParmEd takes each atom's id for the name of its type, and would otherwise make names up.
    for residue, template in zip(topology.residues(), field.getMatchingTemplates(topology), strict=True):
        types = {atom.name: atom.type.removeprefix("protein-") for atom in template.atoms}
        for atom in residue.atoms():
            atom.id = types[atom.name if atom.name in types else "H1"]  # OpenMM calls a terminal H1 just H.
    amber = parmed.amber.AmberParm.from_structure(parmed.openmm.load_topology(topology, system))
    parmed.tools.changeRadii(amber, "mbondi2").execute()
    amber.write_parm(str(FOLDER / "complex.prmtop"))


write_heavy_atoms()
write_topology()
