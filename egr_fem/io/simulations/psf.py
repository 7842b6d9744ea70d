"""The PSF topology format of CHARMM, NAMD, VMD and X-PLOR, in its standard and extended layouts."""

import re

import numpy as np

from egr_fem.io.formats.text import NUMBER
from egr_fem.io.simulations.particles import Particles, index_pairs
from egr_fem.runtime.arrays import Array, Indices

# Programs disagree on the widths of the columns, and a residue number above 9999 shifts those after it. So
# an atom's line is read as words: serial, segment if any, residue number and name, name, type, charge, mass.
# The type is never a decimal fraction, which tells a line without a segment from one that has one.
_ATOM = re.compile(
    r"\s*(\d+)\s+(?:(\S+)\s+)?(-?\d\w*|[A-Za-z]\w{3,4}|\*+)\s+(\S+)\s+(\S+)\s+(?![-+]?\d*\.)(\S+)"
    rf"\s+({NUMBER})\s+({NUMBER})(?:\s.*)?"
)
_RESIDUE_ID = re.compile(r"(-?\d+)([A-Za-z]?)")


def read_psf(text: str) -> Particles:
    """Return the particles of a PSF file with this `text`."""
    count, body = _section(text, "NATOM")
    lines = [line for line in body.splitlines() if line.strip()]
    if len(lines) != count:
        cause = "so it is cut short" if len(lines) < count else "which is too many"
        raise ValueError(f"it announces {count:,} atoms but lists {len(lines):,}, {cause}")
    columns = zip(*map(_atom, lines), strict=True)
    serials, segments, labels, residue_names, names, types, charges, masses = map(np.array, columns)
    bonds, warnings = _bonds(text, serials.astype(int))
    residues = _residues(np.column_stack([segments, labels, residue_names]), names, bonds)
    starts = np.unique(residues, return_index=True)[1]
    numbers, codes = _residue_numbers(labels[starts].tolist())
    return Particles(
        names=names,
        types=types,
        charges=charges.astype(float),
        masses=masses.astype(float),
        atomic_numbers=np.zeros(count, int),
        residues=residues,
        residue_names=residue_names,
        residue_numbers=numbers[residues],
        insertion_codes=codes[residues],
        chains=np.where(segments == "SYSTEM", "", segments),
        bonds=bonds,
        keywords={
            "ids": serials.astype(int) - 1,
            "resids": numbers[residues],
            "segids": np.where(segments == "", "SYSTEM", segments),
        },
        warnings=warnings,
    )


def _section(text: str, name: str) -> tuple[int, str]:
    """Return the count that heads a section, and the text from there to the next section."""
    header = re.search(rf"^[ \t]*(\d+)[ \t]+!{name}\b.*\n?", text, re.MULTILINE)
    if header is None:
        raise ValueError(f"it has no section !{name}, so it is not a PSF file")
    following = re.compile(r"^[ \t\d]+![A-Z]", re.MULTILINE).search(text, header.end())
    return int(header[1]), text[header.end() : following.start() if following else None]


def _atom(line: str) -> tuple[str, ...]:
    fields = _ATOM.fullmatch(line)
    if fields is None:
        raise ValueError(f"an atom needs its number, residue, name, type, charge and mass: {line.strip()!r}")
    return fields.groups("")


def _bonds(text: str, serials: Indices) -> tuple[Indices, tuple[str, ...]]:
    """Return the bonds (b, 2) as atom indices, and a warning if the file has no list of them."""
    if "!NBOND" not in text:
        return index_pairs(), ("the topology lists no bonds, so it may be cut short; the radii need them",)
    count, body = _section(text, "NBOND")
    ends = np.array(body.split(), int)
    if len(ends) != 2 * count:
        raise ValueError(f"it announces {count:,} bonds but lists {len(ends) // 2:,}; is it cut short?")
    if count and not 1 <= ends.min() <= ends.max() <= len(serials):
        raise ValueError(f"its bonds name atoms that are not among its {len(serials):,}")
    return index_pairs(ends - 1), ()


def _residues(labels: Array, names: Array, bonds: Indices) -> Indices:
    """Return each atom's residue index (n,), given its segment, residue number and residue name (n, 3).

    Numbers that overflow their column give many waters the same labels. So a residue also starts where the
    name of its first atom comes again, unless a bond reaches across that place.
    """
    count = len(names)
    is_first = np.concatenate([[True], (labels[1:] != labels[:-1]).any(axis=1)])
    first_names = names[is_first][np.cumsum(is_first) - 1]
    opened = np.bincount(bonds.min(axis=1) + 1, minlength=count + 1)
    closed = np.bincount(bonds.max(axis=1) + 1, minlength=count + 1)
    is_spanned = np.cumsum(opened - closed)[:count] > 0
    return np.cumsum(is_first | ((names == first_names) & ~is_spanned)) - 1


def _residue_numbers(labels: list[str]) -> tuple[Indices, Array]:
    """Split labels such as "52A". After a label that is no decimal number, the count simply goes on."""
    numbers: list[int] = []
    codes = []
    for label in labels:
        parts = _RESIDUE_ID.fullmatch(label)
        previous = numbers[-1] if numbers else 0
        numbers.append(int(parts[1]) if parts else previous + 1)
        codes.append(parts[2] if parts else "")
    return np.array(numbers), np.array(codes)
