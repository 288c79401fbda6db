"""Boundaries and buildings in the forms in which people have them."""

import csv
import gzip
import json
import os
import shutil
import subprocess
import zipfile

import geopandas
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pscnn_ray import InputError, files, map_images, totals
from pscnn_ray.vectors.features import read_polygons
from tests.support import UTM, on_ground, pscnn, read_json, save, street

NAMES = ["Müllerfeld", "Cœur-d’Alpe", "Süd – Ost"]
WARDS = geopandas.GeoDataFrame(
    {"name": NAMES}, geometry=[on_ground(128 * n, 0, 128 * n + 128, 384) for n in range(3)], crs=UTM
)


def shapefile(folder, encoding="UTF-8", without=()):
    (folder / "wards").mkdir()
    WARDS.to_file(folder / "wards/wards.shp", encoding=encoding)
    for suffix in without:
        (folder / f"wards/wards{suffix}").unlink()
    return folder / "wards/wards.shp"


def zipped_folder(folder):
    with zipfile.ZipFile(folder / "a.zip", "w") as archive:
        for part in shapefile(folder).parent.iterdir():
            archive.write(part, f"data/2025/{part.name}")
            archive.writestr(f"__MACOSX/data/._{part.name}", "x")
    return folder / "a.zip"


def kml_folders(folder):
    def placemark(ward):
        ring = " ".join(f"{x},{y},0" for x, y in ward.geometry.exterior.coords)
        ring = f"<LinearRing><coordinates>{ring}</coordinates></LinearRing>"
        outer = f"<outerBoundaryIs>{ring}</outerBoundaryIs>"
        return f"<Placemark><name>{ward.name}</name><Polygon>{outer}</Polygon></Placemark>"

    first, *others = map(placemark, WARDS.to_crs(4326).itertuples())
    folders = f"<Folder><name>A</name>{first}</Folder><Folder><name>B</name>{''.join(others)}</Folder>"
    text = f'<kml xmlns="http://www.opengis.net/kml/2.2"><Document>{folders}</Document></kml>'
    (folder / "a.kml").write_text(text, "utf-8")
    return folder / "a.kml"


def geoparquet(folder):
    WARDS.to_parquet(folder / "a.geoparquet")
    return folder / "a.geoparquet"


def wkt_table(folder):
    """Its cells are longer than Python's reader allows by default."""
    table = pd.DataFrame({"name": NAMES, "WKT": WARDS.segmentize(0.05).to_wkt()})
    table.to_csv(folder / "a.csv", sep=";", encoding="cp1252", index=False)
    return folder / "a.csv"


def gzipped_lines(folder):
    lines = map(json.dumps, WARDS.to_crs(4326).iterfeatures(drop_id=True))
    (folder / "a.csv.gz").write_bytes(gzip.compress("\n".join(lines).encode()))
    return folder / "a.csv.gz"


