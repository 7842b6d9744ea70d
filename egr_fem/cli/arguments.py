"""The command's flags and help, and the checked request that they make."""

import argparse
import re
from collections.abc import Sequence
from dataclasses import dataclass
from inspect import signature
from pathlib import Path
from typing import Any, NoReturn

from egr_fem import __version__
from egr_fem.io.readers.options import FORCE_FIELDS, RADII, MoleculeSettings
from egr_fem.model import settings
from egr_fem.model.medium import Medium
from egr_fem.model.settings import Settings, require_agreement
from egr_fem.runtime.environment import launched_as, versions
from egr_fem.runtime.errors import InputError

EXAMPLES = {
    "solve": "mpirun -n 2 egr-fem solve protein.pqr --salt 0.15 --forces --out results\n"
    "  egr-fem solve rna.pqr --nonlinear --ion=2,0.05 --ion=-1,0.1 --stern 2\n"
    "  egr-fem solve protein.pdb --force-field amber --ph 7 --dx 0.5\n"
    "  egr-fem solve complex.prmtop --coordinates complex.rst7",
    "binding": "egr-fem binding receptor.pqr ligand.pqr --salt 0.15 --out results",
    "mesh": "egr-fem mesh protein.pqr --h 0.5 --out protein.msh\n"
    "  egr-fem solve protein.pqr --mesh protein.msh",
}

_MEDIUM = {name: parameter.default for name, parameter in signature(Medium).parameters.items()}
_OPTIONS = Settings().options()
_MOLECULE = vars(MoleculeSettings())


@dataclass(frozen=True)
class Request:
    """What the user asked for; `molecules` maps "molecule", or "first" and "second", to files."""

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


def parse(arguments: Sequence[str]) -> Request | None:
    """Check the command line; `compile` makes no request. After --help and --version this exits."""
    given = vars(_parser().parse_args(_attach_negatives(arguments)))
    if given["command"] == "compile":
        return None
    medium, options, reading = (
        {n: given[n] for n in names if n in given} for names in (_MEDIUM, _OPTIONS, _MOLECULE)
    )
    Settings.from_options(**options)
    require_agreement(options, "mesh" in given)
    molecules: dict[str, Path] = {
        role: given[role] for role in ("molecule", "first", "second") if role in given
    }
    if given["command"] == "mesh":
        given.setdefault("out", Path(Path(given["molecule"].name.removesuffix(".gz")).stem + ".msh"))
    return Request(
        command=given["command"],
        molecules=molecules,
        reading=MoleculeSettings(**reading),
        medium=Medium(**medium),
        options=options,
        out=given.get("out", Path("results")),
        mesh=given.get("mesh"),
        points=given.get("points"),
        report="no_report" not in given,
        quiet="quiet" in given,
        verbose="verbose" in given,
    )


class _Parser(argparse.ArgumentParser):
    """Leaves out what was not given, raises our error, and prints from one rank only."""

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
        ("mesh", ["molecule"], "write a molecule's mesh and report its quality"),
    ):
        command = commands.add_parser(
            name,
            help=purpose,
            usage=f"%(prog)s {' '.join(molecules).upper()} [options]",
            prog=f"egr-fem {name}",
            description=f"{purpose[0].upper()}{purpose[1:]}.",
            epilog=f"examples:\n  {EXAMPLES[name]}",
        )
        for role in molecules:
            command.add_argument(
                role,
                type=Path,
                metavar=role.upper(),
                help="a PQR, PDB or mmCIF file, or a prmtop, tpr or psf topology",
            )
        for add_flags in (_output_flags, _molecule_flags, _medium_flags, _mesh_flags, _method_flags):
            add_flags(command, name)
    purpose = "compile the kernels for this machine now, which the first solve would otherwise do"
    commands.add_parser("compile", help=purpose, description=f"{purpose.capitalize()}.")
    return parser


def _flag(group: Any, name: str, purpose: str, **details: Any) -> None:
    """Add the flag for a setting, whose help gives the default that the library has for it."""
    default = (_MEDIUM | _OPTIONS | _MOLECULE).get(name.replace("-", "_"))
    if "metavar" in details:
        details.setdefault("type", float)
    elif "choices" not in details:
        details["action"] = "store_true"
    if default is not None and default is not False:
        purpose += f" (default: {default:g})" if isinstance(default, float) else f" (default: {default})"
    group.add_argument(f"--{name}", help=purpose, **details)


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
        _flag(group, "forces", "the force on each atom, and its parts")
        if command == "solve":
            _flag(
                group,
                "points",
                "potential and gradient at a CSV file's x,y,z rows",
                metavar="FILE",
                type=Path,
            )
        _flag(group, "volume", "the potential on the mesh, as volume.vtu")
        _flag(group, "dx", "the potential on a grid of this spacing in Å, as potential.dx", metavar="SPACING")
        _flag(group, "estimate-error", "solve on a second mesh too, and estimate the errors from both")
        _flag(group, "per-atom", "each atom's and each residue's share of the energies")
        _flag(
            group, "nonpolar", "the accessible area A, and the term γ A + b, apart from the solvation energy"
        )
        _flag(group, "surface-tension", "γ, kcal/(mol Å²)", metavar="GAMMA")
        _flag(group, "nonpolar-offset", "b, kcal/mol", metavar="B")
        _flag(group, "no-report", "leave out report.html")
    talk = group.add_mutually_exclusive_group()
    _flag(talk, "quiet", "print only warnings and errors")
    _flag(talk, "verbose", "print the details of each stage")


