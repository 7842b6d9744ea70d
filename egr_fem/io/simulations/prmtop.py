"""Amber's topology format, as tleap, ParmEd, chamber and cpptraj write it."""

import re

import numpy as np

from egr_fem.io.simulations.particles import LONGEST_REST_LENGTH, Particles
from egr_fem.runtime.arrays import Array

AMBER_CHARGE_UNIT = 18.2223
CHAMBER_CHARGE_UNIT = 332.0716**0.5
"""A file holds each charge times the square root of its force field's Coulomb constant in kcal Å/mol."""

OCTAHEDRON = 109.4712206
"""The angle in degrees between the box vectors of a truncated octahedron, arccos(−1/3)."""

LINE_WIDTH = 80

_FORMAT = re.compile(r"%FORMAT\s*\(\s*\d*\(?([AIEF])(\d+)", re.IGNORECASE)


class Sections:
    """The %FLAG sections of a prmtop file's `text`. Each is converted only when it is asked for."""

    def __init__(self, text: str) -> None:
        parts = re.split(r"^%FLAG +(\S+).*\n", text, flags=re.MULTILINE)
        self._texts = dict(zip(parts[1::2], parts[2::2], strict=True))

    def __contains__(self, flag: str) -> bool:
        return flag in self._texts

    def lines(self, flag: str) -> list[str]:
        """Return the lines of a section, without its format and comments."""
        if flag not in self:
            raise ValueError(f"it has no section {flag}, so it is cut short or incomplete")
        return [line for line in self._texts[flag].splitlines() if not line.startswith("%")]

    def values(self, flag: str, count: int | None = None) -> Array:
        """Return the words or numbers of a section, which must hold `count` of them if that is given."""
        lines = self.lines(flag)
        layout = _FORMAT.search(self._texts[flag])
        if layout is None:
            raise ValueError(f"its section {flag} has no %FORMAT line")
        kind, width = layout[1].upper(), int(layout[2])
        if kind == "A":
            # Labels such as insertion codes may be blank, so their lines are filled up. Names never are.
            filled = [line.rstrip().ljust(LINE_WIDTH * (count is None)) for line in lines]
            values = np.strings.strip(_fields(filled, width))
        else:
            fields = _fields([line.rstrip() for line in lines], width)
            try:
                values = fields.astype(int if kind == "I" else float)
            except ValueError:
                raise ValueError(f"its section {flag} is not made of numbers in columns of {width}") from None
        if count is not None and len(values) != count:
            raise ValueError(f"its section {flag} holds {len(values):,} values, not {count:,}")
        return values


def read_prmtop(text: str) -> Particles:
    """Return the particles of a prmtop file with this `text`."""
    sections = Sections(text)
    pointers = sections.values("POINTERS")
    count, residue_count = int(pointers[0]), int(pointers[11])
    starts = sections.values("RESIDUE_POINTER", residue_count) - 1
    residues = np.searchsorted(starts, np.arange(count), side="right") - 1

    def by_residue(flag: str, default: Array) -> Array:
        """Return an optional section of add_pdb's for each atom. It is stale if residues were stripped."""
        values = sections.values(flag) if flag in sections else default
        fits = len(values) == residue_count or values.dtype.kind == "U" and len(values) >= residue_count
        is_stale = not fits or (values[residue_count:] != "").any()
        return (default if is_stale else values)[residues]

    blanks = np.full(residue_count, "")
    chains = by_residue("RESIDUE_CHAINID", blanks)
    # Each bond is two offsets into the array of coordinates, and the number of its parameters.
    terms = np.concatenate(
        [
            sections.values("BONDS_INC_HYDROGEN", 3 * int(pointers[2])),
            sections.values("BONDS_WITHOUT_HYDROGEN", 3 * int(pointers[12])),
        ]
    ).reshape(-1, 3)
    is_restraint = sections.values("BOND_EQUIL_VALUE")[terms[:, 2] - 1] > LONGEST_REST_LENGTH
    radii = sections.values("RADII", count) if "RADII" in sections else np.zeros(count)
    radius_set = (
        re.search(r"\((\w+)\)\s*$", "".join(sections.lines("RADIUS_SET")))
        if "RADIUS_SET" in sections
        else None
    )
    has_numbers = "ATOMIC_NUMBER" in sections
    keywords = {
        "ids": np.arange(count) + 1,
        "resids": residues + 1,
        "segids": chains if chains.any() else np.full(count, "SYSTEM"),
        "type_indices": sections.values("ATOM_TYPE_INDEX", count),
    }
    return Particles(
        names=sections.values("ATOM_NAME", count),
        types=sections.values("AMBER_ATOM_TYPE", count),
        charges=sections.values("CHARGE", count)
        / (CHAMBER_CHARGE_UNIT if "CTITLE" in sections else AMBER_CHARGE_UNIT),
        masses=sections.values("MASS", count),
        atomic_numbers=sections.values("ATOMIC_NUMBER", count) if has_numbers else np.zeros(count, int),
        residues=residues,
        residue_names=sections.values("RESIDUE_LABEL", residue_count)[residues],
        residue_numbers=by_residue("RESIDUE_NUMBER", np.arange(residue_count) + 1),
        insertion_codes=by_residue("RESIDUE_ICODE", blanks),
        chains=chains,
        bonds=terms[~is_restraint, :2] // 3,
        keywords=keywords,
        restraints=terms[is_restraint, :2] // 3,
        radii=radii if radii.any() else None,
        radius_set=radius_set[1] if radius_set else "",
        box_angles=_box_angles(sections.values("BOX_DIMENSIONS")[0]) if "BOX_DIMENSIONS" in sections else (),
    )


def _fields(lines: list[str], width: int) -> Array:
    return np.array([line[k : k + width] for line in lines for k in range(0, len(line), width)], str)


def _box_angles(angle: float) -> tuple[tuple[float, float, float], ...]:
    """Return the shapes of box that are stored with this `angle`, which is the only one in the file."""
    acute = 180 - OCTAHEDRON
    # tleap and cpptraj store β and ParmEd stores α, each rounded in its own way.
    if round(angle) == 90:
        return ((90, 90, 90),)
    if round(angle) == round(OCTAHEDRON):
        return (OCTAHEDRON,) * 3, (acute, OCTAHEDRON, acute)
    if round(angle) == round(acute):
        return ((acute, OCTAHEDRON, acute),)
    if round(angle) == 60:
        return (60, 60, 90), (60, 90, 60), (60, 60, 60)
    return (90, angle, 90), (angle, angle, angle)
