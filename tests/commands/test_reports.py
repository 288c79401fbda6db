"""Each kind of report, in a real browser."""

import shutil

import numpy as np
import pytest
from playwright.sync_api import sync_playwright

from pscnn_ray import evaluate, map_images
from tests.support import save, scene

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
HOSTILE = "<img src=x onerror=alert(1)>&amp;{{7}}"
DRAWN = """async () => Promise.all([...document.querySelectorAll("img, image")].map(async (element) => {
    const image = new Image();
    image.src = element.getAttribute("src") ?? element.getAttribute("href");
    await image.decode();
    return image.naturalWidth > 0 && element.getBoundingClientRect().width > 0;
}))"""

pytestmark = pytest.mark.skipif(
    not CHROMIUM, reason="Chromium is not on PATH, so reports are not opened"
)


@pytest.fixture
def visit():
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=CHROMIUM).new_page()
        trouble = []
        page.on("console", lambda message: message.type == "error" and trouble.append(message.text))
        page.on("pageerror", lambda error: trouble.append(error))
        page.on("dialog", lambda dialog: trouble.append(dialog.message))

        def open_report(folder):
            url = (folder / "report.html").as_uri()
            page.on("request", lambda r: r.url.startswith(("data:", url)) or trouble.append(r.url))
            page.set_viewport_size({"width": 375, "height": 700})
            page.goto(url)
            drawn = page.evaluate(DRAWN)
            assert drawn
            assert all(drawn)
            assert page.evaluate("document.documentElement.scrollWidth") <= 375
            return page

        yield open_report
        assert not trouble


def test_run(visit, run):
    text = visit(run).inner_text("body")
    assert all(words in text for words in ("synthetic", "Held-out labels", "Round 2", "Time by stage"))


def test_map(visit, model, tmp_path):
    save(tmp_path / f"in/{HOSTILE}.tif", scene()[0])
    (tmp_path / f"in/broken {HOSTILE}.tif").touch()
    map_images(tmp_path / "in", model=model, out=tmp_path / "out")
    page = visit(tmp_path / "out")
    assert f"broken {HOSTILE}.tif: can't be read" in page.inner_text("body")
    assert page.locator("small").first.inner_text() == HOSTILE

    outline = page.locator(".map path").first
    before = outline.bounding_box()
    page.click("#in")
    zoomed = outline.bounding_box()
    assert zoomed["width"] > 1.8 * before["width"]
    page.hover(".map svg")
    page.mouse.down()
    page.mouse.move(300, 400)
    page.mouse.up()
    assert outline.bounding_box()["x"] > zoomed["x"] + 50


def test_evaluate(visit, model, tmp_path):
    pixels, mask = scene()
    image, truth = (
        save(tmp_path / f"{HOSTILE}.tif", pixels),
        save(tmp_path / "t.tif", mask.astype("uint8")),
    )
    evaluate(model=model, images=image, truth=truth, out=tmp_path / "out")
    assert visit(tmp_path / "out").inner_text("h3") == HOSTILE


def test_the_worst_image_is_the_largest_miss(visit, model, tmp_path):
    pixels, found = scene()
    for name, missed in (("right", 0), ("speck", 1), ("roof", 30)):
        truth = np.zeros_like(found) if missed else found
        truth[:missed, :missed] = missed > 0
        save(tmp_path / f"images/{name}.tif", scene(boxes=[])[0] if missed else pixels)
        save(tmp_path / f"truth/{name}.tif", truth.astype("uint8"))
    evaluate(model=model, images=tmp_path / "images", truth=tmp_path / "truth", out=tmp_path / "out")
    assert visit(tmp_path / "out").locator("h3").all_inner_texts() == ["right", "speck", "roof"]


def test_compare(visit, compared):
    assert visit(compared).locator("tbody").first.locator("tr").count() == 6
