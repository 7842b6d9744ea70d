"""The report of a trajectory: its energies over time, and their per-residue decomposition."""

from collections.abc import Iterator
from html import escape
from typing import Any

import numpy as np

from egr_fem.io.report import rows
from egr_fem.io.report.page import common_parts, page_text, surface_scene
from egr_fem.io.results.summary import Summary
from egr_fem.model.series import Series, main_quantity

BARS = 20
"""The number of residues in the bar chart."""

CAPTION = "Each part of one frame's surface shows the mean share of the residue that lies under it."


def series_report(series: Series, summary: Summary) -> Iterator[bytes]:
    """Yield the report of a trajectory in chunks, given its `series` and its `summary`."""
    titles = rows.energy_names(summary)
    names = [name for name in titles if name.endswith("energy") and name in series.values]
    decomposed = [name for name in names if name in series.residue_shares]
    points, triangles, residues = series.shape
    colorings = [(titles[name], "kcal/mol", series.residue_shares[name][residues]) for name in decomposed]
    scene = surface_scene(points, triangles, np.ones(len(triangles)), colorings)
    timed = np.isfinite(series.times).all() and (np.diff(series.times) > 0).all()
    scene["charts"] = {
        "axis": "Time, ps" if timed else "Frame",
        "times": series.times if timed else series.frames,
        "curves": [{"name": titles[name], "values": series.values[name].tolist()} for name in names],
        "residues": _largest_residues(series),
    }
    parts = common_parts(summary, rows.series_rows(summary) + rows.accuracy_rows(summary), [])
    return page_text(parts | {"caption": CAPTION}, scene)


def _largest_residues(series: Series) -> dict[str, Any]:
    """Return the labels, partners and mean energies of the residues that contribute most."""
    shares = series.residue_shares[main_quantity(series.values)]
    chosen = np.argsort(-np.abs(shares), kind="stable")[:BARS]
    chosen = chosen[np.argsort(shares[chosen], kind="stable")]
    labels = series.residues
    # Plotly reads its labels as markup.
    names = [
        escape(
            " ".join(filter(None, (labels[key][row] for key in ("residue", "chain", "residue_id")))),
            quote=False,
        )
        for row in chosen
    ]
    partners = labels["partner"][chosen].tolist() if "partner" in labels else [""] * len(chosen)
    return {"names": names, "partners": partners, "shares": shares[chosen].tolist()}
