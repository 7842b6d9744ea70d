"""The energies of a solve or a binding by name, whole and as the shares of atoms and residues."""

import numpy as np

from egr_fem.model.atoms import Atoms
from egr_fem.model.residues import residue_starts, subset
from egr_fem.model.result import Binding, Result
from egr_fem.runtime.arrays import Array, Floats, Indices

PARTNERS = ("first", "second")


def totals(result: Result | Binding) -> dict[str, float]:
    """Return the energies, and the area if there is one; for a binding, their changes."""
    if isinstance(result, Binding):
        whole, first, second = (totals(part) for part in (result.complex, result.first, result.second))
        return {name: whole[name] - first[name] - second[name] for name in whole} | {
            "binding_energy": result.energy
        }
    values = {"solvation_energy": result.solvation_energy, "coulomb_energy": result.coulomb_energy}
    if result.per_atom and result.medium.nonlinear:
        values["ion_energy"] = result.per_atom.ion_energy
    if result.nonpolar:
        values |= {"sas_area": result.nonpolar.area, "nonpolar_energy": result.nonpolar.energy}
    return values


def atom_shares(result: Result | Binding) -> dict[str, Floats]:
    """Return each atom's share (atoms,) of those `totals` that can be shared, given `per_atom`."""
    if isinstance(result, Binding):
        whole, first, second = (atom_shares(part) for part in (result.complex, result.first, result.second))
        changes = {name: whole[name] - np.r_[first[name], second[name]] for name in whole}
        return changes | {"binding_energy": changes["solvation_energy"] + changes["coulomb_energy"]}
    assert result.per_atom
    shares = {"solvation_energy": result.per_atom.energy, "coulomb_energy": result.per_atom.coulomb_energy}
    return shares | ({"sas_area": result.nonpolar.areas} if result.nonpolar else {})


def starts_of(atoms: Atoms, first: int | None) -> Indices:
    """Return the first atom of each residue. No residue reaches beyond the `first` partner's atoms."""
    starts = residue_starts(atoms)
    return starts if first is None else np.union1d(starts, [first])


def residue_labels(atoms: Atoms, first: int | None) -> dict[str, Array]:
    """Return the labels (residues,) by their names in the files; `first` counts a first partner's atoms."""
    starts = starts_of(atoms, first)
    leaders = subset(atoms, starts)
    labels = {"residue": leaders.residues, "chain": leaders.chains, "residue_id": leaders.residue_ids}
    return labels if first is None else labels | {"partner": np.where(starts < first, *PARTNERS)}


def residue_shares(result: Result | Binding) -> tuple[dict[str, Array], dict[str, Floats]]:
    """Return the `residue_labels`, and the sums of the `atom_shares` over each residue."""
    atoms, first = (
        (result.complex.atoms, len(result.first.atoms))
        if isinstance(result, Binding)
        else (result.atoms, None)
    )
    starts = starts_of(atoms, first)
    shares = {name: np.add.reduceat(values, starts) for name, values in atom_shares(result).items()}
    return residue_labels(atoms, first), shares
