"""A job on two hosts gives the results of a job on one.

The hosts are network namespaces on this machine, joined only to each other by a virtual cable. Each has its
own host name, shared memory, temporary folder and cache of compiled forms. They share the working folder,
as the nodes of a cluster do.
"""

import json
import os
import shlex
import shutil
import subprocess
import time
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest

import egr_fem
from egr_fem.runtime.network import FAULTY_BUILD

MOLECULE = Path(__file__).parents[1] / "meshes/amino_acids/ASP.pqr"
ADDRESSES = ("10.0.0.1", "10.0.0.2")

# This stands in for rsh: `enter HOST WORD...` runs the words as a shell command on that host.
ENTER = """#!/bin/sh
host=$1
shift
exec ip netns exec "$host" unshare --uts --ipc --mount sh -ec '
    hostname "$1"
    mount --bind "$0/hosts" /etc/hosts
    mount --bind "$0/$1" "$0/local"
    mount -t tmpfs tmpfs /dev/shm
    export TMPDIR="$0/local" XDG_CACHE_HOME="$0/local"
    eval "$2"' "$(dirname "$0")" "$host" "$*"
"""


def ip(*words):
    return subprocess.run(["ip", *words], capture_output=True, text=True, check=True).stdout


def link(host):
    return json.loads(ip("-n", host, "-json", "-statistics", "link", "show", "eth0"))[0]


class Hosts:
    """Two hosts, whose files lie in `folder`."""

    def __init__(self, folder, mpirun):
        self.folder = folder
        self.names = [f"egr-fem-{os.getpid()}-{letter}" for letter in "ab"]
        self.enter = folder / "enter"
        self._mpirun = mpirun

    def create(self):
        for name in (*self.names, "local"):
            (self.folder / name).mkdir()
        lines = [f"{address} {name}\n" for address, name in zip(ADDRESSES, self.names, strict=True)]
        (self.folder / "hosts").write_text("".join(["127.0.0.1 localhost\n", *lines]))
        self.enter.write_text(ENTER)
        self.enter.chmod(0o755)
        first, second = self.names
        for name in self.names:
            ip("netns", "add", name)
        ip("-n", first, "link", "add", "eth0", "type", "veth", "peer", "name", "eth0", "netns", second)
        for name, address in zip(self.names, ADDRESSES, strict=True):
            ip("-n", name, "address", "add", f"{address}/24", "dev", "eth0")
            for device in ("lo", "eth0"):
                ip("-n", name, "link", "set", device, "up")
            subprocess.run([self.enter, name, "true"], capture_output=True, text=True, check=True)
        # The kernel takes up to a second to report the link as running, and MPI ignores it until then.
        while not all(link(name)["operstate"] == "UP" for name in self.names):
            time.sleep(0.05)

    def remove(self):
        for name in self.names:
            subprocess.run(["ip", "netns", "delete", name], capture_output=True)

    def run(self, *command, cwd):
        """Run a command with one rank on each host, and return what it printed."""
        launcher = [
            "mpirun",
            "-launcher",
            "rsh",
            "-launcher-exec",
            self.enter,
            "-hosts",
            ",".join(self.names),
        ]
        words = shlex.join(map(str, [*launcher, "-n", 2, *command]))
        done = self._mpirun(1, self.enter, self.names[0], f"exec {words}", cwd=cwd)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def bytes_sent(self):
        """Return the traffic over the cable so far, in both directions."""
        counts = link(self.names[0])["stats64"]
        return counts["rx"]["bytes"] + counts["tx"]["bytes"]


@pytest.fixture(scope="module")
def hosts(tmp_path_factory, mpirun):
    if MPI.get_vendor()[0] != "MPICH":
        pytest.skip("the hosts are set up for MPICH's launcher")
    if shutil.which("ip") is None:
        pytest.skip("cannot make network namespaces: iproute2 is not installed")
    pair = Hosts(tmp_path_factory.mktemp("hosts"), mpirun)
    try:
        try:
            pair.create()
        except subprocess.CalledProcessError as problem:
            pytest.skip(f"cannot make network namespaces: {problem.stderr.strip()}")
        yield pair
    finally:
        pair.remove()


def test_the_hosts_share_neither_memory_nor_temporary_files(hosts, tmp_path):
    code = """
import os, socket, tempfile
from mpi4py import MPI
world = MPI.COMM_WORLD
with tempfile.NamedTemporaryFile() as file:
    seen = sum(map(os.path.exists, world.allgather(file.name)))
    rows = world.allgather((socket.gethostname(), world.Split_type(MPI.COMM_TYPE_SHARED).size, seen))
world.rank or print(rows)
"""
    assert hosts.run("python", "-c", code, cwd=tmp_path) == f"{[(name, 1, 1) for name in hosts.names]}\n"


def test_a_nonlinear_solve_with_forces(hosts, mpirun, tmp_path):
    command = ["egr-fem", "solve", MOLECULE, "--h", 1, "--salt", 0.15, "--nonlinear", "--forces", "--out"]
    assert mpirun(2, *command, "one", cwd=tmp_path).returncode == 0
    before = hosts.bytes_sent()
    hosts.run(*command, "two", cwd=tmp_path)
    one, two = (egr_fem.load(tmp_path / name) for name in ("one", "two"))
    # The second rank's half of the mesh alone takes more bytes than this.
    assert hosts.bytes_sent() - before > 8 * two.effort.dofs
    assert two.solvation_energy == pytest.approx(one.solvation_energy, rel=1e-10)
    np.testing.assert_allclose(two.forces.total, one.forces.total, atol=1e-8)
    np.testing.assert_allclose(two.field.grad_solvent, one.field.grad_solvent, atol=1e-8)


def test_a_script_that_starts_a_faulty_mpich_itself_is_warned(hosts, tmp_path):
    if not FAULTY_BUILD.search(MPI.Get_library_version()):
        pytest.skip("this MPICH does not have the fault")
    code = """
import warnings
from mpi4py import MPI
from egr_fem.runtime.environment import started_comm
warnings.showwarning = lambda message, *_: print(message)
started_comm(None)
"""
    printed = hosts.run("env", "MPIR_CVAR_CH4_NETMOD=ucx", "python", "-c", code, cwd=tmp_path)
    assert printed.count("set MPIR_CVAR_CH4_NETMOD=ofi") == 1


def test_a_trajectory_of_binding_energies(hosts, mpirun, tmp_path):
    model = "MODEL\nATOM 1 A A 1 0.0 0.0 0.0 1.0 2.0\nATOM 2 B B 2 {:.1f} 0.0 0.0 -1.0 1.8\nENDMDL\n"
    (tmp_path / "pair.pqr").write_text("".join(model.format(3 + 0.2 * frame) for frame in range(5)))
    command = ["egr-fem", "trajectory", "pair.pqr", "--first", "resid 1", "--second", "resid 2", "--h", 1.3]
    assert mpirun(2, *command, "--out", "one", cwd=tmp_path).returncode == 0
    hosts.run(*command, "--out", "two", cwd=tmp_path)
    one, two = (egr_fem.load(tmp_path / name).values["binding_energy"] for name in ("one", "two"))
    assert len(two) == 5
    np.testing.assert_allclose(two, one, rtol=1e-10)
