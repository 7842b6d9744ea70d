"""`egr-fem compile` leaves nothing for a usual solve to compile."""

from pathlib import Path

PEPTIDE = Path(__file__).parents[2] / "meshes/peptide.pqr"

SCRIPT = f"""
import gc, numba, egr_fem
from egr_fem.cli.precompile import ROUNDS

def loaded():
    kernels = [each for each in gc.get_objects() if isinstance(each, numba.core.dispatcher.Dispatcher)]
    return {{(each.__name__, str(signature)) for each in kernels for signature in each.signatures}}

for solve in sum(ROUNDS, ()):
    solve()
before = loaded()
atoms = egr_fem.read_pqr({str(PEPTIDE)!r})
egr_fem.solve(atoms, egr_fem.Medium(salt=0.15), h=1.3, forces=True, points=atoms.positions + 1)
print(len(before) > 20, loaded() - before)
"""


def test_the_compiling_solves_use_every_kernel_of_a_usual_solve(mpirun):
    done = mpirun(1, "python", "-c", SCRIPT)
    assert done.stdout == "True set()\n", done.stderr


def test_the_command_is_silent_and_refuses_a_launcher(mpirun):
    done = mpirun(1, "egr-fem", "compile")
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")
    done = mpirun(2, "egr-fem", "compile")
    assert (done.returncode, done.stderr.count("without mpirun")) == (2, 1)
