"""What `mmpbsa` takes from the force field: the van der Waals term, and the mutants of an alanine scan."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from egr_fem.io.formats.text import listing
from egr_fem.io.simulations import checks, language
from egr_fem.io.simulations.alanine import Mutant, Mutator, Unmutable
from egr_fem.io.simulations.pair_tables import read_lennard_jones
from egr_fem.io.trajectory import SimulationSnapshots, Snapshot
from egr_fem.model.atoms import Atoms
from egr_fem.model.decomposition import starts_of
from egr_fem.model.residues import bonds_among
from egr_fem.runtime.arrays import Floats, Indices
from egr_fem.runtime.errors import InputError
from egr_fem.summation.van_der_waals import interaction_shares

LISTED = 12
"""A warning names at most this many residues that the scan skips for one reason."""

CLASH = 10.0
"""No atom's van der Waals share reaches this many kcal/mol in a simulation, where kT is about 0.6. A metal
ion's is exempt, since its strong Coulomb attraction presses it against its ligands."""


class Mechanics:
    """The force field's part of an MM-PBSA calculation.

    Args:
        path: The topology's file.
        source: Its frames, with two partners.
        reference: One of those frames.
        parameters: CHARMM's parameter files, for a psf file.
        scan: The selection of the residues to turn into alanine, if any.

    Attributes:
        mutants: The mutants of the scan, by the index of their residue among those of the partners.
        warnings: Warnings about the residues that the scan skips.
    """

    def __init__(
        self,
        path: Path,
        source: SimulationSnapshots,
        reference: Snapshot,
        parameters: Sequence[Path],
        scan: str | None,
    ) -> None:
        assert reference.first is not None
        topology = source.topology
        bonds = bonds_among(topology.bonds, source.rows, len(topology.atoms))
        for bond in bonds[(bonds < reference.first).sum(axis=1) == 1]:
            ends = " and ".join(map(topology.atoms.describe, source.rows[bond]))
            raise InputError(
                f"the partners are joined by the bond of {ends}; MM-PBSA needs separate molecules"
            )
        self._lennard_jones = read_lennard_jones(path, topology, source.rows, parameters)
        self._is_ion = topology.solvent()[1][source.rows]
        self.mutants: dict[int, Mutant] = {}
        self.warnings: tuple[str, ...] = ()
        if scan is not None:
            starts = starts_of(reference.atoms, reference.first)
            labels = topology.elements[source.rows], topology.keywords["types"][source.rows]
            mutator = Mutator(reference.atoms, starts, *labels, bonds)
            self._add_mutants(mutator, self._scanned_residues(source, starts, scan))
            if not self.mutants:
                causes = "; ".join(self.warnings) or "it selects no atom of the partners"
                raise InputError(f"--scan {scan!r} leaves no residue to turn into alanine: {causes}")

    def van_der_waals(self, atoms: Atoms, first: int, sources: Indices | None = None) -> Floats:
        """Return each atom's share (n,) of the partners' van der Waals interaction, in kcal/mol.

        Args:
            atoms: The complex.
            first: The number of atoms of its first partner.
            sources: For a mutant, the atom (n,) of the wild type whose type each atom has.
        """
        table = self._lennard_jones
        types = table.types if sources is None else table.types[sources]
        return interaction_shares(atoms.positions, first, table._replace(types=types))

    def clash_warnings(self, atoms: Atoms, shares: Floats) -> list[str]:
        """Warn if the van der Waals `shares` (n,) of these `atoms` show that the partners overlap."""
        worst = int(np.where(self._is_ion, 0, shares).argmax())
        if shares[worst] < CLASH or self._is_ion[worst]:
            return []
        return [
            f"the partners overlap: {atoms.describe(worst)} has a van der Waals share of {shares[worst]:.0f} "
            "kcal/mol; was this structure minimized with this force field?"
        ]

    def _scanned_residues(self, source: SimulationSnapshots, starts: Indices, text: str) -> Indices:
        """Return the partners' residues of which `text` selects any atom, and warn of other residues."""
        topology = source.topology
        rows = language.matching(topology, text, source.first_frame)
        self.warnings += language.numbering_warnings(topology, text, source.first_frame, rows)
        outside = np.isin(np.arange(len(topology.atoms)), np.setdiff1d(rows, source.rows))
        outside &= ~np.logical_or(*topology.solvent())
        if outside.any():
            names = checks.residue_counts(topology, outside)
            self.warnings += (f"the scan skips what belongs to neither partner: {names}",)
        return np.flatnonzero(np.logical_or.reduceat(np.isin(source.rows, rows), starts))

    def _add_mutants(self, mutator: Mutator, residues: Indices) -> None:
        skipped = defaultdict(list)
        for residue in residues.tolist():
            try:
                self.mutants[residue] = mutator.mutant(residue)
            except Unmutable as reason:
                skipped[str(reason)].append(mutator.name(residue))
        for cause, names in skipped.items():
            subject = "each" if len(names) > 1 else "it"
            self.warnings += (f"the scan skips {listing(names, LISTED)}, since {subject} {cause}",)
