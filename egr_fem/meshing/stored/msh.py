"""Meshes on disk: gmsh's .msh files, and what they share with XDMF files."""

import errno
import mmap
import os
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from xml.etree import ElementTree

from mpi4py import MPI

import numpy as np

from egr_fem.meshing.gmsh.client import Gmsh
from egr_fem.meshing.stored.plan_text import SECTION
from egr_fem.meshing.surface.shells import compact
from egr_fem.model.mesh import SOLUTE, SOLVENT, Tetrahedra
from egr_fem.model.regions import REGIONS
from egr_fem.runtime.arrays import Floats, Indices
from egr_fem.runtime.collective import from_root
from egr_fem.runtime.errors import InputError, NumericalError
from egr_fem.runtime.staging import staging_folder, writing

NAMES = {tag: kind.name for tag, kind in REGIONS.items()}
"""The name of each region's physical volume, by tag."""

SECONDS_PER_BYTE = 1e-6
"""gmsh may take this long for each byte of a file, which is some twenty times what it needs."""


def is_xdmf(path: Path) -> bool:
    """Tell the two formats apart, and refuse any other."""
    if path.suffix.lower() not in (".msh", ".xdmf"):
        raise InputError(f"{path}: the name of a mesh must end in .msh or .xdmf")
    return path.suffix.lower() == ".xdmf"


def read_msh(gmsh: Gmsh, path: Path) -> Tetrahedra:
    """Read a tagged mesh."""
    try:
        with path.open("rb") as file:
            # gmsh would run any other text as a script.
            if file.read(11) != b"$MeshFormat":
                raise InputError(f"{path} is not a gmsh mesh: it does not start with $MeshFormat")
        seconds = 60 + SECONDS_PER_BYTE * path.stat().st_size
        with tempfile.TemporaryDirectory() as folder:
            # gmsh runs FILE.opt as a script too, so it sees the file only where nothing lies beside it.
            alone = Path(folder, "mesh.msh")
            alone.symlink_to(path.absolute())
            nodes, cells, groups, names = gmsh.run("read", {"path": str(alone)}, seconds)
    except (OSError, NumericalError) as problem:
        raise InputError(f"cannot read the mesh {path}: {getattr(problem, 'strerror', problem)}") from None
    nodes, cells = compact(nodes, cells)
    offsets = np.abs(nodes - nodes.mean(axis=0))[cells[:, :4]]
    return Tetrahedra(nodes, cells, _regions(path, groups, names, offsets))


def _regions(path: Path, groups: Indices, names: dict[int, str], offsets: Floats) -> Indices:
    """Return the cells' tags. Unnamed groups go by number, but the outer of two is the solvent."""
    tags = {name: tag for tag, name in NAMES.items()}
    if all(name.lower() in tags for name in names.values()):
        meaning = {group: tags[name.lower()] for group, name in names.items()}
    elif len(names) == 2:
        outer = groups[offsets.max(axis=(1, 2)).argmax()]
        meaning = {group: SOLVENT if group == outer else SOLUTE for group in names}
    elif {SOLUTE, SOLVENT} < names.keys() <= NAMES.keys():
        meaning = {group: group for group in names}
    else:
        raise InputError(
            f"{path}: name its physical volumes {', '.join(tags)}; it has {len(names)} without such names"
        )
    known = np.array(sorted(meaning))
    return np.array([meaning[group] for group in known], np.int32)[np.searchsorted(known, groups)]


def read_plan_text(path: Path) -> str | None:
    """Return the text of the plan in a mesh file that has been read, or None if it has none."""
    if is_xdmf(path):
        element = ElementTree.parse(path).find(f".//Information[@Name='{SECTION}']")
        return None if element is None else element.text or ""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        start = content.rfind(f"\n${SECTION}".encode())
        if start < 0:
            return None
        text = content[start:].decode(errors="replace")
    return text.removeprefix(f"\n${SECTION}").partition(f"$End{SECTION}")[0]


def write_msh(gmsh: Gmsh, mesh: Tetrahedra, plan_text: str, path: Path) -> None:
    """Write a binary file with the physical volumes in `NAMES`; other programs skip the plan's section."""
    known = path.with_suffix(".msh")  # gmsh tells the format by a suffix in lower case.
    gmsh.run(
        "write", vars(mesh) | {"names": NAMES, "path": str(known)}, 60 + SECONDS_PER_BYTE * mesh.cells.nbytes
    )
    known.rename(path)
    if not path.read_bytes().endswith(b"$EndElements\n"):  # gmsh does not notice a full disk.
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
    with path.open("a", encoding="ascii") as file:
        file.write(f"${SECTION}\n{plan_text}\n$End{SECTION}\n")


@contextmanager
def staged(comm: MPI.Comm, path: Path) -> Iterator[Path]:
    """Give a path in a scratch folder beside `path`; if all goes well, move what is there into place.

    Collective; rank 0 makes the folder and moves the files.
    """

    def scratch_folder() -> Path:
        with writing(path):
            if path.is_dir():
                raise InputError(f"cannot write to {path}: it is a folder")
            return stack.enter_context(staging_folder(path.with_name(f".egr-fem-{uuid.uuid4().hex}")))

    def move_into_place() -> None:
        with writing(path):
            for file in sorted(folder.iterdir()):
                os.replace(file, path.with_name(file.name))

    with ExitStack() as stack:
        folder = from_root(comm, scratch_folder)
        yield folder / path.name
        from_root(comm, move_into_place)
