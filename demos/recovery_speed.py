"""The fit kernel against batched NumPy QR, and a `Recovery` applied again against its first call.

Times are the least of five, in processor time on the slowest rank, with compiled kernels loaded.

mpirun -n 2 python demos/recovery_speed.py
"""

import time
from functools import partial
from pathlib import Path

import numpy as np
from study.refinement import Solved
from study.tables import WORLD, arguments, publish

import egr_fem
from egr_fem.model.settings import RecoverySettings
from egr_fem.recovery.basis import solvent_basis
from egr_fem.recovery.fit import fit
from egr_fem.recovery.patches import Patches


def timed(work):
    """Return the work's result and its seconds."""
    seconds = []
    for _ in range(1 if args.small else 5):
        start = time.process_time()
        result = work()
        seconds.append(max(WORLD.allgather(time.process_time() - start)))
    return result, min(seconds)


def numpy_gradients(nodes, values, poles):
    """Fit quadratics and 1/r to nodes (p, n, 3) about the origin, by one batched QR."""
    x, y, z = nodes.transpose(2, 0, 1)
    greens = [((x - a) ** 2 + (y - b) ** 2 + (z - c) ** 2) ** -0.5 for a, b, c in poles]
    q, r = np.linalg.qr(
        np.stack([np.ones_like(x), x, y, z, x * x, y * y, z * z, x * y, y * z, z * x, *greens], 2)
    )
    coefficients = np.linalg.solve(r, q.mT @ values[..., None])[..., 0]
    return coefficients[:, 1:4] + coefficients[:, 10:] @ (poles / np.linalg.norm(poles, axis=1)[:, None] ** 3)


def kernel_row(count, size):
    rng, rows, members = np.random.default_rng(0), np.arange(count), np.arange(count * size)
    nodes, values = rng.uniform([-1, -1, 0], 1, (count, size, 3)), rng.normal(size=(count, size))
    atoms = egr_fem.Atoms(rng.uniform(-2, [2, 2, -1], (5, 3)), np.ones(5), np.ones(5))
    patches = Patches(
        rows, size * np.arange(count + 1), members.astype(np.int32), nodes.reshape(-1, 3), members
    )
    basis = solvent_basis(np.zeros((count, 3)), RecoverySettings("enriched"), 2, atoms, 0.0)
    fits, ours = timed(partial(fit, basis, basis.targets, patches, values.ravel()))
    expected, theirs = timed(partial(numpy_gradients, nodes, values, atoms.positions))
    whole = fits.dropped == 0
    difference = float(np.abs(fits.jets[whole, 0, 1:] - expected[whole]).max())
    times = {"NumPy": 1e6 * theirs / count, "kernel": 1e6 * ours / count}
    return {"nodes": size, **times, "ratio": theirs / ours, "difference": difference}


def reuse_row(atoms, h):
    solved = Solved(atoms, egr_fem.Medium(salt=0.15), h=h)
    solvent, solute, _ = solved.potential.as_stored("solute")
    model = solved.domain.cell_tags, atoms, solved.medium
    once, plain = timed(partial(egr_fem.recover, solvent, *model, solute=solute))
    recovery, setup = timed(partial(egr_fem.Recovery, solvent.function_space, *model))
    field, again = timed(partial(recovery, solvent, solute=solute))
    times = {"recover": plain, "first call": setup + again, "again": again}
    difference = field.error("grad_solvent", once.grad_solvent, WORLD).relative
    return {
        "facets": field.counts(WORLD).facets,
        **times,
        "ratio": 1 + setup / again,
        "difference": difference,
    }


args = arguments(__doc__)
rows = [kernel_row(200 if args.small else 5000, size) for size in (50, 75, 150)]
publish(args.out, "fit_speed", "One fit of 15 functions, µs", rows, ["NumPy", "kernel"], ylabel="µs")
peptide = egr_fem.read_pqr(Path(__file__).parents[1] / "meshes" / "peptide.pqr")
rows = [reuse_row(peptide, h) for h in ((1.5,) if args.small else (0.7, 0.45))]
title = "Recovery of the example peptide, seconds"
publish(args.out, "reuse_speed", title, rows, ["recover", "first call", "again"], ylabel="seconds")
