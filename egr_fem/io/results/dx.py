"""The potential on a grid in OpenDX format, laid out as molecular viewers expect it from APBS."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from egr_fem.io.results.tables import number_rows
from egr_fem.model.result import GridField

LONGEST_NUMBER = 20
"""Characters. PyMOL reads no more, and so would lose an exponent."""

_FOOTER = b"""attribute "dep" string "positions"
object "regular positions regular connections" class field
component "positions" value 1
component "connections" value 2
component "data" value 3
"""


def dx_text(grid: GridField, kt: float) -> Iterator[bytes]:
    """Yield a DX file in kT/e and single precision, three values a line, with z varying fastest.

    Args:
        grid: The potential in kcal/(mol e).
        kt: The thermal energy, kcal/mol.
    """
    counts = " ".join(map(str, grid.potential.shape))
    origin = " ".join(map(_short, grid.origin.tolist()))
    steps = "".join(f"delta {' '.join(map(_short, step))}\n" for step in (grid.spacing * np.eye(3)).tolist())
    yield (
        "# Electrostatic potential in kT/e, from egr-fem\n"
        f"object 1 class gridpositions counts {counts}\n"
        f"origin {origin}\n{steps}"
        f"object 2 class gridconnections counts {counts}\n"
        f"object 3 class array type double rank 0 items {grid.potential.size} data follows\n"
    ).encode()
    values = (grid.potential / kt).astype(np.float32).ravel()
    whole = len(values) - len(values) % 3
    yield from number_rows(values[:whole].reshape(-1, 3), b" ")
    if whole < len(values):
        yield from number_rows(values[None, whole:], b" ")
    yield _FOOTER


def _short(number: float) -> str:
    return text if len(text := repr(number)) < LONGEST_NUMBER else f"{number:.12g}"


def read_dx(path: Path, kt: float) -> GridField:
    """Return from `path` the grid that `dx_text` was given with this `kt`, to single precision."""
    header, _, body = path.read_bytes().partition(b"data follows\n")
    counts, origin, step = (line.split()[-3:] for line in header.splitlines()[1:4])
    shape = [int(count) for count in counts]
    values = np.fromstring(body.removesuffix(_FOOTER), sep=" ").reshape(shape)
    return GridField(np.array(origin, dtype=float), float(step[0]), kt * values)