FORMS = {
    "zipped folder": zipped_folder,
    "kml folders": kml_folders,
    "geoparquet": geoparquet,
    "wkt": wkt_table,
    "gzipped lines": gzipped_lines,
    "cp1252 without cpg": lambda folder: shapefile(folder, "CP1252", [".cpg"]),
    "utf-8 without cpg": lambda folder: shapefile(folder, "UTF-8", [".cpg"]),
    "no prj": lambda folder: shapefile(folder, without=[".prj"]),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_same_wards(form, tmp_path):
    layer = read_polygons(str(FORMS[form](tmp_path)), None, UTM)
    assert (layer.columns.get("name") or layer.columns["Name"]) == NAMES
    shapes = geopandas.GeoSeries(layer.geometries, crs=layer.crs).to_crs(UTM)
    assert shapes.symmetric_difference(WARDS.geometry).area.max() < 1


@given(st.text(st.characters(min_codepoint=32, exclude_categories=["Cs"], exclude_characters="\ufeff")))
def test_valid_utf8_is_never_taken_for_another_encoding(text):
    assert files.decoded(text.encode()) == text


def test_a_missing_prj_and_a_null_coordinate_are_named(city, model, tmp_path):
    WARDS.to_crs(3035).to_file(tmp_path / "a.shp")
    (tmp_path / "a.prj").unlink()
    mapping = "map", city.image, "--model", model, "--out", tmp_path / "part", "--within"
    for command in (("totals", city.out, "--by"), mapping):
        said = pscnn(*command, tmp_path / "a.shp", code=2).stderr
        assert ".prj" in said
        assert "--crs" in said
    content = json.loads(WARDS.to_crs(4326).to_json())
    content["features"][1]["geometry"]["coordinates"][0][2][0] = None
    (tmp_path / "a.geojson").write_text(json.dumps(content))
    with pytest.raises(InputError, match="feature 2: has a null coordinate"):
        totals(city.out, by=tmp_path / "a.geojson")


@pytest.mark.parametrize("order", [[0, 1, 2, 3], [1, 2, 3, 0]])
def test_a_town_and_its_wards_each_get_their_own_sum(order, city, tmp_path):
    shapes = [on_ground(0, 0, 640, 384), *WARDS.geometry]
    geopandas.GeoSeries(shapes, crs=UTM)[order].to_file(tmp_path / "a.gpkg", index=False)
    assert "don't add up" in pscnn("totals", city.out, "--by", tmp_path / "a.gpkg").stdout
    counts = pd.read_csv(city.out / "districts.csv")["installations"].tolist()
    assert counts == [[60, 12, 12, 12][n] for n in order]


@pytest.mark.parametrize("name", ["a.gpkg", "a.csv"])
def test_the_users_numbers_keep_their_sign_and_their_digits(name, city, tmp_path):
    columns = {
        "azimuth": [-45, 10, 0],
        "parcel": pd.array([9007199254740993, None, 1], "Int64"),
        "share": [0.123456789012345, -1.5, 2.25],
        "code": ["007", "1.10", "-1+1"],
    }
    if name == "a.csv":
        WARDS.assign(**columns, geom=1).to_csv(tmp_path / name, index=False)
    else:
        WARDS.assign(**columns, geom=1).to_file(tmp_path / name, GEOMETRY_NAME="shape")
    totals(city.out, by=tmp_path / name)
    first, second, third = csv.DictReader((city.out / "districts.csv").open(encoding="utf-8-sig"))
    wanted = ["-45", "9007199254740993", "0.123456789012345", "007", "1"]
    assert [first[key] for key in (*columns, "given_geom")] == wanted
    assert (second["code"], third["code"]) == ("1.10", "'-1+1")
    assert geopandas.read_file(city.out / "districts.gpkg")["azimuth"].tolist() == [-45, 10, 0]


def test_grey_and_coarse_imagery_are_named_beside_the_total(model, tmp_path):
    pixels, _ = street()
    cases = {
        "one band": (pixels[..., 2], {"bands": (1, 1, 1)}, "greyscale"),
        "three equal bands": (np.dstack([pixels[..., 2]] * 3), {}, "greyscale"),
        "coarse": (pixels, {"gsd": 0.6}, "60 cm"),
        "fine": (pixels, {}, None),
    }
    for name, (image, options, words) in cases.items():
        out = tmp_path / name
        map_images(save(tmp_path / f"{name}.tif", image, None, None), model=model, out=out, **options)
        cautions = read_json(out / "summary.json")["cautions"]
        assert [words in caution for caution in cautions] == [True] * bool(words)
        beside_total = (out / "report.html").read_text().partition("<h2>")[2].partition("<h2>")[0]
        assert all(caution in beside_total for caution in cautions)


IN_QGIS = """
import sys
from qgis.core import QgsApplication, QgsRenderContext, QgsVectorLayer
application = QgsApplication([], False)
application.initQgis()
for name in sys.argv[2:]:
    layer = QgsVectorLayer(f"{sys.argv[1]}/{name}.gpkg|layername={name}", name, "ogr")
    print(layer.renderer().symbols(QgsRenderContext())[0].color().name())
"""


def test_qgis_finds_our_styles(city, tmp_path):
    """Its own query runs everywhere. Where QGIS is installed, it opens the layers too."""
    WARDS.to_file(tmp_path / "a.gpkg")
    totals(city.out, by=tmp_path / "a.gpkg")
    for name in ("installations", "districts"):
        query = (
            f"SELECT styleQML FROM layer_styles WHERE f_table_schema='' AND f_table_name='{name}' AND "
            "f_geometry_column=(SELECT column_name FROM gpkg_geometry_columns) "
            "ORDER BY CASE WHEN useAsDefault THEN 1 ELSE 2 END, update_time DESC LIMIT 1"
        )
        assert "renderer-v2" in geopandas.read_file(city.out / f"{name}.gpkg", sql=query).iloc[0, 0]
    if shutil.which("qgis"):
        program = ["/usr/bin/python3", "-c", IN_QGIS, city.out, "installations", "districts"]
        environment = os.environ | {"QT_QPA_PLATFORM": "offscreen"}
        colours = subprocess.run(program, capture_output=True, text=True, env=environment).stdout
        assert colours.split() == ["#ffe600", "#56b4ff"]
