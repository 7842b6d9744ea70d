"""Tables of points as programs and spreadsheets save them."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from egr_fem import InputError
from egr_fem.io.formats.points import read_points

POINTS = [[1.5, -2.25, 3.125], [0, 10.5, -7]]

FORMS = {
    "plain": "x,y,z\n1.5,-2.25,3.125\n0,10.5,-7\n",
    "no header": "1.5,-2.25,3.125\n0,10.5,-7",
    "numpy": "# x y z\n1.5e0 -2.25 3.125\n# the second\n  0   10.5\t-7\n",
    "semicolons": "X;Y;Z\r\n1,5;-2,25;3,125\r\n0;10,5;-7\r\n;;\r\n",
    "semicolons, no header": "1,5;-2,25;3,125\n0;10,5;-7\n",
    "tabs and decimal commas": "x\ty\tz\n1,5\t-2,25\t3,125\n0\t10,5\t-7\n",
    "quoted decimal commas": '"x","y","z"\n"1,5","-2,25","3,125"\n"0","10,5","-7"\n',
    "title and units": "sep=,\nSites of run 2,,\n\nx (Å), y [A], z_angstrom\n1.5,−2.25,3.125\n0,10.5,-7\n",
    "other columns": '"name, long",z,grad_x,y,x\n"a,\nb",3.125,9,-2.25,1.5\nc,-7,9,10.5,0\n',
    "trailing delimiters": "1.5,-2.25,3.125,\n0,10.5,-7,\n",
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_points(tmp_path, form, encoding):
    (tmp_path / "points.csv").write_bytes(FORMS[form].encode(encoding))
    assert read_points(tmp_path / "points.csv").tolist() == POINTS


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("x,y,z\n", "no points"),
        ("x,y,z\n1,2,3\n4,5\n", "line 3: expected the header's 3 cells"),
        ("x,y,z\n1,5,2,5,3,5\n", "line 2: expected the header's 3 cells"),
        ("1,2,3,4\n", "line 1: expected x, y and z alone"),
        ("1,n/a,?\n4,5,6\n", "line 1: y is not a finite number"),
        ("x,y,z\n1,,3\n", "line 2: y is missing"),
        ("x,y,z\n1,2,1e999\n", "line 2: z is not a finite number"),
        ("x,y,z\n#DIV/0!,2,3\n4,5,6\n", "line 2: x is not a finite number"),
        ("#N/A,2,3\n4,5,6\n", "line 1: x is not a finite number"),
        ("x,y,z\n####,2,3\n4,5,6\n", "line 2: x is not a finite number"),
        ('x,y,z\n"1,234",2,3\n', "line 2: the comma in 1,234 may mark decimals or thousands"),
        ("x;y;z\n1.234;2,5;3\n", "may mark decimals or thousands"),
        ("x (nm),y (nm),z (nm)\n1,2,3\n", "must be in Å, not nm"),
        ("x,y,z,x\n1,2,3,4\n", "more than one column"),
        ("site,x,y,z\na,1,2,3\nTotal,1,2,3\n", "line 3: a row of totals"),
        ('site,x,y,z\n"a,1,2,3\nb,4,5,6\n', "line 2: cannot split"),
    ],
)
def test_an_unclear_table_is_refused(tmp_path, text, cause):
    (tmp_path / "points.csv").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_points(tmp_path / "points.csv")


@given(st.sampled_from(list(FORMS.values())), st.integers(0, 80), st.integers(0, 5), st.text('x1,.;"#\t\n -'))
def test_mangled_text_gives_points_or_our_error(tmp_path_factory, text, start, length, insert):
    path = tmp_path_factory.getbasetemp() / "mangled.csv"
    path.write_text(text[:start] + insert + text[start + length :])
    try:
        points = read_points(path)
    except InputError as problem:
        assert str(path) in str(problem)
    else:
        assert points.shape[1] == 3 and np.isfinite(points).all()
