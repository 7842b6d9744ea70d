"""The figures of a summary as rows of text with units, which both the terminal and the report show."""

import math
from collections.abc import Mapping
from typing import Any

from egr_fem.model.decomposition import residue_names
from egr_fem.model.settings import NONPOLAR
from egr_fem.runtime.arrays import Array

type Rows = list[tuple[str, str]]
"""The rows of a table, each a name and a value as text."""

FORCE = "kcal/(mol Å)"

_NAMES = {
    "solvation_energy": "Solvation energy",
    "ion_energy": "Of that, the ions' own",
    "coulomb_energy": "Coulomb energy",
    "nonpolar_energy": "Nonpolar energy, apart",
    "voltage_energy": "Energy in the voltage, apart",
    "sas_area": "Accessible area",
}
_BINDING_NAMES = (
    {"binding_energy": "Electrostatic binding energy"}
    | _NAMES
    | {
        "solvation_energy": "Change in solvation",
        "coulomb_energy": "Coulomb interaction",
        "sas_area": "Change in accessible area",
    }
)

MMPBSA_TERMS = {
    "vdw_energy": "Van der Waals",
    "coulomb_energy": "Coulomb",
    "solvation_energy": "Polar solvation",
    "nonpolar_energy": "Nonpolar solvation",
}
"""These terms add up to the total of `mmpbsa`."""

_MMPBSA_NAMES = {
    "total_energy": "Total binding energy",
    **MMPBSA_TERMS,
    "binding_energy": "Coulomb + polar",
    "ion_energy": "Ions' own part of polar",
    "voltage_energy": _NAMES["voltage_energy"],
    "sas_area": "Change in accessible area",
}
_ENTROPIES = {"interaction_entropy": "−TΔS, interaction entropy", "c2_entropy": "−TΔS, C2 entropy"}

_MESH_DEPENDENT = ("total_energy", "binding_energy", "solvation_energy")
"""Without a standard error, these are rounded to the estimated error of the mesh."""

MOST_DECIMALS = 3
"""An energy is shown with this many decimals, unless its uncertainty calls for fewer."""

_SETTING_UNITS = {
    "surface_tension": "kcal/(mol Å²)",
    "nonpolar_offset": "kcal/mol",
    "h": "Å",
    "contact_h": "Å",
    "probe": "Å",
    "stern": "Å",
    "cutoff": "Å",
    "dx": "Å",
    "kappa": "1/Å",
    "temperature": "K",
}


def energy_names(summary: Mapping[str, Any]) -> dict[str, str]:
    """Return the label of each energy by its key in the summary. The main result comes first."""
    if "total_energy" in summary:
        return _MMPBSA_NAMES
    return _BINDING_NAMES if "binding_energy" in summary else _NAMES


def energy_rows(summary: Mapping[str, Any]) -> Rows:
    """Return the rows of the energies, with any standard errors. The main result comes first."""
    return _figure_rows(summary, energy_names(summary))


def entropy_rows(summary: Mapping[str, Any]) -> Rows:
    """Return the rows of the entropies, if there are any."""
    return _figure_rows(summary, _ENTROPIES)


def _figure_rows(summary: Mapping[str, Any], names: dict[str, str]) -> Rows:
    rows = []
    for key in (key for key in names if key in summary):
        error = summary.get("standard_errors", {}).get(key)
        if error is None and key in _MESH_DEPENDENT:
            text = rounded(summary[key], summary.get("energy_error"))
        else:
            text = with_error(summary[key], error)
        rows.append((names[key], f"{text} {'Å²' if key == 'sas_area' else 'kcal/mol'}"))
    return rows


def scope_note(summary: Mapping[str, Any]) -> str:
    """Return a sentence on what a binding energy leaves out, or nothing for a solvation energy."""
    if "total_energy" in summary:
        return "The total does not include an entropy."
    if "binding_energy" in summary:
        return (
            "This is the electrostatic part alone; egr-fem mmpbsa adds the van der Waals and nonpolar terms."
        )
    return ""


def mutation_rows(mutations: Mapping[str, Array] | None) -> Rows:
    """Return a row for each residue of an alanine scan, with the change of the total."""
    if mutations is None:
        return []
    columns = zip(
        residue_names(mutations), mutations["total_energy"], mutations["standard_error"], strict=True
    )
    return [(f"{name} to ALA", f"{with_error(change, error)} kcal/mol") for name, change, error in columns]


def rounded(value: float, error: float | None) -> str:
    """Return `value` to the place of the second significant digit of its `error`, which may be unknown."""
    decimals = MOST_DECIMALS
    if error and math.isfinite(error):
        decimals = min(1 - int(f"{error:.1e}".partition("e")[2]), MOST_DECIMALS)
    return f"{round(value, decimals):z.{max(decimals, 0)}f}"


def with_error(value: float, error: float | None) -> str:
    """Return text such as "-9.91 ± 0.62", or the value alone if the `error` is None or NaN."""
    if error is None or math.isnan(error):
        return rounded(value, None)
    return f"{rounded(value, error)} ± {rounded(error, error)}"


