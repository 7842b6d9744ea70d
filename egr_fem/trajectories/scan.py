"""An alanine scan: the solves of one mutant in one frame, and the differences from the wild type.

A mutation changes the complex and one partner. The other partner is solved once, for the wild type. A mutant
is a job of its own, so that the ranks share the mutants of a frame and a checkpoint keeps each of them.
"""

from __future__ import annotations

from collections import defaultdict
from typing import TYPE_CHECKING, Any

import numpy as np

from egr_fem.io.results.checkpoint import Record
from egr_fem.io.trajectory import Snapshot
from egr_fem.meshing.contact import contact_spots
from egr_fem.meshing.precedent import Precedent
from egr_fem.model.decomposition import PARTNERS, residue_names, totals, with_total
from egr_fem.model.medium import Medium
from egr_fem.model.residues import partners_of
from egr_fem.model.statistics import standard_error
from egr_fem.runtime.arrays import Array
from egr_fem.solver.engine import Engine
from egr_fem.solver.related import Related

if TYPE_CHECKING:
    from mpi4py import MPI

    from egr_fem.trajectories.mechanics import Mechanics


def solve_mutant(
    wild: Snapshot,
    residue: int,
    mechanics: Mechanics,
    medium: Medium,
    options: dict[str, Any],
    comm: MPI.Comm,
    precedent: Precedent,
) -> Record:
    """Return the energies of a mutant's complex less those of its mutated partner. Collective.

    Args:
        wild: A frame of the wild type.
        residue: The index of the residue that is turned into alanine.
        mechanics: The force field's parameters and the mutants.
        medium: The solvent and its ions.
        options: The options of the wild type's binding.
        comm: The ranks that share the solves.
        precedent: The meshing of the first molecule that these ranks have solved in this frame, if any.
    """
    assert wild.first is not None
    mutant = mechanics.mutants[residue]
    atoms, sources = mutant.placed(wild.atoms)
    in_first = mutant.rows.start < wild.first
    first = wild.first + in_first * (len(atoms) - len(wild.atoms))
    # With the wild type's edge lengths, the triangles away from the residue are the same, and so are errors.
    spots = contact_spots(*partners_of(wild.atoms, wild.first), options["contact_h"])
    # The complex starts from zero, so that not even its last digits depend on what these ranks solved before.
    related = Related(precedent)
    options = options | {"per_atom": False}
    with Engine(options, None, comm, None, reuse=False, spots=spots, related=related) as engine:
        bound = totals(engine.solve(atoms, medium))
        alone = totals(engine.solve(partners_of(atoms, first)[not in_first], medium))
    return {
        "values": {name: bound[name] - alone[name] for name in bound},
        "vdw_energy": float(mechanics.van_der_waals(atoms, first, sources).sum()),
        "unchanged": PARTNERS[in_first],
    }


class Scan:
    """Accumulates the records of the wild type and of the mutants, in any order."""

    def __init__(self) -> None:
        self._wild: dict[int, tuple[dict[str, float], dict[str, dict[str, float]]]] = {}
        self._mutants: dict[int, dict[int, Record]] = defaultdict(dict)
        self._failures: dict[int, dict[int, str]] = defaultdict(dict)

    def add(self, record: Record) -> None:
        """Add the record of a mutant or of the wild type in one frame."""
        frame = record["frame"]
        if "mutant" not in record:
            if "alone" in record:
                self._wild[frame] = record["values"], record["alone"]
        elif "failure" in record:
            self._failures[record["mutant"]][frame] = record["failure"]
        else:
            self._mutants[record["mutant"]][frame] = record

    def table(self, labels: dict[str, Array]) -> dict[str, Array] | None:
        """Return the columns of `Series.mutations`, given the `labels` of all residues, or None if empty."""
        rows = {}
        for residue, records in sorted(self._mutants.items()):
            changes = [self._change(records[frame]) for frame in sorted(records.keys() & self._wild.keys())]
            if changes:
                series = {name: np.array([change[name] for change in changes]) for name in changes[0]}
                error = standard_error(series["total_energy"])
                rows[residue] = {name: values.mean() for name, values in series.items()} | {
                    "standard_error": np.nan if error is None else error,
                    "frames": len(changes),
                }
        if not rows:
            return None
        columns = {name: column[list(rows)] for name, column in labels.items()}
        return columns | {name: np.array([row[name] for row in rows.values()]) for name in rows[min(rows)]}

    def warnings(self, labels: dict[str, Array]) -> list[str]:
        """Return a warning for each mutant that failed in frames in which the wild type did not."""
        names = residue_names(labels)
        texts = []
        for residue, causes in sorted(self._failures.items()):
            if frames := sorted(causes.keys() & self._wild.keys()):
                more = f" and {len(frames) - 1} more" if len(frames) > 1 else ""
                texts.append(
                    f"the mutant of {names[residue]} failed in frame {frames[0]}{more}, and leaves that out: "
                    + causes[frames[0]]
                )
        return texts

    def _change(self, record: Record) -> dict[str, float]:
        """Return each term of a mutant's binding less that of the wild type in the same frame."""
        wild, alone = self._wild[record["frame"]]
        terms = {name: value - alone[record["unchanged"]][name] for name, value in record["values"].items()}
        terms["binding_energy"] = terms["solvation_energy"] + terms["coulomb_energy"]
        return {name: value - wild[name] for name, value in with_total(terms, record["vdw_energy"]).items()}
