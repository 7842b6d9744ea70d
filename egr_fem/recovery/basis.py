"""The functions that a fit combines.

With x measured from the target in units of the patch's size, the columns are, in order:

1. the real solid harmonics H_l of degree 0 to L, times i_l(κr)/(κr)^l, so that they solve Δu = κ²u;
2. r² times each polynomial of degree L − 2 or less, if the fit may not assume an equation. With these, the
   columns span all polynomials of degree L;
3. the poles q e^(−κr)/r about each of the nearest charges, or their sum as one function.
"""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from egr_fem.model.atoms import Atoms
from egr_fem.recovery.patches import Patches, balls, binned, k_nearest
from egr_fem.runtime.arrays import Floats, Indices
from egr_fem.runtime.jit.decorators import inner_kernel, kernel
from egr_fem.runtime.jit.simd import LANES, load, padded, root, store, total, zeros

if TYPE_CHECKING:
    from egr_fem.model.settings import RecoverySettings

PUBLISHED_CHARGES = 5
PUBLISHED_CUTOFF = 8.0
"""The number of enriching charges, and their greatest distance in Å, that Borleske and Zhou chose."""

POOLED_CHARGES = 8
"""How many charges share the harmonic basis's one singular function.

The surface screens all charges near it by about the same factor, so one coefficient serves them all.
A coefficient for each would also fit the solver's error.
"""

COMPLETE_DEGREE = 4
"""The highest degree of a basis of all polynomials. The next has 56 functions, which few patches support."""


class Basis(NamedTuple):
    """The functions of one side at t targets.

    Attributes:
        targets: The points about which the functions are centred, (t, 3) in Å.
        degree: The highest degree L of the harmonics.
        radial: The number of columns that have the factor r².
        kappa: The inverse Debye length κ, in 1/Å.
        tapers: How fast the weights fall, (t,). A node at r patch sizes has the weight 1/(1 + taper r²)².
        poles: The rows of `sources` that enrich each fit, (t, k), nearest first and padded with −1.
        pooled: Whether the poles share one column.
        sources: The positions and charges of the charged atoms, (a, 4).
    """

    targets: Floats
    degree: int
    radial: int
    kappa: float
    tapers: Floats
    poles: Indices
    pooled: bool
    sources: Floats

    @property
    def width(self) -> int:
        """The number of columns."""
        singular = self.poles.shape[1]
        if self.pooled:
            singular = min(singular, 1)
        return (self.degree + 1) ** 2 + self.radial + singular


def quadratics(targets: Floats) -> Basis:
    """Return the ten polynomials of degree 2 or less about `targets` (t, 3), Å."""
    return Basis(
        targets=targets,
        degree=2,
        radial=1,
        kappa=0.0,
        tapers=np.zeros(len(targets)),
        poles=np.empty((len(targets), 0), np.int32),
        pooled=False,
        sources=np.empty((0, 4)),
    )


def solute_basis(targets: Floats, settings: "RecoverySettings", element_degree: int) -> Basis:
    """Return the basis for φ − φ_c in the solute. It needs no poles, and has one degree more instead.

    Args:
        targets: The points to fit at, (t, 3) in Å.
        settings: The settings that give the method.
        element_degree: The degree of the finite element solution.
    """
    if settings.method != "harmonic":
        return quadratics(targets)
    return quadratics(targets)._replace(degree=max(4, element_degree + 2), radial=0)


def solvent_basis(
    targets: Floats, settings: "RecoverySettings", element_degree: int, atoms: Atoms, kappa: float | None
) -> Basis:
    """Return the basis for φ in a region outside the solute.

    Args:
        targets: The points to fit at, (t, 3) in Å.
        settings: The settings that give the method, and say which charges enrich the basis.
        element_degree: The degree of the finite element solution.
        atoms: The charges.
        kappa: The region's inverse Debye length in 1/Å, or None if its permittivity varies. Then φ does not
            solve Δφ = κ²φ, and the harmonic method takes all polynomials of a degree.
    """
    basis = quadratics(targets)
    count = settings.charges
    cutoff = settings.cutoff
    if settings.method == "ppr":
        return basis
    if settings.method == "harmonic" and kappa is None:
        degree = min(element_degree + 1, COMPLETE_DEGREE)
        basis = basis._replace(degree=degree, radial=math.comb(degree + 1, 3))
    elif settings.method == "harmonic" and kappa is not None:
        basis = basis._replace(degree=max(3, element_degree + 1), radial=0, kappa=float(kappa))
    if count is None and cutoff is None:
        if settings.method == "harmonic":
            basis = basis._replace(pooled=True)
            count = POOLED_CHARGES
        else:
            count = PUBLISHED_CHARGES
            cutoff = PUBLISHED_CUTOFF
    sources = np.column_stack([atoms.positions, atoms.charges])[atoms.charges != 0]
    poles = _nearest_charges(sources, targets, count, cutoff or np.inf)
    return basis._replace(poles=poles, sources=sources)


