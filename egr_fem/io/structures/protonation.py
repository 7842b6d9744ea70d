"""Choose each residue's protonation state from its file or from the pH, among those of the force field."""

from egr_fem.io.structures.monomers import Monomer
from egr_fem.io.structures.nomenclature import AMINO_ACIDS, NUCLEOTIDES, STATES, standard_name
from egr_fem.io.structures.notes import Notes
from egr_fem.io.structures.parameters import NEUTRAL_C, NEUTRAL_N, ForceField, State

type Acidities = dict[str, float]
"""The pKa of each group of a residue. The termini are "N+" and "C-", and the side chain is, say, "ASP"."""

# These are the protonated and the deprotonated state of each side chain.
_TITRATED = {
    "ASP": ("ASH", "ASP"),
    "GLU": ("GLH", "GLU"),
    "HIS": ("HIP", "HIS"),
    "CYS": ("CYS", "CYM"),
    "TYR": ("TYR", "TYM"),
    "LYS": ("LYS", "LYN"),
    "ARG": ("ARG", "AR0"),
}
_SITES = {
    "ASP": ("OD1", "OD2"),
    "GLU": ("OE1", "OE2"),
    "HIS": ("ND1", "NE2"),
    "CYS": ("SG",),
    "TYR": ("OH",),
    "LYS": ("NZ",),
    "ARG": ("NE", "NH1", "NH2"),
}
_BY_PROTONS = {
    ("ASP", 1): "ASH",
    ("GLU", 1): "GLH",
    ("HIS", 2): "HIP",
    ("CYS", 1): "CYS",
    ("TYR", 1): "TYR",
    ("LYS", 2): "LYN",
    ("LYS", 3): "LYS",
    ("ARG", 4): "AR0",
    ("ARG", 5): "ARG",
}
_BY_CHARGE = {("HIS", 1): "HIP", ("CYS", -1): "CYM", ("TYR", -1): "TYM"}
_WORDS = {
    "ASH": "neutral aspartic acid",
    "GLH": "neutral glutamic acid",
    "CYM": "cysteine anion",
    "TYM": "tyrosine anion",
    "LYN": "neutral lysine",
    "AR0": "neutral arginine",
    NEUTRAL_N: "neutral N-terminus",
    NEUTRAL_C: "neutral C-terminus",
}


def stated_states(monomers: list[Monomer], bridged: set[Monomer], notes: Notes) -> dict[Monomer, State]:
    """Return the states that hydrogens, formal charges and names give, in this order of precedence.

    Args:
        monomers: The linked amino acids and nucleotides.
        bridged: The cysteines in disulfide bonds.
        notes: The record that receives a note wherever the file is ambiguous or contradicts itself.
    """
    # Crystallographers often write every hydrogen but those that can rotate.
    omits_hydroxyls = any(
        monomer.hydrogens and not monomer.protons("OG", "OG1")
        for monomer in monomers
        if monomer.kind in ("SER", "THR")
    )
    states = {}
    for monomer in monomers:
        name = "CYX" if monomer in bridged else _side_chain(monomer, omits_hydroxyls, notes)
        states[monomer] = State(name, *_ends(monomer))
    return states


def titrated(monomer: Monomer, stated: State, acidities: Acidities, ph: float) -> State:
    """Return the state of a monomer that prevails at a pH.

    Args:
        monomer: The residue.
        stated: The state that its file gives it, which holds for each group that has no pKa.
        acidities: The pKa values of its groups.
        ph: The pH of the solution.
    """
    name, start, end = stated
    if monomer.kind in _TITRATED and monomer.kind in acidities and name != "CYX":
        acid, base = _TITRATED[monomer.kind]
        if ph < acidities[monomer.kind]:
            name = acid
        elif name not in ("HID", "HIE"):
            name = base
    if start and "N+" in acidities:
        start = "N" if ph < acidities["N+"] else NEUTRAL_N
    if end and "C-" in acidities:
        end = NEUTRAL_C if ph < acidities["C-"] else "C"
    return State(name, start, end)


def note_titration(monomer: Monomer, stated: State, wanted: State, notes: Notes) -> None:
    """Note that the pH changed the `stated` state to the `wanted` one, if the former was not the standard."""
    if stated.name != monomer.kind and wanted.name != stated.name:
        notes.add("the pH overrides the protonation in the file", monomer, [f"was {stated.name}"])


def feasible(monomer: Monomer, wanted: State, force_field: ForceField, source: str, notes: Notes) -> State:
    """Return `wanted`, but with the standard state of each group that `force_field` lacks.

    Args:
        monomer: The residue.
        wanted: The state that it should have.
        force_field: The force field, which must have the residue in its standard state.
        source: What asks for the state, such as "the file" or "pH 3", which the note names.
        notes: The record that receives a note for each group that falls back to its standard state.
    """
    name, start, end = wanted
    lacking = []
    if force_field.parameters(State(name)) is None:
        lacking.append(name)
        name = monomer.kind
    # pdb2pqr's template for a neutral end is that of a charged proline.
    if start == NEUTRAL_N and (name == "PRO" or force_field.parameters(State(name, start)) is None):
        lacking.append(start)
        start = "N"
    if end == NEUTRAL_C and force_field.parameters(State(name, "", end)) is None:
        lacking.append(end)
        end = "C"
    for group in lacking:
        cause = f"{source} asks for a {_WORDS.get(group, group)}, which {force_field.name} lacks"
        remedy = "" if force_field.name == "parse" else " (try --force-field parse)"
        notes.add(f"{cause}, so the standard state is solved{remedy}", monomer)
    return State(name, start, end)


def _side_chain(monomer: Monomer, omits_hydroxyls: bool, notes: Notes) -> str:
    """Return the state of a side chain that its hydrogens, its formal charge or its name give."""
    kind = monomer.kind
    if kind not in _SITES:
        return kind
    named = standard_name(monomer.residue.first.residue)
    sites = _SITES[kind]
    protons = monomer.protons(*sites)
    charge = sum(monomer.heavy[name].charge for name in sites if name in monomer.heavy)
    shown = _BY_PROTONS.get((kind, protons)) or _BY_CHARGE.get((kind, charge))
    if kind == "HIS" and protons == 1 and not shown:
        shown = "HID" if monomer.protons("ND1") else "HIE"
    if shown and named in STATES and shown != named:
        notes.add("a residue's name disagrees with its hydrogens, which decide", monomer, [f"now {shown}"])
    if shown:
        return shown
    if named == "CYX":
        notes.add("a cysteine is named as half of a disulfide, and solved so, but has no partner", monomer)
    lost_proton = named in ("CYS", "TYR") and sites[0] in monomer.heavy and monomer.protons("CB") > 0
    if lost_proton and not omits_hydroxyls:
        notes.add(
            "a side chain has its hydrogens but for the acidic one, so it is taken for an anion", monomer
        )
        return _TITRATED[kind][1]
    return named


def _ends(monomer: Monomer) -> tuple[str, str]:
    """Return the termini that the file gives a monomer, as `State.start` and `State.end` name them."""
    start = ""
    end = ""
    if monomer.kind in NUCLEOTIDES:
        if monomer.is_first and "P" not in monomer.heavy:
            start = "5"
        if monomer.is_last:
            end = "3"
    elif monomer.kind in AMINO_ACIDS:
        if monomer.is_first:
            start = NEUTRAL_N if monomer.protons("N") == (1 if monomer.kind == "PRO" else 2) else "N"
        if monomer.is_last:
            end = NEUTRAL_C if monomer.protons("O", "OXT") else "C"
    return start, end
