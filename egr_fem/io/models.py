"""The models of a PQR or PDB file, or the molecules of a MOL2 file, each of which is read as a molecule."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from egr_fem.io.formats.text import streamed_lines
from egr_fem.io.molecule import needs_parameters, read_molecule
from egr_fem.io.options import Molecule, MoleculeSettings
from egr_fem.io.simulations.files import suffix_of
from egr_fem.model.atoms import Atoms
from egr_fem.runtime.arrays import Mask
from egr_fem.runtime.errors import InputError
from egr_fem.runtime.lazy import LazyModule
from egr_fem.runtime.scratch import using_scratch

if TYPE_CHECKING:
    from egr_fem.io.structures import biological_assembly
else:
    biological_assembly = LazyModule("io.structures.biological_assembly")

_MODEL = re.compile(r"\s*MODEL(?![A-Z])", re.IGNORECASE)
_END = re.compile(r"\s*END(?:MDL)?\s*$", re.IGNORECASE)
_ATOM = re.compile(r"\s*(?:ATOM|HETATM)", re.IGNORECASE)
_MOL2_MOLECULE = re.compile(r"\s*@<TRIPOS>MOLECULE", re.IGNORECASE)


class Models:
    """The models of a file. Each is copied to a file of its own, and read as any molecule is.

    Args:
        path: The file.
        settings: How to give a PDB model its hydrogens, charges and radii.
        scratch: An empty folder for the copies.

    Attributes:
        warnings: A warning if the file ends within a model.
    """

    def __init__(self, path: Path, settings: MoleculeSettings, scratch: Path) -> None:
        if suffix_of(path) in ("cif", "mmcif"):
            raise InputError(f"{path}: models are read from PQR, PDB and MOL2 files, not from mmCIF")
        if needs_parameters(path) and biological_assembly.holds_assembly(path):
            raise InputError(
                f"the models of {path} are the parts of one biological assembly, not frames; "
                "use `egr-fem solve` or `egr-fem binding`"
            )
        self._path = path
        self._settings = replace(settings, select=None, index=None, radii=None)
        self._scratch = scratch
        self._count = 0
        self.warnings: tuple[str, ...] = ()
        for lines in self._mol2_molecules() if suffix_of(path) == "mol2" else self._pdb_models():
            with using_scratch():
                self._copy(self._count).write_text("\n".join(lines), encoding="utf-8")
            self._count += 1

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: int) -> Molecule:
        copy = self._copy(index)

        def renamed(text: str) -> str:
            text = text.replace(str(copy), f"model {index + 1} of {self._path}")
            return text.replace(copy.name, self._path.name)

        try:
            molecule = read_molecule(copy, self._settings)
        except InputError as problem:
            raise InputError(renamed(str(problem))) from None
        return replace(molecule, warnings=tuple(map(renamed, molecule.warnings)))

    def require_same(self, index: int, atoms: Atoms, reference_index: int, reference: Atoms) -> None:
        """Refuse the `atoms` of the model at `index` unless they are those of the `reference` model.

        Each model of a PDB file is protonated by itself, so only its heavy atoms must be the same.
        """
        compared = [~is_hydrogen(each) | (not needs_parameters(self._path)) for each in (atoms, reference)]
        own, wanted = (
            np.column_stack([each.names, each.chains, each.residue_ids])[rows]
            for each, rows in zip((atoms, reference), compared, strict=True)
        )
        if np.array_equal(own, wanted):
            return
        shared = min(len(own), len(wanted))
        place = np.append((own[:shared] != wanted[:shared]).any(axis=1), True).argmax()
        found, expected = (
            each.describe(np.flatnonzero(rows)[place]) if place < rows.sum() else "no further atom"
            for each, rows in zip((atoms, reference), compared, strict=True)
        )
        raise InputError(
            f"model {index + 1} does not have the atoms of model {reference_index + 1}: "
            f"it has {found} where that has {expected}"
        )

    def _copy(self, index: int) -> Path:
        return self._scratch / f"model-{index}.{suffix_of(self._path) or 'pqr'}"

    def _pdb_models(self) -> Iterator[list[str]]:
        """Yield the file's header with each model, which ends at ENDMDL, END or the next MODEL."""
        header: list[str] = []
        lines: list[str] = []
        atoms = 0
        size = 0
        for line in streamed_lines(self._path):
            if _MODEL.match(line) and not self._count and not header:
                header = [*lines, ""]
                lines = []
                atoms = 0
            elif not (_MODEL.match(line) or _END.match(line)):
                lines.append(line)
                atoms += bool(_ATOM.match(line))
            elif atoms:
                yield [*header, *lines, ""]
                size = atoms
                lines = []
                atoms = 0
        if atoms and self._count and (atoms < size or lines[-1].strip()):
            self.warnings = (f"{self._path} is cut off within a model; the {self._count} before it are read",)
        elif atoms or not self._count:
            yield header + lines  # It ends as the file does, so that its reader can notice a cut number.

    def _mol2_molecules(self) -> Iterator[list[str]]:
        lines: list[str] = []
        has_molecule = False
        for line in streamed_lines(self._path):
            if _MOL2_MOLECULE.match(line):
                if has_molecule:
                    yield lines
                    lines = []
                has_molecule = True
            lines.append(line)
        yield lines


def is_hydrogen(atoms: Atoms) -> Mask:
    """Tell by their names which of a prepared structure's atoms (n,) are hydrogens."""
    return np.strings.startswith(np.strings.lstrip(atoms.names, "0123456789"), "H")
