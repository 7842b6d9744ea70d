"""report.html in a headless browser."""

import io
import os
import re
import shutil
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.image import imread
from programs import PARTNERS, small_complex
from scipy.spatial import KDTree
from selenium import webdriver
from selenium.webdriver import Keys
from selenium.webdriver.support.wait import WebDriverWait

from egr_fem import Atoms, Binding, Forces, Medium, Membrane, mmpbsa, save, solve, trajectory
from egr_fem.io.report.rows import rounded, with_error

CHROMIUM_FLAGS = (
    "--headless --window-size=920,860 --use-angle=swiftshader --enable-unsafe-swiftshader --no-first-run "
    "--disable-background-networking --disable-component-update --disable-sync --disable-quic "
    "--disable-dev-shm-usage"
)


@pytest.fixture(scope="module")
def browser():
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    options.set_capability("goog:loggingPrefs", {"browser": "SEVERE"})
    for flag in CHROMIUM_FLAGS.split() + ["--no-sandbox"] * (os.geteuid() == 0):
        options.add_argument(flag)
    with webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver"))) as driver:
        yield driver


def drawn(browser):
    """Wait for the 3D view, and return it; a script's error or a blocked request fails the test."""
    view = browser.find_element("id", "view")
    WebDriverWait(browser, 120).until(lambda _: view.get_attribute("aria-busy") == "false")
    assert browser.get_log("browser") == []
    return view


def show(browser, result, folder):
    save(result, folder)
    browser.get((folder / "report.html").as_uri())
    return drawn(browser)


def page_text(browser):
    return browser.find_element("tag name", "body").text


def test_the_surface_in_each_coloring(browser, make_result, tmp_path):
    result = make_result(full=False)
    outward = replace(result.field, grad_solvent=-3 * result.field.normals)
    view = show(browser, replace(result, field=outward), tmp_path)
    assert f"Solvation energy\n{rounded(result.solvation_energy, result.energy_error)} kcal/mol" in page_text(
        browser
    )
    assert "Force arrows" not in page_text(browser)

    picture = imread(io.BytesIO(view.screenshot_as_png))
    scene = picture[:, : int(0.75 * picture.shape[1])]  # without the colour bar
    red, blue = (np.argwhere(sign * (scene[..., 0] - scene[..., 2]) > 0.15)[:, 0] for sign in (1, -1))
    assert min(len(red), len(blue)) > 2000
    assert blue.mean() < red.mean()  # the potential is z, which points up

    for name, unit in (("Pressure", "kcal/(mol Å³)"), ("Normal field", "kcal/(mol e Å)")):
        browser.find_element("xpath", f"//button[.='{name}']").click()
        assert drawn(browser).find_element("css selector", ".cbtitle").text == f"{name}, {unit}"
        low, high = browser.execute_script("return [view.data[0].cmin, view.data[0].cmax]")
        assert -low == high > 0
    assert browser.execute_script("return Array.from(view.data[0].intensity)") == pytest.approx([3] * 200)


def test_a_binding_with_forces_and_markup_in_its_names(browser, make_result, tmp_path):
    markup = "</script><img src=x>$value"
    zero = np.zeros((3, 3))
    atoms = Atoms(np.eye(3), np.ones(3), np.ones(3), names=[markup] * 3, residues=["ALA", "ALA", markup])
    forces = Forces(np.array([[3.0, 0, 0], [-3, 1, 0], [0, 0, 12]]), zero, zero, zero)
    first, second = (make_result(atoms=Atoms(np.eye(3)[:n], [1] * n, [1] * n), seed=n) for n in (2, 1))
    binding = Binding(replace(make_result(atoms=atoms), forces=forces), first, second)
    show(browser, binding, tmp_path)

    text = page_text(browser)
    assert f"Electrostatic binding energy\n{rounded(binding.energy, binding.energy_error)} kcal/mol" in text
    assert "the electrostatic part alone" in text
    assert "Force on second (0, 0, 12) kcal/(mol Å)" in text
    assert f"{markup} 12.00 kcal/(mol Å)\nALA 1.00 kcal/(mol Å)" in text
    assert "the mesh is <b>coarse</b>" in text
    assert browser.find_elements("css selector", "img, b") == []

    browser.find_element("css selector", "#controls input").click()
    drawn(browser)
    shaft = np.diff(browser.execute_script("return [...'xyz'].map(a => view.data[1][a].slice(0, 2))")).ravel()
    assert shaft / np.linalg.norm(shaft) == pytest.approx([0, 0, 1])


