"""report.html: one page that needs no network, with the surface in 3D and the run's figures."""

from base64 import b64encode
from collections.abc import Iterator, Sequence
from html import escape
from importlib.util import find_spec
from pathlib import Path
from string import Template
from typing import Any, NotRequired, TypedDict

import numpy as np
import orjson

from egr_fem.io.report import rows
from egr_fem.io.results.summary import Summary
from egr_fem.io.results.vtu import UnstructuredGrid
from egr_fem.model.residues import residue_name, residue_starts
from egr_fem.model.result import Result
from egr_fem.runtime.arrays import Array, Floats, Indices
from egr_fem.runtime.errors import InputError

ARROWS = 60
"""Atoms that get an arrow; more would hide the surface."""

RESIDUES = 10
"""Rows of the table of residues under the largest force."""

CAPTION = (
    "The normal field is the outward electric field on the solvent side; the pressure is dielectric plus "
    "ionic, outward."
)

COLOR_QUANTILE = 0.98
"""Share of the vertices within the colour scale, so that a few peaks do not bleach the rest."""


class _Coloring(TypedDict):
    """A quantity at the vertices, packed, and the end of its colour scale."""

    name: str
    unit: str
    values: str
    limit: float


class _Arrow(TypedDict):
    """The force on an atom, and what the pointer shows over it."""

    start: list[float]
    force: list[float]
    text: str


class Scene(TypedDict):
    """What report.js draws. `points` and `triangles` hold three packed columns each."""

    points: list[str]
    triangles: list[str]
    colorings: list[_Coloring]
    arrows: list[_Arrow]
    charts: NotRequired[dict[str, Any]]


def report_text(result: Result, triangles: UnstructuredGrid, summary: Summary) -> Iterator[bytes]:
    """Yield the page, in pieces.

    Args:
        result: A whole result; for a binding, the complex.
        triangles: Its surface, with a cell for each facet of its field.
        summary: That of the result, or of the binding.
    """
    return page_text(_parts(result, summary), _scene(result, triangles))


def page_text(parts: dict[str, str], scene: Scene) -> Iterator[bytes]:
    """Yield the page with these parts of its template, and the data that its script draws."""
    here = Path(__file__).parent
    page = Template((here / "report.html").read_text(encoding="utf-8"))
    filled = page.substitute(parts).encode(errors="replace")
    before, after = filled.rsplit(b"</body>", 1)
    # With "<" escaped, no label can close the script element.
    data = orjson.dumps(scene, option=orjson.OPT_SERIALIZE_NUMPY).replace(b"<", rb"\u003c")
    yield before + b'<script type="application/json" id="scene">' + data + b"</script>\n"
    for script in (plotly_script(), here / "report.js"):
        yield from (b"<script>", script.read_bytes(), b"</script>\n")
    yield b"</body>" + after


def plotly_script() -> Path:
    """Find the copy of plotly.js in the plotly package, which would be slow to import."""
    spec = find_spec("plotly")
    if spec is None or spec.origin is None:
        raise InputError("the report needs plotly: run `pip install plotly`, or give --no-report")
    return Path(spec.origin).parent / "package_data" / "plotly.min.js"


def common_parts(summary: Summary, overview: rows.Rows, details: list[str]) -> dict[str, str]:
    """Return the template's parts but the caption, given rows beside the energies and tables below them."""
    inputs = summary.get("inputs", {})
    files = ("topology",) if "topology" in inputs else ("molecule", "first", "second")
    names = [Path(inputs[key]).name for key in files if key in inputs]
    (quantity, value), *energies = rows.energy_rows(summary)
    cost = [(stage, f"{seconds:.2f} s") for stage, seconds in summary["seconds"].items()]
    cost.append(("peak memory", f"{summary['peak_memory_gb']:.2f} GB"))
    settings = html_table("Settings", rows.setting_rows(summary["settings"] | inputs))
    return {
        "title": escape(" + ".join(names) or rows.count(summary["atoms"], "atom")),
        "version": summary["version"],
        "quantity": quantity,
        "value": value,
        "warnings": "".join(f'<p class="warning">{escape(text)}</p>' for text in summary["warnings"]),
        "overview": html_table("", energies + overview),
        "details": "".join([settings, *details, html_table("Cost", cost)]),
    }


