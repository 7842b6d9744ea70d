"""The report of a trajectory: its energies over time and by residue, and any alanine scan."""

from collections.abc import Iterator, Mapping
from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np

from egr_fem.io.options import centered
from egr_fem.io.report import rows
from egr_fem.io.report.page import common_parts, page_text, slab_scene, surface_scene
from egr_fem.io.results.summary import Summary
from egr_fem.model.decomposition import residue_names
from egr_fem.model.series import Series, Shape, main_quantity
from egr_fem.runtime.arrays import Array, Floats, Indices, Mask
from egr_fem.runtime.lazy import LazyModule

if TYPE_CHECKING:
    from egr_fem.geometry import bins
else:
    bins = LazyModule("geometry.bins")  # The command refuses bad input before numba has loaded.

BARS = 20
"""The number of residues in the bar chart."""

BURIED = 2.0
"""A triangle within this many Å of the other partner's surface is part of the interface."""

CAPTION = "Each part of one frame's surface shows the mean share of the residue that lies under it."

TERMS = ("vdw_energy", "binding_energy", "nonpolar_energy")
"""A bar of the total is divided into these terms. The Coulomb and polar terms are drawn as their sum, since
each alone is often ten times the total, and would hide the others."""


def series_report(series: Series, summary: Summary) -> Iterator[bytes]:
    """Yield the report of a trajectory in chunks, given its `series` and its `summary`."""
    titles = rows.energy_names(summary)
    names = [name for name in titles if name.endswith("energy") and name in series.values]
    decomposed = [name for name in names if name in series.residue_shares]
    points, triangles, residues = series.shape
    colorings = [(titles[name], "kcal/mol", series.residue_shares[name][residues]) for name in decomposed]
    is_second = None
    if "partner" in series.residues:
        is_second = np.zeros(len(points), bool)
        is_second[triangles[series.residues["partner"][residues] == "second"]] = True
    # Only `mmpbsa` keeps each partner's own surface.
    opens = is_second is not None and "total_energy" in series.values
    rotation = _interface_axes(series.shape, is_second) if is_second is not None and opens else np.eye(3)
    points = points @ rotation.T
    scene = surface_scene(points, triangles, np.ones(len(triangles)), colorings)
    if membrane := centered(series.medium, series.values.get("membrane_center", [None])[0]).membrane:
        scene["slab"] = slab_scene(membrane, points, rotation)
    if is_second is not None:
        scene["partners"] = {"second": is_second.astype(np.uint8), "opens": opens}
    timed = np.isfinite(series.times).all() and (np.diff(series.times) > 0).all()
    scene["charts"] = {
        "axis": "Time, ps" if timed else "Frame",
        "times": series.times if timed else series.frames,
        "curves": [{"name": titles[name], "values": series.values[name].tolist()} for name in names],
        "residues": _largest_residues(series, titles),
    }
    if mutations := series.mutations:
        order = np.arange(len(mutations["frames"]))
        scene["charts"]["mutations"] = _bars(mutations, mutations, mutations["standard_error"], order, titles)
    parts = common_parts(summary, rows.series_rows(summary) + rows.accuracy_rows(summary), [])
    return page_text(parts | {"caption": CAPTION}, scene)


def _interface_axes(shape: Shape, is_second: Mask) -> Floats:
    """Return a rotation (3, 3) whose first row points through the interface, toward the second partner.

    That direction is the mean normal of the first partner's buried triangles, which leads out of a pocket.
    `is_second` (n,) marks the vertices of the second partner's surface.
    """
    points = shape.points
    corners = points[shape.triangles[~is_second[shape.triangles[:, 0]]]]
    buried = corners[bins.nearest(points[is_second], corners.mean(axis=1), BURIED)[0] >= 0]
    across = np.cross(buried[:, 1] - buried[:, 0], buried[:, 2] - buried[:, 0]).sum(axis=0)
    if not across.any():
        across = points[is_second].mean(axis=0) - points[~is_second].mean(axis=0)
    axes = np.linalg.svd(across[None])[2]
    if axes[0] @ across < 0:
        axes[0] *= -1
    axes[2] = np.cross(axes[0], axes[1])
    return axes


def _largest_residues(series: Series, titles: dict[str, str]) -> dict[str, Any]:
    """Return the bars of the residues that contribute most."""
    shares = series.residue_shares[main_quantity(series.values)]
    chosen = np.argsort(-np.abs(shares), kind="stable")[:BARS]
    chosen = chosen[np.argsort(shares[chosen], kind="stable")]
    return _bars(series.residues, series.residue_shares, series.residue_errors, chosen, titles)


def _bars(
    labels: Mapping[str, Array],
    energies: dict[str, Floats],
    errors: Floats | None,
    chosen: Indices,
    titles: dict[str, str],
) -> dict[str, Any]:
    """Return the data of a bar chart with a row for each of the `chosen` residues.

    Args:
        labels: The columns (r,) that name the residues and their partners.
        energies: Their energies (r,) by key, in kcal/mol.
        errors: The standard errors (r,) of their main quantity, if it has any.
        chosen: The residues to show, from the top down.
        titles: The label of each energy by its key.
    """
    main = energies[main_quantity(energies)]
    names = residue_names(labels)
    terms = [name for name in TERMS if name in energies] if "total_energy" in energies else []

    def details(row: int) -> str:
        error = None if errors is None else errors[row]
        lines = [f"{rows.with_error(main[row], error)} kcal/mol"]
        for name in (name for name in titles if terms and name in rows.MMPBSA_TERMS and name in energies):
            lines.append(f"{titles[name]}: {rows.rounded(energies[name][row], error)}")
        return "<br>".join(lines)

    return {
        "names": [escape(names[row], quote=False) for row in chosen],  # Plotly reads its labels as markup.
        "partners": labels["partner"][chosen].tolist() if "partner" in labels else [""] * len(chosen),
        "shares": main[chosen].tolist(),
        "errors": None if errors is None or np.isnan(errors).all() else errors[chosen].tolist(),
        "details": [details(row) for row in chosen],
        "terms": [{"name": titles[name], "values": energies[name][chosen].tolist()} for name in terms],
    }
