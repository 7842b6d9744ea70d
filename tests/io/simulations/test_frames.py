"""Files of coordinates in unusual layouts give the positions that they state, or are refused."""

import gzip

import h5py
import numpy as np
import pytest

import egr_fem
from egr_fem import InputError

POSITIONS = [[-1.5, 0.0, 2.0], [4.0, -2.5e-05, 7.25]]
CRD = """* two ions
*
2 EXT
1 1 NA NA -1.5 0.0 2.0 A 1 0.0
2 2 CL CL 4.0 -2.5e-05 7.25 A 2 0.0
"""
PQR = "ATOM 1 NA NA 1 {} 1.0 1.8\nATOM 2 CL CL 2 {} -1.0 2.2\n"


@pytest.fixture
def positions_in(tmp_path):
    (tmp_path / "ions.pqr").write_text(PQR.format("0.0 0.0 0.0", "9.0 0.0 0.0"))

    def read(name, content=None):
        if content is not None:
            (tmp_path / name).write_bytes(content)
        return egr_fem.read(tmp_path / "ions.pqr", coordinates=tmp_path / name).positions

    return read


@pytest.mark.parametrize(
    "content",
    [
        CRD.encode(),
        ("\n" + CRD.replace("*", "  *")).encode(),
        CRD.replace("-", "\N{EN DASH}").encode(),
        gzip.compress(CRD.replace("-", "\N{MINUS SIGN}").encode()),
    ],
    ids=["exponent", "indented title", "en dash", "compressed minus"],
)
def test_signs_and_exponents_outside_the_columns_are_kept(positions_in, content):
    np.testing.assert_array_equal(positions_in("a.crd", content), POSITIONS)


def test_an_unknown_sign_is_not_taken_for_a_blank(positions_in):
    with pytest.raises(InputError, match="an atom needs three coordinates"):
        positions_in("a.crd", CRD.replace(" -1", " \N{EM DASH}1").encode())


def test_the_coordinates_of_a_pqr_frame_need_no_decimal_point(positions_in):
    np.testing.assert_array_equal(
        positions_in("a.pqr", PQR.format("-1.5 0 2", "4 -25e-6 7.25").encode()), POSITIONS
    )


def test_mdtrajs_hdf5_is_in_nanometres(positions_in, tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["coordinates"] = np.array([POSITIONS]) / 10
        file["coordinates"].attrs["units"] = np.bytes_("nanometers")
    np.testing.assert_allclose(positions_in("a.h5"), POSITIONS)