def _molecule_flags(parser: argparse.ArgumentParser, command: str) -> None:
    group = parser.add_argument_group("molecule")
    if command != "binding":
        _flag(group, "coordinates", "the positions of a topology's atoms", metavar="FILE", type=Path)
    purpose = "which atoms, in MDAnalysis's language (default for a topology: all but water and free ions)"
    _flag(group, "select", purpose, metavar="TEXT", type=str)
    _flag(
        group,
        "radii",
        "a set of radii (default: the file's own, or else mbondi2)",
        choices=RADII,
        type=str.lower,
    )
    _flag(group, "model", "which MODEL or frame to take from a file with several", metavar="N", type=int)
    purpose = f"charges and radii for a PDB or mmCIF file (default: {FORCE_FIELDS[0]})"
    _flag(group, "force-field", purpose, choices=FORCE_FIELDS, type=str.lower)
    _flag(
        group, "ph", "protonate such a file for this pH, by PROPKA (default: standard states)", metavar="PH"
    )
    _flag(group, "keep-ions", "keep such a file's single-atom ions, with their formal charges")
    if command != "binding":
        _flag(group, "ligand", "add a ligand to such a file, from a MOL2 file", metavar="FILE", type=Path)


def _medium_flags(parser: argparse.ArgumentParser, _: str) -> None:
    group = parser.add_argument_group("medium (no salt unless one of --salt, --kappa and --ion is given)")
    _flag(group, "eps-solute", "relative permittivity inside the surface", metavar="EPS")
    _flag(group, "eps-solvent", "relative permittivity outside it", metavar="EPS")
    _flag(group, "salt", "concentration of a 1:1 salt, mol/L", metavar="C")
    _flag(group, "kappa", "inverse Debye length of a 1:1 salt, 1/Å", metavar="K")
    purpose = "valence and mol/L of one kind of ion; repeat it, to a neutral mix"
    _flag(group, "ion", purpose, metavar="Z,C", type=_ion, action="append", dest="ions")
    _flag(group, "temperature", "in kelvin", metavar="T")
    _flag(group, "nonlinear", "the full equation, in place of the linearized one")
    _flag(group, "stern", "radius of the ions in Å, which keeps them off the surface", metavar="RADIUS")


def _mesh_flags(parser: argparse.ArgumentParser, command: str) -> None:
    group = parser.add_argument_group("surface and mesh")
    _flag(group, "h", "edge length on the surface, Å", metavar="LENGTH")
    if command != "mesh":
        _flag(
            group,
            "tolerance",
            "in place of --h: the relative error of the energy to stay within",
            metavar="T",
        )
    purpose = "then halve every edge N times, on all ranks; each makes 8 times the cells"
    _flag(group, "refine", purpose, metavar="N", type=int)
    _flag(
        group, "surface", "solvent-excluded, solvent-accessible or van der Waals", choices=settings.SURFACES
    )
    _flag(group, "probe", "radius of the solvent, Å", metavar="RADIUS")
    _flag(
        group, "cavities", "keep enclosed pockets as solvent, or make them solute", choices=settings.CAVITIES
    )
    _flag(
        group, "degree", "of the finite elements; cells are curved from 2", choices=settings.DEGREES, type=int
    )
    if command == "solve":
        _flag(group, "mesh", "solve on this .msh or .xdmf file instead of meshing", metavar="FILE", type=Path)


def _method_flags(parser: argparse.ArgumentParser, command: str) -> None:
    if command == "mesh":
        return
    group = parser.add_argument_group(
        "method (where no default is given, it follows the degree and --method)"
    )
    _flag(
        group, "regularization", "how the point charges leave the equation", choices=settings.REGULARIZATIONS
    )
    _flag(group, "method", "basis of the fits that recover the surface field", choices=settings.METHODS)
    _flag(group, "procedure", "which sides of the surface are fitted", choices=settings.PROCEDURES)
    _flag(group, "layers", "layers of cells in a fit's patch", metavar="N", type=int)
    _flag(group, "neighbors", "take this many nearest nodes as the patch instead", metavar="N", type=int)
    _flag(group, "charges", "nearest charges that enrich a fit", metavar="N", type=int)
    _flag(group, "cutoff", "their greatest distance, Å", metavar="LENGTH")
    _flag(group, "solute-weight", "weight of the solute's side in a coupled fit", metavar="W")


def _ion(text: str) -> tuple[float, float]:
    try:
        valence, concentration = map(float, text.split(","))
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"expected valence,concentration such as -1,0.15, not {text!r}"
        ) from None
    return valence, concentration


def _attach_negatives(arguments: Sequence[str]) -> list[str]:
    """Turn `--ion -1,0.1` into `--ion=-1,0.1`, since argparse takes such a value for a flag."""
    words: list[str] = []
    for word in arguments:
        if words and re.fullmatch(r"--[a-z-]+", words[-1]) and re.match(r"-\.?\d", word):
            words[-1] += f"={word}"
        else:
            words.append(word)
    return words
