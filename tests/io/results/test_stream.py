"""Files that all ranks format: the same bytes as from one rank, even shares, and errors that reach all."""

import resource
import signal
from contextlib import contextmanager
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest

from egr_fem import Binding, InputError, load, save
from egr_fem.io.results import tables, vtu
from egr_fem.io.results.sorting import join_corners, sort_facets
from egr_fem.io.results.stream import in_rank_order, own_rows
from egr_fem.io.results.vtu import UnstructuredGrid, read_vtu, vtu_text
from egr_fem.model.quadrature import with_table
from egr_fem.model.result import VolumeField

WORLD = MPI.COMM_WORLD
pytestmark = pytest.mark.parallel


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr(tables, "ROWS_AT_ONCE", 7)
    monkeypatch.setattr(vtu, "BYTES_AT_ONCE", 3 * 101)


def contents(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def with_quadrature(result):
    return replace(result, field=with_table(result.field, np.tile(result.field.points, 12)))


def with_volume_in_order(result):
    """Give the ranks consecutive cells, since volume.vtu has the cells in the order of the ranks."""
    own = own_rows(5, result.comm)
    nodes = np.random.default_rng(1).normal(size=(5, 4, 3))[own].reshape(-1, 3)
    cells = np.arange(len(nodes)).reshape(-1, 4)
    return replace(result, volume=VolumeField(nodes, cells, np.arange(5, dtype=np.int8)[own], nodes[:, 1]))


@pytest.mark.parametrize("binding", [pytest.param(False, marks=pytest.mark.any_ranks), True])
def test_every_byte_is_that_of_one_rank(make_result, shared_path, request, binding):
    def made(comm):
        first = with_volume_in_order(with_quadrature(make_result(comm)))
        if not binding:
            return first
        second = make_result(comm, full=False, seed=1)
        whole = make_result(comm, atoms=first.atoms + second.atoms, vertices=300)
        return Binding(with_volume_in_order(whole), first, second)

    if WORLD.rank == 0:
        save(made(MPI.COMM_SELF), shared_path / "one")
    request.getfixturevalue("small_chunks")
    # The other ranks are given a folder that cannot exist, since they must not need it.
    save(made(WORLD), shared_path / "all" if WORLD.rank == 0 else "/dev/null/results")
    one, together = contents(shared_path / "one"), contents(shared_path / "all")
    assert one.keys() == together.keys()
    assert [name for name in one if one[name] != together[name]] == []


def test_quadrature_values_are_dropped_if_one_rank_changed_its_field(make_result, shared_path):
    result = with_quadrature(make_result(WORLD, full=False))
    save(result, shared_path / "kept", report=False)
    if WORLD.rank == 0:
        result = replace(result, field=replace(result.field, potential=2 * result.field.potential))
    save(result, shared_path / "dropped", report=False)
    assert load(shared_path / "kept").field.quadrature.size > 0
    assert load(shared_path / "dropped").field.quadrature.size == 0


@pytest.mark.parametrize("seed", range(6))
def test_base64_spans_ranks_that_hold_few_bytes_or_none(tmp_path, small_chunks, seed):
    rng = np.random.default_rng(seed)
    counts = rng.integers(4, size=WORLD.size) + (np.arange(WORLD.size) == seed % WORLD.size)
    own = slice(counts[: WORLD.rank].sum(), counts[: WORLD.rank + 1].sum())
    total = counts.sum()
    points, cells = rng.normal(size=(total, 3)), rng.integers(total, size=(total, 3))
    data = {"byte": rng.integers(256, size=total, dtype=np.uint8), "wide": rng.normal(size=(total, 50))}
    part = UnstructuredGrid(points[own], cells[own], {name: values[own] for name, values in data.items()})
    text = b"".join(vtu_text(part, WORLD))
    (tmp_path / "grid.vtu").write_bytes(WORLD.bcast(text))
    grid = read_vtu(tmp_path / "grid.vtu")
    np.testing.assert_equal([grid.points, grid.cells, grid.cell_data], [points, cells, data])


@pytest.mark.any_ranks
def test_sorting_shares_out_the_facets_and_points_evenly(make_result):
    result = sort_facets(make_result(WORLD, full=False, vertices=3000))
    points, _ = join_corners(result.corners, WORLD)
    assert len(result.corners) == pytest.approx((2 * 3000 - 4) / WORLD.size, rel=0.1)
    assert len(points) == pytest.approx(3000 / WORLD.size, rel=0.1)


def test_corners_with_equal_coordinates_are_joined_across_ranks():
    corners = np.random.default_rng(0).integers(3, size=(40, 3, 3)).astype(float)
    own = corners[WORLD.rank :: WORLD.size]
    points, triangles = join_corners(own, WORLD)
    points = np.concatenate(WORLD.allgather(points))
    np.testing.assert_array_equal(points[:, ::-1], np.unique(corners.reshape(-1, 3)[:, ::-1], axis=0))
    np.testing.assert_array_equal(points[triangles], own)


@contextmanager
def files_limited_to(size):
    """Make the system refuse to let a file grow past `size` bytes, as a full disk does."""
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)


# The limits are reached in rank 0's own rows, in those of a later rank, and in the report.
@pytest.mark.parametrize("size", [1_000, 100_000, 1_000_000])
def test_a_full_disk_reaches_every_rank_and_keeps_the_earlier_results(make_result, shared_path, size):
    save(make_result(WORLD, full=False), shared_path, report=False)
    earlier = contents(shared_path)
    result = make_result(WORLD, seed=1)
    WORLD.Barrier()
    with pytest.raises(InputError, match="cannot write.*too large"), files_limited_to(size):
        save(result, shared_path)
    assert contents(shared_path) == earlier


def test_an_error_in_formatting_on_the_last_rank_keeps_the_earlier_results(make_result, shared_path):
    result = make_result(WORLD)
    save(result, shared_path, report=False)
    earlier = contents(shared_path)
    WORLD.Barrier()
    if WORLD.rank == WORLD.size - 1:
        result = replace(result, points=replace(result.points, potential=np.full(5, "text")))
    with pytest.raises((ValueError, RuntimeError), match="could not convert"):
        save(result, shared_path, report=False)
    assert contents(shared_path) == earlier


def test_the_callers_own_messages_are_not_taken_for_chunks():
    pending = WORLD.isend(b"the caller's", dest=0)
    chunks = list(in_rank_order([[bytes([WORLD.rank])]], WORLD))
    if WORLD.rank == 0:
        assert chunks == [bytes([rank]) for rank in range(WORLD.size)]
        assert {WORLD.recv(source=rank) for rank in range(WORLD.size)} == {b"the caller's"}
    pending.wait()
