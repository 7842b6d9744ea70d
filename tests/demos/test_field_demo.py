"""The demo of the field in the solvent at its small size, judged by the tables that it saves."""


def test_the_field_in_the_solvent_keeps_its_bounds(demo):
    tables = demo("solvent_field")
    potential = tables["solvent_potential"]
    gradient = tables["solvent_gradient"]
    for case in ("ion", "Stern 2 Å", "ball"):
        assert potential[case].max() < 0.6
        assert gradient[case].max() < 1.5
    # Right at a molecule's surface, the gradient is only as good as the surface field.
    clear = gradient["distance (Å)"] >= 0.3
    assert potential["ASP"].max() < 0.6
    assert gradient["ASP"][clear].max() < 1.5
    assert tables["map_cost"]["case"] == ["ASP"]
