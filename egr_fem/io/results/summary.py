"""The content of summary.json."""

import time
from collections import Counter
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from egr_fem import __version__
from egr_fem.io.results.gather import concatenated
from egr_fem.model.atoms import Atoms
from egr_fem.model.decomposition import totals
from egr_fem.model.result import Binding, Result
from egr_fem.model.settings import FORMAT_VERSION
from egr_fem.runtime.arrays import Floats
from egr_fem.runtime.stopwatch import peak_memory_gb

type Summary = dict[str, Any]

PARTS = ("complex", "first", "second")
"""The three results of a binding. These are the names of their attributes and of their subfolders."""

UNITS = {
    "length": "angstrom",
    "area": "angstrom^2",
    "volume": "angstrom^3",
    "voltage": "mV",
    "charge": "e",
    "energy": "kcal/mol",
    "potential": "kcal/(mol e)",
    "gradient": "kcal/(mol e angstrom)",
    "pressure": "kcal/(mol angstrom^3)",
    "force": "kcal/(mol angstrom)",
    "torque": "kcal/mol",
    "concentration": "mol/L",
    "kappa": "1/angstrom",
    "temperature": "K",
    "time": "ps",
    "dx_potential": "kT/e",
}


@dataclass(frozen=True)
class Run:
    """The facts about a run of the command that its result does not hold.

    Attributes:
        started: The value of `time.perf_counter()` at start-up.
        solved: Its value when the result was ready.
        seconds: The wall time of each stage before the solve.
        inputs: The files that were read, and the options with which they were read.
        warnings: The warnings from reading them.
        kept: The content of further files to be stored with the result, by name.
        other_memory_gb: The peak memory of each rank but rank 0, in GB.
    """

    started: float
    solved: float
    seconds: dict[str, float]
    inputs: dict[str, Any]
    warnings: tuple[str, ...] = ()
    kept: dict[str, bytes] = field(default_factory=dict)
    other_memory_gb: tuple[float, ...] = ()


def summarize(result: Result | Binding) -> Summary:
    """Return the content of summary.json, except for its list of files.

    Collective. The result must have sorted facets, and only rank 0 gets the whole surface's figures.
    """
    kind = "binding" if isinstance(result, Binding) else "solve"
    figures = _binding(result) if isinstance(result, Binding) else _solve(result)
    return header(kind) | figures


def header(kind: str) -> Summary:
    """Return the entries with which every summary starts, for a result of this `kind`."""
    return {"format_version": FORMAT_VERSION, "version": __version__, "kind": kind, "units": UNITS}


def molecule_figures(atoms: Atoms) -> Summary:
    """Return the number of atoms, and their net charge without its rounding error."""
    return {"atoms": len(atoms), "net_charge": round(float(atoms.charges.sum()), 10) + 0.0}


def with_run(summary: Summary, run: Run | None) -> Summary:
    """Return `summary` with the command's inputs and warnings, and its time and memory so far."""
    if run is None:
        return summary
    now = time.perf_counter()
    stages = {name: value for name, value in summary["seconds"].items() if name != "total"}
    for name, value in (run.seconds | {"write": now - run.solved}).items():
        stages[name] = stages.get(name, 0.0) + value
    memory = [peak_memory_gb(), *run.other_memory_gb]
    return summary | {
        "inputs": run.inputs,
        "warnings": [*run.warnings, *summary["warnings"]],
        "seconds": dict.fromkeys(run.seconds) | stages | {"total": now - run.started},
        "peak_memory_gb": max(summary["peak_memory_gb"], sum(memory)),
        "memory_gb_per_rank": memory,
    }


def _problem(result: Result) -> Summary:
    """Return the entries that describe the problem and its size. Collective."""
    # Rank 0 adds up the areas, so that the rounding of their sum does not depend on the partition.
    areas = concatenated(result.field.areas, result.comm)
    return {
        "settings": asdict(result.medium) | result.settings.options(),
        **molecule_figures(result.atoms),
        "area": float(areas.sum()),
        "facets": len(areas),
        "dofs": result.effort.dofs,
        "ranks": result.effort.ranks,
    } | ({"slab_water_volume": result.membrane.water_volume} if result.membrane else {})


