"""Group a structure's atoms into residues, without water and with one of any alternate locations."""

import math
from dataclasses import dataclass
from itertools import groupby, product
from string import digits

from egr_fem.io.structures.ions import is_ion
from egr_fem.io.structures.nomenclature import WATERS, standard_name
from egr_fem.io.structures.notes import Notes
from egr_fem.io.structures.sites import Site

SAME_PLACE = 1.8
"""The heavy atoms of two molecules are never closer than this, in Å, unless the two are alternatives."""

_ALTERNATES = "only the first of several locations was used"


@dataclass(frozen=True, eq=False)
class Residue:
    """The atoms of one residue. Its name, chain and number are those of the first atom."""

    sites: list[Site]

    @property
    def first(self) -> Site:
        """The atom that gives the residue its labels."""
        return self.sites[0]

    @property
    def heavy(self) -> list[Site]:
        """The atoms other than hydrogens."""
        return [site for site in self.sites if not site.is_hydrogen]

    @property
    def names(self) -> list[str]:
        """The names of the atoms."""
        return [site.name for site in self.sites]

    def __str__(self) -> str:
        first = self.first
        return " ".join(filter(None, (first.residue, first.chain or first.segment, first.number)))


def gather(sites: list[Site], notes: Notes) -> list[Residue]:
    """Return the residues that `sites` form, in the file's order, and add to `notes` what is left out."""
    solute = without_water(sites)
    if len(solute) < len(sites):
        count = len(sites) - len(solute)
        notes.add("water is left out, since the continuum stands for it", f"{count} of {len(sites)} atoms")
    residues = [_in_one_location(run, notes) for run in _with_parts_joined(_runs(solute))]
    return _without_alternates(residues, notes)


def without_water(sites: list[Site]) -> list[Site]:
    """Return the atoms that do not belong to water.

    The name of a residue is not enough to tell, since OPC, SPC and SOL are also ligands in the PDB. Such a
    residue is taken for water only if it has no carbon, nitrogen, phosphorus or sulfur.
    """
    kept = []
    for (name, *_), group in groupby(sites, key=lambda site: (site.residue, site.chain, site.number)):
        residue = list(group)
        if name not in WATERS or any(site.name.lstrip(digits).startswith(tuple("CNPS")) for site in residue):
            kept += residue
    return kept


def _runs(sites: list[Site]) -> list[list[Site]]:
    """Split the atoms into runs of consecutive ones that belong to the same residue."""
    runs: list[list[Site]] = []
    for site in sites:
        if runs and _continues(runs[-1], site):
            runs[-1].append(site)
        else:
            runs.append([site])
    return runs


def _continues(run: list[Site], site: Site) -> bool:
    first = run[0]
    if (site.chain, site.number, site.piece) != (first.chain, first.number, first.piece):
        return False
    if site.residue != first.residue:
        return bool(site.location and any(other.location not in ("", site.location) for other in run))
    # Residues may share a number, but a ligand may well name all of its carbons C.
    starts_again = (site.name, site.location) == (first.name, first.location)
    # Some programs put other text in the segment's columns, so a segment alone starts no residue.
    return not (
        starts_again and (standard_name(site.residue) or is_ion(site) or site.segment != first.segment)
    )


def _with_parts_joined(runs: list[list[Site]]) -> list[list[Site]]:
    """Join the parts of a residue, since some programs write the atoms that they add at the end."""
    latest: dict[tuple[str, ...], list[Site]] = {}
    whole = []
    for run in runs:
        first = run[0]
        label = (first.residue, first.chain, first.segment, first.number)
        earlier = latest.get(label, [])
        names = {(site.name, site.location) for site in earlier}
        if earlier and names.isdisjoint((site.name, site.location) for site in run):
            earlier += run
        else:
            latest[label] = run
            whole.append(run)
    return whole


def _in_one_location(run: list[Site], notes: Notes) -> Residue:
    """Return a residue with only the first of its alternate locations."""
    chosen = next((site for site in run if site.location), run[0])
    kept = [site for site in run if site.location in ("", chosen.location)]
    for site in run:
        # An atom may have locations B and C, where its neighbors have A and B.
        is_candidate = site.location and site.residue == chosen.residue and not site.is_hydrogen
        if is_candidate and all(site.name != other.name for other in kept):
            kept.append(site)
    residue = Residue(kept)
    if len(kept) < len(run):
        others = sorted({site.residue for site in run} - {chosen.residue})
        notes.add(_ALTERNATES, residue, [f"not {name}" for name in others])
    return residue


def _without_alternates(residues: list[Residue], notes: Notes) -> list[Residue]:
    """Drop each ligand or ion that has its own residue number, but is an alternate location of another."""
    partial: list[Residue] = []
    kept = []
    for residue in residues:
        if residue.first.hetero and all(site.location for site in residue.sites):
            original = next((other for other in partial if _are_alternates(residue, other)), None)
            if original is not None:
                notes.add(_ALTERNATES, original, [f"not {residue}"])
                continue
            partial.append(residue)
        kept.append(residue)
    return kept


def _are_alternates(one: Residue, other: Residue) -> bool:
    if one.first.location == other.first.location:
        return False
    return any(math.dist(a.position, b.position) < SAME_PLACE for a, b in product(one.heavy, other.heavy))
