import pytest

from egr_fem.runtime.jit import kernel_cache
from egr_fem.runtime.jit.kernel_cache import KernelFiles, fingerprint


def test_an_edit_two_imports_away_changes_the_fingerprint(tmp_path):
    prints = []
    for version, (inner, unrelated) in enumerate([("x = 1", ""), ("x = 1", "y = 2"), ("x = 2", "")]):
        (package := tmp_path / str(version) / "egr_fem").mkdir(parents=True)
        files = {"outer": "from egr_fem.middle import (\n    x,\n)", "middle": "from egr_fem import a, inner"}
        for name, text in (files | {"inner": inner, "unrelated": unrelated}).items():
            (package / f"{name}.py").write_text(text)
        prints.append(fingerprint(str(package / "outer.py"), str(package.parent)))
    assert prints[0] == prints[1] != prints[2]


def test_a_cached_kernel_runs_without_the_compiler(mpirun):
    code = (
        "import sys, numpy; from egr_fem.geometry.bins import nearest;"
        "print(nearest(numpy.eye(3), numpy.eye(3)[[2]], 0.5)[0], 'numba.np.linalg' in sys.modules)"
    )
    assert [mpirun(1, "python", "-c", code).stdout for _ in range(2)][1] == "[2] False\n"


@pytest.fixture
def source(tmp_path, monkeypatch):
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    (tmp_path / "module.py").write_text("x = 1")
    return tmp_path / "module.py"


def test_code_is_found_by_its_own_key_and_source_alone(source):
    first = KernelFiles("f", str(source))
    second = KernelFiles("f", str(source))
    first.write("floats", b"one")
    second.write("integers", b"two")
    assert [first.read(key) for key in ("floats", "integers", "other")] == [b"one", b"two", None]
    source.write_text("x = 2")
    fingerprint.cache_clear()
    edited = KernelFiles("f", str(source))
    assert edited.read("floats") is None
    edited.write("floats", b"three")
    assert [path.read_bytes() for path in source.with_name("__pycache__").iterdir()] == [b"three"]


def test_folders_that_cannot_be_written_are_passed_over_and_then_named(source, caplog):
    source.with_name("__pycache__").touch()
    files = KernelFiles("f", str(source))
    files.write("floats", b"one")
    assert files.read("floats") == b"one"
    source.with_name("home").rename(source.with_name("gone"))
    source.with_name("home").touch()
    kernel_cache.say_once.cache_clear()
    files.write("floats", b"one")
    assert files.read("floats") is None
    assert "NUMBA_CACHE_DIR" in caplog.text


def test_another_numba_keeps_its_code_by_the_fingerprint(mpirun, tmp_path):
    code = (
        "import numba, numpy, sys; numba.__version__ = '9.0.0'; from egr_fem.geometry import bins;"
        "print(bins.group(numpy.array([1, 0]), 2)[1], 'egr_fem.runtime.jit.numba_cache' in sys.modules,"
        "bins.__file__)"
    )
    *words, path = mpirun(1, "python", "-c", code, env={"NUMBA_CACHE_DIR": str(tmp_path)}).stdout.split()
    assert words == ["[1", "0]", "False"]
    assert list((tmp_path / "egr_fem" / fingerprint(path, kernel_cache.ROOT)[:16]).rglob("*.nbc"))
