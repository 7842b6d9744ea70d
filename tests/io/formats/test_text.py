"""A text gives the same lines whatever its compression, its line ends and its typography."""

import bz2
import gzip

import pytest

from egr_fem import InputError
from egr_fem.io.formats.text import listing, read_lines, streamed_lines

TEXT = "BZh is no compression\nATOM -1.5 -2.5\n"


@pytest.mark.parametrize("compress", [bytes, gzip.compress, bz2.compress])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_compression_and_encoding_combine(tmp_path, compress, encoding):
    typeset = TEXT.replace("-1", "\N{MINUS SIGN}1").replace("-2", "\N{EN DASH}2")
    (tmp_path / "a").write_bytes(compress(typeset.replace("ATOM", "\x1b[32mATOM\x1b[0m").encode(encoding)))
    assert read_lines(tmp_path / "a") == list(streamed_lines(tmp_path / "a")) == TEXT.split("\n")


def test_line_ends_that_were_converted_twice_count_once(tmp_path):
    (tmp_path / "a").write_bytes(TEXT.replace("\n", "\r\r\n").encode())
    assert read_lines(tmp_path / "a") == TEXT.split("\n")


@pytest.mark.parametrize("damage", [lambda data: data[:-9], lambda data: data[:20] + bytes(40)])
def test_a_damaged_bzip2_file_is_named(tmp_path, damage):
    (tmp_path / "a").write_bytes(damage(bz2.compress(TEXT.encode())))
    for reader in (read_lines, streamed_lines):
        with pytest.raises(InputError, match="damaged gzip or bzip2 file"):
            list(reader(tmp_path / "a"))


def test_a_long_list_is_shortened():
    assert [listing("abc", most) for most in (2, 3)] == ["a, b and 1 more", "a, b, c"]
