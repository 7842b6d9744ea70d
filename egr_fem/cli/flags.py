"""Each command's flags. Those of the solver's options are made from their declarations."""

import argparse
from inspect import signature
from pathlib import Path
from typing import Any

from egr_fem.io.options import DEFAULT_RADII, FORCE_FIELDS, RADII, MoleculeSettings
from egr_fem.model.medium import Medium
from egr_fem.model.membrane import Membrane
from egr_fem.model.option import options_in
from egr_fem.model.settings import (
    MMPBSA_EPS_SOLUTE,
    OWN_DEFAULTS,
    MeshSettings,
    OutputSettings,
    RecoverySettings,
    Settings,
    SolverSettings,
)

MEDIUM = {name: parameter.default for name, parameter in signature(Medium).parameters.items()}
OPTIONS = Settings().options()
MOLECULE = vars(MoleculeSettings())
"""These map the names that the flags set to the library's defaults, for each record that takes them."""

MEMBRANE = {"membrane_center": "center", "eps_membrane": "eps", "lipid_probe": "probe", "voltage": "voltage"}
"""This maps the further flags of a membrane to the attributes of `Membrane`."""

SERIES = ("trajectory", "mmpbsa")
"""These commands solve the frames of a simulation."""


def add_flags(parser: argparse.ArgumentParser, command: str) -> None:
    """Give a command's parser its flags."""
    for add in (
        _trajectory_flags,
        _output_flags,
        _molecule_flags,
        _medium_flags,
        _membrane_flags,
        _mesh_flags,
        _method_flags,
    ):
        add(parser, command)


def _flag(group: Any, name: str, purpose: str, *, hidden: bool = False, **details: Any) -> None:
    """Add the flag for a setting, whose help gives the default that the library has for it."""
    default = details.pop("shown", (MEDIUM | OPTIONS | MOLECULE).get(name.replace("-", "_")))
    if "metavar" in details:
        details.setdefault("type", float)
    elif "choices" not in details:
        details["action"] = "store_true"
    if default is not None and default is not False:
        purpose += f" (default: {default:g})" if isinstance(default, float) else f" (default: {default})"
    group.add_argument(f"--{name}", help=argparse.SUPPRESS if hidden else purpose, **details)


def _option_flags(group: Any, command: str, stage: type) -> None:
    """Add a flag for each of a stage's options that the command takes."""
    for name, option in options_in(stage).items():
        if command not in option.calls:
            continue
        details: dict[str, Any] = {}
        if option.choices:
            details = {"choices": option.choices, "type": type(option.default)}
        elif option.kind is not bool:
            details = {"metavar": option.metavar, "type": option.kind}
        if name in OWN_DEFAULTS.get(command, ()):
            details["shown"] = "on" if option.kind is bool else OWN_DEFAULTS[command][name]
        _flag(group, name.replace("_", "-"), option.purpose, **details)


def _trajectory_flags(parser: argparse.ArgumentParser, command: str) -> None:
    if command not in SERIES:
        return
    group = parser.add_argument_group("trajectory")
    _flag(
        group, "first", "one partner, in MDAnalysis's language", metavar="TEXT", type=str, dest="first_text"
    )
    _flag(
        group,
        "second",
        "the other" + "; without them, --select is solved" * (command == "trajectory"),
        metavar="TEXT",
        type=str,
        dest="second_text",
    )
    _flag(group, "frames", "a Python slice, counted from 0 (default: all)", metavar="A:B:C", type=_slice)
    if command == "mmpbsa":
        _flag(
            group, "scan", "turn each of these residues into alanine, one at a time", metavar="TEXT", type=str
        )
        purpose = "for a psf: a CHARMM parameter or stream file; repeat it for each"
        _flag(group, "parameters", purpose, metavar="FILE", type=Path, action="append")


def _output_flags(parser: argparse.ArgumentParser, command: str) -> None:
    group = parser.add_argument_group("output")
    if command == "mesh":
        _flag(
            group,
            "out",
            "a .msh or .xdmf file (default: MOLECULE's name with .msh)",
            metavar="FILE",
            type=Path,
        )
    else:
        _flag(group, "out", "folder for the results (default: results)", metavar="FOLDER", type=Path)
        _option_flags(group, command, OutputSettings)
        if command == "solve":
            purpose = "potential and gradient at a CSV file's x,y,z rows"
            _flag(group, "points", purpose, metavar="FILE", type=Path)
        _flag(group, "no-report", "leave out report.html")
    talk = group.add_mutually_exclusive_group()
    _flag(talk, "quiet", "print only warnings and errors")
    _flag(talk, "verbose", "print the details of each stage")


