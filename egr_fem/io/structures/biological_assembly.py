"""Biological assemblies whose symmetry copies are stored as models, as in the PDB's `.pdb1` files.

The models of a file are usually alternatives: the members of an NMR ensemble, frames, or docked poses. They
are taken for the parts of one molecule only if the file declares an assembly and no two of them overlap.
"""

import math
import re
from collections.abc import Iterable
from itertools import groupby, product
from pathlib import Path

import numpy as np

from egr_fem.io.formats.text import read_lines, streamed_lines
from egr_fem.io.structures.nomenclature import standard_name
from egr_fem.io.structures.notes import Notes
from egr_fem.io.structures.residues import SAME_PLACE, without_water
from egr_fem.io.structures.sites import Point, Site, read_models, read_sites
from egr_fem.runtime.errors import InputError

VOXEL = 0.75
"""The edge of the cubes in which overlap is judged, in Å.

Atoms in the same or in adjacent cubes are less than 2√3 × 0.75 = 2.6 Å apart, which is closer than the heavy
atoms of two molecules come. Inside a protein, about half of all points are that near to an atom.
"""

LARGEST_OVERLAP = 0.2
"""The largest fraction of a copy's heavy atoms that may lie on other copies, as on a symmetry axis."""

_ASSEMBLY_NAME = re.compile(r"\.pdb\d+(?:\.gz|\.bz2)?$|assembly", re.IGNORECASE)
_ASSEMBLY_HEADER = re.compile(
    r"REMARK +3[05]0\b|(?:REMARK|TITLE|HEADER).*BIOLOGICAL (?:ASSEMBLY|UNIT)|_pdbx_struct_assembly",
    re.IGNORECASE,
)
# Three indices of a cube are packed into one integer, with 21 bits for each.
_STRIDES = np.array([2**42, 2**21, 1])
_ADJACENT = np.array(list(product((-1, 0, 1), repeat=3))) @ _STRIDES


def sites_to_solve(lines: list[str], path: Path, model: int | None, notes: Notes) -> list[Site]:
    """Return the atoms of one model of a PDB or mmCIF file, or those of all copies in an assembly.

    Args:
        lines: The lines of the file.
        path: The file, whose name may declare an assembly.
        model: The number of the model to read. If it is given, that model is read alone.
        notes: The record that receives a note if the file holds an assembly.
    """
    is_declared = _declares_assembly(path, lines)
    copies = _separate_models(lines, path) if is_declared or model is None else []
    if not copies:
        return read_sites(lines, path, model)
    if not is_declared:
        raise InputError(
            f"{path} holds {len(copies)} models, which do not overlap: choose one with --model (model=), or, "
            "if they are the parts of a biological assembly, give the file a name that ends in .pdb1"
        )
    finding = f"the {len(copies)} models are the parts of a biological assembly"
    if model is not None:
        notes.add(f"{finding}, but only model {model} is solved; leave out --model to solve them together")
        return read_sites(lines, path, model)
    notes.add(f"{finding}, and are solved as one molecule; --model chooses one of them")
    return _joined(copies, notes)


def holds_assembly(path: Path) -> bool:
    """Tell whether the models of the PDB or mmCIF file at `path` are the parts of one molecule."""
    return _declares_assembly(path, streamed_lines(path)) and bool(_separate_models(read_lines(path), path))


def _declares_assembly(path: Path, lines: Iterable[str]) -> bool:
    """Tell whether the file's name, or a line before its first atom, speaks of an assembly."""
    if _ASSEMBLY_NAME.search(path.name):
        return True
    for line in lines:
        if line.startswith(("ATOM", "HETATM")):
            break
        if _ASSEMBLY_HEADER.match(line):
            return True
    return False


def _separate_models(lines: list[str], path: Path) -> list[list[Site]]:
    """Return all models if there are several and no two overlap, and otherwise an empty list."""
    models = []
    occupied = np.zeros(0, np.int64)
    for sites in read_models(lines, path):
        heavy = [site.position for site in without_water(sites) if not site.is_hydrogen]
        cubes = np.floor(np.reshape(heavy, (-1, 3)) / VOXEL).astype(np.int64) @ _STRIDES
        overlapping = np.isin(cubes[:, None] + _ADJACENT, occupied).any(axis=1)
        if overlapping.sum() > LARGEST_OVERLAP * len(cubes):
            return []
        occupied = np.union1d(occupied, cubes)
        if sites:
            models.append(sites)
    return models if len(models) > 1 else []


def _joined(copies: list[list[Site]], notes: Notes) -> list[Site]:
    """Return the atoms of all copies. Chain A of the second copy is named A-2, as the PDB names it."""
    joined = []
    earlier: dict[tuple[str, str, str], list[Point]] = {}
    for number, sites in enumerate(copies, 1):
        placed: dict[tuple[str, str, str], list[Point]] = {}
        for label, group in groupby(sites, key=lambda site: (site.residue, site.chain, site.number)):
            residue = list(group)
            if not standard_name(label[0]) and without_water(residue):
                heavy = [site.position for site in residue if not site.is_hydrogen]
                if _lies_on(heavy, earlier.get(label, [])):
                    cause = "an ion or a ligand lies on a symmetry axis, so only its first copy is used"
                    notes.add(cause, " ".join(filter(None, label)))
                    continue
                placed.setdefault(label, []).extend(heavy)
            joined += [_in_copy(site, number) for site in residue]
        for label, positions in placed.items():
            earlier.setdefault(label, []).extend(positions)
    return joined


def _lies_on(positions: list[Point], others: list[Point]) -> bool:
    """Tell whether most of `positions` are taken by `others`. Two copies may be bonded without that."""
    taken = sum(any(math.dist(position, other) < SAME_PLACE for other in others) for position in positions)
    return 2 * taken > len(positions)


def _in_copy(site: Site, number: int) -> Site:
    if number == 1:
        return site
    chain, segment = (label and f"{label}-{number}" for label in (site.chain, site.segment))
    return site._replace(chain=chain, segment=segment, piece=f"{site.piece}-{number}")