def accuracy_rows(summary: Mapping[str, Any]) -> Rows:
    """Return the rows of the estimated errors, and of the net force and torque, which should be zero."""
    rows = []
    if summary.get("energy_error") is not None:
        rows.append(
            (
                "Mesh's error in a frame" if "frames" in summary else "Estimated error",
                f"about {summary['energy_error']:.2g} kcal/mol",
            )
        )
    for part in ("", "complex", "first", "second"):
        if estimate := (summary.get(part, {}) if part else summary).get("error_estimate"):
            text = f"{estimate['energy']:.2g} kcal/mol in solvation"
            if estimate["forces"] is not None:
                text += f", {estimate['forces']:.2g} {FORCE} in an atom's force"
            rows.append((f"By a second mesh{part and f', {part}'}", text))
    if "net_force" in summary:
        share = f"{100 * summary['force_imbalance']:.2g} % of Σ|F|"
        rows.append(("Net force", f"{math.hypot(*summary['net_force']):.3g} {FORCE}, {share}"))
        rows.append(("Net torque", f"{math.hypot(*summary['net_torque']):.3g} kcal/mol"))
    return rows


def partner_rows(summary: Mapping[str, Any]) -> Rows:
    """Return the rows of the force and torque on each partner of a complex, if they were computed."""
    return [
        (f"{name} on {part}", f"({', '.join(f'{value:.4g}' for value in summary[part][key])}) {unit}")
        for part in ("first", "second")
        for name, key, unit in (("Force", "net_force", FORCE), ("Torque", "net_torque", "kcal/mol"))
        if key in summary.get(part, ())
    ]


def size_rows(summary: Mapping[str, Any]) -> Rows:
    """Return the rows that give the size of the molecule and of the discrete problem."""
    return [
        _molecule_row(summary),
        *_slab_rows(summary),
        ("Surface", f"{summary['area']:,.1f} Å², {count(summary['facets'], 'facet')}"),
        ("Unknowns", f"{summary['dofs']:,} on {count(summary['ranks'], 'rank')}"),
    ]


def series_rows(summary: Mapping[str, Any]) -> Rows:
    """Return the rows that give the number of frames of a trajectory, and the size of its molecule."""
    frames = f"{summary['frames']:,}, worth about {summary['independent_frames']:,.0f} independent ones"
    failed = f"; {len(summary['failed_frames']):,} failed" if summary["failed_frames"] else ""
    return [("Frames", frames + failed), _molecule_row(summary), *_slab_rows(summary)]


def _slab_rows(summary: Mapping[str, Any]) -> Rows:
    """Return the rows of a membrane's water and of the lipids' height. For a trajectory they are means."""
    rows = []
    if "slab_water_volume" in summary:
        rows.append(("Water in the slab", f"{summary['slab_water_volume']:,.0f} Å³"))
    if "membrane_center" in summary:
        rows.append(("Centre of the lipids", f"z = {summary['membrane_center']:z.1f} Å on average"))
    return rows


def _molecule_row(summary: Mapping[str, Any]) -> tuple[str, str]:
    return (
        "Molecule",
        f"{count(summary['atoms'], 'atom')}, net charge {round(summary['net_charge'], 4) + 0:+g} e",
    )


def mesh_rows(mesh: Mapping[str, Any]) -> Rows:
    """Return the rows that give the size and quality of a mesh, from the fields of its `MeshReport`."""
    return [
        ("Mesh", f"{count(mesh['cells'], 'cell')}, {count(mesh['facets'], 'surface facet')}"),
        (
            "Solute",
            f"{count(mesh['components'], 'component')}, {count(mesh['cavities'], 'cavity', 'cavities')}",
        ),
        ("Far boundary", f"{mesh['far_radius']:.0f} Å from the centre"),
        ("Smallest facet angle", f"{mesh['smallest_angle']:.1f}°"),
        (
            "Cell quality",
            f"{mesh['mean_quality']:.2f} mean, {mesh['worst_quality']:.2g} worst",
        ),
        (
            "Curving",
            f"worst Jacobian {mesh['worst_jacobian']:.2g}, {count(mesh['relaxed_edges'], 'node')} relaxed",
        ),
    ]


def setting_rows(settings: Mapping[str, Any]) -> Rows:
    """Return a row for each setting that has a value, under the name of its flag."""
    rows = []
    for name, value in settings.items():
        if name in NONPOLAR and not settings["nonpolar"]:
            continue
        if name == "ions":
            rows.append((name, ", ".join(f"{z:+g} at {c:.4g} mol/L" for z, c in value) or "none"))
        elif isinstance(value, dict):
            rows.append((name, _membrane_text(value)))
        elif isinstance(value, bool):
            rows.append((name, "yes" if value else "no"))
        elif isinstance(value, list):
            rows.append((name, ", ".join(value)))
        elif value is not None:
            text = f"{value:g}" if isinstance(value, float) else str(value)
            rows.append((name, f"{text} {_SETTING_UNITS.get(name, '')}".strip()))
    return [(name.replace("_", "-"), text) for name, text in rows]


def _membrane_text(slab: Mapping[str, Any]) -> str:
    center = "the lipids" if slab["center"] == "lipids" else f"z = {slab['center']:g} Å"
    text = f"{slab['thickness']:g} Å around {center}, ε {slab['eps']:g}, probe {slab['probe']:g} Å"
    return f"{text}, {slab['voltage']:g} mV" if slab["voltage"] else text


def count(number: int, noun: str, plural: str | None = None) -> str:
    """Return a number with its noun, such as "1 atom" or "16,090 atoms"."""
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"
