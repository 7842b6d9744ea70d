"""The error and the unknowns of a binding energy on a coarse mesh that is fine only where the partners meet.

mpirun -n 2 python demos/benchmarks/contact_mesh.py

The complexes come from Debian's apbs-data, and are solved at ε 1/80 in 0.15 M salt, as is usual in MM-PBSA.
Errors are measured in three orientations, against a solve of degree 3. The unknowns are those of all three
solves together, relative to those at h = 0.9, which is the default for trajectories.
"""

from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation
from study.jobs import EXAMPLES
from study.tables import arguments, publish

import egr_fem

MEDIUM = egr_fem.Medium(eps_solute=1, salt=0.15)
COMPLEXES = {
    "N peptide, box B RNA": ("protein-rna/model_outNpep.pqr", "protein-rna/model_outBoxB19.pqr"),
    "carbonic anhydrase, acetazolamide": ("hca-bind/hca.pqr", "hca-bind/acet.pqr"),
    "protein kinase A, balanol": ("pka-lig/bx6_7_apo_apbs.pqr", "pka-lig/bx6_7_lig_apbs.pqr"),
    "acetylcholinesterase, fasciculin": ("misc/mache.pqr", "misc/fas2.pqr"),
}
CONTACT = {"h": 1.4, "contact_h": 0.8}
UNIFORM = {"h": 0.9}
CONVERGED = {"h": 1.0, "contact_h": 0.7, "degree": 3}
POSES = 3


def turned(partners, pose):
    """Return the partners in a random orientation, for other meshes. Pose 0 is that of the files."""
    rotation = Rotation.random(rng=pose) if pose else Rotation.identity()
    return [replace(atoms, positions=rotation.apply(atoms.positions)) for atoms in partners]


def solved(name, partners, options):
    """Return the binding energy, its estimated error and the number of unknowns."""
    bound = egr_fem.binding(*partners, MEDIUM, **options)
    dofs = sum(part.effort.dofs for part in (bound.complex, bound.first, bound.second))
    if bound.complex.comm.rank == 0:
        print(f"{name}, {options}: {bound.energy:.3f} ± {bound.energy_error:.3f}, {dofs:,} DOFs", flush=True)
    return bound.energy, bound.energy_error, dofs


args = arguments(__doc__)
if args.small:
    cases = {"two ions": [egr_fem.Atoms([[x, 0, 0]], [charge], [2]) for x, charge in ((0, 1), (3.5, -1))]}
else:
    cases = {name: [egr_fem.read_pqr(EXAMPLES / file) for file in files] for name, files in COMPLEXES.items()}
rows = []
for name, partners in cases.items():
    posed = [solved(name, turned(partners, pose), CONTACT) for pose in range(1 if args.small else POSES)]
    energies, estimates, dofs = np.transpose(posed)
    uniform, _, uniform_dofs = solved(name, partners, UNIFORM)
    converged, _, _ = solved(name, partners, CONVERGED)
    errors = np.abs(energies - converged)
    rows.append(
        {
            "complex": name,
            "energy": converged,
            "error at h = 0.9": abs(uniform - converged),
            "median error": np.median(errors),
            "largest error": errors.max(),
            "estimate": np.median(estimates),
            "relative DOFs": dofs[0] / uniform_dofs,
        }
    )
curves = ["error at h = 0.9", "median error", "largest error"]
publish(args.out, "contact_mesh", "Error of the binding energy, by mesh", rows, curves, ylabel="kcal/mol")
