"""What a topology file states about its particles, in the same form for every format."""

from dataclasses import dataclass, field

import numpy as np
import numpy.typing as npt

from egr_fem.runtime.arrays import Array, Floats, Indices

LONGEST_REST_LENGTH = 3.5
"""A bond term whose equilibrium length exceeds this many Å is a restraint. An I–I bond has 2.7 Å."""


def index_pairs(values: npt.ArrayLike = ()) -> Indices:
    """Return atom indices as an array (b, 2), which may be empty."""
    return np.array(values, int).reshape(-1, 2)


@dataclass(frozen=True, eq=False)
class Particles:
    """The n particles of a topology file, before their elements and radii are assigned.

    Attributes:
        names: The atom names (n,).
        types: The force field's atom types (n,), as text.
        charges: The charges (n,), in e.
        masses: The masses (n,), in Da.
        atomic_numbers: The atomic numbers (n,), which are zero or negative where the file states none.
        residues: The index (n,) of each particle's residue, counted from 0 through the file.
        residue_names: The name (n,) of each particle's residue.
        residue_numbers: The number (n,) that the file gives that residue.
        insertion_codes: The insertion code (n,) of that residue, which is usually empty.
        chains: The chain (n,) that the results show.
        bonds: The chemical bonds (b, 2).
        keywords: Further values (n,) that selections can ask for, under MDAnalysis's names for them.
            "resids" and "segids" are always present.
        restraints: The pairs (r, 2) that the file restrains with a bond term, but that are not bonded.
        radii: The radii (n,) in Å, if the file has any.
        radius_set: The name of that set of radii, if the file gives one.
        box_angles: The angles (α, β, γ) in degrees that the file's box may have, the likeliest first.
        warnings: What the user should know about the file.
    """

    names: Array
    types: Array
    charges: Floats
    masses: Floats
    atomic_numbers: Indices
    residues: Indices
    residue_names: Array
    residue_numbers: Indices
    insertion_codes: Array
    chains: Array
    bonds: Indices
    keywords: dict[str, Array]
    restraints: Indices = field(default_factory=index_pairs)
    radii: Floats | None = None
    radius_set: str = ""
    box_angles: tuple[tuple[float, float, float], ...] = ()
    warnings: tuple[str, ...] = ()
