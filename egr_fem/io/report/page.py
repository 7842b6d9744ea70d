"""The report, report.html: a self-contained page with the surface in 3D and the figures of the run."""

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
from egr_fem.model.membrane import Membrane
from egr_fem.model.residues import residue_name, residue_starts
from egr_fem.model.result import Result
from egr_fem.runtime.arrays import Array, Floats, Indices
from egr_fem.runtime.errors import InputError

ARROWS = 60
"""This many atoms, those with the largest forces, get an arrow. More would hide the surface."""

RESIDUES = 10
"""The number of rows in the table of the residues with the largest forces."""

CAPTION = (
    "The normal field is the outward electric field on the solvent side; the pressure is dielectric plus "
    "ionic, outward."
)

COLOR_QUANTILE = 0.98
"""The colour scale covers this fraction of the vertices, so that a few peaks do not fade the rest."""


class _Coloring(TypedDict):
    """A quantity by which the surface can be coloured.

    Attributes:
        name: The text of its button.
        unit: The unit that the colour bar shows.
        values: Its values at the vertices, as base64 of 32-bit floats.
        limit: The colour scale runs from −limit to limit.
    """

    name: str
    unit: str
    values: str
    limit: float


class _Arrow(TypedDict):
    """The position of an atom, the force on it, and the text that appears when the pointer is over it."""

    start: list[float]
    force: list[float]
    text: str


class Scene(TypedDict):
    """The data that report.js draws, which the page holds as JSON.

    Attributes:
        points: The x, y and z coordinates of the vertices, each as base64 of 32-bit floats.
        triangles: The first, second and third vertex of the triangles, each as base64 of 32-bit integers.
        colorings: The quantities that can be shown on the surface.
        arrows: The largest forces, from the largest down.
        partners: For a trajectory with partners, "second" marks the second partner's vertices. "opens" tells
            whether each partner has a whole surface, in which case x points through their interface.
        slab: For a membrane, the middles of its two "faces", and two unit vectors "along" them.
        charts: For a trajectory, the data of its time series and of its bar charts of residues and mutants.
    """

    points: list[str]
    triangles: list[str]
    colorings: list[_Coloring]
    arrows: list[_Arrow]
    partners: NotRequired[dict[str, Any]]
    slab: NotRequired[dict[str, Any]]
    charts: NotRequired[dict[str, Any]]


def report_text(result: Result, triangles: UnstructuredGrid, summary: Summary) -> Iterator[bytes]:
    """Yield the report of a solve or a binding, in chunks.

    Args:
        result: The result, gathered on this rank. For a binding, it is that of the complex.
        triangles: Its surface, with one cell for each facet of its field.
        summary: The summary of the solve or of the binding.
    """
    return page_text(_parts(result, summary), _scene(result, triangles))


def page_text(parts: dict[str, str], scene: Scene) -> Iterator[bytes]:
    """Yield the page in chunks. `parts` fills the template's fields, and `scene` is drawn by its script."""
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
    """Return the path of plotly.js in the plotly package, without the slow import of that package."""
    spec = find_spec("plotly")
    if spec is None or spec.origin is None:
        raise InputError("the report needs plotly: run `pip install plotly`, or give --no-report")
    return Path(spec.origin).parent / "package_data" / "plotly.min.js"


def common_parts(summary: Summary, overview: rows.Rows, details: list[str]) -> dict[str, str]:
    """Return the HTML for every field of the template except the caption.

    Args:
        summary: The summary of the result.
        overview: The rows that follow the energies in the first table.
        details: Further tables as HTML, which go between those of the settings and of the cost.
    """
    inputs = summary.get("inputs", {})
    files = ("topology",) if "topology" in inputs else ("molecule", "first", "second")
    names = [Path(inputs[key]).name for key in files if key in inputs]
    (quantity, value), *energies = rows.energy_rows(summary)
    cost = [(stage, f"{seconds:.2f} s") for stage, seconds in summary["seconds"].items()]
    cost.append(("peak memory", f"{summary['peak_memory_gb']:.2f} GB"))
    settings = html_table("Settings", rows.setting_rows(summary["settings"] | inputs))
    parts = {
        "title": escape(" + ".join(names) or rows.count(summary["atoms"], "atom")),
        "version": summary["version"],
        "quantity": quantity,
        "value": value,
        "note": rows.scope_note(summary),
        "warnings": "".join(f'<p class="warning">{escape(text)}</p>' for text in summary["warnings"]),
        "later_warnings": "",
        "overview": html_table("", energies + overview),
        "details": "".join([settings, *details, html_table("Cost", cost)]),
    }
    return parts | _mmpbsa_parts(summary, parts, energies, overview) if "total_energy" in summary else parts


def _mmpbsa_parts(
    summary: Summary, parts: dict[str, str], energies: rows.Rows, overview: rows.Rows
) -> dict[str, str]:
    """Return the `parts` that differ for `mmpbsa`, whose page leads with the total and its terms."""
    terms = [row for row in energies if row[0] in rows.MMPBSA_TERMS.values()]
    sections = {
        "Its terms": terms,
        "Entropy": rows.entropy_rows(summary),
        "Details": [row for row in energies if row not in terms] + overview,
    }
    count = len(summary["warnings"])
    return {
        "note": parts["note"] + f" <strong>See {rows.count(count, 'warning')} below.</strong>" * bool(count),
        "warnings": "",
        "later_warnings": parts["warnings"],
        "overview": "".join(html_table(title, table) for title, table in sections.items() if table),
    }


