"""report.html in a headless browser."""

import io
import os
import shutil
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.image import imread
from selenium import webdriver
from selenium.webdriver.support.wait import WebDriverWait

from egr_fem import Atoms, Binding, Forces, save

CHROMIUM_FLAGS = (
    "--headless --window-size=1280,900 --use-angle=swiftshader --enable-unsafe-swiftshader --no-first-run "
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


def test_negative_potential_is_red_and_positive_blue(browser, make_result, tmp_path):
    result = make_result(full=False)
    picture = imread(io.BytesIO(show(browser, result, tmp_path).screenshot_as_png))
    scene = picture[:, : int(0.8 * picture.shape[1])]  # without the colour bar
    red, blue = (np.argwhere(sign * (scene[..., 0] - scene[..., 2]) > 0.15)[:, 0] for sign in (1, -1))
    assert min(len(red), len(blue)) > 2000
    assert blue.mean() < red.mean()  # the potential is z, which points up
    assert f"{result.solvation_energy:.3f} kcal/mol" in page_text(browser)
    assert "Force arrows" not in page_text(browser)


def test_each_coloring_has_a_labelled_scale_centred_on_zero(browser, make_result, tmp_path):
    result = make_result(full=False)
    outward = replace(result.field, grad_solvent=-3 * result.field.normals)
    show(browser, replace(result, field=outward), tmp_path)
    for name, unit in (("Pressure", "Å³"), ("Potential", "mol e"), ("Normal field", "e Å")):
        browser.find_element("xpath", f"//button[.='{name}']").click()
        label = drawn(browser).find_element("css selector", ".cbtitle").text
        low, high = browser.execute_script("return [view.data[0].cmin, view.data[0].cmax]")
        assert label.startswith(name) and unit in label
        assert -low == high > 0
    assert browser.execute_script("return Array.from(view.data[0].intensity)") == pytest.approx([3] * 200)


def test_arrows_and_residues_follow_the_forces(browser, make_result, tmp_path):
    result, zero = make_result(), np.zeros((3, 3))
    forces = Forces(np.array([[3.0, 0, 0], [-3, 1, 0], [0, 0, 12]]), zero, zero, zero)
    show(browser, replace(result, forces=forces), tmp_path)
    assert "G 2B 12.00 kcal/(mol Å)\nALA -1 1.00 kcal/(mol Å)" in page_text(browser)
    browser.find_element("css selector", "#controls input").click()
    drawn(browser)
    shaft = np.diff(browser.execute_script("return [...'xyz'].map(a => view.data[1][a].slice(0, 2))")).ravel()
    assert shaft / np.linalg.norm(shaft) == pytest.approx([0, 0, 1])


def test_names_and_warnings_stay_text(browser, make_result, tmp_path):
    markup = "</script><img src=x>$value"
    atoms = Atoms(np.eye(3), np.ones(3), np.ones(3), names=[markup] * 3, residues=[markup] * 3)
    show(browser, make_result(atoms=atoms), tmp_path)
    assert markup in page_text(browser)
    assert "the mesh is <b>coarse</b>" in page_text(browser)
    assert browser.find_elements("css selector", "img, b") == []


def test_a_binding_shows_its_energy(browser, make_result, tmp_path):
    first, second = make_result(seed=1), make_result(seed=2)
    binding = Binding(make_result(atoms=first.atoms + second.atoms), first, second)
    show(browser, binding, tmp_path)
    assert f"Binding energy\n{binding.energy:.3f} kcal/mol" in page_text(browser)
    assert "Torque on second" in page_text(browser)
