"""The potential on a grid in OpenDX format, laid out as molecular viewers expect it from APBS."""

from collections.abc import Iterator
from pathlib import Path

from mpi4py import MPI

import numpy as np

from egr_fem.io.results.stream import in_rank_order, own_rows
from egr_fem.io.results.tables import number_rows
from egr_fem.model.result import GridField
from egr_fem.runtime.arrays import Floats

LONGEST_NUMBER = 20
"""PyMOL reads at most this many characters of a number, so a longer one would lose its exponent."""

_FOOTER = b"""attribute "dep" string "positions"
object "regular positions regular connections" class field
component "positions" value 1
component "connections" value 2
component "data" value 3
"""


def dx_text(grid: GridField, kt: float, comm: MPI.Comm = MPI.COMM_SELF) -> Iterator[bytes]:
    """Return the chunks of a DX file, which are complete only on rank 0. Collective.

    The potential is written in kT/e and single precision, three values to a line, with z varying fastest.

    Args:
        grid: The potential on the grid, in kcal/(mol e).
        kt: The thermal energy kT, in kcal/mol.
        comm: The ranks that share the formatting. Each of them holds the whole grid.
    """
    counts = " ".join(map(str, grid.potential.shape))
    origin = " ".join(map(_short, grid.origin.tolist()))
    steps = "".join(f"delta {' '.join(map(_short, step))}\n" for step in (grid.spacing * np.eye(3)).tolist())
    header = (
        "# Electrostatic potential in kT/e, from egr-fem\n"
        f"object 1 class gridpositions counts {counts}\n"
        f"origin {origin}\n{steps}"
        f"object 2 class gridconnections counts {counts}\n"
        f"object 3 class array type double rank 0 items {grid.potential.size} data follows\n"
    ).encode()
    return in_rank_order([header, _own_lines(grid.potential, kt, comm), _FOOTER], comm)


def _own_lines(potential: Floats, kt: float, comm: MPI.Comm) -> Iterator[bytes]:
    """Yield this rank's part of the lines of values. The file's last line may have fewer than three."""
    lines = own_rows((potential.size + 2) // 3, comm)
    values = (potential.ravel()[3 * lines.start : 3 * lines.stop] / kt).astype(np.float32)
    whole = len(values) - len(values) % 3
    yield from number_rows(values[:whole].reshape(-1, 3), b" ")
    if whole < len(values):
        yield from number_rows(values[None, whole:], b" ")


def _short(number: float) -> str:
    """Return the exact text of a number or, if that is too long for PyMOL, its first 12 digits."""
    return text if len(text := repr(number)) < LONGEST_NUMBER else f"{number:.12g}"


def read_dx(path: Path, kt: float) -> GridField:
    """Read a file that `dx_text` wrote with the same `kt`, and return the potential in kcal/(mol e)."""
    header, _, body = path.read_bytes().partition(b"data follows\n")
    counts, origin, step = (line.split()[-3:] for line in header.splitlines()[1:4])
    shape = [int(count) for count in counts]
    values = np.fromstring(body.removesuffix(_FOOTER), sep=" ").reshape(shape)
    return GridField(np.array(origin, dtype=float), float(step[0]), kt * values)
