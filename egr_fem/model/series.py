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
    """A triangulated molecular surface, on which the residues' energies are shown.

    Attributes:
        points: The positions (n, 3) of the vertices, in Å.
        triangles: The vertices (f, 3) of each triangle.
        residues: The index (f,) of the residue to which each triangle belongs.
    """

    points: Floats
    triangles: Indices
    residues: Indices


@dataclass(frozen=True, eq=False)
class Series:
    """The results for the n frames of a trajectory that were solved. Every rank holds all of them.

    Energies are in kcal/mol, and areas in Å². If two binding partners were given, each energy and area is the
    change on binding.

    Attributes:
        atoms: The atoms in the first selected frame. With partners, the first partner's atoms come first.
        medium: The permittivities and ions that were used.
        settings: The options that were used.
        frames: The numbers (n,) of the solved frames in rising order, counted from 0.
        times: The time (n,) of each frame in ps, or NaN if the file has none.
        values: A series (n,) for each quantity. The keys are "solvation_energy" and "coulomb_energy"; also
            "binding_energy" with partners, "sas_area" and "nonpolar_energy" with `nonpolar`, and "ion_energy"
            in a nonlinear medium.
        energy_errors: The estimated discretization error (n,) of the binding energy or, without partners, of
            the solvation energy.
        residues: The labels (residues,) of the residues. The keys are "residue", "chain", "residue_id" and,
            with partners, "partner".
        residue_shares: The per-residue decomposition (residues,) of the `values`, averaged over the frames
            and under the same keys.
        atom_shares: The per-atom decomposition (atoms,) in the same form, or None without `per_atom`.
        shape: The molecular surface in the earliest frame that was solved.
        failures: For each frame that could not be solved, its number and the reason.
        warnings: The warnings about the input and the results.
        seconds: The wall time of this run, without that of any earlier run that it resumed.
        comm: The ranks that hold this record.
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
        """The standard error of each mean, allowing for correlated frames. It is None for one frame."""
        return {name: standard_error(values) for name, values in self.values.items()}


def main_quantity(names: dict[str, Floats]) -> str:
    """Return the key of the main result among `names`: the binding energy, or else the solvation energy."""
    return "binding_energy" if "binding_energy" in names else "solvation_energy"


def standard_error(values: Floats) -> float | None:
    """Return the standard error of the mean of a correlated series."""
    if len(values) < 2:
        return None
    # This is Bessel's correction, with the effective number of samples in place of their number.
    return float(np.sqrt(values.var() / max(independent_samples(values) - 1, 1)))


def independent_samples(values: Floats) -> float:
    """Return the effective number of independent samples in a series, which is at most its length.

    This is Geyer's initial monotone sequence estimator (Statistical Science 7, 473, 1992). It sums the
    autocorrelations in pairs, makes the pairs non-increasing, and stops where they cease to be positive.
    """
    count = len(values)
    if count < 2 or not np.ptp(values):
        return float(count)
    power = np.abs(np.fft.rfft(values - values.mean(), 2 * count)) ** 2
    covariances = np.fft.irfft(power)[: count // 2 * 2]
    pairs = np.minimum.accumulate(covariances.reshape(-1, 2).sum(axis=1) / covariances[0])
    return count / max(2 * float(pairs[pairs > 0].sum()) - 1, 1.0)
