"""The recovery stated in plain NumPy and SciPy, a target at a time, on gathered data."""

import numpy as np
from scipy.linalg import null_space
from scipy.special import factorial2, sph_harm_y, spherical_in

from egr_fem.recovery.basis import POOLED_CHARGES
from egr_fem.recovery.fit import AMPLE, FAINT
from egr_fem.recovery.weights import SMOOTH_TAPER

STEP = 1e-4


def functions(method, target, atoms=None, kappa=0.0, degree=3):
    """Return points -> (n, m) table of a method's default basis; without atoms, of the solute's."""
    charged = [] if atoms is None or method == "ppr" else np.flatnonzero(atoms.charges)
    poles = sorted(charged, key=lambda a: np.linalg.norm(atoms.positions[a] - target))

    def green(points, a, screening):
        r = np.linalg.norm(points - atoms.positions[a], axis=1)
        return atoms.charges[a] * np.exp(-screening * r) / r

    def table(points):
        x, y, z = (points - target).T
        if method != "harmonic":
            near = [a for a in poles[:5] if np.linalg.norm(atoms.positions[a] - target) <= 8]
            quadratics = [x**0, x, y, z, x * x, y * y, z * z, x * y, y * z, z * x]
            return np.column_stack(quadratics + [green(points, a, 0) for a in near])
        if atoms is None:
            return np.column_stack(_regular(x, y, z, degree + 1, 0))
        pooled = sum(green(points, a, kappa) for a in poles[:POOLED_CHARGES])
        return np.column_stack([*_regular(x, y, z, degree, kappa), pooled])

    return table


def _regular(x, y, z, degree, kappa):
    r = np.sqrt(x * x + y * y + z * z)
    columns = []
    for n in range(degree + 1):
        radial = spherical_in(n, kappa * r) * factorial2(2 * n + 1) / kappa**n if kappa else r**n
        for m in range(n + 1):
            wave = radial * sph_harm_y(n, m, np.arctan2(np.hypot(x, y), z), np.arctan2(y, x))
            columns += [wave.real, wave.imag] if m else [wave.real]
    return columns


def jet(table, target):
    """Return the functions' values and gradients (4, m), by differences of fourth order."""
    at = [table(target + k * STEP * np.eye(3)) for k in (-2, -1, 1, 2)]
    return np.vstack([table(target[None]), (at[0] - 8 * at[1] + 8 * at[2] - at[3]) / (12 * STEP)])


def weighted(method, table, target, points, values, taper=SMOOTH_TAPER):
    """Return the rows and the right-hand side of one side's least-squares problem."""
    squares = ((points - target) ** 2).sum(1)
    falls = (taper if method == "harmonic" else 0) * squares / squares.mean()
    weights = (1 + falls) ** -2
    if len(points) >= AMPLE * table(points).shape[1]:
        weights[falls > FAINT] = 0
    weights /= np.sqrt(np.mean(weights**2))
    return weights[:, None] * table(points), weights * values


def one_sided(method, table, target, points, values):
    """Return the fit's jet (4,) and its root mean square misfit."""
    rows, right = weighted(method, table, target, points, values)
    coefficients = np.linalg.lstsq(rows, right, rcond=1e-14)[0]
    return jet(table, target) @ coefficients, np.sqrt(np.mean((rows @ coefficients - right) ** 2))


def coupled(method, tables, target, normal, patches, medium, singular, weight, taper=SMOOTH_TAPER):
    """Return the solvent's jet and the misfit of one fit to both sides, in the constraints' null space."""
    (a, b), (c, d) = (
        weighted(method, t, target, *patch, taper) for t, patch in zip(tables, patches, strict=True)
    )
    rows = np.block([[a, np.zeros((len(a), c.shape[1]))], [np.zeros((len(c), a.shape[1])), weight * c]])
    right = np.r_[b, weight * d]
    outer, inner = (jet(table, target) for table in tables)
    flux = np.r_[medium.eps_solvent * normal @ outer[1:], -medium.eps_solute * normal @ inner[1:]]
    constraints = np.array([np.r_[outer[0], -inner[0]], flux])
    jumps = [singular[0], medium.eps_solute * normal @ singular[1:]]
    particular = np.linalg.lstsq(constraints, jumps)[0]
    free = null_space(constraints)
    found = particular + free @ np.linalg.lstsq(rows @ free, right - rows @ particular, rcond=1e-14)[0]
    return outer @ found[: a.shape[1]], np.sqrt(np.mean((rows @ found - right) ** 2))


def nearest(points, target, count):
    """Return the indices of the nearest points, and of those that tie with the last."""
    distances = np.linalg.norm(points - target, axis=1)
    return np.flatnonzero(distances <= np.sort(distances)[count - 1] * (1 + 1e-9))


def layers(corners, seeds, count):
    """Return which of the cells (c, 4) lie in the first layers around some vertices."""
    for _ in range(count):
        taken = np.isin(corners, seeds).any(axis=1)
        seeds = corners[taken]
    return taken


def roughness(facets, centers, normals):
    """Return the misfit of a linear field to the normals of the facets (f, 3) at each one's vertices."""
    misfits = []
    for facet, center, normal in zip(facets, centers, normals, strict=True):
        around = np.concatenate([np.flatnonzero((facets == vertex).any(axis=1)) for vertex in facet])
        plane = null_space(normal[None])
        table = np.column_stack([np.ones(len(around)), (centers[around] - center) @ plane])
        misfits.append(np.sqrt(np.linalg.lstsq(table, normals[around] @ plane)[1].sum() / len(around)))
    return np.array(misfits)
