import os

import pytest

from egr_fem.runtime.network import LOCAL_COUNTS, choose_network


@pytest.mark.parametrize(
    ("ranks", "variables", "expected"),
    [
        (1, {}, "no"),
        (4, {"MPI_LOCALNRANKS": "4"}, "no"),
        (4, {"OMPI_COMM_WORLD_LOCAL_SIZE": "4"}, "no"),
        (4, {"OMPI_COMM_WORLD_LOCAL_SIZE": "2"}, None),
        (4, {}, None),
        (1, {"UCX_MEM_EVENTS": "yes"}, "yes"),
    ],
)
def test_ucx_loses_its_hooks_only_where_one_host_is_certain(monkeypatch, ranks, variables, expected):
    others = {
        name: value for name, value in os.environ.items() if name not in (*LOCAL_COUNTS, "UCX_MEM_EVENTS")
    }
    monkeypatch.setattr(os, "environ", others | variables)
    choose_network(ranks)
    assert os.environ.get("UCX_MEM_EVENTS") == expected
