"""Each kind of report, in a real browser."""

from datetime import date

import numpy as np
import pytest
from rasterio.transform import Affine

from pscnn_ray import evaluate, map_images
from tests.support import NORTH_UP, save, scene, wait_for

HOSTILE = "<img src=x onerror=alert(1)>&amp;{{7}}"
DRAWN = """async () => Promise.all([...document.querySelectorAll("img, image")].map(async (element) => {
    const image = new Image();
    image.src = element.getAttribute("src") ?? element.getAttribute("href");
    await image.decode();
    return image.naturalWidth > 0 && element.getBoundingClientRect().width > 0;
}))"""


@pytest.fixture
def visit(page):
    def open_report(folder):
        page.set_viewport_size({"width": 375, "height": 700})
        page.goto((folder / "report.html").as_uri())
        drawn = page.evaluate(DRAWN)
        assert drawn
        assert all(drawn)
        assert page.evaluate("document.documentElement.scrollWidth") <= 375
        return page

    return open_report


def test_run(visit, run):
    text = visit(run).inner_text("body")
    assert all(
        words in text for words in ("synthetic", "Held-out labels", "Round 2", "layer4", "Time by stage")
    )


def test_map(visit, model, tmp_path):
    save(tmp_path / f"in/{HOSTILE}.tif", scene()[0])
    (tmp_path / f"in/broken {HOSTILE}.tif").touch()
    map_images(tmp_path / "in", model=model, out=tmp_path / "out")
    page = visit(tmp_path / "out")
    assert f"broken {HOSTILE}.tif: can't be read" in page.inner_text("body")
    assert page.locator("small").first.inner_text() == HOSTILE

    outline = page.locator(".map path").first
    before = outline.bounding_box()
    page.click(".leaflet-control-zoom-in")
    zoomed = outline.bounding_box()
    assert zoomed["width"] > 1.8 * before["width"]
    page.hover(".map")
    page.mouse.down()
    page.mouse.move(300, 400, steps=4)
    page.mouse.up()
    assert outline.bounding_box()["x"] > zoomed["x"] + 50


def test_distant_files_are_each_shown_large_and_the_wheel_scrolls_the_page(visit, model, tmp_path):
    for n in range(2):
        save(tmp_path / f"in/{n}.tif", scene()[0], Affine.translation(40_000 * n, 0) @ NORTH_UP)
    map_images(tmp_path / "in", model=model, out=tmp_path / "out")
    page = visit(tmp_path / "out")
    assert all(
        words in page.inner_text("body") for words in ("unchecked", str(model), str(date.today().year))
    )
    widths = [outline.bounding_box()["width"] for outline in page.locator(".map path").all()]
    assert len(widths) == 4
    assert min(widths) > 10
    page.hover(".map")
    before = page.evaluate("scrollY")
    page.mouse.wheel(0, 200)
    wait_for(lambda: page.evaluate("scrollY") > before, 10)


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
    assert visit(compared).locator("tbody").first.locator("tr").count() == 8