def _molecule_flags(parser: argparse.ArgumentParser, command: str) -> None:
    group = parser.add_argument_group("molecule")
    if command in ("solve", "mesh"):
        _flag(group, "coordinates", "the positions of a topology's atoms", metavar="FILE", type=Path)
    # `mmpbsa` parses all the flags of `trajectory`, so that it can say why their use is refused.
    unused = command == "mmpbsa"
    purpose = "which atoms, in MDAnalysis's language (default for a topology: all but water and free ions)"
    _flag(group, "select", purpose, metavar="TEXT", type=str, hidden=unused)
    purpose = "GROMACS's index groups, which a selection may then name as `group NAME`"
    _flag(group, "index", purpose, metavar="FILE", type=Path)
    if command != "binding":
        purpose = "the atoms that the coordinates hold (default: all, or all but solvent if the count fits)"
        _flag(group, "subset", purpose, metavar="TEXT", type=str)
    _flag(
        group,
        "radii",
        f"a set of radii (default: the file's own, or else {DEFAULT_RADII})",
        choices=RADII,
        type=str.lower,
    )
    if command not in SERIES:
        _flag(group, "model", "which MODEL or frame to take from a file with several", metavar="N", type=int)
    purpose = f"charges and radii for a PDB or mmCIF file (default: {FORCE_FIELDS[0]})"
    _flag(group, "force-field", purpose, choices=FORCE_FIELDS, type=str.lower, hidden=unused)
    _flag(
        group,
        "ph",
        "protonate such a file for this pH, by PROPKA (default: standard states)",
        metavar="PH",
        hidden=unused,
    )
    _flag(group, "keep-ions", "keep such a file's single-atom ions, with their formal charges", hidden=unused)
    _flag(
        group,
        "ligand",
        "add a ligand to such a file, from a MOL2 file",
        metavar="FILE",
        type=Path,
        hidden=unused,
    )


def _medium_flags(parser: argparse.ArgumentParser, command: str) -> None:
    group = parser.add_argument_group("medium (no salt unless one of --salt, --kappa and --ion is given)")
    inside = MMPBSA_EPS_SOLUTE if command == "mmpbsa" else MEDIUM["eps_solute"]
    _flag(group, "eps-solute", "relative permittivity inside the surface", metavar="EPS", shown=inside)
    _flag(group, "eps-solvent", "relative permittivity outside it", metavar="EPS")
    _flag(group, "salt", "concentration of a 1:1 salt, mol/L", metavar="C")
    _flag(group, "kappa", "inverse Debye length of a 1:1 salt, 1/Å", metavar="K")
    purpose = "valence and mol/L of one kind of ion; repeat it, to a neutral mix"
    _flag(group, "ion", purpose, metavar="Z,C", type=_ion, action="append", dest="ions")
    _flag(group, "temperature", "in kelvin", metavar="T")
    _flag(group, "nonlinear", "the full equation, in place of the linearized one")
    _flag(group, "stern", "radius of the ions in Å, which keeps them off the surface", metavar="RADIUS")


def _membrane_flags(parser: argparse.ArgumentParser, _: str) -> None:
    group = parser.add_argument_group("membrane")
    _flag(
        group, "membrane", "thickness in Å of a slab of lipid across z", metavar="THICKNESS", dest="thickness"
    )
    for name, purpose, metavar, kind in (
        (
            "membrane-center",
            "height of its middle in Å, or `lipids` to take it from a topology",
            "Z",
            _center,
        ),
        ("eps-membrane", "its relative permittivity", "EPS", float),
        ("lipid-probe", "radius in Å of the ball that finds the lipid", "RADIUS", float),
        ("voltage", "potential of the bath below it, mV", "MV", float),
    ):
        default = getattr(Membrane, MEMBRANE[name.replace("-", "_")])
        _flag(group, name, purpose, metavar=metavar, type=kind, shown=default)


def _center(text: str) -> float | str:
    try:
        return text if text == "lipids" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected a height in Å or the word lipids, not {text!r}") from None


def _mesh_flags(parser: argparse.ArgumentParser, command: str) -> None:
    group = parser.add_argument_group("surface and mesh")
    _option_flags(group, command, MeshSettings)
    if command == "solve":
        _flag(group, "mesh", "solve on this .msh or .xdmf file instead of meshing", metavar="FILE", type=Path)


def _method_flags(parser: argparse.ArgumentParser, command: str) -> None:
    group = parser.add_argument_group("method")
    _option_flags(group, command, SolverSettings)
    _option_flags(group, command, RecoverySettings)


def _ion(text: str) -> tuple[float, float]:
    try:
        valence, concentration = map(float, text.split(","))
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"expected valence,concentration such as -1,0.15, not {text!r}"
        ) from None
    return valence, concentration


def _slice(text: str) -> slice:
    try:
        if text.count(":") in (1, 2):
            return slice(*(int(part) if part.strip() else None for part in text.split(":")))
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"expected a slice such as 0:100:5 or ::10, not {text!r}")
