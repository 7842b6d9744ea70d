"""Parts of a molecule: any choice of its atoms, and its residues."""

import numpy as np

from egr_fem.model.atoms import Atoms
from egr_fem.runtime.arrays import Indices


def subset(atoms: Atoms, rows: Indices | slice) -> Atoms:
    """Return these of the atoms, with their labels."""
    return Atoms(**{name: column[rows] for name, column in vars(atoms).items()})


def bonds_among(bonds: Indices, rows: Indices, count: int) -> Indices:
    """Return the bonds (b, 2) among these rows of `count` atoms, as places in `rows`."""
    places = np.full(count, -1)
    places[rows] = np.arange(len(rows))
    return places[bonds[(places[bonds] >= 0).all(axis=1)]]


def residue_starts(atoms: Atoms) -> Indices:
    """Return the first atom of each run with the same residue labels; an unlabelled atom stands alone."""
    labels = np.column_stack([atoms.residues, atoms.chains, atoms.residue_ids])
    changed = (labels[1:] != labels[:-1]).any(axis=1)
    unlabelled = (labels[1:] == "").all(axis=1)
    return np.flatnonzero(np.concatenate([[True], changed | unlabelled]))


def residue_numbers(atoms: Atoms) -> Indices:
    """Return each atom's residue, counted from 0."""
    return np.searchsorted(residue_starts(atoms), np.arange(len(atoms)), side="right") - 1


def residue_name(atoms: Atoms, first: int) -> str:
    """Name the residue that starts at an atom, such as "ALA A 5"."""
    labels = atoms.residues[first], atoms.chains[first], atoms.residue_ids[first]
    return " ".join(filter(None, labels)) or atoms.describe(first)
