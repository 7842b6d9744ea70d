"""The fits of one side of the interface at all targets, on patches that grow until they are well posed."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from egr_fem.recovery.basis import Basis, evaluate
from egr_fem.recovery.factors import Factors, refit
from egr_fem.recovery.fit import Fits, factorize, fit
from egr_fem.recovery.gram_schmidt import UNDETERMINED
from egr_fem.recovery.ions import IonPart, NonlinearIons, ion_part
from egr_fem.recovery.patches import Patches
from egr_fem.runtime.arrays import Floats, Indices, Mask
from egr_fem.runtime.errors import InputError

STEP = 1e-5
"""The step of the central differences of a fit, in patch sizes. It balances truncation against rounding."""

FITS_AT_ONCE = 1024
"""How many fits are evaluated together. Each takes a copy of its coefficients, of a kB or more."""

_PROBES = np.vstack([np.tile(np.eye(3), 7), np.vstack([np.zeros(3), np.eye(3), -np.eye(3)]).ravel()])
"""This matrix maps a point and a step to seven points: itself, and a step either way along each axis."""

type Reader = Callable[[Floats], Floats]


class Nodes(Protocol):
    """The nodes at which a side's values are known. On a mesh, each method and each reader is collective."""

    @property
    def extents(self) -> list[int]:
        """The numbers of layers or of nearest nodes to try in turn."""

    def patches(self, rows: Indices, extent: int) -> tuple[Patches, Reader]:
        """Return the patches of the targets `rows`, and a function that reads their nodes' values."""

    def anywhere(self, flag: bool) -> bool:
        """Return whether the flag holds on any rank."""


@dataclass(frozen=True)
class Side:
    """Everything that the fits of one side depend on, except for the values.

    Attributes:
        name: "solute", or "solvent" for any region outside the solute.
        nodes: The source of the patches.
        basis: The functions to fit at each of the t targets.
        normals: The unit normals at the targets, (t, 3).
        shift: A function of points that is added to the values, to give φ outside the solute and φ − φ_c
            inside it. It is None if the values already hold that.
        nonlinear: The ions, if the fits have to allow for their nonlinear term.
        bulk_potential: The potential toward which the ions screen. The basis is fitted to φ minus this.
    """

    name: str
    nodes: Nodes
    basis: Basis
    normals: Floats
    shift: Callable[[Floats], Floats] | None = None
    nonlinear: NonlinearIons | None = None
    bulk_potential: float = 0.0


@dataclass(frozen=True)
class SideFit:
    """The fits of one side at t targets.

    Attributes:
        side: What was fitted.
        fits: The fits, with a row for each target. Their jets include the bulk potential.
        grown: Whether each patch had to grow, (t,).
        ions: The particular solution that was taken out before fitting, for nonlinear ions.
    """

    side: Side
    fits: Fits
    grown: Mask
    ions: IonPart | None = None

    def check(self) -> None:
        """Refuse fits that used a value that is not finite, or that determine no gradient."""
        name = self.side.name
        finite = np.isfinite(self.fits.jets[:, 0].sum(axis=1))
        for bad, cause in (
            (
                self.fits.ill_posed == UNDETERMINED,
                f"the {name}'s nodes are too few, too far, or lie in a plane",
            ),
            (~finite, f"the {name}'s potential is NaN or infinite at a node"),
        ):
            if bad.any():
                where = ", ".join(f"{x:.4g}" for x in self.side.basis.targets[bad.argmax()])
                raise InputError(f"{cause} near the point ({where})")

    def near(self, rows: Indices, points: Floats, multipliers: Floats) -> tuple[Floats, Floats]:
        """Evaluate the fits of the targets `rows` (n,), each at its own points (n, 3) or (n, k, 3).

        `multipliers` (n, 2) are the Lagrange multipliers on each fit. The potential, (n,) or (n, k), and its
        gradient, in the shape of `points`, are returned.
        """
        potential = np.empty(points.shape[:-1])
        gradient = np.empty(points.shape)
        for first in range(0, len(rows), FITS_AT_ONCE):
            some = slice(first, first + FITS_AT_ONCE)
            potential[some], gradient[some] = self._near(rows[some], points[some], multipliers[some])
        return potential, gradient

    def _near(self, rows: Indices, points: Floats, multipliers: Floats) -> tuple[Floats, Floats]:
        sizes = self.fits.sizes[rows]
        parts = self.fits.coefficients.take(rows, axis=0)
        steps = STEP * sizes.reshape(-1, *[1] * (points.ndim - 1))
        probes = (
            np.concatenate([points, np.broadcast_to(steps, (*points.shape[:-1], 1))], axis=-1).reshape(-1, 4)
            @ _PROBES
        )
        members = np.arange(7 * len(probes), dtype=np.int32)
        start = len(members) // len(rows) * np.arange(len(rows) + 1)
        patches = Patches(rows, start, members, probes.reshape(-1, 3), rows)
        coefficients = parts[:, 0] + multipliers[:, :1] * parts[:, 1] + multipliers[:, 1:] * parts[:, 2]
        values = evaluate(self.side.basis, patches, sizes, coefficients)
        if self.ions is not None:
            values += IonPart(sizes, self.ions.coefficients[rows]).at(self.side.basis.targets, patches)
        values = values.reshape(*points.shape[:-1], 7)
        return values[..., 0] + self.side.bulk_potential, (values[..., 1:4] - values[..., 4:]) / (2 * steps)


