"""A demo's arguments, and its tables as text, JSON and a plot."""

import argparse
import json
import os
from pathlib import Path

from mpi4py import MPI

WORLD = MPI.COMM_WORLD


def arguments(description):
    """Parse the flags that the demos share."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--out", type=Path, default=Path("results"), help="folder for plots and tables")
    parser.add_argument("--small", action="store_true", help="only the cases that take seconds")
    return parser.parse_args()


def publish(out, name, title, rows, curves, *, ylabel="error", xscale="log", yscale="log"):
    """Print rows of named numbers, and save them with a plot of `curves` against the first column."""
    if WORLD.rank:
        return
    names = list(rows[0])
    lines = [names] + [[_cell(row[column]) for column in names] for row in rows]
    widths = [max(len(line[k]) for line in lines) for k in range(len(names))]
    print(f"\n{title}")
    for line in lines:
        print("  ".join(cell.rjust(width) for cell, width in zip(line, widths, strict=True)), flush=True)
    os.makedirs(out, exist_ok=True)
    (out / f"{name}.json").write_text(json.dumps(rows, indent=1))
    _plot(out / f"{name}.png", title, rows, curves, {"ylabel": ylabel, "xscale": xscale, "yscale": yscale})


def _cell(value):
    return "-" if value is None else f"{value:.3g}" if isinstance(value, float) else str(value)


def _plot(path, title, rows, curves, axis_options):
    from matplotlib.figure import Figure

    figure, across = Figure(figsize=(7.5, 4.8), layout="constrained"), next(iter(rows[0]))
    axes = figure.add_subplot(xlabel=across, **axis_options)
    axes.set_title(title, fontsize="medium", wrap=True)
    for curve in curves:
        known = [row for row in rows if row[curve] or (row[curve] == 0 and axis_options["yscale"] != "log")]
        style = "x:" if curve.startswith("paper") else "o-"
        if known:
            axes.plot([row[across] for row in known], [row[curve] for row in known], style, label=curve)
    axes.grid(alpha=0.3, which="both")
    axes.legend(fontsize="small")
    figure.savefig(path, dpi=110)
