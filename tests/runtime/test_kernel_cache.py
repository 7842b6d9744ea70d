from egr_fem.runtime.kernel_cache import fingerprint


def test_an_edit_two_imports_away_changes_the_fingerprint(tmp_path):
    prints = []
    for version, (inner, unrelated) in enumerate([("x = 1", ""), ("x = 1", "y = 2"), ("x = 2", "")]):
        (package := tmp_path / str(version) / "egr_fem").mkdir(parents=True)
        files = {"outer": "from egr_fem.middle import (\n    x,\n)", "middle": "from egr_fem import a, inner"}
        for name, text in (files | {"inner": inner, "unrelated": unrelated}).items():
            (package / f"{name}.py").write_text(text)
        prints.append(fingerprint(package / "outer.py", package.parent))
    assert prints[0] == prints[1] != prints[2]


def test_a_cached_kernel_runs_without_the_compiler(mpirun):
    code = (
        "import sys, numpy; from egr_fem.geometry.bins import nearest;"
        "print(nearest(numpy.eye(3), numpy.eye(3)[[2]], 0.5)[0], 'numba.np.linalg' in sys.modules)"
    )
    assert [mpirun(1, "python", "-c", code).stdout for _ in range(2)][1] == "[2] False\n"
