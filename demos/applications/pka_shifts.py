"""The pKa shifts of a peptide's titratable groups, from one Solver that keeps its mesh and matrix.

mpirun -n 2 python demos/applications/pka_shifts.py

A group ionizes by gaining a unit charge, which is spread evenly over a few of its atoms. The equation is
linear, so one solve for each group gives both the work of ionizing it and its interactions with all other
groups. Subtracting the same work in the isolated residue, the model compound, gives the intrinsic pKa shift,
which holds while all other groups are neutral. A sum over all ionization states then gives the pH at which
each group is half ionized.

The structure is rigid and the charge model is crude, so this shows the method and is not meant to predict an
experiment. The same procedure is checked against Kirkwood's series, for groups in a ball.
"""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy.optimize import brentq
from scipy.spatial.distance import pdist, squareform
from scipy.special import softmax
from study.ball import reaction_matrix
from study.coulomb import COULOMB
from study.tables import MOLECULES, arguments, publish, publish_matrix

import egr_fem

MEDIUM = egr_fem.Medium(eps_solute=4, eps_solvent=80, salt=0.15)

PK_UNIT = MEDIUM.kt * np.log(10)
"""The energy kT ln 10 of one pK unit, in kcal/mol."""

# For each kind of group: the atoms that share its charge, that charge's sign, and the model compound's pKa.
KINDS = {
    "N-term": (("N",), +1, 7.5),
    "C-term": (("O", "OXT"), -1, 3.8),
    "ASP": (("OD1", "OD2"), -1, 4.0),
    "GLU": (("OE1", "OE2"), -1, 4.4),
    "HIS": (("ND1", "NE2"), +1, 6.3),
    "LYS": (("NZ",), +1, 10.4),
    "ARG": (("NE", "NH1", "NH2"), +1, 12.0),
}

BALL_RADIUS = 6.0
GROUP_RADIUS = 1.5


@dataclass(frozen=True)
class Group:
    """A titratable group.

    Attributes:
        name: Its label in the tables.
        residue: A mask (atoms,) of the atoms of its model compound.
        charges: The charge (atoms,) that each atom gains when the group ionizes.
        sign: The total of those charges, +1 for a base and −1 for an acid.
        model_pka: The pKa of the model compound.
    """

    name: str
    residue: np.ndarray
    charges: np.ndarray
    sign: int
    model_pka: float


def subset(atoms, chosen):
    return egr_fem.Atoms(**{name: column[chosen] for name, column in vars(atoms).items()})


def find_groups(atoms):
    """Return the titratable groups of one chain."""
    groups = []
    for number in dict.fromkeys(atoms.residue_ids):
        residue = atoms.residue_ids == number
        kinds = [str(atoms.residues[residue][0])]
        if number == atoms.residue_ids[0]:
            kinds.insert(0, "N-term")
        if "OXT" in atoms.names[residue]:
            kinds.append("C-term")
        for kind in [kind for kind in kinds if kind in KINDS]:
            names, sign, pka = KINDS[kind]
            charges = sign * (residue & np.isin(atoms.names, names)) / len(names)
            name = kind if kind.endswith("term") else f"{kind} {number}"
            groups.append(Group(name, residue, charges, sign, pka))
    return groups


def neutral_form(atoms, groups):
    """Return the atoms with every group neutral. In the file, all groups but histidine are ionized."""
    ionized = sum(group.charges for group in groups if not group.name.startswith("HIS"))
    return replace(atoms, charges=atoms.charges - ionized)


def ionization(solver, neutral, charges):
    """Return the work of adding `charges` to the neutral form, their potential, and the solve's effort."""
    # At a charge, the potential leaves out that charge's own Coulomb term.
    result = solver.solve(replace(neutral, charges=charges), MEDIUM, points=neutral.positions)
    potential = result.points.potential
    return (neutral.charges + charges / 2) @ potential, potential, result.effort


def titration_terms(neutral, groups, h):
    """Return the intrinsic shifts (g,) and the interactions (g, g) in pK units, and each group's effort."""
    charges = np.array([group.charges for group in groups])
    with egr_fem.Solver(h=h) as solver:
        # A mesh that is made for all the groups' charges at once resolves each of them.
        solver.solve(replace(neutral, charges=charges.sum(axis=0)), MEDIUM)
        work, potentials, efforts = zip(*(ionization(solver, neutral, own) for own in charges), strict=True)
        in_models = [
            ionization(solver, subset(neutral, group.residue), group.charges[group.residue])[0]
            for group in groups
        ]
    signs = np.array([group.sign for group in groups])
    interactions = charges @ np.transpose(potentials) / PK_UNIT
    np.fill_diagonal(interactions, 0.0)
    return -signs * np.subtract(work, in_models) / PK_UNIT, interactions, efforts