def test_a_trajectorys_charts_and_its_labels_stay_text(browser, tmp_path):
    models = (
        f"ATOM 1 X <b> 1 0.0 0.0 0.0 1.0 2.0\nATOM 2 X B 2 {x}.0 0.0 0.0 -2.0 2.0\nEND\n" for x in (3, 4, 5)
    )
    (tmp_path / "pair.pqr").write_text("".join(models))
    series = trajectory(tmp_path / "pair.pqr", first="resid 1", second="resid 2", h=1.3)
    show(browser, series, tmp_path / "out")
    mean = with_error(series.means["binding_energy"], series.standard_errors["binding_energy"])
    assert (
        f"Electrostatic binding energy\n{mean} kcal/mol\nThis is the electrostatic part alone"
        in page_text(browser)
    )
    values, means = browser.execute_script(
        "return document.getElementById('over-time').data.map(line => line.y)"
    )[:2]
    assert values == series.values["binding_energy"].tolist()
    assert means[-1] == pytest.approx(series.means["binding_energy"])
    bars = browser.find_element("id", "residues")
    assert "<b> 1" in bars.text and "second partner" in bars.text


def test_mmpbsa_leads_with_the_total_and_opens_the_interface(browser, md_program, tmp_path):
    series = mmpbsa(*small_complex(tmp_path, md_program), **PARTNERS, scan="resid 2", frames=slice(2))
    show(browser, series, tmp_path / "out")
    total = with_error(series.means["total_energy"], series.standard_errors["total_energy"])
    overview = browser.find_element("id", "overview").text
    assert overview.startswith(f"Total binding energy\n{total} kcal/mol")
    assert re.search("Van der Waals .*\nCoulomb .*\nPolar solvation .*\nNonpolar solvation ", overview)

    for chart, errors in (
        ("residues", series.residue_errors),
        ("mutations", series.mutations["standard_error"]),
    ):
        traces = browser.execute_script(f"return document.getElementById('{chart}').data")
        stacked = np.sum([trace["x"] for trace in traces if trace["type"] == "bar"], axis=0)
        marks = [trace for trace in traces if trace["type"] == "scatter"]
        for trace in marks:
            assert trace["x"] == pytest.approx(stacked[trace["y"]])
        assert sorted(error for trace in marks for error in trace["error_x"]["array"]) == sorted(errors)

    def partners():
        drawn(browser)
        script = "return ['x', 'y', 'z', 'intensity'].map(key => Array.from(view.data[0][key]))"
        table = np.transpose(browser.execute_script(script))
        return [table[table[:, 3] == side, :3] for side in (0, 1)]

    browser.find_element("xpath", "//button[.='Partners']").click()
    closed = partners()
    browser.find_element("css selector", "#controls input").send_keys(Keys.END)
    opened = partners()
    assert opened[0][:, 0].max() < opened[1][:, 0].min()
    for side in (0, 1):
        is_buried = KDTree(closed[1 - side]).query(closed[side])[0] < 1.5
        depths = opened[side][:, 1]  # The camera looks along y.
        assert depths[is_buried].mean() < depths[~is_buried].mean() - 0.5


def drawn_faces(browser):
    """Return the distances of the drawn surface's vertices (2, n) above each drawn face of the slab."""
    script = (
        "return view.data.filter(t => t.type == 'mesh3d').map(t => [t.x, t.y, t.z].map(a => Array.from(a)))"
    )
    surface, low, high = (np.array(trace).T for trace in browser.execute_script(script))
    normal = (high[-1] - low[-1]) / np.linalg.norm(high[-1] - low[-1])
    assert np.ptp(low @ normal) < 1e-6
    return np.array([(surface - face[-1]) @ normal for face in (low, high)])


def test_the_slab_is_drawn_in_its_place_and_can_be_hidden(browser, tmp_path):
    result = solve(Atoms([[3, 0, 25]], [1], [3]), Medium(membrane=Membrane(8, center=20)), h=1.2)
    show(browser, result, tmp_path)
    assert drawn_faces(browser).max(axis=1) == pytest.approx([12, 4], abs=0.2)
    assert "Water in the slab 0 Å³" in page_text(browser)
    browser.find_element("xpath", "//label[contains(., 'Membrane')]/input").click()
    drawn(browser)
    assert browser.execute_script("return view.data.length") == 1


def test_the_slab_turns_with_the_partners_of_mmpbsa(browser, md_program, tmp_path):
    medium = Medium(1, membrane=Membrane(10, center=-6))
    files = small_complex(tmp_path, md_program)
    series = mmpbsa(*files, medium, **PARTNERS, frames=slice(1), contact_h=1.4)
    show(browser, series, tmp_path / "out")
    heights = series.shape.points[:, 2]
    np.testing.assert_allclose(drawn_faces(browser), [heights + 11, heights + 1], atol=1e-3)
    assert "Water in the slab" in page_text(browser)
