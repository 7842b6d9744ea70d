"""PQR files as programs and people write them."""

import gzip
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from egr_fem import InputError, read_pqr
from egr_fem.io.formats.text import LARGEST_FILE

FIRST = "ATOM      7  OG  SER B  12      10.125  -3.500   7.250 -0.6546 1.7210"
SECOND = "ATOM      8  HG  SER B  12      10.750  -2.875   7.625  0.4275 0.0000"
NUMBERS = [[10.125, -3.5, 7.25, -0.6546, 1.721], [10.75, -2.875, 7.625, 0.4275, 0]]
CLEAN = f"{FIRST}\n{SECOND}\n"


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("pqr") / "molecule.pqr"

    def write_and_read(content, **options):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_pqr(path, **options)

    return write_and_read


def numbers(atoms):
    return np.column_stack([atoms.positions, atoms.charges, atoms.radii]).tolist()


def labels(atoms):
    return list(zip(atoms.names, atoms.residues, atoms.chains, atoms.residue_ids, strict=True))


def test_apbs_examples_read_as_splitting_at_spaces_does():
    paths = sorted(Path("/usr/share/apbs").rglob("*.pqr"))
    assert len(paths) > 50, "these are in Debian's apbs-data"
    for path in paths:
        rows = [line.split() for line in path.read_text().splitlines() if line.startswith(("ATOM", "HETATM"))]
        atoms = read_pqr(path)
        assert numbers(atoms) == [[float(word) for word in row[-5:]] for row in rows], path
        assert ["".join(label) for label in labels(atoms)] == ["".join(row[2:-5]) for row in rows], path


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.replace("\n", "\r"),
        CLEAN.lower(),
        CLEAN.replace(" -", " \N{MINUS SIGN}").replace("  ", "\N{NO-BREAK SPACE}"),
        f"\ufeff{FIRST}\nEND\n\ufeff{SECOND}\n\x1a",
        f"REMARK 1.5 Å \x85 {SECOND}\n{CLEAN}".encode("latin-1"),
        f"My serine, 2 atoms\n# {FIRST}\nCRYST1 1.000 1.000 1.000\n{FIRST}\nANISOU 7 1 2 3 4 5 6\n\n{SECOND}",
        f"MODEL 1\n{FIRST} PROA O1-\nTER       8      SER B  12\n  {SECOND} # polar\nENDMDL\n",
        f"{CLEAN}CONECT 1 2 3 4 5\nMASTER 0 0 0 0 0 0\n",
        CLEAN.encode("utf-16-be"),
        CLEAN.encode("utf-32"),
        gzip.compress(CLEAN.encode("utf-16"), mtime=0),
    ],
    ids=range(11),
)
def test_the_form_of_the_file_does_not_matter(read, content):
    assert numbers(read(content)) == NUMBERS


@pytest.mark.parametrize("place", ["BA000", " A000", "BZZZZ", "Ba0f3"])
def test_residue_numbers_may_be_in_hybrid_36(read, place):
    atoms = read(CLEAN.replace("B  12", place))
    assert numbers(atoms) == NUMBERS
    assert labels(atoms)[0] == ("OG", "SER", place[0].strip(), place[1:])


def test_the_element_may_be_unknown(read):
    assert numbers(read(f"{FIRST}  *  \n{SECOND}  ?\n")) == NUMBERS


def test_all_fields_may_touch(read):
    atoms = read("HETATM99999 HH11NARG A1234B   1000.125-999.5001234.250-10.250012.5000\n")
    assert numbers(atoms) == [[1000.125, -999.5, 1234.25, -10.25, 12.5]]
    assert labels(atoms) == [("HH11", "NARG", "A", "1234B")]


@pytest.mark.parametrize(
    ("second", "cause"),
    [
        (SECOND[:-7], "needs its serial"),
        (SECOND + " 1.0", "needs its serial"),
        (SECOND + FIRST, "needs its serial"),
        (SECOND.replace("10.750", "10.7S0"), "needs its serial"),
        (SECOND.replace("0.4275", "   NaN"), "not a finite number"),
        (SECOND.replace("0.4275", "1e9999"), "not a finite number"),
        (SECOND.replace("  10.750", "********"), "not a finite number"),
        (SECOND.replace(".", ","), "decimal point"),
        (SECOND.replace(" 0.0000", "-1.0000"), "radius is negative"),
        (SECOND.replace("ATOM", "AOTM"), "looks like an atom"),
        (SECOND.replace("ATOM  ", "HETAM "), "looks like an atom"),
        (SECOND.replace("ATOM  ", "HET ATM"), "looks like an atom"),
        (SECOND[30:], "looks like an atom"),
        ("TER" + SECOND, "looks like an atom"),
        ("ATO", "looks like an atom"),
    ],
)
def test_a_faulty_atom_is_refused_with_its_line(read, second, cause):
    with pytest.raises(InputError, match=f"line 3: .*{cause}"):
        read(f"REMARK\r\n{FIRST}\r\n{second}\r\n{FIRST}\r\n")


def test_a_numeric_chain_does_not_hide_a_missing_radius(read):
    with pytest.raises(InputError, match="line 2: the line is cut short"):
        read(f"{FIRST}\n{SECOND[:-7]}\n".replace(" B ", " 1 "))