def _parts(result: Result, summary: Summary) -> dict[str, str]:
    fits = summary["fits"]
    fit_row = ("Fits", f"{fits['grown']:,} patches grew, {fits['dropped']:,} dropped columns")
    overview = rows.partner_rows(summary) + rows.size_rows(summary) + rows.accuracy_rows(summary)
    parts = common_parts(
        summary, overview, [html_table("Mesh and fits", [*rows.mesh_rows(summary["mesh"]), fit_row])]
    )
    return parts | {"overview": parts["overview"] + _residue_table(result), "caption": CAPTION}


def html_table(title: str, table: Sequence[tuple[str, str]]) -> str:
    """Return rows of a name and a text as a section of the page."""
    cells = "".join(
        f'<tr><th scope="row">{escape(name)}</th><td>{escape(text)}</td></tr>' for name, text in table
    )
    heading = f"<h2>{title}</h2>" if title else ""
    return f"<section>{heading}<table>{cells}</table></section>"


def _residue_table(result: Result) -> str:
    if result.forces is None:
        return ""
    atoms = result.atoms
    starts = residue_starts(atoms)
    sizes = np.linalg.norm(np.add.reduceat(result.forces.total, starts), axis=1)
    table = []
    for residue in np.argsort(-sizes, kind="stable")[:RESIDUES]:
        table.append((residue_name(atoms, starts[residue]), f"{sizes[residue]:.2f} {rows.FORCE}"))
    return html_table("Residues under the largest solvation force", table)


def _scene(result: Result, triangles: UnstructuredGrid) -> Scene:
    field = result.field
    colorings = [
        ("Potential", "kcal/(mol e)", field.potential),
        ("Normal field", "kcal/(mol e Å)", -(field.grad_solvent * field.normals).sum(axis=1)),
        ("Pressure", "kcal/(mol Å³)", field.dielectric_pressure + field.ionic_pressure),
    ]
    scene = surface_scene(triangles.points, triangles.cells, field.areas, colorings)
    scene["arrows"] = _arrows(result, _center(triangles.points))
    return scene


def surface_scene(
    points: Floats, cells: Indices, areas: Floats, colorings: list[tuple[str, str, Floats]]
) -> Scene:
    """Return a surface with quantities on its facets, each given as its name, unit and values."""
    return {
        "points": [_packed(axis, "<f4") for axis in (points - _center(points)).T],
        "triangles": [_packed(corner, "<u4") for corner in cells.T],
        "colorings": [_coloring(name, unit, values, areas, cells) for name, unit, values in colorings],
        "arrows": [],
    }


def _center(points: Floats) -> Floats:
    """The page has single precision, which a molecule far from the origin would use up."""
    return (points.min(axis=0) + points.max(axis=0)) / 2


def _coloring(name: str, unit: str, values: Floats, areas: Floats, cells: Indices) -> _Coloring:
    """Return the mean of the facets around each vertex, by area, and the end of the colour scale."""
    total = np.bincount(cells.ravel(), np.repeat(values * areas, 3))
    weight = np.bincount(cells.ravel(), np.repeat(areas, 3))
    means = np.divide(total, weight, out=np.zeros_like(total), where=weight > 0)
    limit = np.sort(np.abs(means))[int(COLOR_QUANTILE * len(means))]
    return {"name": name, "unit": unit, "values": _packed(means, "<f4"), "limit": float(limit) or 1.0}


def _arrows(result: Result, center: Floats) -> list[_Arrow]:
    if result.forces is None:
        return []
    forces = result.forces.total
    sizes = np.linalg.norm(forces, axis=1)
    return [
        {
            "start": (result.atoms.positions[atom] - center).tolist(),
            "force": forces[atom].tolist(),
            # Plotly reads its hover text as markup.
            "text": escape(f"{result.atoms.describe(atom)}: {sizes[atom]:.2f} {rows.FORCE}", quote=False),
        }
        for atom in np.argsort(-sizes, kind="stable")[:ARROWS]
        if sizes[atom] > 0
    ]


def _packed(values: Array, dtype: str) -> str:
    """Return an array's bytes as text."""
    return b64encode(values.astype(dtype).tobytes()).decode()
