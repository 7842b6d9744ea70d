"""GROMACS's run input file.

MDAnalysis knows the layout of the force field's terms in each version, and its routines read those here.
Its parser as a whole drops the residue numbers, takes restraints for bonds and stops at intermolecular
terms, so this module walks through the file itself.
"""

from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from MDAnalysis.topology.tpr import setting, utils

from egr_fem.io.formats.text import open_bytes
from egr_fem.io.simulations.boxes import angles_of
from egr_fem.io.simulations.gromacs import AtomRow, MoleculeType, expand
from egr_fem.io.simulations.particles import LONGEST_REST_LENGTH, Particles
from egr_fem.model.units import NANOMETRE
from egr_fem.runtime.arrays import Floats

# These are the versions of the format in which its layout changed.
_FIVE_SOLVATION_ARRAYS = 60
_RESIDUE_NUMBERS = 63
_CORRECTION_MAPS = 65
_REPULSION_POWER = 66
_ONE_COUPLING_ARRAY = 69
_INTERMOLECULAR_TERMS = 103
_NO_IMPLICIT_SOLVENT = 113
_EXCLUSION_GROUP = 120
_NO_ATOM_TYPES = 128

_GROUP_KINDS = 10
"""The number of kinds of atom groups, such as those for temperature coupling."""

_BONDS_WITH_LENGTH = (
    setting.F_BONDS,
    setting.F_G96BONDS,
    setting.F_MORSE,
    setting.F_CUBICBONDS,
    setting.F_CONSTR,
)
_OTHER_BONDS = (setting.F_CONNBONDS, setting.F_FENEBONDS, setting.F_TABBONDS)
_RESTRAINTS = (setting.F_HARMONIC, setting.F_RESTRBONDS, setting.F_TABBONDSNC, setting.F_CONSTRNC)


class RunInput(NamedTuple):
    """A tpr file's particles, their positions (n, 3) in Å if it has any, and its box vectors (3, 3) in Å."""

    particles: Particles
    positions: Floats | None
    box: Floats


def read_tpr(path: Path) -> RunInput:
    """Read the tpr file at `path`."""
    data, header, box, symbols = _up_to_parameters(path)
    version = header.fver
    parameters, _ = _parameters(data, version, header.precision)
    kinds = [_molecule_type(data, version, symbols, parameters) for _ in range(data.unpack_int())]
    blocks = [utils.do_molblock(data) for _ in range(data.unpack_int())]
    particles = expand([(kinds[block.molb_type], block.molb_nmol) for block in blocks])
    if not data.unpack_int() == header.natoms == len(particles.names):
        raise ValueError(f"its molecules do not add up to the {header.natoms:,} atoms that it announces")
    _skip_to_positions(data, version)
    positions = None
    if header.bX:
        positions = NANOMETRE * _reals(data, 3 * header.natoms, header.precision).reshape(-1, 3)
    if np.linalg.det(box) > 0:
        particles = replace(particles, box_angles=(angles_of(box),))
    return RunInput(particles, positions, NANOMETRE * box)


def read_pairs(path: Path) -> Floats | None:
    """Return the Lennard-Jones C₆ and C₁₂ (t, t, 2) of all pairs of the t atom types, in kJ/mol and nm.

    The result is None if the force field of the tpr file at `path` has another potential.
    """
    data, header, _, _ = _up_to_parameters(path)
    return _parameters(data, header.fver, header.precision)[1]


def _up_to_parameters(path: Path) -> tuple[Any, Any, Floats, list[str]]:
    """Return the unpacker, placed at the force field's parameters, the header, the box and all names."""
    with open_bytes(path) as file:
        data, header = _open(file.read())
    box = np.array(utils.extract_box_info(data, header.fver).size if header.bBox else np.zeros((3, 3)))
    utils.ndo_real(data, header.ngtc * (2 if header.fver < _ONE_COUPLING_ARRAY else 1))
    if not header.bTop:
        raise ValueError("it holds no topology")
    symbols = [symbol.decode(errors="replace") for symbol in utils.do_symtab(data)]
    data.unpack_int()  # This is the name of the system.
    return data, header, box, symbols


def _open(content: bytes) -> tuple[Any, Any]:
    """Return MDAnalysis's unpacker, placed after the header, and the header."""
    if b"VERSION" not in content[:20]:
        raise ValueError("it does not start as a tpr file does")
    data = utils.TPXUnpacker(content)
    try:
        header = utils.read_tpxheader(data)
    except NotImplementedError:
        release = content[8 : 8 + int.from_bytes(content[4:8])].decode(errors="replace").lower()
        raise ValueError(
            f"the installed MDAnalysis does not know the tpr format of GROMACS {release}; "
            "give the .top file, or upgrade MDAnalysis if that GROMACS is newer"
        ) from None
    if header.sizeOfTprBody is None:
        return data, header
    if len(content) - data.get_position() == 4 * header.sizeOfTprBody:
        raise ValueError(
            "the beta releases of GROMACS 2020 had a tpr format of their own; give the .top file"
        )
    return utils.TPXUnpacker2020.from_unpacker(data), header