def test_a_file_cut_anywhere_in_an_atom_is_refused(read):
    for length in range(1, len(FIRST)):
        with pytest.raises(InputError, match="line 2"):
            read(f"{SECOND}\n{FIRST[:length]}")


def test_one_of_several_models_must_be_chosen(read):
    text = f"MODEL        3\n{FIRST}\nENDMDL\nMODEL        4\n{SECOND}\nENDMDL\n"
    assert numbers(read(text, model=4)) == NUMBERS[1:]
    assert numbers(read(text.replace("        4", "        3"), model=1)) == NUMBERS[:1]
    with pytest.raises(InputError, match="2 models, 3 to 4: choose one with --model"):
        read(text)
    with pytest.raises(InputError, match="no model 1"):
        read(text, model=1)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"REMARK nothing\n", "no atoms"),
        (b"PK\x03\x04\x14\x00\x00\x08abcdefgh", "not a text file"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "damaged gzip"),
        (CLEAN.encode("utf-16")[:-1], "cut short"),
        (f"{FIRST[:54]}  1.00 17.50           O\n" * 5, "is a PDB file"),
    ],
    ids=range(5),
)
def test_what_is_no_pqr_file_is_refused(read, content, cause):
    with pytest.raises(InputError, match=cause):
        read(content)


def test_a_missing_file_and_a_folder_are_refused(tmp_path):
    with pytest.raises(InputError, match="absent.pqr: No such file"):
        read_pqr(tmp_path / "absent.pqr")
    with pytest.raises(InputError, match="Is a directory"):
        read_pqr(tmp_path)


def test_a_file_beyond_the_limit_is_refused(read):
    with pytest.raises(InputError, match="limit of 256 MiB"):
        read(gzip.compress(b" " * 2**20) * (LARGEST_FILE // 2**20 + 1))


def fixed_point(low, high, digits):
    return st.integers(low, high).map(lambda whole: whole / 10**digits)


ATOMS = st.tuples(
    st.sampled_from(["N", "CA", "O5'", "HD21", "1HB", 'H2"', "NA+"]),
    st.sampled_from(["A", "A5", "DC5", "ALA", "NALA", "001"]),
    st.sampled_from(["", "A", "z", "1"]),
    st.integers(-99, 999) | st.integers(1000, 9999),
    st.sampled_from(["", "B"]),
    st.tuples(*[fixed_point(-999_999, 9_999_999, 3)] * 3, fixed_point(-999_999, 999_999, 4)),
    fixed_point(0, 30_000, 4) | fixed_point(100_000, 999_999, 4),
).filter(lambda atom: atom[2] != "1" or atom[3] < 1000)  # or it would be a residue number of five digits


def in_columns(serial, name, residue, chain, number, code, values, radius):
    place = f"{name:>4}{residue:>4} {chain:1}{number:4}{code:1}   "
    return "HETATM{:5} {}{:8.3f}{:8.3f}{:8.3f}{:8.4f}{:7.4f}".format(serial, place, *values, radius)


def with_spaces(serial, name, residue, chain, number, code, values, radius):
    return " ".join(map(str, ["ATOM", serial, name, residue, chain, f"{number}{code}", *values, radius]))


def with_tabs(serial, name, residue, chain, number, code, values, radius):
    words = [
        "atom",
        serial,
        name,
        residue,
        chain,
        f"{number}{code}",
        *(f"{v:+.9E}" for v in (*values, radius)),
    ]
    return "\t".join(map(str, words))


FILES = st.tuples(
    st.lists(ATOMS, min_size=1, max_size=4),
    st.sampled_from([in_columns, with_spaces, with_tabs]),
    st.sampled_from(["", "  C", "   ", " SEG1 Na"]),
    st.sampled_from(["\n", "\r\n", "\r", "\nTER\n", "\nREMARK é 1.0 2.0 3.0\n"]),
    st.sampled_from([1, 99_990]),
)


def file_text(atoms, writer, tail, newline, start):
    return "".join(writer(serial, *atom) + tail + newline for serial, atom in enumerate(atoms, start))


@settings(max_examples=300)
@given(FILES, st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "latin-1"]), st.booleans())
def test_any_form_reads_back(read, file, encoding, zipped):
    content = file_text(*file).encode(encoding)
    atoms = read(gzip.compress(content) if zipped else content)
    assert numbers(atoms) == [[*values, radius] for *_, values, radius in file[0]]
    assert labels(atoms) == [(*atom[:3], f"{atom[3]}{atom[4]}") for atom in file[0]]


@settings(max_examples=300)
@given(
    FILES, st.integers(0, 200), st.integers(0, 8), st.binary(max_size=4) | st.sampled_from([b"-", b" ", b"."])
)
def test_mangled_text_gives_our_error_or_loses_no_atom(read, file, start, length, insert):
    content = file_text(*file).encode()
    mangled = content[:start] + insert + content[start + length :]
    try:
        atoms = read(mangled)
    except InputError as problem:
        assert "molecule.pqr" in str(problem)
    else:
        records = [line for line in mangled.upper().splitlines() if line.startswith((b"ATOM ", b"HETATM"))]
        assert len(atoms) >= len(records)
