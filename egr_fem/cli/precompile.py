"""`egr-fem compile`: tiny solves that leave the machine code of every stage in the caches.

Each runs in a process of its own, as `python -m egr_fem.cli.precompile NAME`.
"""

import compileall
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import egr_fem
from egr_fem.runtime.environment import launched_as, require_dolfinx, require_mpi
from egr_fem.runtime.errors import InputError, NumericalError
from egr_fem.runtime.scratch import using_scratch

# Three atoms are enough for a surface with convex, saddle and concave patches.
POSITIONS: list[list[float]] = [[0, 0, 0], [3, 0, 0], [1, 2.8, 0]]
CHARGES = [1, -1, 0.5]
POINTS: list[list[float]] = [[0.1, 0, 0], [0, 0, 2.3], [0, 0, 5], [0, 0, 500]]


def mesher() -> None:
    """Make a mesh."""
    egr_fem.molecular_mesh(_molecule(), h=1.2)


def solver() -> None:
    """Solve on a box mesh from DOLFINx, so that this need not wait for the mesher's kernels."""
    require_dolfinx()
    import numpy as np
    from dolfinx import io, mesh

    box = mesh.create_box(require_mpi(), [np.full(3, -6.0), np.full(3, 6.0)], [6, 6, 6])
    cells = np.arange(box.topology.index_map(3).size_local, dtype=np.int32)
    inside = np.abs(mesh.compute_midpoints(box, 3, cells)).max(axis=1) < 2
    with using_scratch(), tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "box.xdmf")
        with io.XDMFFile(box.comm, path, "w") as file:
            file.write_mesh(box)
            file.write_meshtags(mesh.meshtags(box, 3, cells, (2 - inside).astype(np.int32)), box.geometry)
        charge = egr_fem.Atoms([[0, 0, 0]], [1], [0])
        # At points, the field of degree 1 takes the same fits as a user's own function of degree 2.
        egr_fem.solve(charge, egr_fem.Medium(salt=0.15), mesh=path, points=POINTS, degree=1)


def nonlinear() -> None:
    """Solve the nonlinear equation, with forces."""
    egr_fem.solve(_molecule(), egr_fem.Medium(salt=0.15, nonlinear=True), h=1.2, forces=True, points=POINTS)


def extras() -> None:
    """Use the less common features: a Stern layer, creases, maps, and a mesh that moves."""
    medium = egr_fem.Medium(salt=0.15, stern=1.0)
    egr_fem.solve(_molecule(), medium, h=1.2, surface="vdw", forces=True, volume=True, dx=1.0)
    with egr_fem.Solver(h=1.2, per_atom=True, nonpolar=True) as moving:
        moving.solve(_molecule())
        moving.solve(egr_fem.Atoms(1.01 * _molecule().positions, CHARGES, _molecule().radii))
    _van_der_waals()


def blocks() -> None:
    """Mesh a ball that has enough triangles to be cut into blocks, as a protein is, and a membrane."""
    egr_fem.molecular_mesh(egr_fem.Atoms([[0, 0, 0]], [1], [34]), h=1.0)
    egr_fem.molecular_mesh(_molecule(), egr_fem.Medium(membrane=egr_fem.Membrane(3.0)), h=1.2)
    _crossing_repair()


def _crossing_repair() -> None:
    """Call the repair of crossing triangles by itself, since few surfaces need it."""
    import numpy as np

    from egr_fem.meshing.surface.repair import separated
    from egr_fem.meshing.surface.triangulate import exact_surfaces, triangulate
    from egr_fem.model.settings import MeshSettings

    settings = MeshSettings(h=1.2)
    sheet = triangulate(require_mpi(), exact_surfaces(_molecule(), settings), _molecule(), settings, 0).own
    separated(sheet, np.zeros(len(sheet.order), bool))


def _van_der_waals() -> None:
    """Call the pair sum of `mmpbsa` by itself, since that command needs a topology's files."""
    import numpy as np

    from egr_fem.model.lennard_jones import LennardJones
    from egr_fem.summation.van_der_waals import interaction_shares

    interaction_shares(
        _molecule().positions, 1, LennardJones(np.zeros(len(CHARGES), int), np.ones((1, 1, 3)))
    )


ROUNDS = ((mesher, solver), (nonlinear, extras, blocks))
"""The solves of one round need different kernels, so they run in parallel."""


def compile_all() -> None:
    """Run all the rounds, with a process for each solve."""
    if launched_as()[1] > 1:
        raise InputError("run `egr-fem compile` without mpirun; it starts its own processes")
    compileall.compile_dir(Path(egr_fem.__file__).parent, quiet=2)
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        for solves in ROUNDS:
            list(pool.map(_in_own_process, [solve.__name__ for solve in solves]))


def _in_own_process(name: str) -> None:
    done = subprocess.run([sys.executable, "-P", "-m", __name__, name], capture_output=True, text=True)
    if done.returncode:
        raise NumericalError(f"compiling failed: {done.stderr.strip() or f'exit {done.returncode}'}")


def _molecule() -> egr_fem.Atoms:
    return egr_fem.Atoms(POSITIONS, CHARGES, [1.8] * len(CHARGES))


if __name__ == "__main__":
    try:
        globals()[sys.argv[1]]()
    except (InputError, NumericalError) as problem:
        sys.exit(str(problem))
