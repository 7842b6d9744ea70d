"""The energies of a trajectory, and their means with standard errors."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from mpi4py import MPI

    from egr_fem.model.atoms import Atoms
    from egr_fem.model.medium import Medium
    from egr_fem.model.settings import Settings
    from egr_fem.runtime.arrays import Array, Floats, Indices


class Shape(NamedTuple):
    """A molecular surface: `points` (n, 3) in Å, `triangles` (f, 3), and their `residues` (f,)."""

    points: Floats
    triangles: Indices
    residues: Indices


@dataclass(frozen=True, eq=False)
class Series:
    """The n frames of a trajectory that were solved, whole on every rank. Energies are in kcal/mol.

    With partners, all energies and areas are changes on binding.

    Attributes:
        atoms: In the first chosen frame; with partners, the first's and then the second's.
        frames: (n,), in order, counted from 0.
        times: (n,), ps; NaN where the file has none.
        values: (n,) by name: "solvation_energy" and "coulomb_energy"; "binding_energy" with partners;
            "sas_area" and "nonpolar_energy" with `nonpolar`; "ion_energy" in a nonlinear medium.
        energy_errors: (n,), the mesh's estimated error in the binding or else the solvation energy.
        residues: Labels (residues,) by name: "residue", "chain", "residue_id" and, with partners, "partner".
        residue_shares: Their mean shares (residues,) of the `values`, under the same names.
        atom_shares: The same (atoms,) with `per_atom`, or else None.
        shape: The surface in the earliest frame that was solved.
        failures: The cause for each frame that was left out.
        seconds: Wall time of this run, which may have resumed an earlier one.
    """

    atoms: Atoms
    medium: Medium
    settings: Settings
    frames: Indices
    times: Floats
    values: dict[str, Floats]
    energy_errors: Floats
    residues: dict[str, Array]
    residue_shares: dict[str, Floats]
    atom_shares: dict[str, Floats] | None
    shape: Shape
    failures: dict[int, str]
    warnings: tuple[str, ...]
    seconds: float
    comm: MPI.Comm

    @property
    def means(self) -> dict[str, float]:
        """The mean of each of the `values`."""
        return {name: float(values.mean()) for name, values in self.values.items()}

    @property
    def standard_errors(self) -> dict[str, float | None]:
        """Those of the `means`, allowing for correlation between frames; None for a single frame."""
        return {name: standard_error(values) for name, values in self.values.items()}


def main_quantity(names: dict[str, Floats]) -> str:
    """Return the name of the energy that a trajectory was run for."""
    return "binding_energy" if "binding_energy" in names else "solvation_energy"


def standard_error(values: Floats) -> float | None:
    """Return the standard error of the mean of a correlated series."""
    if len(values) < 2:
        return None
    # The scatter about the series' own mean lacks that of the mean, which is one independent sample's share.
    return float(np.sqrt(values.var() / max(independent_samples(values) - 1, 1)))


def independent_samples(values: Floats) -> float:
    """Return how many independent samples a series is worth, at most its length.

    Its autocorrelation is summed in pairs for as long as they are positive and fall, after Geyer
    (Statistical Science 7, 473, 1992).
    """
    count = len(values)
    if count < 2 or not np.ptp(values):
        return float(count)
    power = np.abs(np.fft.rfft(values - values.mean(), 2 * count)) ** 2
    covariances = np.fft.irfft(power)[: count // 2 * 2]
    pairs = np.minimum.accumulate(covariances.reshape(-1, 2).sum(axis=1) / covariances[0])
    return count / max(2 * float(pairs[pairs > 0].sum()) - 1, 1.0)