def _nearest_charges(sources: Floats, targets: Floats, count: int | None, cutoff: float) -> Indices:
    """Return `Basis.poles`: the `count` nearest sources within `cutoff`, or all of those for None."""
    bins = binned(sources[:, :3])
    if count is None:
        start, _ = balls(bins, targets, np.full(len(targets), float(cutoff)))
        count = np.diff(start).max(initial=0)
    count = min(int(count), len(sources))
    if not count:
        return np.empty((len(targets), 0), np.int32)
    return k_nearest(bins, targets, count, float(cutoff))[0]


def room(patches: Patches) -> int:
    """Return the length of a table that holds any of the `patches`."""
    most_nodes = int(np.diff(patches.start).max(initial=0))
    return (most_nodes // LANES + 1) * LANES


@inner_kernel
def localize(patches: Patches, p: int, target: Floats, size: float, local: Floats) -> float:
    """Write x, y, z and r² of the nodes of patch p to `local` (4, n), in units of `size`, and return `size`.

    The coordinates are measured from `target` (3,), in Å. If `size` is zero, the nodes' root mean square
    distance is used and returned.
    """
    members = patches.members[patches.start[p] : patches.start[p + 1]]
    points = patches.points
    count = len(members)
    x0, y0, z0 = target[0], target[1], target[2]
    squares = zeros()
    # The last SIMD vector reaches past the nodes, where an earlier patch has left its numbers.
    for axis in range(3):
        store(local, axis, max(padded(count) - LANES, 0), 0.0)
    for i in range(count):
        n = np.uint32(members[i])  # It is unsigned, so that numba does not test for a negative index.
        local[0, i] = points[n, 0] - x0
        local[1, i] = points[n, 1] - y0
        local[2, i] = points[n, 2] - z0
    for i in range(0, count, LANES):
        x = load(local, 0, i)
        y = load(local, 1, i)
        z = load(local, 2, i)
        store(local, 3, i, x * x + y * y + z * z)
        squares += load(local, 3, i)
    if size == 0.0:
        size = np.sqrt(total(squares) / count) if total(squares) > 0.0 else 1.0
    for axis in range(4):
        for i in range(0, count, LANES):
            store(local, axis, i, load(local, axis, i) * (1 / size if axis < 3 else 1 / size**2))
    return size


@inner_kernel
def tabulate(
    basis: Basis, row: int, size: float, local: Floats, count: int, table: Floats, jets: Floats
) -> int:
    """Write each function's values to `table` (m, n), and return how many functions there are.

    The values are those at the first `count` nodes of `local` (4, n), as `localize` leaves it.
    `jets` (m, LANES) gets the values and gradients at target `row` of `basis`, in units of `size`.
    """
    kappa = basis.kappa * size
    column = (basis.degree + 1) ** 2
    _harmonics(basis.degree, local, count, table)
    if kappa > 0.0:
        _screen(basis.degree, kappa, local, count, table)
    for k in range(len(jets)):
        store(jets, k, 0, 0.0)
    # Of the harmonics, only 1, z, x and y have a value or a gradient at the origin.
    jets[0, 0] = jets[1, 3] = jets[2, 1] = jets[3, 2] = 1.0
    # The polynomials of degree L − 2 are the first (L − 1)² harmonics, and then the first of these columns.
    lower = (basis.degree - 1) ** 2
    for k in range(basis.radial):
        factor = k if k < lower else column + k - lower
        for i in range(0, count, LANES):
            store(table, column + k, i, load(local, 3, i) * load(table, factor, i))
    column += basis.radial
    sources = basis.sources
    target = basis.targets[row]
    for k in range(basis.poles.shape[1]):
        pole = basis.poles[row, k]
        if pole < 0:
            break
        if k == 0 or not basis.pooled:
            for i in range(0, count, LANES):
                store(table, column, i, 0.0)
            column += 1
        x = sources[pole, 0] - target[0]
        y = sources[pole, 1] - target[1]
        z = sources[pole, 2] - target[2]
        scaled = (x / size, y / size, z / size, sources[pole, 3])
        _add_pole(scaled, kappa, local, count, table, jets, column - 1)
    return column


@inner_kernel
def _harmonics(degree: int, local: Floats, count: int, table: Floats) -> None:
    """Write the solid harmonics. Row l² is the zonal one of degree l, and each order's cos and sin follow."""
    for i in range(0, count, LANES):
        store(table, 0, i, 1.0)
        for axis in range(3):
            store(table, 1 + (axis + 1) % 3, i, load(local, axis, i))
    for n in range(2, degree + 1):
        # Legendre's recurrence in the degree gives the orders below n.
        for j in range(2 * n - 1):
            order = (j + 1) // 2
            up = (2 * n - 1) / (n - order)
            down = (n + order - 1) / (n - order) if order < n - 1 else 0.0
            for i in range(0, count, LANES):
                last = load(table, (n - 1) ** 2 + j, i)
                before = load(table, (n - 2) ** 2 + j, i)
                store(table, n * n + j, i, up * load(local, 2, i) * last - down * load(local, 3, i) * before)
        # Order n is (x + iy)ⁿ.
        for i in range(0, count, LANES):
            x = load(local, 0, i)
            y = load(local, 1, i)
            cosine = load(table, n * n - 2, i)
            sine = load(table, n * n - 1, i)
            store(table, n * n + 2 * n - 1, i, x * cosine - y * sine)
            store(table, n * n + 2 * n, i, x * sine + y * cosine)


@inner_kernel
def _screen(degree: int, kappa: float, local: Floats, count: int, table: Floats) -> None:
    """Multiply each harmonic by the series of i_l(κr)/(κr)^l, to (κr)⁸."""
    for n in range(degree + 1):
        a = kappa**2 / (4 * n + 6)
        b = kappa**2 / (8 * n + 20)
        c = kappa**2 / (12 * n + 42)
        d = kappa**2 / (16 * n + 72)
        for i in range(0, count, LANES):
            s = load(local, 3, i)
            series = 1 + a * s * (1 + b * s * (1 + c * s * (1 + d * s)))
            for k in range(n * n, (n + 1) ** 2):
                store(table, k, i, series * load(table, k, i))


@inner_kernel
def _add_pole(
    pole: tuple[float, ...], kappa: float, local: Floats, count: int, table: Floats, jets: Floats, k: int
) -> None:
    """Add the potential of a pole, given as position and charge, to function k."""
    distance = np.sqrt(pole[0] ** 2 + pole[1] ** 2 + pole[2] ** 2)
    strength = pole[3] * np.exp(-kappa * distance)
    for i in range(0, count, LANES):
        x = load(local, 0, i) - pole[0]
        y = load(local, 1, i) - pole[1]
        z = load(local, 2, i) - pole[2]
        r = root(x * x + y * y + z * z)
        term = strength / r
        if kappa > 0.0:
            # With e^(−κ distance) in `strength`, the exponent that is left is small.
            term *= _small_exp(kappa * (distance - r))
        store(table, k, i, load(table, k, i) + term)
    jets[k, 0] += strength / distance
    slope = strength * (1 + kappa * distance) / distance**3
    for axis in range(3):
        jets[k, 1 + axis] += slope * pole[axis]


@inner_kernel
def _small_exp(t: Any) -> Any:
    """Return exp(t) of a SIMD vector, accurate to 1e-9 for |t| < 1 and to 1e-5 for |t| < 4."""
    s = 0.125 * t
    power = 1 + s * (1 + s * (1 / 2 + s * (1 / 6 + s * (1 / 24 + s * (1 / 120 + s * (1 / 720))))))
    for _ in range(3):
        power *= power
    return power


def evaluate(basis: Basis, patches: Patches, sizes: Floats, coefficients: Floats) -> Floats:
    """Return each patch's combination of the functions at its members, in their order.

    Args:
        basis: The m functions.
        patches: The p patches.
        sizes: The unit of length of each patch, (p,) in Å.
        coefficients: The coefficients of the functions on each patch, (p, m).
    """
    values = np.empty(len(patches.members))
    length = room(patches)
    local = np.empty((4, length))
    table = np.empty((basis.width, length))
    jets = np.empty((basis.width, LANES))
    _combine(basis, patches, sizes, np.ascontiguousarray(coefficients), (local, table, jets), values)
    return values


@kernel
def _combine(
    basis: Basis,
    patches: Patches,
    sizes: Floats,
    coefficients: Floats,
    scratch: tuple[Floats, ...],
    values: Floats,
) -> None:
    local, table, jets = scratch
    for p in range(len(patches.rows)):
        row = patches.rows[p]
        first = patches.start[p]
        count = patches.start[p + 1] - patches.start[p]
        localize(patches, p, basis.targets[row], sizes[p], local)
        width = tabulate(basis, row, sizes[p], local, count, table, jets)
        for i in range(0, count, LANES):
            sums = zeros()
            for k in range(width):
                if coefficients[p, k] != 0.0:
                    sums += coefficients[p, k] * load(table, k, i)
            store(local, 0, i, sums)
        for i in range(count):
            values[first + i] = local[0, i]
