"""The energies of a trajectory, and their means with standard errors."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

from egr_fem.model.entropy import entropies
from egr_fem.model.statistics import standard_error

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
            in a nonlinear medium. `mmpbsa` adds "vdw_energy" and "total_energy", which is the sum of the
            binding, nonpolar and van der Waals energies. A membrane adds "slab_water_volume" in Å³, which
            with partners is that of the complex; "voltage_energy", which is not part of any total, if it
            has a voltage; and "membrane_center" in Å if it follows the lipids.
        energy_errors: The estimated discretization error (n,) of the binding energy or, without partners, of
            the solvation energy.
        residues: The labels (residues,) of the residues. The keys are "residue", "chain", "residue_id" and,
            with partners, "partner".
        residue_shares: The per-residue decomposition (residues,) of the `values`, averaged over the frames
            and under the same keys.
        atom_shares: The per-atom decomposition (atoms,) in the same form, or None without `per_atom`.
        shape: The molecular surface in the earliest frame that was solved. For `mmpbsa` it consists of each
            partner's own surface, so that it includes the faces that binding buries.
        failures: For each frame that could not be solved, its number and the reason.
        warnings: The warnings about the input and the results.
        seconds: The wall time of this run, without that of any earlier run that it resumed.
        comm: The ranks that hold this record.
        first: The number of atoms of the first partner. It is None without partners, and in results that an
            earlier release has stored.
        residue_errors: For `mmpbsa`, the standard error (residues,) of each residue's share of the total. It
            is NaN for one frame.
        mutations: For an alanine scan of m residues, the columns (m,) of mutations.csv: the labels as in
            `residues`, the mean of each of the `values` for the mutant less the wild type, the
            "standard_error" of that difference of the total, and the number of "frames".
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
    first: int | None = None
    residue_errors: Floats | None = None
    mutations: dict[str, Array] | None = None

    @property
    def means(self) -> dict[str, float]:
        """The mean of each of the `values`."""
        return {name: float(values.mean()) for name, values in self.values.items()}

    @property
    def standard_errors(self) -> dict[str, float | None]:
        """The standard error of each mean, allowing for correlated frames. It is None for one frame."""
        return {name: standard_error(values) for name, values in self.values.items()}

    @property
    def entropies(self) -> dict[str, tuple[float, float | None]]:
        """The "interaction_entropy" and the "c2_entropy" of `mmpbsa`, each as −TΔS and its standard error.

        They are not part of the total. The estimates need two frames, and their errors need three.
        """
        if "vdw_energy" not in self.values:
            return {}
        return dict(entropies(self.values["coulomb_energy"] + self.values["vdw_energy"], self.medium.kt))


def main_quantity(names: dict[str, Floats]) -> str:
    """Return the key of the main result among `names`: the total, the binding or the solvation energy."""
    return next(name for name in ("total_energy", "binding_energy", "solvation_energy") if name in names)