def _solve(result: Result) -> Summary:
    """Return the entries of a single solve."""
    effort = result.effort
    fits = result.field.counts(result.comm)
    summary: Summary = totals(result) | {"energy_error": result.energy_error} | _problem(result)
    if result.forces:
        summary |= _balance(result.atoms.positions, result.forces.total, in_slab=bool(result.membrane))
    if result.error_estimate:
        summary |= {"error_estimate": asdict(result.error_estimate)}
    return summary | {
        "mesh": asdict(result.mesh) | {"origin": effort.mesh},
        "fits": {"grown": fits.grown, "dropped": fits.dropped},
        "iterations": effort.iterations,
        "newton_steps": effort.newton_steps,
        "facets_per_rank": effort.facets_per_rank,
        "halo_per_rank": effort.halo_per_rank,
        "neighbors_per_rank": effort.neighbors_per_rank,
        "seconds": effort.seconds,
        "cpu_seconds": effort.cpu_seconds,
        "memory_gb": effort.memory_gb,
        "peak_memory_gb": max(effort.memory_gb.values(), default=0.0),
        "warnings": list(result.warnings),
    }


def _net(positions: Floats, forces: Floats) -> Summary:
    """Return the net force, and the net torque about the mean of the positions."""
    torque = np.cross(positions - positions.mean(axis=0), forces).sum(axis=0)
    return {"net_force": forces.sum(axis=0).tolist(), "net_torque": torque.tolist()}


def _balance(positions: Floats, forces: Floats, *, in_slab: bool) -> Summary:
    """Return the net force and torque, and |Σ F| / Σ |F|, which vanishes for exact forces.

    A membrane exerts a true force along z, so the ratio then leaves that component out.
    """
    magnitudes = float(np.linalg.norm(forces, axis=1).sum())
    net = forces.sum(axis=0)[: 2 if in_slab else 3]
    imbalance = float(np.linalg.norm(net)) / magnitudes if magnitudes else 0.0
    return _net(positions, forces) | {"force_imbalance": imbalance}


def _binding(binding: Binding) -> Summary:
    """Return the entries of a binding: the changes, the totals of each part, and the complex's mesh."""
    parts = {name: _solve(getattr(binding, name)) for name in PARTS}
    seconds: Counter[str] = Counter()
    for part in parts.values():
        seconds.update(part["seconds"])
    summary: Summary = totals(binding) | {"energy_error": binding.energy_error}
    count = len(binding.first.atoms)
    for name, atoms in (("complex", None), ("first", slice(count)), ("second", slice(count, None))):
        keys = ("atoms", "net_charge", *totals(binding.complex), "energy_error", "error_estimate")
        summary[name] = {key: parts[name][key] for key in keys if key in parts[name]}
        if atoms is not None:
            summary[name] |= _partner_forces(binding.complex, atoms)
    shared = ("net_force", "net_torque", "force_imbalance", "mesh", "fits")
    summary |= _problem(binding.complex) | {k: v for k, v in parts["complex"].items() if k in shared}
    return summary | {
        "seconds": dict(seconds),
        "peak_memory_gb": max(part["peak_memory_gb"] for part in parts.values()),
        "warnings": [f"{name}: {text}" for name, part in parts.items() for text in part["warnings"]],
    }


def _partner_forces(whole: Result, atoms: slice) -> Summary:
    """Return the force and torque on one partner within the complex, and their parts."""
    if whole.forces is None:
        return {}
    positions = whole.atoms.positions[atoms]
    parts = {name: _net(positions, forces[atoms]) for name, forces in vars(whole.forces).items()}
    total = _net(positions, (whole.forces.total + whole.forces.coulomb)[atoms])
    return total | {"center": positions.mean(axis=0).tolist(), "force_parts": parts}
