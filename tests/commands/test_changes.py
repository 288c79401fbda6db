import geopandas
import numpy as np
import pytest
from rasterio.transform import Affine

from pscnn_ray import changes, map_images
from tests.support import BLUE, GROUND, NORTH_UP, on_ground, pscnn, save, street


def test_each_kind_of_change_under_a_shift_and_other_light(model, page, tmp_path):
    later, finds = street(columns=6, rows=3)
    earlier, boxes = later.copy(), [box for box, _ in finds]

    def paint(image, number, colour, more=0):
        top, left, height, width = boxes[number]
        image[top : top + height + more, left : left + width + more] = colour

    paint(earlier, 0, GROUND)
    paint(later, 1, GROUND)
    paint(earlier, 2, BLUE)
    paint(later, 2, BLUE, more=14)
    paint(later, 3, (30, 50, 120))
    paint(earlier, 3, (30, 50, 85))  # It is there, but the model misses it.
    paint(earlier, 4, (215, 220, 225))  # It is there, in the sun's glare.
    images = (0.9 * earlier[:, :320]).astype(np.uint8), later
    for name, image, east in zip(("earlier", "later"), images, (3.0, 0), strict=True):
        path = save(tmp_path / f"{name}.tif", image, Affine.translation(east, 0) @ NORTH_UP)
        map_images(path, model=model, out=tmp_path / name)
    summary = changes(tmp_path / "earlier", tmp_path / "later", out=tmp_path / "out")

    frame = geopandas.read_parquet(tmp_path / "out/changes.parquet")
    found = [
        frame[frame.intersects(on_ground(x + 3, y + 3, x + 4, y + 4))].change.item()
        for y, x, _, _ in boxes
    ]
    assert found == [
        "new",
        "removed",
        "grown",
        "same",
        "uncertain",
        "not_imaged",
        *(["same"] * 5 + ["not_imaged"]) * 2,
    ]
    assert summary["shift_m"] == pytest.approx(3, abs=0.2)
    assert len(geopandas.read_file(tmp_path / "out/changes.gpkg")) == len(frame) == len(boxes)
    page.goto((tmp_path / "out/report.html").as_uri())
    assert page.locator(".strip img").count() == 8


def test_maps_of_other_places_and_a_map_as_the_output_are_refused(city, model, tmp_path):
    far = save(tmp_path / "far.tif", city.pixels, Affine.translation(9000, 0) @ NORTH_UP)
    map_images(far, model=model, out=tmp_path / "far")
    assert (
        "share no ground"
        in pscnn("changes", city.out, tmp_path / "far", "--out", tmp_path / "x", code=2).stderr
    )
    assert "another --out" in pscnn("changes", city.out, city.out, "--out", city.out, code=2).stderr
    assert (
        "0 new, 0 removed, 0 grown, 0 shrunk, 60 same"
        in pscnn("changes", city.out, city.out, "--out", tmp_path / "x").stdout
    )
