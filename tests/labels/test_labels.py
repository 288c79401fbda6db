import json

import geopandas
import numpy as np
import pytest
from pyproj import Transformer
from rasterio.windows import intersect
from shapely import Point

from pscnn_ray import InputError
from pscnn_ray.labels import table as label_table
from pscnn_ray.labels.cutting import tiles_elsewhere
from pscnn_ray.labels.read import Labels, contents_of, labelled_tiles
from tests.support import NORTH_UP, UTM, save, scene, source_of, street, survey_of

EXPECTED = {"tiles/b.tif": False, "tiles/café.tif": True}


def labels_of(path, rasters=()):
    labels = Labels.read(str(path))
    marked, _ = labels.marked(survey_of(*(image.path for image in labels.images)), rasters, None, 19.2)
    labelled, _ = labelled_tiles(
        str(path), marked, lambda ts: {t.id: contents_of([t])[t.id] for t in ts}
    )
    return {row.tile: row.label for row in labelled}


@pytest.fixture
def folder(tmp_path):
    for name, label in EXPECTED.items():
        save(tmp_path / name, np.full((64, 64, 3), 50 + label, np.uint8))
    return tmp_path


def table(folder, text, encoding="utf-8"):
    (folder / "labels.csv").write_bytes(text.encode(encoding))
    found = labels_of(folder / "labels.csv")
    return {tile.source.path.removeprefix(f"{folder}/"): label for tile, label in found.items()}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])
def test_encodings(folder, encoding):
    assert table(folder, "image,label\ntiles/café.tif,1\ntiles/b.tif,0\n", encoding) == EXPECTED


@pytest.mark.parametrize(
    "text",
    [
        "Image;LABEL\r\ntiles\\café.tif;Yes\r\ntiles\\b.tif;NO\r\n",
        "label\tnote\timage\nTRUE\ta, b; c\ttiles/café.tif\nfalse\t\ttiles/b.tif",
        "Roof survey, 2026\n\n image , label \n\ntiles/café.tif , 1.0\n,\n tiles/b.tif, 0.0 \n\n",
        'sep=;\n"image";"label"\n"tiles/café.tif";"1,0"\n"tiles/b.tif";"0"\n',
        "image|label\rC:\\Users\\gis\\Tiles\\CAFÉ.TIF|y\r./tiles/b.tif|n\r",
        "image,label\n{folder}/tiles/cafe\u0301.tif,1E+00\ntiles/b.tif,０\n",
        "tiles/cafe\u0301.tif,panels\ntiles/b.tif,none\ntiles/b.tif,0\n",
    ],
)
def test_tables_as_people_save_them(folder, text):
    assert table(folder, text.format(folder=folder)) == EXPECTED


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("image,label\ntiles/b.tif,maybe", 'labels.csv, row 2: label "maybe" is neither yes nor no'),
        ("image,label\n\ntiles/b.tif,", 'row 3: label "" is neither'),
        ("image,label\ntiles/b.tif,-1", 'label "-1" is neither'),
        ("image,label\ntiles/b.tif,0.5", 'label "0.5" is neither'),
        ("image,label\ntiles/c.tif,1", 'row 2: there is no image "tiles/c.tif"'),
        (
            "image,label\ntiles/b.tif,1\ntiles\\B.tif,0",
            "row 3: the same image has the other label in .*row 2",
        ),
        ("image,label\n/elsewhere/2019/tiles/b.tif,1", "row 2: there is no image"),
        ("image,label\nC:/2019/tiles/b.tif,0\nC:/2023/tiles/café.tif,1", "row 3: there is no image"),
        ("image,label\nC:/2019/labels.csv,0", "row 2: there is no image"),
        ("X,Y,label\n9.0,48°N,1", 'row 2: "9.0", "48°N" is not a coordinate'),
        ("image,label\ntiles/b.tif,1", "no tile without panels"),
        ("image,label,label\ntiles/b.tif,1,0", 'two columns are called "label"'),
        ("a,b\n1,2", 'no "image" and "label" columns'),
        ("", 'no "image" and "label" columns'),
        ("PK\3\4\0\0 a spreadsheet file, zipped", "is not text"),
    ],
)
def test_bad_tables(folder, text, message):
    with pytest.raises(InputError, match=message):
        table(folder, text)


def test_a_table_over_the_limit(folder, monkeypatch):
    monkeypatch.setattr(label_table, "MAX_LABELS", 10)
    with pytest.raises(InputError, match="over the limit"):
        table(folder, "image,label\n" + "tiles/b.tif,1\n" * 30)


@pytest.mark.parametrize(
    ("yes", "no"), [("panels", "none"), ("Yes", "No"), ("1", "0"), ("solar", "no_solar")]
)
def test_two_folders(yes, no, tmp_path):
    save(tmp_path / yes / "a.tif", scene()[0])
    save(tmp_path / no / "a.tif", scene(boxes=())[0])
    assert {t.source.path.split("/")[-2]: label for t, label in labels_of(tmp_path).items()} == {
        yes: 1,
        no: 0,
    }
    save(tmp_path / no / "copy.tif", scene()[0])
    with pytest.raises(InputError, match="the same image has the other label"):
        labels_of(tmp_path)