class _Attempt(NamedTuple):
    """The patches of one extent, with what turns a side's values into the samples to fit on them.

    Attributes:
        side: What is fitted.
        patches: The patches of all targets, or of those whose smaller patches were ill posed.
        read: The function that picks the values at `patches.points` from the side's array.
        shift: What is added to those values.
    """

    side: Side
    patches: Patches
    read: Reader
    shift: Floats | float

    def samples(self, values: Floats) -> tuple[Floats, IonPart | None]:
        """Return a sample for each member of the patches, and the nonlinear part that was taken out."""
        side = self.side
        patches = self.patches
        potential = self.read(values) + self.shift
        if side.nonlinear is None:
            return potential.take(patches.members), None
        with np.errstate(invalid="ignore"):  # Values that are not finite are refused afterwards.
            ions = ion_part(side.basis, patches, potential, side.nonlinear)
            return potential.take(patches.members) - ions.at(side.basis.targets, patches), ions


def _attempt_on(side: Side, rows: Indices, extent: int) -> _Attempt:
    """Collect the patches of one extent for the targets `rows`."""
    patches, read = side.nodes.patches(rows, extent)
    shift = 0.0 if side.shift is None else side.shift(patches.points)
    return _Attempt(side, patches, read, shift - side.bulk_potential)


def _attempts(side: Side, fitting: Callable[[_Attempt], Fits]) -> Iterator[tuple[Indices, Fits]]:
    """Fit all targets, and then those with ill-posed fits again on ever larger patches."""
    rows = np.arange(len(side.normals))
    for extent in side.nodes.extents:
        fits = fitting(_attempt_on(side, rows, extent))
        yield rows, fits
        rows = rows[fits.ill_posed > 0]
        if not side.nodes.anywhere(len(rows) > 0):
            return


def _final_fits(side: Side, fitting: Callable[[_Attempt], Fits]) -> tuple[Fits, Mask]:
    """Return each target's last fit, and whether its patch had to grow."""
    (_, fits), *later = _attempts(side, fitting)
    grown = np.zeros(len(side.normals), bool)
    for rows, better in later:
        grown[rows] = True
        for whole, part in zip(fits, better, strict=True):
            whole[rows] = part
    return fits, grown


def fit_side(side: Side, values: Floats) -> SideFit:
    """Fit one array of values, without keeping the factors."""
    ions = None if side.nonlinear is None else np.zeros((len(side.normals), 10))

    def fitting(this: _Attempt) -> Fits:
        if ions is None:
            return fit(side.basis, side.normals, this.patches, this.read(values) + this.shift, by_node=True)
        samples, part = this.samples(values)
        assert part
        ions[this.patches.rows] = part.coefficients
        return fit(side.basis, side.normals, this.patches, samples)

    fits, grown = _final_fits(side, fitting)
    fits.jets[:, 0, 0] += side.bulk_potential
    return SideFit(side, fits, grown, None if ions is None else IonPart(fits.sizes, ions))


class SideOperator:
    """The fits of one side, factorized once for many arrays of values.

    Its results hold the jets at the targets but no coefficients, so `SideFit.near` cannot evaluate them.
    """

    def __init__(self, side: Side) -> None:
        self._side = side
        self._attempts: list[tuple[_Attempt, Factors]] = []
        fits, self._grown = _final_fits(side, self._factorize)
        self._fits = fits._replace(coefficients=np.empty((len(side.normals), 3, 0)))

    def _factorize(self, this: _Attempt) -> Fits:
        fits, factors = factorize(self._side.basis, self._side.normals, this.patches)
        self._attempts.append((this, factors))
        return fits

    def __call__(self, values: Floats) -> SideFit:
        """Fit one array of values."""
        jets = self._fits.jets.copy()
        misfit = np.empty(len(self._grown))
        for this, factors in self._attempts:
            rows = this.patches.rows
            jets[rows, 0], misfit[rows] = refit(factors, this.patches, this.samples(values)[0])
        jets[:, 0, 0] += self._side.bulk_potential
        return SideFit(self._side, self._fits._replace(jets=jets, misfit=misfit), self._grown)
