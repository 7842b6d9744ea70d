"""The speed of `recover_points` against NumPy and SciPy, and of a reused `Recovery` against its first call.

mpirun -n 2 python demos/benchmarks/recovery_speed.py

Each time is the best of five runs, in processor time on the slowest rank, with the compiled kernels loaded.
"""

import time
from functools import partial

import numpy as np
from scipy.spatial import KDTree
from study.refinement import solve_and_keep
from study.tables import MOLECULES, WORLD, arguments, publish

import egr_fem


def timed(work):
    """Return the result of calling `work`, and the least processor time that the call takes."""
    seconds = []
    for _ in range(1 if args.small else 5):
        start = time.process_time()
        result = work()
        seconds.append(max(WORLD.allgather(time.process_time() - start)))
    return result, min(seconds)


def numpy_gradients(points, values, targets, poles, neighbors):
    """Fit quadratics and 1/r about each pole to each target's nearest points, by one batched QR."""
    _, nearest = KDTree(points).query(targets, neighbors)
    x, y, z = (points[nearest] - targets[:, None]).transpose(2, 0, 1)
    quadratics = [np.ones_like(x), x, y, z, x * x, y * y, z * z, x * y, y * z, z * x]
    greens = [(1 / np.linalg.norm(points - pole, axis=1))[nearest] for pole in poles]
    q, r = np.linalg.qr(np.stack(quadratics + greens, axis=2))
    coefficients = np.linalg.solve(r, q.mT @ values[nearest, None])[..., 0]
    offsets = poles - targets[:, None]
    slopes = offsets / np.linalg.norm(offsets, axis=2, keepdims=True) ** 3
    return coefficients[:, 1:4] + np.einsum("tp,tpx->tx", coefficients[:, 10:], slopes)


def fit_row(count, neighbors):
    """Time fits on the plane z = 0, to points above it and with charges below it."""
    rng = np.random.default_rng(0)
    points = rng.uniform([-2, -2, 0], 2, (1000, 3))
    values = np.sin(points.sum(axis=1))
    targets = rng.uniform([-1, -1, 0], [1, 1, 0], (count, 3))
    atoms = egr_fem.Atoms(rng.uniform(-2, [2, 2, -1], (5, 3)), np.ones(5), np.ones(5))
    (_, gradients), ours = timed(
        partial(
            egr_fem.recover_points, points, values, targets, atoms, method="enriched", neighbors=neighbors
        )
    )
    expected, theirs = timed(partial(numpy_gradients, points, values, targets, atoms.positions, neighbors))
    return {
        "nodes": neighbors,
        "NumPy": 1e6 * theirs / count,
        "egr_fem": 1e6 * ours / count,
        "ratio": theirs / ours,
        "difference": float(np.abs(gradients - expected).max()),
    }


def reuse_row(atoms, h):
    """Time `recover`, and the set-up and the reuse of a `Recovery`, on one solution."""
    medium = egr_fem.Medium(salt=0.15)
    _, functions = solve_and_keep(atoms, medium, h=h)
    problem = functions.cell_tags, atoms, medium
    once, plain = timed(partial(egr_fem.recover, functions.solvent, *problem, solute=functions.solute))
    recovery, setup = timed(partial(egr_fem.Recovery, functions.solvent.function_space, *problem))
    field, again = timed(partial(recovery, functions.solvent, solute=functions.solute))
    return {
        "facets": field.counts(WORLD).facets,
        "recover": plain,
        "first call": setup + again,
        "again": again,
        "ratio": 1 + setup / again,
        "difference": field.error("grad_solvent", once.grad_solvent, WORLD).relative,
    }


args = arguments(__doc__)
rows = [fit_row(200 if args.small else 5000, neighbors) for neighbors in (50, 75, 150)]
title = "Finding a target's nodes and fitting 15 functions to them, µs"
publish(args.out, "fit_speed", title, rows, ["NumPy", "egr_fem"], ylabel="µs")

peptide = egr_fem.read_pqr(MOLECULES / "peptide.pqr")
rows = [reuse_row(peptide, h) for h in ((1.5,) if args.small else (0.7, 0.45))]
title = "Recovery of the example peptide, seconds"
publish(args.out, "reuse_speed", title, rows, ["recover", "first call", "again"], ylabel="seconds")
