"""The command's flags and help, and the checked request that they make."""

import argparse
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NoReturn

from egr_fem import __version__
from egr_fem.cli import flags
from egr_fem.io.options import MoleculeSettings
from egr_fem.model.medium import Medium
from egr_fem.model.membrane import Membrane
from egr_fem.model.settings import MMPBSA_EPS_SOLUTE, Settings, require_agreement, with_defaults
from egr_fem.runtime.environment import launched_as, versions
from egr_fem.runtime.errors import InputError

EXAMPLES = {
    "solve": "mpirun -n 2 egr-fem solve protein.pqr --salt 0.15 --forces --out results\n"
    "  egr-fem solve rna.pqr --nonlinear --ion=2,0.05 --ion=-1,0.1 --stern 2\n"
    "  egr-fem solve protein.pdb --force-field amber --ph 7 --dx 0.5\n"
    "  egr-fem solve complex.prmtop --coordinates complex.rst7",
    "binding": "egr-fem binding receptor.pqr ligand.pqr --salt 0.15 --out results\n"
    "  egr-fem binding receptor.pdb ligand.mol2",
    "trajectory": 'mpirun -n 8 egr-fem trajectory complex.tpr run.xtc --first protein --second "resid 99"\n'
    "  egr-fem trajectory models.pqr --frames ::10 --salt 0.15",
    "mmpbsa": 'mpirun -n 8 egr-fem mmpbsa complex.tpr run.xtc --first protein --second "resname LIG"\n'
    '  egr-fem mmpbsa run.tpr run.xtc --index index.ndx --first "group 1" --second "group 13" --salt 0.15\n'
    '  egr-fem mmpbsa complex.prmtop run.nc --first "resid 1:90" --second "resid 91:99" --scan "resid 93 96"',
    "mesh": "egr-fem mesh protein.pqr --h 0.5 --out protein.msh\n"
    "  egr-fem solve protein.pqr --mesh protein.msh",
}


@dataclass(frozen=True)
class Request:
    """What the user asked for.

    Attributes:
        command: The name of the subcommand.
        molecules: The input files by their roles, which are "molecule", "topology", or "first" and "second".
        reading: How to read the molecules.
        medium: The solvent and its ions.
        options: The solver's options that were given.
        out: The folder for the results, or the file for a mesh.
        mesh: A stored mesh to solve on.
        points: A file of points at which the potential is wanted.
        report: Whether to write report.html.
        quiet: Whether to print only warnings and errors.
        verbose: Whether to print the details of each stage.
        trajectory: The files of frames.
        partners: The selections of two partners in a trajectory, or none.
        frames: The frames of a trajectory to solve.
        parameters: CHARMM's parameter files, for `mmpbsa`.
        scan: The selection of the residues that `mmpbsa` turns into alanine.
    """

    command: str
    molecules: dict[str, Path]
    reading: MoleculeSettings
    medium: Medium
    options: dict[str, Any]
    out: Path
    mesh: Path | None
    points: Path | None
    report: bool
    quiet: bool
    verbose: bool
    trajectory: tuple[Path, ...]
    partners: tuple[str, ...]
    frames: slice
    parameters: tuple[Path, ...]
    scan: str | None


def parse(arguments: Sequence[str]) -> Request | None:
    """Return the checked request of a command line, or None for `compile`. --help and --version exit here."""
    given = vars(_parser().parse_args(_attach_negatives(arguments)))
    if given["command"] == "compile":
        return None
    medium, options, reading = (
        {n: given[n] for n in names if n in given} for names in (flags.MEDIUM, flags.OPTIONS, flags.MOLECULE)
    )
    Settings.from_options(**options)
    require_agreement(with_defaults(given["command"], options), "mesh" in given)
    if given["command"] == "mmpbsa":
        medium.setdefault("eps_solute", MMPBSA_EPS_SOLUTE)
    molecules: dict[str, Path] = {
        role: given[role] for role in ("molecule", "topology", "first", "second") if role in given
    }
    if given["command"] == "mesh":
        given.setdefault(
            "out", Path(Path(given["molecule"].name.removesuffix(".gz").removesuffix(".bz2")).stem + ".msh")
        )
    return Request(
        command=given["command"],
        molecules=molecules,
        reading=MoleculeSettings(**reading),
        medium=Medium(**medium, membrane=_membrane(given)),
        options=options,
        out=given.get("out", Path("results")),
        mesh=given.get("mesh"),
        points=given.get("points"),
        report="no_report" not in given,
        quiet="quiet" in given,
        verbose="verbose" in given,
        trajectory=tuple(given.get("trajectory", ())),
        partners=tuple(given[name] for name in ("first_text", "second_text") if name in given),
        frames=given.get("frames", slice(None)),
        parameters=tuple(given.get("parameters", ())),
        scan=given.get("scan"),
    )