def _reals(data: Any, count: int, precision: int) -> Floats:
    """Read `count` real numbers of `precision` bytes each."""
    start = data.get_position()
    if start + count * precision > len(data.get_buffer()):
        raise EOFError
    data.set_position(start + count * precision)
    return np.frombuffer(data.get_buffer(), f">f{precision}", count, start).astype(float)


def _parameters(data: Any, version: int, precision: int) -> tuple[list[Floats], Floats | None]:
    """Return the numbers of each set of parameters in GROMACS's units, and what `read_pairs` returns.

    With t atom types, the first t² sets are the Lennard-Jones (C6, C12) of all pairs of types. The set of a
    bond starts with its equilibrium length. Whole numbers within a set, such as a multiplicity, are garbled.
    """
    types = data.unpack_int()
    functions = utils.ndo_int(data, data.unpack_int())
    power = data.unpack_double() if version >= _REPULSION_POWER else 12
    data.unpack_real()  # This is the factor on Coulomb terms between third neighbours.
    parameters = []
    for function in functions:
        # Each kind of term that GROMACS added after this version has moved the numbers of later kinds up.
        for since, added in setting.ftupd:
            function += version < since and function >= added
        start = data.get_position()
        utils.do_iparams(data, [function], version)
        count = (data.get_position() - start) // precision
        parameters.append(np.frombuffer(data.get_buffer(), f">f{precision}", count, start))
    # A set of Buckingham's potential has three numbers.
    is_lennard_jones = power == 12 and all(len(pair) == 2 for pair in parameters[: types**2])
    pairs = np.array(parameters[: types**2], float).reshape(types, types, 2) if is_lennard_jones else None
    return parameters, pairs


def _molecule_type(data: Any, version: int, symbols: list[str], parameters: list[Floats]) -> MoleculeType:
    molecule = MoleculeType(symbols[data.unpack_int()], _atoms(data, version, symbols))
    terms = [entry.iatoms or [] for entry in utils.do_ilists(data, version)]
    for function in (*_BONDS_WITH_LENGTH, *_OTHER_BONDS, *_RESTRAINTS):
        for parameter, first, second in np.reshape(terms[function], (-1, 3)).tolist():
            is_long = (
                function in _BONDS_WITH_LENGTH and NANOMETRE * parameters[parameter][0] > LONGEST_REST_LENGTH
            )
            pairs = molecule.restraints if is_long or function in _RESTRAINTS else molecule.bonds
            pairs.append((first, second))
    # A rigid water names its three atoms, or in old versions only its oxygen, which the hydrogens follow.
    settles = terms[setting.F_SETTLE]
    if len(settles) == 2:
        settles = [*settles, settles[1] + 1, settles[1] + 2]
    for _, oxygen, *hydrogens in np.reshape(settles, (-1, 4)).tolist():
        molecule.bonds += [(oxygen, hydrogen) for hydrogen in hydrogens]
    utils.do_block(data)
    utils.do_blocka(data)
    return molecule


def _atoms(data: Any, version: int, symbols: list[str]) -> list[AtomRow]:
    count = data.unpack_int()
    residue_count = data.unpack_int()
    atoms = [utils.do_atom(data, version) for _ in range(count)]
    names, types, _ = ([symbols[index] for index in utils.ndo_int(data, count)] for _ in range(3))
    residues = []
    for index in range(residue_count):
        name = symbols[data.unpack_int()]
        if version < _RESIDUE_NUMBERS:
            residues.append((name, index + 1, ""))
        else:
            residues.append((name, data.unpack_int(), chr(data.unpack_uchar()).strip(" \0")))
    # A file that convert-tpr has reduced still lists the residues whose atoms are gone.
    ranks = np.unique([atom.resind for atom in atoms], return_inverse=True)[1].tolist()
    return [
        AtomRow(name, kind, atom.tp, atom.q, atom.m, atom.atomnumber, rank, *residues[atom.resind])
        for name, kind, atom, rank in zip(names, types, atoms, ranks, strict=True)
    ]


def _skip_to_positions(data: Any, version: int) -> None:
    """Pass over the rest of the topology. Intermolecular terms are restraints, and never chemical bonds."""
    if version >= _INTERMOLECULAR_TERMS and data.unpack_uchar():
        utils.do_ilists(data, version)
    if version < _NO_ATOM_TYPES:
        types = data.unpack_int()
        solvation_arrays = (
            0 if version >= _NO_IMPLICIT_SOLVENT else 5 if version >= _FIVE_SOLVATION_ARRAYS else 3
        )
        utils.ndo_real(data, solvation_arrays * types)
        utils.ndo_int(data, types)
    if version >= _CORRECTION_MAPS:
        maps = data.unpack_int()
        utils.ndo_real(data, maps * 4 * data.unpack_int() ** 2)
    # The members of each kind of group are followed by the groups' names, and by each atom's groups.
    for _ in range(_GROUP_KINDS + 1):
        utils.ndo_int(data, data.unpack_int())
    for _ in range(_GROUP_KINDS):
        for _ in range(data.unpack_int()):
            data.unpack_uchar()
    if version >= _EXCLUSION_GROUP:
        utils.ndo_int(data, data.unpack_int64())
