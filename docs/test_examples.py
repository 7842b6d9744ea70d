"""The code in the manual and in the docstrings runs, and gives what is shown. `make docs` runs this.

Each tutorial runs in its own folder under build/tutorials, from which `make pictures` takes the pictures.
"""

import doctest
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import egr_fem

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.DOTALL | re.MULTILINE)
NUMBER = re.compile(r"[-+]?\d+(?:\.\d+)?")

MARGIN = 0.05
"""Meshes differ with the processor, so a printed number may be off by this fraction and by its last digit."""

TUTORIALS = sorted(ROOT.glob("docs/tutorials/*.md"))
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
WITH_CODE = [page for page in PAGES if page not in TUTORIALS and "```python" in page.read_text()]
EXAMPLES = [name for name in egr_fem.__all__ if ">>>" in getattr(egr_fem, name).__doc__]


@pytest.fixture(autouse=True)
def _beside_the_example_molecules(tmp_path, monkeypatch):
    (tmp_path / "meshes").symlink_to(ROOT / "meshes")
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("page", WITH_CODE, ids=lambda page: page.stem)
def test_the_code_of_a_page_runs_in_order(page):
    text = page.read_text()
    namespace = {"__name__": "__main__"}
    for block in BLOCK.finditer(text):
        if block[1] == "python":
            # The blank lines make a traceback show the page's own line numbers.
            above = "\n" * text.count("\n", 0, block.start(2))
            exec(compile(above + block[2], page, "exec"), namespace)
    assert namespace.keys() > {"__name__", "__builtins__"}


@pytest.mark.parametrize("name", EXAMPLES)
def test_the_example_in_a_docstring(name):
    text = getattr(egr_fem, name).__doc__
    example = doctest.DocTestParser().get_doctest(text, {"egr_fem": egr_fem}, name, None, None)
    assert doctest.DocTestRunner(verbose=False).run(example).failed == 0


def run(folder, *command):
    """Run a command in a folder with this environment's programs, and return its standard output."""
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    variables = os.environ | {"PATH": path, "MPLBACKEND": "Agg"}
    done = subprocess.run(
        command, cwd=folder, env=variables, stdin=subprocess.DEVNULL, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def is_like(shown, printed):
    """Return whether two lines have the same words, and nearly the same numbers."""
    if NUMBER.sub("0", shown).split() != NUMBER.sub("0", printed).split():
        return False
    for ours, theirs in zip(NUMBER.findall(shown), NUMBER.findall(printed), strict=True):
        last_digit = 10.0 ** -len(ours.partition(".")[2])
        if abs(float(ours) - float(theirs)) > MARGIN * abs(float(ours)) + 1.5 * last_digit:
            return False
    return True


@pytest.mark.parametrize("page", TUTORIALS, ids=lambda page: page.stem)
def test_a_tutorial_prints_its_text_blocks_and_draws_its_pictures(page):
    folder = ROOT / "build/tutorials" / page.stem
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    (folder / "meshes").symlink_to(ROOT / "meshes")
    blocks = {"sh": "", "python": "", "text": ""}
    for language, code in BLOCK.findall(page.read_text()):
        blocks[language] += code
    (folder / "tutorial.py").write_text(blocks["python"])

    # A tutorial without commands is a DOLFINx script, which must work in parallel too.
    launcher = [] if blocks["sh"] else ["mpirun", "-n", "2"]
    printed = run(folder, "sh", "-ec", blocks["sh"]) + run(folder, *launcher, "python", "tutorial.py")
    (folder / "output.txt").write_text(printed)

    for shown in blocks["text"].splitlines():
        assert any(is_like(shown, line) for line in printed.splitlines()), f"{shown!r} is not in\n{printed}"
    pictures = re.findall(r"\]\(\.\./images/(.*?)\)", page.read_text())
    assert pictures
    for picture in pictures:
        # pictures.py takes the picture of the report.
        assert (folder / ("results/report.html" if picture == "report.png" else picture)).exists()
