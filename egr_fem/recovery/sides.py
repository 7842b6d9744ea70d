"""One side of the interface fitted at all targets, on patches that grow until they are well posed."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from egr_fem.model.medium import Medium
from egr_fem.recovery.basis import Basis, evaluate
from egr_fem.recovery.factors import Factors, refit
from egr_fem.recovery.fit import Fits, factorize, fit
from egr_fem.recovery.ions import IonPart, ion_part
from egr_fem.recovery.patches import Patches
from egr_fem.runtime.arrays import Floats, Indices, Mask
from egr_fem.runtime.errors import InputError

STEP = 1e-5
"""Of central differences of a fit, in patch sizes: balances truncation against rounding."""

POINTS_AT_ONCE = 4096
"""Each point takes a copy of its fit's coefficients, which is a kB or more."""

type Reader = Callable[[Floats], Floats]


class Nodes(Protocol):
    """Where a side's samples lie. On a mesh, each method and each reader is collective."""

    @property
    def extents(self) -> list[int]:
        """The layers or numbers of nodes to try in turn."""

    def patches(self, rows: Indices, extent: int) -> tuple[Patches, Reader]:
        """Return the patches of these targets, and what picks their nodes' values from a side's array."""

    def anywhere(self, flag: bool) -> bool:
        """Return whether the flag holds on any rank."""


@dataclass(frozen=True)
class Side:
    """All that a side's fits depend on but the values.

    Attributes:
        name: "solvent" or "solute".
        normals: (t, 3) at the targets of `basis`.
        shift: Known at any points, and added to the values to give φ in the solvent, φ − φ_c in the solute.
        nonlinear: The medium, if its nonlinear ion term acts here.
    """

    name: str
    nodes: Nodes
    basis: Basis
    normals: Floats
    shift: Callable[[Floats], Floats] | None = None
    nonlinear: Medium | None = None


@dataclass(frozen=True)
class SideFit:
    """A side's fits, a row a target, with whether each patch `grown` (t,)."""

    side: Side
    fits: Fits
    grown: Mask
    ions: IonPart | None = None

    def check(self) -> None:
        """Refuse fits that used a value that is not finite, or that determine no gradient."""
        name = self.side.name
        finite = np.isfinite(self.fits.jets[:, 0].sum(axis=1))
        for bad, cause in (
            (self.fits.strained == 2, f"the {name}'s nodes are too few, too far, or lie in a plane"),
            (~finite, f"the {name}'s potential is NaN or infinite at a node"),
        ):
            if bad.any():
                where = ", ".join(f"{x:.4g}" for x in self.side.basis.targets[bad.argmax()])
                raise InputError(f"{cause} near the point ({where})")

    def near(self, rows: Indices, points: Floats, multipliers: Floats) -> tuple[Floats, Floats]:
        """Return potential and gradient at a point (n, 3) for each row, under its multipliers (n, 2)."""
        potential = np.empty(len(rows))
        gradient = np.empty((len(rows), 3))
        for first in range(0, len(rows), POINTS_AT_ONCE):
            some = slice(first, first + POINTS_AT_ONCE)
            potential[some], gradient[some] = self._near(rows[some], points[some], multipliers[some])
        return potential, gradient

    def _near(self, rows: Indices, points: Floats, multipliers: Floats) -> tuple[Floats, Floats]:
        sizes = self.fits.sizes[rows]
        parts = self.fits.coefficients[rows]
        steps = STEP * sizes[:, None]
        probes = points[:, None] + steps[..., None] * np.vstack([np.zeros(3), np.eye(3), -np.eye(3)])
        members = np.arange(7 * len(rows), dtype=np.int32)
        patches = Patches(rows, 7 * np.arange(len(rows) + 1), members, probes.reshape(-1, 3), rows)
        coefficients = parts[:, 0] + np.einsum("nk,nkm->nm", multipliers, parts[:, 1:])
        values = evaluate(self.side.basis, patches, sizes, coefficients)
        if self.ions is not None:
            values += IonPart(sizes, self.ions.coefficients[rows]).at(self.side.basis.targets, patches)
        values = values.reshape(-1, 7)
        return values[:, 0], (values[:, 1:4] - values[:, 4:]) / (2 * steps)


class _Round(NamedTuple):
    """Patches of one extent, and the way from a side's values to their samples."""

    side: Side
    patches: Patches
    read: Reader
    shift: Floats | float

    def samples(self, values: Floats) -> tuple[Floats, IonPart | None]:
        side = self.side
        patches = self.patches
        potential = self.read(values) + self.shift
        if side.nonlinear is None:
            return potential[patches.members], None
        with np.errstate(invalid="ignore"):  # values that are not finite are refused afterwards
            ions = ion_part(side.basis, patches, potential, side.nonlinear)
            return potential[patches.members] - ions.at(side.basis.targets, patches), ions


def _rounds(side: Side, attempt: Callable[[_Round], Fits]) -> Iterator[tuple[Indices, Fits]]:
    """Attempt all targets, and then the strained ones again on ever larger patches."""
    rows = np.arange(len(side.normals))
    for extent in side.nodes.extents:
        patches, read = side.nodes.patches(rows, extent)
        shift = 0.0 if side.shift is None else side.shift(patches.points)
        fits = attempt(_Round(side, patches, read, shift))
        yield rows, fits
        rows = rows[fits.strained > 0]
        if not side.nodes.anywhere(len(rows) > 0):
            return


def _settle(side: Side, attempt: Callable[[_Round], Fits]) -> tuple[Fits, Mask]:
    """Return each target's last fit, and whether it was not the first."""
    (_, fits), *later = _rounds(side, attempt)
    grown = np.zeros(len(side.normals), bool)
    for rows, better in later:
        grown[rows] = True
        for whole, part in zip(fits, better, strict=True):
            whole[rows] = part
    return fits, grown


def fit_side(side: Side, values: Floats) -> SideFit:
    """Fit one array of values, and keep no factors."""
    ions = None if side.nonlinear is None else np.zeros((len(side.normals), 10))

    def attempt(this: _Round) -> Fits:
        if ions is None:
            return fit(side.basis, side.normals, this.patches, this.read(values) + this.shift, by_node=True)
        samples, part = this.samples(values)
        assert part
        ions[this.patches.rows] = part.coefficients
        return fit(side.basis, side.normals, this.patches, samples)

    fits, grown = _settle(side, attempt)
    return SideFit(side, fits, grown, None if ions is None else IonPart(fits.sizes, ions))


class SideOperator:
    """A side's fits, factorized once for many arrays of values. Its results have no coefficients."""

    def __init__(self, side: Side) -> None:
        self._side = side
        self._rounds: list[tuple[_Round, Factors]] = []
        fits, self._grown = _settle(side, self._factorize)
        self._fits = fits._replace(coefficients=np.empty((len(side.normals), 3, 0)))

    def _factorize(self, this: _Round) -> Fits:
        fits, factors = factorize(self._side.basis, self._side.normals, this.patches)
        self._rounds.append((this, factors))
        return fits

    def __call__(self, values: Floats) -> SideFit:
        jets = self._fits.jets.copy()
        misfit = np.empty(len(self._grown))
        for this, factors in self._rounds:
            rows = this.patches.rows
            jets[rows, 0], misfit[rows] = refit(factors, this.patches, this.samples(values)[0])
        return SideFit(self._side, self._fits._replace(jets=jets, misfit=misfit), self._grown)