@pytest.mark.parametrize(
    ("name", "crs", "values"),
    [
        ("a.gpkg", UTM, [True, False]),
        ("a.geojson", "EPSG:4326", ["yes", "No"]),
        ("a.shp", "EPSG:3857", [1, 0]),
    ],
)
def test_points(name, crs, values, tmp_path):
    raster = source_of(save(tmp_path / "a.tif", scene(200, 300, [(90, 90, 20, 20)])[0]))

    def clicked(*places):
        points = [Point(NORTH_UP @ place) for place in places]
        geopandas.GeoDataFrame({"Label": values}, geometry=points, crs=UTM).to_crs(crs).to_file(
            tmp_path / name
        )
        return labels_of(tmp_path / name, [raster])

    found = {tile.window.flatten(): label for tile, label in clicked((100, 100), (295, 3)).items()}
    assert found == {(68, 68, 64, 64): True, (236, 0, 64, 64): False}
    with pytest.raises(InputError, match="feature 2: lies on none"):
        clicked((100, 100), (400, 3))


def test_a_table_in_another_code_page_says_how_to_save_it(folder):
    with pytest.raises(InputError, match="UTF-8"):
        table(folder, "image,label\ntiles/café.tif,1\ntiles/b.tif,0\n", "mac_roman")


@pytest.fixture
def raster(tmp_path):
    """With a white collar on its right."""
    pixels = scene(400, 600, [(90, 90, 20, 20)])[0]
    pixels[:, 500:] = 255
    return source_of(save(tmp_path / "a.tif", pixels))


def at(column, row, crs="EPSG:4326"):
    return Transformer.from_crs(UTM, crs, always_xy=True).transform(*(NORTH_UP @ (column, row)))


def geojson(*points):
    features = [
        {
            "type": "Feature",
            "properties": {"label": label},
            "geometry": {"type": "Point", "coordinates": place},
        }
        for place, label in points
    ]
    return json.dumps({"type": "FeatureCollection", "features": features})


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("nameless.geojson", geojson((at(100, 100), 1), (at(300, 200), 0))),
        ("metres.geojson", geojson((at(100, 100, UTM), 1), (at(300, 200, UTM), 0))),
        ("qgis.csv", "X,Y,label\n{},{},1\n{},{},0\n".format(*at(100, 100), *at(300, 200))),
        ("metres.csv", "x,y,label\n{},{},1\n{},{},0\n".format(*at(100, 100, UTM), *at(300, 200, UTM))),
        (
            "named.csv",
            "name,Lat,Lon,label\nschool,{1},{0},yes\nlawn,{3},{2},no".format(
                *at(100, 100), *at(300, 200)
            ),
        ),
        (
            "excel.csv",
            "lon;lat;label\n{};{};1\n{};{};0\n".format(*at(100, 100), *at(300, 200)).replace(".", ","),
        ),
    ],
)
def test_points_as_people_save_them(name, text, raster, tmp_path):
    (tmp_path / name).write_text(text)
    found = {
        tile.window.flatten(): label for tile, label in labels_of(tmp_path / name, [raster]).items()
    }
    assert found == {(68, 68, 64, 64): True, (268, 168, 64, 64): False}


@pytest.mark.parametrize(
    ("none", "message"),
    [
        ((113, 100), r'feature 2: says "none", but .* the "panels" point of .*feature 1'),
        ((550, 200), "feature 2: .* blank"),
    ],
)
def test_a_point_beside_panels_or_on_a_collar_is_named(none, message, raster, tmp_path):
    (tmp_path / "a.geojson").write_text(geojson((at(100, 100), 1), (at(*none), 0)))
    with pytest.raises(InputError, match=message):
        labels_of(tmp_path / "a.geojson", [raster])


def test_a_blank_tile_is_left_out(folder):
    save(folder / "tiles/blank.tif", np.full((64, 64, 3), 255, np.uint8))
    assert table(folder, "image,label\ntiles/café.tif,1\ntiles/b.tif,0\ntiles/blank.tif,1") == EXPECTED


def test_tiles_of_16_bits_share_one_white(tmp_path):
    for name, dimmed in (("panels/a", 1), ("panels/b", 1), ("none/shade", 0.2)):
        save(
            tmp_path / f"{name}.tif",
            (scene(64, 64, [(0, 0, 20, 20 + len(name))])[0] * (19.5 * dimmed)).astype(np.uint16),
        )
    assert {tile.source.white for tile in labels_of(tmp_path)} == {4095}


def test_a_malformed_feature_is_not_skipped(tmp_path):
    text = geojson((at(100, 100), 1), (at(300, 200), 0))
    (tmp_path / "a.geojson").write_text(text.replace('"Feature"', '"feature"', 1))
    with pytest.raises(InputError, match="not every feature"):
        labels_of(tmp_path / "a.geojson")


def test_points_with_no_labels_are_panels_unless_a_column_may_hold_them(tmp_path):
    raster = source_of(save(tmp_path / "a.tif", street()[0]))
    (x, y), path = NORTH_UP @ (100, 100), tmp_path / "register.csv"
    path.write_text(f"x,y,kwp\n{x},{y},1\n{x + 30},{y},4\n{x + 9000},{y},2\n")
    marked, off = Labels.read(str(path)).marked(survey_of(), [raster], None, 19.2)
    assert ([row.label for row in marked], off) == ([True, True], 1)
    none = tiles_elsewhere(marked, [raster], 19.2)
    assert [row.label for row in none] == [False, False]
    assert not any(intersect(one.tile.window, other.tile.window) for one in marked for other in none)
    path.write_text(f"x,y,is_real\n{x},{y},1\n{x + 30},{y},0\n")
    with pytest.raises(InputError, match='"is_real" holds yes and no'):
        Labels.read(str(path))
