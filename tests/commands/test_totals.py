import csv
import sqlite3
from xml.etree import ElementTree

import geopandas
import numpy as np
import pytest
import shapely
from rasterio.transform import Affine

from pscnn_ray import InputError, map_images, open_review, totals
from tests.support import NORTH_UP, PIXEL_M2, UTM, load, on_ground, pscnn, read_json, rows, save, scene

NAMES = ["Zürich-Süd", "=1+1", "007"]
DISTRICTS = [on_ground(0, 0, 280, 384), on_ground(200, 0, 448, 384), on_ground(576, 0, 704, 384)]
"""The first two overlap, and cut through arrays. The last is half off the imagery."""


def layer(path, shapes, crs=UTM, options=None, **columns):
    frame = geopandas.GeoDataFrame(columns, geometry=list(shapes), crs=UTM).to_crs(crs)
    frame.to_parquet(path) if path.suffix == ".parquet" else frame.to_file(path, **options or {})
    return path


def sheet(path):
    return list(csv.DictReader(path.open(encoding="utf-8-sig")))


@pytest.mark.parametrize(
    ("name", "crs"),
    [
        ("a.gpkg", UTM),
        ("a.shp", 3857),
        ("a.geojson", 4326),
        ("a.parquet", 3035),
        ("a.kml", 4326),
        ("a.shp.zip", UTM),
    ],
)
def test_districts_add_up_in_any_format(name, crs, city, tmp_path):
    path = layer(tmp_path / name, DISTRICTS, crs, Name=NAMES)
    (tmp_path / "a.cpg").unlink(missing_ok=True)
    found, table = totals(city.out, by=path), sheet(city.out / "districts.csv")
    assert [row["Name"] for row in table] == ["Zürich-Süd", "'=1+1", "007"]
    assert geopandas.read_file(city.out / "districts.gpkg")["Name"].tolist() == NAMES
    assert [float(row["imagery_share"]) for row in table] == pytest.approx([1, 1, 0.5], abs=0.005)
    assert (table[2]["installations"], found["districts"]["in_no_district"]["installations"]) == (
        "6",
        12,
    )
    for key, rest in found["districts"]["in_no_district"].items():
        assert sum(float(row[key]) for row in table) + rest == pytest.approx(found[key])


def test_within_a_district_gives_its_row_and_reads_nothing_far_outside(city, model, tmp_path):
    slanted = shapely.Polygon([NORTH_UP @ corner for corner in ((30, 10), (290, 90), (150, 350))])
    totals(city.out, by=(path := layer(tmp_path / "a.geojson", [slanted], 4326)))
    save(tmp_path / "in/far.tif", city.pixels, Affine.translation(5000, 0) @ NORTH_UP)
    summary, (row,) = (
        map_images(tmp_path / "in", model=model, within=path, out=tmp_path / "part"),
        sheet(city.out / "districts.csv"),
    )
    assert (summary["installations"], summary["inputs"]) == (int(row["installations"]), 1)
    assert summary["area_m2"] == pytest.approx(float(row["area_m2"]))
    assert summary["imagery_km2"] * 1e6 == pytest.approx(slanted.area, rel=0.01)
    assert (load(tmp_path / "part/masks/street.tif")[:, 300:] == 255).all()
    assert all(b["window"]["width"] <= 512 for b in rows(tmp_path / "part/parts/blocks"))
    assert (
        "--overwrite"
        in pscnn("map", tmp_path / "in", "--model", model, "--out", tmp_path / "part", code=2).stderr
    )


def test_within_buildings_finds_whole_arrays_on_footprints_that_lie_metres_off(city, model, tmp_path):
    # Half of the finds are on a building, whose footprint is a small one 3 m from their middle.
    boxes = [box for box, _ in city.finds[::2]]
    middles = [(left + width / 2, top + height / 2) for top, left, height, width in boxes]
    roofs = [on_ground(x + 10, y - 9, x + 25, y + 9) for x, y in middles]
    # Some are listed twice, some overlap a neighbour, and one has no outline.
    roofs += [*roofs[:5], *(on_ground(x + 12, y - 5, x + 28, y + 5) for x, y in middles[5:9]), None]
    said = pscnn(
        "map",
        city.image,
        "--model",
        model,
        "--within",
        layer(tmp_path / "b.gpkg", roofs),
        "--out",
        tmp_path / "out",
    ).stdout
    assert "within 4 m of 40 buildings" in said
    areas = [row["area_m2"] for row in rows(tmp_path / "out/installations.parquet")]
    assert sorted(areas) == pytest.approx(sorted(h * w * PIXEL_M2 for *_, h, w in boxes), rel=1e-3)


