"""The averages over the frames of a trajectory."""

import re
from typing import Any

from mpi4py import MPI

import numpy as np

from egr_fem.io.results.checkpoint import Record
from egr_fem.model.atoms import Atoms
from egr_fem.model.decomposition import residue_labels, starts_of
from egr_fem.model.entropy import entropy_warnings
from egr_fem.model.medium import Medium
from egr_fem.model.series import Series, Shape, main_quantity
from egr_fem.model.settings import Settings
from egr_fem.model.statistics import independent_samples, standard_error
from egr_fem.runtime.arrays import Floats
from egr_fem.trajectories.scan import Scan

FEW_SAMPLES = 10
"""With fewer independent frames than this, the standard error is itself uncertain by a quarter or more."""

LISTED = 20
"""The warnings name at most this many failed frames. The summary lists all of them."""

_PARTICULARS = re.compile(r"atom \d+ \([^)]*\)|[-\d.]+")


class Averages:
    """Accumulates the records of frames, in any order.

    It keeps each frame's total energies, but only the sum over the frames of their decomposition. For
    `mmpbsa` it keeps each residue's total in each frame too, from which the residues' errors follow.

    Attributes:
        rows: The time, the estimated error and the energies of each frame that was solved.
        failures: The cause of the failure of each frame that was not solved.
    """

    def __init__(self) -> None:
        self.rows: dict[int, tuple[float | None, float, dict[str, float]]] = {}
        self.failures: dict[int, str] = {}
        self._sums: dict[str, Floats] = {}
        self._residue_totals: dict[int, Floats] = {}
        self._scan = Scan()
        self._shape: tuple[int, dict[str, Any], float] | None = None
        self._warnings: dict[str, tuple[int, str, int]] = {}

    def add(self, record: Record) -> None:
        """Add the record of a frame, or of a mutant in a frame."""
        self._scan.add(record)
        if "mutant" in record:
            return
        frame = record["frame"]
        if "failure" in record:
            self.failures[frame] = record["failure"]
            return
        self.rows[frame] = record["time"], record["error"], record["values"]
        for name, shares in record["shares"].items():
            self._sums[name] = self._sums.get(name, 0.0) + np.asarray(shares, float)
        if "residue_totals" in record:
            self._residue_totals[frame] = np.asarray(record["residue_totals"], float)
        self.add_shape(record)
        # Warnings that differ only in their numbers or in the atoms that they name count as one.
        for kind, text in {_PARTICULARS.sub("", text): text for text in record["warnings"][::-1]}.items():
            first, example, count = self._warnings.get(kind, (frame, text, 0))
            self._warnings[kind] = *min((first, example), (frame, text)), count + 1

    def add_shape(self, record: Record) -> None:
        """Keep a record's surface, if it has one and its frame is the earliest so far."""
        if "shape" in record and (self._shape is None or record["frame"] < self._shape[0]):
            self._shape = record["frame"], record["shape"], record["values"].get("membrane_center", 0.0)

    def series(self, atoms: Atoms, first: int | None, medium: Medium, settings: Settings) -> Series:
        """Return the frames in order, with their mean decomposition. The first partner has `first` atoms."""
        assert self._shape
        frames = sorted(self.rows)
        times, errors, rows = zip(*(self.rows[frame] for frame in frames), strict=True)
        values = {name: np.array([row[name] for row in rows]) for name in rows[0]}
        shares: dict[str, Floats] = {name: sums / len(frames) for name, sums in self._sums.items()}
        by_atom = settings.output.per_atom
        starts = starts_of(atoms, first)
        labels = residue_labels(atoms, first)
        warnings = self._failure_warnings() + self._frame_warnings() + self._scan.warnings(labels)
        shape = Shape(**{name: np.array(array) for name, array in self._shape[1].items()})
        # A checkpoint's surface may be of a frame outside this run. It keeps its place in the bilayer.
        shape.points[:, 2] += rows[0].get("membrane_center", 0.0) - self._shape[2]
        return Series(
            atoms=atoms,
            medium=medium,
            settings=settings,
            frames=np.array(frames),
            times=np.array(times, float),
            values=values,
            energy_errors=np.array(errors),
            residues=labels,
            residue_shares={
                name: np.add.reduceat(each, starts) if by_atom else each for name, each in shares.items()
            },
            atom_shares=shares if by_atom else None,
            shape=shape,
            failures=dict(sorted(self.failures.items())),
            warnings=(*warnings, *_sampling_warnings(values)),
            seconds=0.0,
            comm=MPI.COMM_SELF,
            first=first,
            residue_errors=self._residue_errors(),
            mutations=self._scan.table(labels),
        )

    def _residue_errors(self) -> Floats | None:
        if not self._residue_totals:
            return None
        totals = np.array([row for _, row in sorted(self._residue_totals.items())])
        return np.array([standard_error(column) for column in totals.T], float)

    def _failure_warnings(self) -> list[str]:
        failed = sorted(self.failures)
        texts = [
            f"frame {frame} failed, and is left out of the means: {self.failures[frame]}" for frame in failed
        ]
        if len(texts) > LISTED:
            texts[LISTED:] = [f"so did {len(texts) - LISTED} more frames"]
        return texts

    def _frame_warnings(self) -> list[str]:
        return [
            f"frame {frame}{f' and {count - 1} more' if count > 1 else ''}: {text}"
            for frame, text, count in sorted(self._warnings.values())
        ]


def _sampling_warnings(values: dict[str, Floats]) -> list[str]:
    main = values[main_quantity(values)]
    samples = independent_samples(main)
    texts = (
        entropy_warnings(values["coulomb_energy"] + values["vdw_energy"]) if "vdw_energy" in values else []
    )
    if len(main) > 1 and samples < FEW_SAMPLES:
        texts.append(
            f"the {len(main)} frames count as about {samples:.0f} independent, so standard errors are rough"
        )
    return texts
