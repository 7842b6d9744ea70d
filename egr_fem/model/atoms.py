"""A molecule as charged spheres, with the labels that its file gave them."""

from dataclasses import dataclass, fields

import numpy as np
import numpy.typing as npt

from egr_fem.runtime.errors import InputError

LABELS = ("names", "residues", "chains", "residue_ids")


@dataclass(frozen=True, init=False, eq=False)
class Atoms:
    """The n atoms of a molecule, in the order of the input. Every rank holds all of them.

    The arguments are copied into the attributes of the same names. `first + second` joins two molecules, and
    `dataclasses.replace` gives a copy with other charges or positions.

    Attributes:
        positions: The centres (n, 3), in Å.
        charges: The charges (n,), in e.
        radii: The radii (n,), in Å. An atom of radius zero carries charge but makes no surface.
        names: The atom names (n,), such as "CA". This label and the others are empty where they are unknown.
        residues: The name (n,) of each atom's residue, such as "ALA".
        chains: The name (n,) of each atom's chain.
        residue_ids: The number (n,) of each atom's residue with its insertion code, as text such as "52A".

    Examples:
        >>> pair = egr_fem.Atoms(positions=[[0, 0, 0], [2.8, 0, 0]], charges=[1, -1], radii=[1.4, 2.0])
        >>> len(pair)
        2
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
            # Compiled kernels are specialized to the layout, so another order would compile them again.
            columns = [np.array(given, dtype=float, order="C") for given in (positions, charges, radii)]
        except (TypeError, ValueError) as problem:
            raise InputError(f"positions, charges and radii must be arrays of numbers: {problem}") from None
        shape = columns[0].shape
        if len(shape) != 2 or shape[1] != 3 or shape[0] == 0:
            raise InputError(f"positions must have shape (n, 3), one row an atom, not {shape}")
        count = shape[0]
        for label in (names, residues, chains, residue_ids):
            columns.append(np.full(count, "") if label is None else np.array(label, dtype=str))
        for field, column in zip(fields(self), columns, strict=True):
            if field.name != "positions" and column.shape != (count,):
                raise InputError(f"{field.name} must have shape ({count},), not {column.shape}")
            object.__setattr__(self, field.name, column)
        numbers = np.column_stack(columns[:3])
        finite = np.isfinite(numbers).all(axis=1)
        if not finite.all():
            raise InputError(f"{self.describe(int(finite.argmin()))} has a value that is not a finite number")
        negative = self.radii < 0
        if negative.any():
            raise InputError(f"{self.describe(int(negative.argmax()))} has a negative radius")

    def __len__(self) -> int:
        return len(self.charges)

    def __add__(self, other: "Atoms") -> "Atoms":
        """Return these atoms followed by those of `other`."""
        columns = {}
        for field in fields(self):
            columns[field.name] = np.concatenate([getattr(self, field.name), getattr(other, field.name)])
        return Atoms(**columns)

    @property
    def center(self) -> npt.NDArray[np.float64]:
        """The centre (3,) of the bounding box of the atoms that have a charge or a radius, in Å."""
        present = (self.charges != 0) | (self.radii > 0)
        positions = self.positions[present] if present.any() else self.positions
        return (positions.min(axis=0) + positions.max(axis=0)) / 2

    def describe(self, index: int) -> str:
        """Return an atom's name for messages, such as "atom 7 (CA ALA A 5)", where atoms count from 1.

        Args:
            index: The atom's row in the arrays, counted from 0.
        """
        labels = [str(getattr(self, name)[index]) for name in LABELS]
        known = " ".join(filter(None, labels))
        if not known:
            return f"atom {index + 1}"
        return f"atom {index + 1} ({known})"
