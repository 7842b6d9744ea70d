"""Meshes on disk: gmsh's .msh, which one rank reads, and XDMF, which all read together."""

import errno
import mmap
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from html import escape
from pathlib import Path
from xml.etree import ElementTree

from mpi4py import MPI

import numpy as np

from egr_fem.meshing.stored_plan import SECTION
from egr_fem.meshing.surface.shells import compact
from egr_fem.meshing.volume.child import Gmsh
from egr_fem.model.mesh import SOLUTE, SOLVENT, STERN, Domain, Tetrahedra
from egr_fem.runtime.arrays import Floats, Indices
from egr_fem.runtime.collective import from_root
from egr_fem.runtime.errors import InputError, NumericalError

NAMES = {SOLUTE: "solute", SOLVENT: "solvent", STERN: "stern"}

SECONDS_PER_BYTE = 1e-6
"""Patience with gmsh on a file, some twenty times what it needs."""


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
        nodes, cells, groups, names = gmsh.run("read", {"path": str(path)}, seconds)
    except (OSError, NumericalError) as problem:
        raise InputError(f"cannot read the mesh {path}: {getattr(problem, 'strerror', problem)}") from None
    nodes, cells = compact(nodes, cells)
    offsets = np.abs(nodes - nodes.mean(axis=0))[cells[:, :4]]
    return Tetrahedra(nodes, cells, _regions(path, groups, names, offsets))


def _regions(path: Path, groups: Indices, names: dict[int, str], offsets: Floats) -> Indices:
    """Tell the physical groups by name; else the outer of two is the solvent; else they are 1, 2 and 3."""
    tags = {name: tag for tag, name in NAMES.items()}
    if all(name.lower() in tags for name in names.values()):
        meaning = {group: tags[name.lower()] for group, name in names.items()}
    elif len(names) == 2:
        outer = groups[offsets.max(axis=(1, 2)).argmax()]
        meaning = {group: SOLVENT if group == outer else SOLUTE for group in names}
    elif names.keys() == NAMES.keys():
        meaning = {group: group for group in names}
    else:
        raise InputError(
            f"{path}: name its physical volumes {', '.join(tags)}; it has {len(names)} without such names"
        )
    known = np.array(sorted(meaning))
    return np.array([meaning[group] for group in known], np.int32)[np.searchsorted(known, groups)]


def read_xdmf(comm: MPI.Comm, path: Path) -> Domain:
    """Read a mesh and its cell tags in parallel. Collective."""
    from dolfinx.io import XDMFFile
    from dolfinx.mesh import GhostMode

    from egr_fem.meshing.distribute import domain_of

    mesh_name, tags_name = from_root(comm, lambda: _grid_names(path))
    try:
        with XDMFFile(comm, path, "r") as file:
            mesh = file.read_mesh(ghost_mode=GhostMode.none, name=mesh_name)
            tags = file.read_meshtags(mesh, name=tags_name)
    except RuntimeError as problem:
        raise InputError(f"cannot read the mesh {path}: {problem}") from None
    regions = np.zeros(mesh.topology.index_map(3).size_local, np.int32)
    regions[tags.indices] = tags.values
    if comm.allreduce(not np.isin(regions, list(NAMES)).all()):
        raise InputError(f"{path}: every cell must be tagged 1 (solute), 2 (solvent) or 3 (Stern layer)")
    return domain_of(mesh, regions)


def _grid_names(path: Path) -> tuple[str, str]:
    """Return the names of the mesh and of its cell tags."""
    try:
        root = ElementTree.parse(path).getroot()
    except (OSError, ElementTree.ParseError) as problem:
        raise InputError(f"cannot read the mesh {path}: {getattr(problem, 'strerror', problem)}") from None
    for item in root.iterfind(".//DataItem[@Format='HDF']"):
        if not (data := path.parent / (item.text or "").strip().partition(":")[0]).is_file():
            raise InputError(f"cannot read the mesh {path}: its data, {data}, are missing")
    kinds = ("tetrahedron", "tetrahedron_10")
    grids = [
        grid
        for grid in root.iterfind("Domain/Grid")
        if any(topology.get("TopologyType", "").lower() in kinds for topology in grid.iterfind("Topology"))
    ]
    tagged = [grid for grid in grids if grid.find("Attribute") is not None]
    if not tagged:
        raise InputError(f"{path} holds no tetrahedra of order 1 or 2 with cell tags")
    return grids[0].get("Name", ""), tagged[0].get("Name", "")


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
    gmsh.run(
        "write", vars(mesh) | {"names": NAMES, "path": str(path)}, 60 + SECONDS_PER_BYTE * mesh.cells.nbytes
    )
    if not path.read_bytes().endswith(b"$EndElements\n"):  # gmsh does not notice a full disk.
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
    with path.open("a", encoding="ascii") as file:
        file.write(f"${SECTION}\n{plan_text}\n$End{SECTION}\n")


def write_xdmf(domain: Domain, plan_text: str, path: Path) -> None:
    """Write a mesh, with its data in an HDF5 file of the same stem. Collective."""
    from dolfinx.io import XDMFFile

    domain.cell_tags.name = "regions"
    try:
        with XDMFFile(domain.mesh.comm, path, "w") as file:
            file.write_mesh(domain.mesh)
            file.write_meshtags(domain.cell_tags, domain.mesh.geometry)
    except RuntimeError as problem:
        raise OSError(errno.EIO, str(problem)) from problem
    if domain.mesh.comm.rank > 0:
        return
    head, end, tail = path.read_text(encoding="utf-8").rpartition("</Domain>")
    information = f'  <Information Name="{SECTION}">{escape(plan_text, quote=False)}</Information>\n  '
    path.write_text(head + information + end + tail, encoding="utf-8")


@contextmanager
def staged(comm: MPI.Comm, path: Path) -> Iterator[Path]:
    """Give a path in a scratch folder beside `path`; if all goes well, move what is there into place.

    Collective; rank 0 makes the folder and moves the files.
    """

    def scratch_folder() -> Path:
        with writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            if path.is_dir():
                raise InputError(f"cannot write {path}: it is a folder")
            return Path(tempfile.mkdtemp(dir=path.parent, prefix=".egr-fem-"))

    def move_into_place() -> None:
        with writing(path):
            for file in sorted(folder.iterdir()):
                os.replace(file, path.with_name(file.name))

    folder = from_root(comm, scratch_folder)
    try:
        yield folder / path.name
        from_root(comm, move_into_place)
    finally:
        if comm.rank == 0:
            shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Report a failure of the file system as one to write `path`."""
    try:
        yield
    except OSError as problem:
        raise InputError(f"cannot write {path}: {problem.strerror}") from None
