"""Sphinx's configuration for the manual. `make docs` builds it, and fails on any warning."""

import re

import egr_fem

project = "egr_fem"
release = egr_fem.__version__
project_copyright = "The egr_fem contributors"

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]
templates_path = ["templates"]
exclude_patterns = ["templates"]
myst_heading_anchors = 3
smartquotes_action = "D"  # Only dashes are made typographic, so that a quoted argument can be copied.

default_role = "py:obj"
autodoc_member_order = "bysource"
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented"
python_use_unqualified_type_names = True
napoleon_use_ivar = True
napoleon_attr_annotations = False  # The docstrings give shapes and units, which say more than the types.
# The pages of `Binding` and `binding` would clash on a file system that ignores case.
autosummary_filename_map = {"egr_fem.Binding": "egr_fem.Binding-class"}

html_theme = "furo"
html_title = "egr_fem"
html_copy_source = False
html_static_path = ["static"]
html_css_files = ["manual.css"]


def add_navigation(app, page, source):
    """Give the site the sections and the order of index.md, which then needs no markup of Sphinx's own."""
    if page != "index":
        return
    for section in source[0].split("\n## ")[1:]:
        pages = re.findall(r"^\| \[.*?\]\((.*?)\.md\)", section, re.MULTILINE)
        lines = ["```{toctree}", ":hidden:", f":caption: {section.splitlines()[0]}", *pages, "```"]
        source[0] += "\n" + "\n".join(lines) + "\n"


def hide_private_arguments(app, kind, name, item, options, signature, returns):
    """Drop the catch-all that only refuses misspelt keywords, and the arguments that are not public."""
    if signature:
        return re.sub(r", (\*\*unknown|_\w+=None)", "", signature), returns
    return None


def escape_bars(app, kind, name, item, options, lines):
    """Keep the bars of a norm in a docstring, which reStructuredText would take for a substitution."""
    lines[:] = [line.replace("|", r"\|") for line in lines]


def setup(app):
    app.connect("autodoc-process-docstring", escape_bars)
    app.connect("source-read", add_navigation)
    app.connect("autodoc-process-signature", hide_private_arguments)
