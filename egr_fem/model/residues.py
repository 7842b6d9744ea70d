"""The parts of a molecule: subsets of its atoms, their bonds, and its residues."""

import numpy as np

from egr_fem.model.atoms import Atoms
from egr_fem.runtime.arrays import Floats, Indices, Mask


def subset(atoms: Atoms, rows: Indices | slice) -> Atoms:
    """Return the atoms in these `rows`, with their labels."""
    return Atoms(**{name: column[rows] for name, column in vars(atoms).items()})


def partners_of(atoms: Atoms, first: int) -> tuple[Atoms, Atoms]:
    """Return the two partners of a complex, of which the first has `first` atoms."""
    return subset(atoms, slice(first)), subset(atoms, slice(first, None))


def bonds_among(bonds: Indices, rows: Indices, count: int) -> Indices:
    """Return the `bonds` (b, 2) among these `rows` of `count` atoms, renumbered as indices into `rows`."""
    places = np.full(count, -1)
    places[rows] = np.arange(len(rows))
    return places[bonds[(places[bonds] >= 0).all(axis=1)]]


def neighbor_sums(bonds: Indices, values: Floats | Mask) -> Floats:
    """Return for each atom the sum (n,) of the `values` (n,) of the atoms that `bonds` (b, 2) join it to."""
    return np.bincount(bonds.ravel(), values[bonds[:, ::-1]].ravel(), len(values)).astype(float)


def residue_starts(atoms: Atoms) -> Indices:
    """Return the first atom (r,) of each residue, which is a run of atoms with the same residue labels.

    An atom without such labels is a residue of its own.
    """
    labels = np.column_stack([atoms.residues, atoms.chains, atoms.residue_ids])
    changed = (labels[1:] != labels[:-1]).any(axis=1)
    unlabelled = (labels[1:] == "").all(axis=1)
    return np.flatnonzero(np.concatenate([[True], changed | unlabelled]))


def residue_numbers(atoms: Atoms) -> Indices:
    """Return the index (n,) of each atom's residue, counted from 0."""
    return np.searchsorted(residue_starts(atoms), np.arange(len(atoms)), side="right") - 1


def residue_name(atoms: Atoms, first: int) -> str:
    """Return the label of the residue that starts at the atom `first`, such as "ALA A 5"."""
    labels = atoms.residues[first], atoms.chains[first], atoms.residue_ids[first]
    return " ".join(filter(None, labels)) or atoms.describe(first)
