"""The energies of a solve or a binding by name: their totals, and their decomposition by atom and residue."""

from collections.abc import Mapping

import numpy as np

from egr_fem.model.atoms import Atoms
from egr_fem.model.residues import residue_starts, subset
from egr_fem.model.result import Binding, Result
from egr_fem.runtime.arrays import Array, Floats, Indices

PARTNERS = ("first", "second")

SMALLEST_BURIED_AREA = 1e-6
"""A smaller change of the accessible area, in Å², is only rounding error."""


def totals(result: Result | Binding) -> dict[str, float]:
    """Return the energies and any accessible area by name. For a binding, they are the changes on binding."""
    if isinstance(result, Binding):
        whole, first, second = (totals(part) for part in (result.complex, result.first, result.second))
        return {name: whole[name] - first[name] - second[name] for name in whole} | {
            "binding_energy": result.energy
        }
    values = {"solvation_energy": result.solvation_energy, "coulomb_energy": result.coulomb_energy}
    if result.per_atom and result.medium.nonlinear:
        values["ion_energy"] = result.per_atom.ion_energy
    if result.membrane and result.membrane.voltage_energy is not None:
        values["voltage_energy"] = result.membrane.voltage_energy
    if result.nonpolar:
        values |= {"sas_area": result.nonpolar.area, "nonpolar_energy": result.nonpolar.energy}
    return values


def atom_shares(result: Result | Binding) -> dict[str, Floats]:
    """Return the per-atom decomposition (atoms,) of those `totals` that have one. It needs `per_atom`."""
    if isinstance(result, Binding):
        whole, first, second = (atom_shares(part) for part in (result.complex, result.first, result.second))
        changes = {name: whole[name] - np.r_[first[name], second[name]] for name in whole}
        return changes | {"binding_energy": changes["solvation_energy"] + changes["coulomb_energy"]}
    assert result.per_atom
    shares = {"solvation_energy": result.per_atom.energy, "coulomb_energy": result.per_atom.coulomb_energy}
    return shares | ({"sas_area": result.nonpolar.areas} if result.nonpolar else {})


def with_total[T: (float, Floats)](terms: dict[str, T], van_der_waals: T) -> dict[str, T]:
    """Return the `terms` of a binding, or their decomposition, with the van der Waals term and the total."""
    total = terms["binding_energy"] + terms.get("nonpolar_energy", 0.0) + van_der_waals
    return terms | {"vdw_energy": van_der_waals, "total_energy": total}


def nonpolar_shares(areas: Floats, energy: float, surface_tension: float) -> Floats:
    """Divide the change of the nonpolar `energy` on binding among the atoms whose `areas` (n,) change.

    Each atom gets γ times its own change. The rest is the offset, which belongs to no atom, and is divided in
    proportion to the areas that are buried. If the partners bury nothing, it is divided equally.
    """
    weights = np.abs(areas) if np.abs(areas).sum() > SMALLEST_BURIED_AREA else np.ones(len(areas))
    return surface_tension * areas + (energy - surface_tension * areas.sum()) * weights / weights.sum()


def starts_of(atoms: Atoms, first: int | None) -> Indices:
    """Return the index (residues,) of the first atom of each residue.

    `first` is the number of atoms in the first binding partner, or None without partners. A new residue
    always begins where the second partner does.
    """
    starts = residue_starts(atoms)
    return starts if first is None else np.union1d(starts, [first])


def residue_labels(atoms: Atoms, first: int | None) -> dict[str, Array]:
    """Return the labels (residues,) of the residues, under the names of their columns in the result files.

    `first` is the number of atoms in the first binding partner, or None without partners.
    """
    starts = starts_of(atoms, first)
    first_atoms = subset(atoms, starts)
    labels = {
        "residue": first_atoms.residues,
        "chain": first_atoms.chains,
        "residue_id": first_atoms.residue_ids,
    }
    return labels if first is None else labels | {"partner": np.where(starts < first, *PARTNERS)}


def residue_names(labels: Mapping[str, Array]) -> list[str]:
    """Return a label such as "ALA A 5" for each residue, given their `residue_labels`."""
    columns = zip(labels["residue"], labels["chain"], labels["residue_id"], strict=True)
    return [" ".join(filter(None, words)) for words in columns]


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
