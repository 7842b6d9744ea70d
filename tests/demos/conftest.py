"""The fixture that runs a demo at its small size. There is one test file for each folder of demos."""

import json
from pathlib import Path

import numpy as np
import pytest

DEMOS = Path(__file__).parents[2] / "demos"


def column(cells):
    """Return a column of a table as an array if it holds numbers, and otherwise as it is."""
    try:
        return np.array(cells, float)
    except ValueError:
        return cells


@pytest.fixture
def demo(mpirun, tmp_path):
    """Give `run(script, ranks=2)`, which runs a demo and returns its tables as dictionaries of columns.

    One rank is quicker, and is enough for a demo that leaves all parallel work to the library.
    """

    def run(script, ranks=2):
        (path,) = DEMOS.glob(f"*/{script}.py")
        done = mpirun(ranks, "python", path, "--small", "--out", tmp_path)
        assert done.returncode == 0, done.stderr
        tables = {}
        for path in tmp_path.glob("*.json"):
            rows = json.loads(path.read_text())
            tables[path.stem] = {name: column([row[name] for row in rows]) for name in rows[0]}
            assert path.with_suffix(".png").read_bytes().startswith(b"\x89PNG")
            assert all(name in done.stdout for name in rows[0])
        return tables

    return run