def titration_midpoints(groups, shifts, interactions):
    """Return the pH at which each group is half ionized, from the Boltzmann weights of all 2^g states."""
    states = np.array(list(product((0, 1), repeat=len(groups))))
    signs = np.array([group.sign for group in groups])
    intrinsic = np.array([group.model_pka for group in groups]) + shifts
    coupling = np.einsum("si,ij,sj->s", states, interactions, states) / 2

    def excess(ph, index):
        energies = states @ (signs * (ph - intrinsic)) + coupling
        return softmax(-np.log(10) * energies) @ states[:, index] - 0.5

    return [brentq(excess, -30, 45, args=(index,)) for index in range(len(groups))]


def study_peptide(atoms, h, out):
    """Tabulate the pKa shifts of the peptide's groups, and their interactions."""
    groups = find_groups(atoms)
    shifts, interactions, efforts = titration_terms(neutral_form(atoms, groups), groups, h)
    midpoints = titration_midpoints(groups, shifts, interactions)
    rows = [
        {
            "group": group.name,
            "model pKa": group.model_pka,
            "intrinsic shift": shift,
            "whole shift": midpoint - group.model_pka,
            "pKa": midpoint,
            "mesh": effort.mesh,
            "seconds": effort.seconds["total"],
        }
        for group, shift, midpoint, effort in zip(groups, shifts, midpoints, efforts, strict=True)
    ]
    title = "pKa shifts against the isolated residue: with the other groups neutral, and as they titrate"
    publish(out, "pka_shifts", title, rows, ["intrinsic shift", "whole shift"], ylabel="pK units")
    names = [group.name for group in groups]
    title = "Interactions of the ionized groups"
    publish_matrix(out, "pka_interactions", title, names, interactions, unit="pK units")


def exact_terms(neutral, groups):
    """Return the exact intrinsic shifts and interactions in the ball. Each model compound is a Born ion."""
    pairs = reaction_matrix(neutral.positions, BALL_RADIUS, MEDIUM)
    pairs += squareform(COULOMB / (MEDIUM.eps_solute * pdist(neutral.positions)))
    born = reaction_matrix(np.zeros((1, 3)), GROUP_RADIUS, MEDIUM).item() / 2
    charges = np.array([group.charges for group in groups])
    work = np.einsum("ga,ab,gb->g", charges, pairs, neutral.charges + charges / 2)
    interactions = charges @ pairs @ charges.T / PK_UNIT
    np.fill_diagonal(interactions, 0.0)
    return -charges.sum(axis=1) * (work - born) / PK_UNIT, interactions


def study_ball(h, out):
    """Compare with Kirkwood's series, for three one-atom groups and a fixed charge inside a ball."""
    neutral = egr_fem.Atoms(
        [[0, 0, 0], [0, -2, -3], [4.2, 0, 0], [2.2, 3.3, 0], [-1, 0, 3.5]],
        [0, 0.5, 0, 0, 0],
        [BALL_RADIUS, 0] + 3 * [GROUP_RADIUS],
    )
    groups = []
    for atom, kind in enumerate(("GLU", "LYS", "HIS"), start=2):
        _, sign, pka = KINDS[kind]
        residue = np.arange(len(neutral)) == atom
        groups.append(Group(kind, residue, sign * residue.astype(float), sign, pka))
    shifts, interactions, _ = titration_terms(neutral, groups, h)
    exact_shifts, exact_interactions = exact_terms(neutral, groups)
    rows = [
        {"term": f"shift of {group.name}", "egr_fem": shift, "Kirkwood": exact}
        for group, shift, exact in zip(groups, shifts, exact_shifts, strict=True)
    ]
    for i, j in zip(*np.triu_indices(len(groups), 1), strict=True):
        term = f"{groups[i].name} with {groups[j].name}"
        rows.append({"term": term, "egr_fem": interactions[i, j], "Kirkwood": exact_interactions[i, j]})
    title = "Three groups in a ball: intrinsic pKa shifts and interactions"
    publish(out, "pka_ball", title, rows, ["egr_fem", "Kirkwood"], ylabel="pK units")


args = arguments(__doc__)
peptide = egr_fem.read_pqr(MOLECULES / "peptide.pqr")
if args.small:
    peptide = subset(peptide, np.isin(peptide.residue_ids, ("1", "2")))
h = 1.1 if args.small else 0.65
study_peptide(peptide, h, args.out)
study_ball(h, args.out)
