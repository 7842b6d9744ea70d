"""A temporary folder that fills up gets a message, and no traceback."""

import subprocess
from pathlib import Path

import pytest

PEPTIDE = Path(__file__).parents[2] / "meshes/peptide.pqr"

# The small file system exists only for the command, in a mount namespace of its own.
WITH_SMALL_TMPDIR = ["unshare", "--map-root-user", "--mount", "sh", "-c"]
MOUNT = 'mount -t tmpfs -o size=16k tmpfs "$0" && TMPDIR="$0" exec "$@"'


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_full_tmpdir_is_named_once(mpirun, tmp_path, ranks):
    (scratch := tmp_path / "scratch").mkdir()
    small = [*WITH_SMALL_TMPDIR, MOUNT, scratch]
    trial = subprocess.run(["env", *small, "true"], capture_output=True, text=True)
    if trial.returncode:
        pytest.skip(f"cannot mount a small file system: {trial.stderr.strip()}")
    launcher = ["mpirun", "-n", ranks] if ranks > 1 else []
    done = mpirun(1, *small, *launcher, "egr-fem", "solve", PEPTIDE, "--h", 1.3, cwd=tmp_path)
    assert (done.returncode, done.stderr.count("set TMPDIR")) == (2, 1), done.stderr
    assert f"in {scratch}: No space left on device" in done.stderr
    assert "Traceback" not in done.stderr