def _membrane(given: dict[str, Any]) -> Membrane | None:
    named = [name for name in flags.MEMBRANE if name in given]
    if "thickness" in given:
        return Membrane(given["thickness"], **{flags.MEMBRANE[name]: given[name] for name in named})
    if named:
        raise InputError(
            f"--{named[0].replace('_', '-')} belongs to a membrane: give --membrane THICKNESS too"
        )
    return None


class _Parser(argparse.ArgumentParser):
    """A parser that omits the flags that were not given, raises `InputError`, and prints on one rank only."""

    def __init__(self, **options: Any) -> None:
        layout = argparse.RawDescriptionHelpFormatter
        # Abbreviations would break as soon as a flag is added.
        super().__init__(
            allow_abbrev=False, argument_default=argparse.SUPPRESS, formatter_class=layout, **options
        )

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")

    def print_help(self, file: Any = None) -> None:
        if launched_as()[0] == 0:
            super().print_help(file)


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        try:
            lines = [f"{name} {version}" for name, version in versions().items()]
        except InputError as problem:
            lines = [str(problem)]
        if launched_as()[0] == 0:
            print(f"egr-fem {__version__}", *lines, sep="\n")
        parser.exit()


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="egr-fem",
        description="Poisson-Boltzmann energies, surface fields and forces of molecules.\n"
        "Units are Å, e, kcal/mol, mol/L and K. Each command has its own --help.",
        epilog="examples:\n  " + "\n  ".join(text.splitlines()[0] for text in EXAMPLES.values()),
    )
    parser.add_argument(
        "--version", action=_Version, nargs=0, help="show the versions of egr-fem and its libraries"
    )
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, molecules, purpose in (
        ("solve", ["molecule"], "solvation energy, surface field and forces of a molecule"),
        ("binding", ["first", "second"], "electrostatic binding energy of two molecules, as they are placed"),
        (
            "trajectory",
            ["topology"],
            "solvation or electrostatic binding energies over a simulation's frames",
        ),
        (
            "mmpbsa",
            ["topology"],
            "total binding energy by MM-PBSA, with its terms, entropies and alanine scans",
        ),
        ("mesh", ["molecule"], "write a molecule's mesh and report its quality"),
    ):
        further = " [FRAMES ...]" if name == "trajectory" else " FRAMES [FRAMES ...]" * (name == "mmpbsa")
        command = commands.add_parser(
            name,
            help=purpose,
            usage=f"%(prog)s {' '.join(molecules).upper()}{further} [options]",
            prog=f"egr-fem {name}",
            description=f"{purpose[0].upper()}{purpose[1:]}.",
            epilog=f"examples:\n  {EXAMPLES[name]}",
        )
        kinds = (
            "a PQR, PDB, mmCIF or MOL2 file, or " * (name != "mmpbsa") + "a prmtop, tpr, top or psf topology"
        )
        for role in molecules:
            command.add_argument(role, type=Path, metavar=role.upper(), help=kinds)
        if name in flags.SERIES:
            purpose = "xtc, trr, dcd, NetCDF, mdcrd, gro or PDB files"
            purpose += "; none if TOPOLOGY is a file of models" * (name == "trajectory")
            command.add_argument("trajectory", type=Path, nargs="*", metavar="FRAMES", help=purpose)
        flags.add_flags(command, name)
    purpose = "compile the kernels for this machine now, which the first solve would otherwise do"
    commands.add_parser("compile", help=purpose, description=f"{purpose.capitalize()}.")
    return parser


def _attach_negatives(arguments: Sequence[str]) -> list[str]:
    """Turn `--ion -1,0.1` into `--ion=-1,0.1`, since argparse takes such a value for a flag."""
    words: list[str] = []
    for word in arguments:
        if words and re.fullmatch(r"--[a-z-]+", words[-1]) and re.match(r"-\.?\d", word):
            words[-1] += f"={word}"
        else:
            words.append(word)
    return words
