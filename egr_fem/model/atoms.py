"""A molecule: charged balls, with the names that its file gave them."""

from dataclasses import dataclass, fields

import numpy as np
import numpy.typing as npt

from egr_fem.runtime.errors import InputError

LABELS = ("names", "residues", "chains", "residue_ids")


@dataclass(frozen=True, init=False, eq=False)
class Atoms:
    """Atoms in input order; every rank holds all of them.

    Attributes:
        positions: (n, 3), Å.
        charges: (n,), e.
        radii: (n,), Å. An atom of radius zero carries charge but makes no surface.
        names: (n,) text such as "CA"; this and the other labels are empty where unknown.
        residues: (n,) text such as "ALA".
        chains: (n,) text.
        residue_ids: (n,) text: the residue's number with its insertion code.
    """

    positions: npt.NDArray[np.float64]
    charges: npt.NDArray[np.float64]
    radii: npt.NDArray[np.float64]
    names: npt.NDArray[np.str_]
    residues: npt.NDArray[np.str_]
    chains: npt.NDArray[np.str_]
    residue_ids: npt.NDArray[np.str_]

    def __init__(
        self,
        positions: npt.ArrayLike,
        charges: npt.ArrayLike,
        radii: npt.ArrayLike,
        *,
        names: npt.ArrayLike | None = None,
        residues: npt.ArrayLike | None = None,
        chains: npt.ArrayLike | None = None,
        residue_ids: npt.ArrayLike | None = None,
    ) -> None:
        try:
            columns = [np.array(c, dtype=float, order="C") for c in (positions, charges, radii)]
        except (TypeError, ValueError) as problem:
            raise InputError(f"positions, charges and radii must be arrays of numbers: {problem}") from None
        if columns[0].ndim != 2 or columns[0].shape[1] != 3 or not len(columns[0]):
            raise InputError(f"positions must have shape (n, 3), one row an atom, not {columns[0].shape}")
        count = len(columns[0])
        for label in (names, residues, chains, residue_ids):
            columns.append(np.full(count, "") if label is None else np.array(label, dtype=str))
        for field, column in zip(fields(self), columns, strict=True):
            if field.name != "positions" and column.shape != (count,):
                raise InputError(f"{field.name} must have shape ({count},), not {column.shape}")
            object.__setattr__(self, field.name, column)
        numbers = np.column_stack(columns[:3])
        if (bad := ~np.isfinite(numbers).all(axis=1)).any():
            raise InputError(f"{self.describe(int(bad.argmax()))} has a value that is not a finite number")
        if (bad := self.radii < 0).any():
            raise InputError(f"{self.describe(int(bad.argmax()))} has a negative radius")

    def __len__(self) -> int:
        return len(self.charges)

    def __add__(self, other: "Atoms") -> "Atoms":
        """Return these atoms followed by the others."""
        names = [field.name for field in fields(self)]
        return Atoms(**{n: np.concatenate([getattr(self, n), getattr(other, n)]) for n in names})

    @property
    def center(self) -> npt.NDArray[np.float64]:
        """The middle of the bounding box of the atoms that have a charge or a radius, (3,), Å."""
        present = (self.charges != 0) | (self.radii > 0)
        positions = self.positions[present] if present.any() else self.positions
        return (positions.min(axis=0) + positions.max(axis=0)) / 2

    def describe(self, index: int) -> str:
        """Name an atom for a message, counting from 1: "atom 7 (CA ALA A 5)"."""
        label = " ".join(filter(None, (str(getattr(self, name)[index]) for name in LABELS)))
        return f"atom {index + 1}" + (f" ({label})" if label else "")
