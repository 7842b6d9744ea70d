"""Renew the manual's pictures from the tutorials' last run. `make pictures` runs the tutorials, then this."""

import os
import shutil
from pathlib import Path

from PIL import Image
from selenium import webdriver
from selenium.webdriver.support.wait import WebDriverWait

IMAGES = Path(__file__).parent / "images"
RUNS = Path(__file__).parents[1] / "build/tutorials"
CHROMIUM_FLAGS = (
    "--headless --window-size=1100,1000 --hide-scrollbars --use-angle=swiftshader --no-first-run "
    "--enable-unsafe-swiftshader --disable-background-networking --disable-component-update --disable-sync "
    "--disable-quic"
)


def photograph(report, picture):
    """Save the report as a browser shows it, down to the end of the surface's caption."""
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    for flag in CHROMIUM_FLAGS.split() + ["--no-sandbox"] * (os.geteuid() == 0):
        options.add_argument(flag)
    with webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver"))) as browser:
        browser.get(report.as_uri())
        view = browser.find_element("id", "view")
        WebDriverWait(browser, 120).until(lambda _: view.get_attribute("aria-busy") == "false")
        box = browser.find_element("tag name", "main").rect
        browser.save_screenshot(picture)
    with Image.open(picture) as page:
        page.crop((0, 0, page.width, round(box["y"] + box["height"]) + 10)).save(picture)


photograph(RUNS / "surface/results/report.html", RUNS / "surface/report.png")
for path in RUNS.glob("*/*.png"):
    # A palette of 256 colours makes the files several times smaller.
    with Image.open(path) as image:
        image.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(IMAGES / path.name, optimize=True)
