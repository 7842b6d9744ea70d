"""The Python in the README and the docs runs as it stands, and their links and paths are right."""

import ast
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [*ROOT.glob("README.md"), *sorted(ROOT.glob("docs/**/*.md"))]
DEMOS = [path for path in sorted(ROOT.glob("demos/*/*.py")) if path.parent.name != "study"]


def page_name(page):
    return str(page.relative_to(ROOT))


@pytest.mark.parametrize("page", [page for page in PAGES if BLOCK.search(page.read_text())], ids=page_name)
def test_the_code_of_a_page_runs_in_order(page, tmp_path, monkeypatch):
    (tmp_path / "meshes").symlink_to(ROOT / "meshes")
    monkeypatch.chdir(tmp_path)
    text = page.read_text()
    namespace = {"__name__": "__main__"}
    for block in BLOCK.finditer(text):
        above = "\n" * text.count("\n", 0, block.start(1))  # so that a traceback shows the page's own lines
        exec(compile(above + block[1], page, "exec"), namespace)
    assert namespace.keys() > {"__name__", "__builtins__"}


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=page_name)
def test_links_lead_to_files_and_headings(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(), flags=re.DOTALL)
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)]*)\)", prose):
        target = page.parent / name if name else page
        assert target.exists()
        assert not anchor or anchor in anchors(target)


def test_the_readmes_lines_for_a_users_solver_are_those_of_the_demo_that_the_tests_run():
    lines = re.findall(r"^(?:field|force) = .*", (ROOT / "README.md").read_text(), re.MULTILINE)
    assert [line in (ROOT / "demos/own_code/own_solver.py").read_text() for line in lines] == [True, True]


@pytest.mark.parametrize("path", DEMOS, ids=lambda path: path.name)
def test_a_demos_usage_line_gives_its_own_path_and_its_tests_are_in_its_folders_file(path):
    assert f"python {path.relative_to(ROOT)}" in ast.get_docstring(ast.parse(path.read_text()))
    assert path.stem in (ROOT / f"tests/demos/test_{path.parent.name}.py").read_text()


@pytest.mark.parametrize("page", PAGES, ids=page_name)
def test_the_demos_that_a_page_names_exist(page):
    names = re.findall(r"\bdemos/[\w/]+\.\w+", page.read_text())
    assert [name for name in names if not (ROOT / name).exists()] == []
