"""The functions that a fit combines.

With x measured from the target in units of the patch's size, the columns are, in order:

1. the real solid harmonics H_l of degree 0 to L, times i_l(κr)/(κr)^l, so that they solve Δu = κ²u;
2. r², which completes the quadratics, for the published methods only;
3. e^(−κr)/r about each of the nearest charges;
4. the sum of q e^(−κr)/r over the next nearest, as one function.
"""

from typing import NamedTuple

import numpy as np

from egr_fem.atoms import Atoms
from egr_fem.compiled import Array, vector_kernel
from egr_fem.recovery.patches import Patches, balls, binned, nearest
from egr_fem.settings import RecoverySettings

PUBLISHED_CHARGES, PUBLISHED_CUTOFF = 5, 8.0
"""Borleske and Zhou's choice for proteins; the cutoff is in Å."""

HARMONIC_CHARGES, POOLED_CHARGES = 6, 0
"""How many charges have a function each in the harmonic basis, and how many more share one."""

TAPER = 0.0
"""The harmonic method weights a node at r patch sizes by 1/(1 + TAPER r²)²."""

LANES = 16
"""Tables are padded to a multiple of this many nodes, which spares SIMD loops their scalar tails."""


class Basis(NamedTuple):
    """The functions of one side at t targets.

    Attributes:
        targets: (t, 3), Å.
        degree: L.
        radial: 1 if r² is a column, else 0.
        kappa: 1/Å.
        taper: See `TAPER`; zero weights all nodes alike.
        poles: (t, k) rows of `sources`, nearest first, padded with −1.
        separate: How many poles have a column each; the others share the last.
        sources: (a, 4) positions and charges.
    """

    targets: Array
    degree: int
    radial: int
    kappa: float
    taper: float
    poles: Array
    separate: int
    sources: Array

    @property
    def width(self) -> int:
        """The number of columns."""
        return (self.degree + 1) ** 2 + self.radial + min(self.poles.shape[1], self.separate + 1)


def quadratics(targets: Array) -> Basis:
    """Return the ten polynomials of degree 2 or less."""
    return Basis(targets, 2, 1, 0.0, 0.0, np.empty((len(targets), 0), np.int32), 0, np.empty((0, 4)))


def solute_basis(targets: Array, settings: RecoverySettings, element_degree: int) -> Basis:
    """Return the basis for φ − φ_c, which has no singularity to enrich."""
    if settings.method != "harmonic":
        return quadratics(targets)
    return quadratics(targets)._replace(degree=max(3, element_degree + 1), radial=0, taper=TAPER)


def solvent_basis(
    targets: Array, settings: RecoverySettings, element_degree: int, atoms: Atoms, kappa: float
) -> Basis:
    """Return the basis for φ where the inverse Debye length is `kappa`."""
    basis = solute_basis(targets, settings, element_degree)
    if settings.method == "ppr":
        return basis
    count, cutoff, pooled = settings.charges, settings.cutoff, 0
    if count is None and cutoff is None:
        if settings.method == "enriched":
            count, cutoff = PUBLISHED_CHARGES, PUBLISHED_CUTOFF
        else:
            count, pooled = HARMONIC_CHARGES, POOLED_CHARGES
    sources = np.column_stack([atoms.positions, atoms.charges])[atoms.charges != 0]
    poles = _nearest_charges(sources, targets, None if count is None else count + pooled, cutoff or np.inf)
    return basis._replace(
        kappa=kappa if settings.method == "harmonic" else 0.0,
        poles=poles,
        separate=poles.shape[1] if count is None else min(int(count), poles.shape[1]),
        sources=sources,
    )


def _nearest_charges(sources: Array, targets: Array, count: int | None, cutoff: float) -> Array:
    bins = binned(sources[:, :3])
    if count is None:
        count = np.diff(balls(bins, targets, np.full(len(targets), float(cutoff)))[0]).max(initial=0)
    if not (count := min(int(count), len(sources))):
        return np.empty((len(targets), 0), np.int32)
    return nearest(bins, targets, count, float(cutoff))[0]


@vector_kernel
def padded(count: int) -> int:
    """Round up to whole SIMD lanes."""
    return (count + LANES - 1) // LANES * LANES


@vector_kernel
def longest(start: Array) -> int:
    """Return the padded length of the largest patch."""
    most = 0
    for p in range(len(start) - 1):
        most = max(most, start[p + 1] - start[p])
    return padded(most)


@vector_kernel
def localize(patches: Patches, p: int, target: Array, size: float, local: Array) -> float:
    """Write x, y, z and r² of a patch's nodes to `local` (4, n), in units of `size`, and return it.

    A size of zero asks for the nodes' root mean square distance from the target.
    """
    first, count = patches.start[p], patches.start[p + 1] - patches.start[p]
    points, members, total = patches.points, patches.members, 0.0
    for i in range(count):
        for axis in range(3):
            local[axis, i] = points[members[first + i], axis] - target[axis]
            total += local[axis, i] ** 2
    for i in range(count, padded(count)):
        local[0, i] = local[1, i] = local[2, i] = 0.0
    if size == 0.0:
        size = np.sqrt(total / count) if total > 0.0 else 1.0
    for i in range(padded(count)):
        x, y, z = local[0, i] / size, local[1, i] / size, local[2, i] / size
        local[0, i], local[1, i], local[2, i], local[3, i] = x, y, z, x * x + y * y + z * z
    return size


