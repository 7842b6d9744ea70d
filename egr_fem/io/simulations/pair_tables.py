"""The Lennard-Jones coefficients of every pair of atom types, from each kind of topology.

A prmtop and a tpr file hold the whole table. For a GROMACS text topology and a psf file, it is made from each
type's parameters by the force field's combination rule, and then the pairs that are listed (NBFIX) are set.
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from egr_fem.io.formats.text import listing
from egr_fem.io.options import OTHER_TERMS
from egr_fem.io.simulations.charmm_parameters import CharmmParameters
from egr_fem.io.simulations.files import read_text, reading, suffix_of
from egr_fem.io.simulations.gromacs_top import Nonbonded
from egr_fem.io.simulations.prmtop import Sections
from egr_fem.io.simulations.topology import Topology, is_gromacs
from egr_fem.io.simulations.tpr import read_pairs
from egr_fem.model.lennard_jones import LennardJones
from egr_fem.model.units import KILOJOULES, NANOMETRE
from egr_fem.runtime.arrays import Floats, Indices
from egr_fem.runtime.errors import InputError

LISTED = 8
"""A message names at most this many atom types."""


def read_lennard_jones(
    path: Path, topology: Topology, rows: Indices, parameters: Sequence[Path]
) -> LennardJones:
    """Return the van der Waals parameters of some atoms. Those of the other atoms may be missing.

    Args:
        path: The prmtop, tpr, top or psf file.
        topology: What was read from it.
        rows: The indices of the wanted atoms.
        parameters: CHARMM's parameter files, for a psf file.
    """
    keywords = topology.keywords
    kinds, types = np.unique(keywords.get("type_indices", keywords["types"])[rows], return_inverse=True)
    with reading(f"the van der Waals parameters of {path}"):
        if suffix_of(path) == "psf":
            table = _charmm_table(CharmmParameters(parameters), kinds.tolist())
        elif suffix_of(path) == "tpr":
            table = _tpr_table(path, kinds)
        elif is_gromacs(text := read_text(path)):
            table = _top_table(Nonbonded(path), kinds.tolist())
        else:
            table = _prmtop_table(Sections(text), kinds - 1)
    if not np.isfinite(table).all():
        raise InputError(f"some van der Waals parameters of {path} are not finite numbers")
    if not table.any():
        raise InputError(f"all van der Waals parameters of the partners in {path} are zero; {OTHER_TERMS}")
    return LennardJones(types, table)


def _prmtop_table(sections: Sections, kinds: Indices) -> Floats:
    if "LENNARD_JONES_ACOEF" not in sections:
        raise ValueError(f"it has no section LENNARD_JONES_ACOEF; {OTHER_TERMS}")
    count = int(sections.values("POINTERS")[1])
    places = sections.values("NONBONDED_PARM_INDEX", count**2).reshape(count, count)[np.ix_(kinds, kinds)]
    # A negative place points into the table of 10-12 terms, which force fields since 1994 leave at zero.
    for flag in ("HBOND_ACOEF", "HBOND_BCOEF") if (places < 0).any() else ():
        if sections.values(flag)[-places[places < 0] - 1].any():
            raise ValueError(f"it has 10-12 terms for hydrogen bonds, which are not supported; {OTHER_TERMS}")
    table = np.zeros((*places.shape, 3))
    for term, letter in enumerate("ABC"):
        if letter != "C" or "LENNARD_JONES_CCOEF" in sections:
            values = sections.values(f"LENNARD_JONES_{letter}COEF", count * (count + 1) // 2)
            table[places > 0, term] = values[places[places > 0] - 1]
    return table


def _tpr_table(path: Path, kinds: Indices) -> Floats:
    pairs = read_pairs(path)
    if pairs is None:
        raise ValueError(f"its potential is not of Lennard-Jones's 12-6 form; {OTHER_TERMS}")
    c6, c12 = pairs[np.ix_(kinds, kinds)].T
    return _from_gromacs_units(c6, c12)


def _top_table(nonbonded: Nonbonded, kinds: list[str]) -> Floats:
    """Combine the types' parameters as grompp does. They are C₆ and C₁₂ under rule 1, and else σ and ε."""
    _require_types(kinds, [kind in nonbonded.types for kind in kinds], nonbonded.advice)
    if nonbonded.rule is None:
        raise ValueError(f"it has no section [ defaults ] with the combination rule{nonbonded.advice}")
    v, w = np.array([nonbonded.types[kind] for kind in kinds]).T
    means = np.add.outer(abs(v), abs(v)) / 2 if nonbonded.rule == 2 else np.sqrt(abs(np.outer(v, v)))
    # A negative σ switches off the attraction of all its pairs.
    pairs = np.dstack([np.where(np.logical_or.outer(v < 0, v < 0), -means, means), np.sqrt(np.outer(w, w))])
    _set_listed(pairs, kinds, nonbonded.pairs)
    if nonbonded.rule == 1:
        return _from_gromacs_units(*pairs.T)
    sigma, epsilon = pairs.T
    return _from_gromacs_units(4 * epsilon * sigma**6 * (sigma > 0), 4 * epsilon * sigma**12)


def _charmm_table(parameters: CharmmParameters, labels: list[str]) -> Floats:
    """Return the coefficients of ε ((R/r)¹² − 2 (R/r)⁶), where R is the distance of the minimum."""
    kinds = [parameters.name_of(label) for label in labels]
    advice = "; give every parameter and stream file of the simulation, each with its own --parameters"
    if any(kind.isdecimal() for kind in kinds):
        advice += ", and the rtf file whose MASS lines name the numbered types"
    _require_types(kinds, [kind in parameters.types for kind in kinds], advice)
    depth, half = np.array([parameters.types[kind] for kind in kinds]).T
    distances = 2 * np.sqrt(np.outer(half, half)) if parameters.is_geometric else np.add.outer(half, half)
    pairs = np.dstack([np.sqrt(np.outer(depth, depth)), distances])
    _set_listed(pairs, kinds, parameters.pairs)
    epsilon, distance = pairs.T
    return np.dstack([epsilon * distance**12, 2 * epsilon * distance**6, np.zeros_like(epsilon)])


def _set_listed(pairs: Floats, kinds: list[str], listed: dict[frozenset[str], tuple[float, float]]) -> None:
    """Overwrite those combined parameters (t, t, 2) of the `kinds` for which a pair is `listed`."""
    for row, first in enumerate(kinds):
        for column, second in enumerate(kinds):
            pairs[row, column] = listed.get(frozenset((first, second)), pairs[row, column])


def _from_gromacs_units(c6: Floats, c12: Floats) -> Floats:
    return np.dstack([c12 * NANOMETRE**12, c6 * NANOMETRE**6, np.zeros_like(c6)]) / KILOJOULES


def _require_types(kinds: list[str], known: list[bool], advice: str) -> None:
    if missing := [kind for kind, is_known in zip(kinds, known, strict=True) if not is_known]:
        raise ValueError(f"there are none for the atom types {listing(missing, LISTED)}{advice}")