def test_layers_rings_and_names_as_people_have_them(city, tmp_path):
    bow = shapely.Polygon([NORTH_UP @ corner for corner in ((0, 0), (640, 384), (640, 0), (0, 384))])
    path = layer(
        tmp_path / "a.gpkg", [bow, None], options={"layer": "wards"}, area_m2=[7, None], LAT=["x", "y"]
    )
    layer(path, [bow.centroid], options={"layer": "offices"})
    totals(city.out, by=path)
    first, second = sheet(city.out / "districts.csv")
    assert (first["given_area_m2"], first["given_LAT"], second["installations"]) == ("7.0", "x", "")
    assert 24 <= int(first["installations"]) <= 36
    layer(path, [shapely.box(0, 0, 9, 9)], options={"layer": "afar"})
    for name, words in (
        (path, "wards, offices, afar"),
        (f"{path}:afar", "none of the imagery"),
        (f"{path}:offices", "no polygons"),
    ):
        with pytest.raises(InputError, match=words):
            totals(city.out, by=name)
    assert totals(city.out, by=f"{path}|layername=wards")["districts"]["districts"] == 2
    with pytest.raises(InputError, match="is an input"):
        totals(city.out, by=city.out / "districts.gpkg")


def test_districts_never_go_stale(city, model, tmp_path):
    path = layer(tmp_path / "a.gpkg", [on_ground(0, 0, 320, 384), on_ground(320, 0, 640, 384)])
    (review := open_review(city.out)).answer(city.truly(review.next(20)))
    totals(city.out, by=path)
    map_images(city.image, model=model, out=city.out)
    totals(city.out, buildings=path)
    assert (city.out / "districts.csv").exists()
    review.answer(city.truly(review.next(1)))
    review.save()
    assert not (city.out / "districts.csv").exists()


def test_buildings_and_a_register(model, tmp_path):
    boxes = [
        (20, 20, 10, 10),
        (20, 34, 10, 10),
        (20, 70, 10, 10),
        *((100, 20 + 100 * n, 10, 20) for n in range(5)),
    ]
    out = tmp_path / "out"
    map_images(save(tmp_path / "a.tif", scene(200, 600, boxes)[0]), model=model, out=out)
    # The second roof leans off its footprint, and the third has nothing on it.
    houses = [on_ground(15, 15, 50, 40), on_ground(86, 15, 110, 40), on_ground(200, 15, 230, 40)]
    buildings = layer(tmp_path / "b.gpkg", houses, number=[1, 2, 3])
    systems = [
        (40, 38, "2,4"),
        (215, 30, ""),
        (9000, 0, "5"),
        *((35 + 100 * n, 120, "3,6 kWp") for n in range(5)),
    ]
    lines = [
        "{:.2f};{:.2f};{};Straße".format(*NORTH_UP @ (x, y), kwp).replace(".", ",")
        for x, y, kwp in systems
    ]
    (tmp_path / "r.csv").write_text(
        "\r\n".join(["Register 2026", "", "X;Y;Power (kWp);Ort", *lines, ";;4;"]), "cp1252"
    )
    found = totals(out, buildings=buildings, register=tmp_path / "r.csv", tilt=0)

    assert [(row["number"], row["installations"]) for row in sheet(out / "buildings.csv")] == [
        ("1", "2"),
        ("2", "1"),
    ]
    assert len(sheet(out / "on_no_building.csv")) == 5
    assert [found["register"][key] for key in ("systems", "on_imagery", "found")] == [9, 7, 6]
    assert found["register"]["fitted_kwp_per_m2"] == pytest.approx(3.6 / (200 * PIXEL_M2))
    assert [row["Ort"] for row in sheet(out / "unfound.csv")] == ["Straße"]
    assert (
        len(geopandas.read_file(out / "unregistered.gpkg")) == 1
    )  # The neighbour's, 10 m from a system.


def test_other_assumptions_rewrite_the_inventory_and_stay(city):
    before = read_json(city.out / "summary.json")
    pscnn("totals", city.out, "--kwp-per-m2", 0.34, "--format", "csv", "--out-crs", "EPSG:3035")
    after = open_review(city.out).save()
    assert after["capacity_kwp"] == pytest.approx(2 * before["capacity_kwp"])
    frame, table = (
        geopandas.read_file(city.out / "installations.gpkg"),
        sheet(city.out / "installations.csv"),
    )
    assert frame.crs.to_epsg() == 3035
    assert frame.area.sum() == pytest.approx(after["area_m2"], rel=0.01)
    np.testing.assert_allclose(
        [float(row["lon"]) for row in table], frame.centroid.to_crs(4326).x, atol=1e-5
    )
    ((name, qml),) = sqlite3.connect(city.out / "installations.gpkg").execute(
        "select f_table_name, styleQML from layer_styles where useAsDefault"
    )
    assert name == "installations"
    assert ElementTree.fromstring(qml).find("renderer-v2/symbols/symbol") is not None
    assert "far outside" in pscnn("totals", city.out, "--out-crs", "EPSG:26910", code=2).stderr