@vector_kernel
def tabulate(basis: Basis, row: int, size: float, local: Array, count: int, table: Array, jets: Array) -> int:
    """Write each function's values to `table` (m, count), and return how many functions there are.

    `jets` (m, 4) gets their values and gradients at the target, in units of `size`.
    """
    kappa, column = basis.kappa * size, (basis.degree + 1) ** 2
    _harmonics(basis.degree, local, count, table)
    if kappa > 0.0:
        _screen(basis.degree, kappa, local[3], count, table)
    for k in range(len(jets)):
        jets[k, 0] = jets[k, 1] = jets[k, 2] = jets[k, 3] = 0.0
    jets[0, 0] = jets[1, 3] = jets[2, 1] = jets[3, 2] = 1.0
    if basis.radial:
        for i in range(count):
            table[column, i] = local[3, i]
        column += 1
    sources, target = basis.sources, basis.targets[row]
    for k in range(basis.poles.shape[1]):
        pole = basis.poles[row, k]
        if pole < 0:
            break
        if k <= basis.separate:
            for i in range(count):
                table[column, i] = 0.0
            column += 1
        x, y, z = sources[pole, 0] - target[0], sources[pole, 1] - target[1], sources[pole, 2] - target[2]
        at = (x / size, y / size, z / size)
        _add_pole(at, sources[pole, 3], kappa, local, count, table[column - 1], jets[column - 1])
    return column


@vector_kernel
def _harmonics(degree: int, local: Array, count: int, table: Array) -> None:
    """Row l² is the zonal harmonic of degree l, and the cosine and sine of each order follow it."""
    x, y, z, square = local[0], local[1], local[2], local[3]
    for i in range(count):
        table[0, i], table[1, i], table[2, i], table[3, i] = 1.0, z[i], x[i], y[i]
    for n in range(2, degree + 1):
        for j in range(2 * n - 1):
            order = (j + 1) // 2
            up, down = (2 * n - 1) / (n - order), (n + order - 1) / (n - order) if order < n - 1 else 0.0
            new, last, before = table[n * n + j], table[(n - 1) ** 2 + j], table[(n - 2) ** 2 + j]
            for i in range(count):
                new[i] = up * z[i] * last[i] - down * square[i] * before[i]
        cosine, sine = table[n * n - 2], table[n * n - 1]
        new_cosine, new_sine = table[n * n + 2 * n - 1], table[n * n + 2 * n]
        for i in range(count):
            new_cosine[i], new_sine[i] = x[i] * cosine[i] - y[i] * sine[i], x[i] * sine[i] + y[i] * cosine[i]


@vector_kernel
def _screen(degree: int, kappa: float, square: Array, count: int, table: Array) -> None:
    """Multiply each harmonic by the series of i_l(κr)/(κr)^l, to (κr)⁸."""
    for n in range(degree + 1):
        a, b = kappa**2 / (4 * n + 6), kappa**2 / (8 * n + 20)
        c, d = kappa**2 / (12 * n + 42), kappa**2 / (16 * n + 72)
        for k in range(n * n, (n + 1) ** 2):
            values = table[k]
            for i in range(count):
                s = square[i]
                values[i] *= 1 + a * s * (1 + b * s * (1 + c * s * (1 + d * s)))


@vector_kernel
def _add_pole(
    at: tuple[float, float, float],
    charge: float,
    kappa: float,
    local: Array,
    count: int,
    values: Array,
    jet: Array,
) -> None:
    x, y, z = local[0], local[1], local[2]
    distance = np.sqrt(at[0] ** 2 + at[1] ** 2 + at[2] ** 2)
    strength = charge * np.exp(-kappa * distance)
    for i in range(count):
        r = np.sqrt((x[i] - at[0]) ** 2 + (y[i] - at[1]) ** 2 + (z[i] - at[2]) ** 2)
        values[i] += strength * _small_exp(kappa * (distance - r)) / r
    jet[0] += strength / distance
    for axis in range(3):
        jet[1 + axis] += strength * (1 + kappa * distance) * at[axis] / distance**3


@vector_kernel
def _small_exp(t: float) -> float:
    """exp(t), to 1e-9 for |t| < 1 and 1e-5 for |t| < 4; unlike the library's, it runs in SIMD lanes."""
    s = t / 8
    root = 1 + s * (1 + s * (1 / 2 + s * (1 / 6 + s * (1 / 24 + s * (1 / 120 + s / 720)))))
    return ((root * root) ** 2) ** 2


@vector_kernel
def evaluate(basis: Basis, patches: Patches, sizes: Array, coefficients: Array) -> Array:
    """Return each patch's combination (p, m) of the functions at its members, in their order."""
    room = longest(patches.start)
    local, table = np.empty((4, room)), np.empty((coefficients.shape[1], room))
    jets, values = np.empty((coefficients.shape[1], 4)), np.zeros(len(patches.members))
    for p in range(len(patches.rows)):
        row, own = patches.rows[p], values[patches.start[p] : patches.start[p + 1]]
        localize(patches, p, basis.targets[row], sizes[p], local)
        for k in range(tabulate(basis, row, sizes[p], local, len(own), table, jets)):
            for i in range(len(own) if coefficients[p, k] != 0.0 else 0):
                own[i] += coefficients[p, k] * table[k, i]
    return values
