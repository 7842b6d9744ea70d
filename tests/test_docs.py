"""The links, lists and figures of the README and the manual are right. `make docs` runs their code."""

import ast
import re
from pathlib import Path

import pytest

import egr_fem

ROOT = Path(__file__).parents[1]
PAGES = [*ROOT.glob("README.md"), *sorted(ROOT.glob("docs/**/*.md"))]
DEMOS = [path for path in sorted(ROOT.glob("demos/*/*.py")) if path.parent.name != "study"]


def page_name(page):
    return str(page.relative_to(ROOT))


def anchors(page):
    prose = re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)
    headings = re.findall(r"^#+ (.*)", prose, re.MULTILINE)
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


def test_the_index_of_the_demos_names_each():
    index = (ROOT / "docs/reference/demos.md").read_text()
    assert [path.name for path in DEMOS if f"`{path.relative_to(ROOT)}`" not in index] == []


def test_the_api_reference_lists_each_public_name_once():
    names = re.findall(r"^ {3}(\w+)$", (ROOT / "docs/reference/api.md").read_text(), re.MULTILINE)
    assert sorted(names) == egr_fem.__all__


def test_the_readmes_figures_are_those_of_the_pages_that_give_their_methods():
    def numbers(text):
        return set(re.findall(r"\b\d+(?:[.,]\d+)*\b", text))

    _, section = (ROOT / "README.md").read_text().split("\n## Accuracy and speed\n")
    pages = [ROOT / f"docs/method/{name}.md" for name in ("performance", "validation", "paper")]
    assert numbers(section.split("\n## ")[0]) - numbers(" ".join(map(Path.read_text, pages))) == set()


def test_the_citation_has_the_packages_version():
    assert f"\nversion: {egr_fem.__version__}\n" in (ROOT / "CITATION.cff").read_text()