def _parts(result: Result, summary: Summary) -> dict[str, str]:
    """Return the HTML for every field of the template, for a solve or a binding."""
    fits = summary["fits"]
    fit_row = ("Fits", f"{fits['grown']:,} patches grew, {fits['dropped']:,} dropped columns")
    overview = rows.partner_rows(summary) + rows.size_rows(summary) + rows.accuracy_rows(summary)
    parts = common_parts(
        summary, overview, [html_table("Mesh and fits", [*rows.mesh_rows(summary["mesh"]), fit_row])]
    )
    return parts | {"overview": parts["overview"] + _residue_table(result), "caption": CAPTION}


def html_table(title: str, table: Sequence[tuple[str, str]]) -> str:
    """Return an HTML section with a `title`, if that is not empty, and a table of (name, text) rows."""
    cells = "".join(
        f'<tr><th scope="row">{escape(name)}</th><td>{escape(text)}</td></tr>' for name, text in table
    )
    heading = f"<h2>{title}</h2>" if title else ""
    return f"<section>{heading}<table>{cells}</table></section>"


def _residue_table(result: Result) -> str:
    """Return the HTML table of the residues with the largest net force, or nothing without forces."""
    if result.forces is None:
        return ""
    atoms = result.atoms
    starts = residue_starts(atoms)
    magnitudes = np.linalg.norm(np.add.reduceat(result.forces.total, starts), axis=1)
    table = []
    for residue in np.argsort(-magnitudes, kind="stable")[:RESIDUES]:
        table.append((residue_name(atoms, starts[residue]), f"{magnitudes[residue]:.2f} {rows.FORCE}"))
    return html_table("Residues under the largest solvation force", table)


def _scene(result: Result, triangles: UnstructuredGrid) -> Scene:
    """Return the surface with its potential, normal field and pressure, and the arrows of the forces."""
    field = result.field
    colorings = [
        ("Potential", "kcal/(mol e)", field.potential),
        ("Normal field", "kcal/(mol e Å)", -(field.grad_solvent * field.normals).sum(axis=1)),
        ("Pressure", "kcal/(mol Å³)", field.dielectric_pressure + field.ionic_pressure),
    ]
    scene = surface_scene(triangles.points, triangles.cells, field.areas, colorings)
    scene["arrows"] = _arrows(result, _center(triangles.points))
    if result.medium.membrane:
        scene["slab"] = slab_scene(result.medium.membrane, triangles.points, np.eye(3))
    return scene


def slab_scene(membrane: Membrane, points: Floats, rotation: Floats) -> dict[str, Any]:
    """Return the faces of a slab for a scene whose vertices `points` (n, 3) were turned by `rotation`."""
    normal = rotation[:, 2]
    heights = np.array(membrane.faces) - _center(points) @ normal
    return {"faces": np.outer(heights, normal).tolist(), "along": rotation.T[:2].tolist()}


def surface_scene(
    points: Floats, cells: Indices, areas: Floats, colorings: list[tuple[str, str, Floats]]
) -> Scene:
    """Return the scene of a coloured surface, without arrows.

    Args:
        points: The positions (n, 3) of the vertices, in Å.
        cells: The vertices (f, 3) of each triangle.
        areas: The weight (f,) of each triangle in the means at its vertices.
        colorings: The name, the unit and the values (f,) on the triangles of each quantity.
    """
    return {
        "points": [_base64(axis, "<f4") for axis in (points - _center(points)).T],
        "triangles": [_base64(corner, "<u4") for corner in cells.T],
        "colorings": [_coloring(name, unit, values, areas, cells) for name, unit, values in colorings],
        "arrows": [],
    }


def _center(points: Floats) -> Floats:
    """Return the centre of the bounding box. The scene is centred, as it has only single precision."""
    return (points.min(axis=0) + points.max(axis=0)) / 2


def _coloring(name: str, unit: str, values: Floats, areas: Floats, cells: Indices) -> _Coloring:
    """Average the facets' `values` at each vertex, weighted by area, and choose the colour scale."""
    total = np.bincount(cells.ravel(), np.repeat(values * areas, 3))
    weight = np.bincount(cells.ravel(), np.repeat(areas, 3))
    means = np.divide(total, weight, out=np.zeros_like(total), where=weight > 0)
    limit = np.sort(np.abs(means))[int(COLOR_QUANTILE * len(means))]
    return {"name": name, "unit": unit, "values": _base64(means, "<f4"), "limit": float(limit) or 1.0}


def _arrows(result: Result, center: Floats) -> list[_Arrow]:
    """Return the arrows of the largest solvation forces, with positions relative to `center`."""
    if result.forces is None:
        return []
    forces = result.forces.total
    magnitudes = np.linalg.norm(forces, axis=1)
    return [
        {
            "start": (result.atoms.positions[atom] - center).tolist(),
            "force": forces[atom].tolist(),
            # Plotly reads its hover text as markup.
            "text": escape(
                f"{result.atoms.describe(atom)}: {magnitudes[atom]:.2f} {rows.FORCE}", quote=False
            ),
        }
        for atom in np.argsort(-magnitudes, kind="stable")[:ARROWS]
        if magnitudes[atom] > 0
    ]


def _base64(values: Array, dtype: str) -> str:
    """Return the bytes of an array of this `dtype` as base64 text."""
    return b64encode(values.astype(dtype).tobytes()).decode()
