"""The flags that the demos share, and the output of their tables as text, JSON and plots."""

import argparse
import json
from pathlib import Path

from mpi4py import MPI

import numpy as np

WORLD = MPI.COMM_WORLD
MOLECULES = Path(__file__).resolve().parents[2] / "meshes"


def arguments(description):
    """Parse the flags that the demos share."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--out", type=Path, default=Path("results"), help="folder for plots and tables")
    parser.add_argument("--small", action="store_true", help="only the cases that take seconds")
    return parser.parse_args()


def publish(out, name, title, rows, curves, *, ylabel="error", xscale="log", yscale="log"):
    """Print a table on rank 0, and save it in the folder `out` as NAME.json and as the plot NAME.png.

    `rows` are dictionaries with the same keys. The columns named in `curves` are plotted against the first
    column, or as bars if that column holds text.
    """
    if WORLD.rank:
        return
    _tabulate(out, name, title, rows)
    x_name = next(iter(rows[0]))
    axes = _new_axes(title)
    if isinstance(rows[0][x_name], str):
        axes.set(ylabel=ylabel)
        _draw_bars(axes, rows, x_name, curves)
    else:
        axes.set(xlabel=x_name, ylabel=ylabel, xscale=xscale, yscale=yscale)
        _draw_curves(axes, rows, x_name, curves)
    axes.legend(fontsize="small")
    axes.figure.savefig(out / f"{name}.png", dpi=110)


def publish_matrix(out, name, title, labels, matrix, *, unit):
    """Print a square matrix with signed entries, and save it with a heat map."""
    if WORLD.rank:
        return
    lines = zip(labels, matrix.tolist(), strict=True)
    rows = [{"group": label} | dict(zip(labels, line, strict=True)) for label, line in lines]
    _tabulate(out, name, title, rows)
    axes = _new_axes(title)
    largest = np.abs(matrix).max()
    image = axes.imshow(matrix, cmap="RdBu_r", vmin=-largest, vmax=largest)
    for (row, column), value in np.ndenumerate(matrix):
        color = "white" if abs(value) > 0.6 * largest else "black"
        if value:
            axes.text(column, row, f"{value:.2f}", ha="center", va="center", color=color, fontsize="small")
    axes.set_xticks(range(len(labels)), labels, rotation=45, ha="right")
    axes.set_yticks(range(len(labels)), labels)
    axes.figure.colorbar(image, label=unit)
    axes.figure.savefig(out / f"{name}.png", dpi=110)


def _tabulate(out, name, title, rows):
    columns = list(rows[0])
    lines = [columns] + [[_cell(row[column]) for column in columns] for row in rows]
    widths = [max(map(len, cells)) for cells in zip(*lines, strict=True)]
    print(f"\n{title}")
    for line in lines:
        print("  ".join(cell.rjust(width) for cell, width in zip(line, widths, strict=True)), flush=True)
    out.mkdir(parents=True, exist_ok=True)
    (out / f"{name}.json").write_text(json.dumps(rows, indent=1))


def _cell(value):
    if value is None:
        return "-"
    return f"{value:.3g}" if isinstance(value, float) else str(value)


def _new_axes(title):
    # Only rank 0 draws, so the others need not load Matplotlib.
    from matplotlib.figure import Figure

    axes = Figure(figsize=(7.5, 4.8), layout="constrained").add_subplot()
    axes.set_title(title, fontsize="medium", wrap=True)
    return axes


def _draw_curves(axes, rows, x_name, curves):
    left_out = (None, 0) if axes.get_yscale() == "log" else (None,)
    for curve in curves:
        known = [row for row in rows if row[curve] not in left_out]
        style = "x:" if curve.startswith("paper") else "o-"
        if known:
            axes.plot([row[x_name] for row in known], [row[curve] for row in known], style, label=curve)
    axes.grid(alpha=0.3, which="both")


def _draw_bars(axes, rows, x_name, curves):
    places = np.arange(len(rows))
    width = 0.8 / len(curves)
    for number, curve in enumerate(curves):
        offset = (number - (len(curves) - 1) / 2) * width
        axes.bar(places + offset, [row[curve] for row in rows], width, label=curve)
    crowded = {"rotation": 90, "fontsize": "x-small"} if len(rows) > 8 else {}
    axes.set_xticks(places, [row[x_name] for row in rows], **crowded)
    axes.axhline(0, color="black", linewidth=0.8)
    axes.grid(alpha=0.3, axis="y")
