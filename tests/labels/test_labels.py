import geopandas
import numpy as np
import pytest
from shapely import Point

from pscnn_ray import InputError
from pscnn_ray.imagery.options import ImageOptions
from pscnn_ray.imagery.source import inspect
from pscnn_ray.labels import table as label_table
from pscnn_ray.labels.read import read_labels
from tests.support import NORTH_UP, UTM, save, scene

EXPECTED = {"tiles/b.tif": False, "tiles/café.tif": True}


def labels_of(path, rasters=()):
    return read_labels(str(path), ImageOptions(), rasters, 19.2)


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
    raster = inspect(save(tmp_path / "a.tif", scene(200, 300, [(90, 90, 20, 20)])[0]), ImageOptions())

    def clicked(*places):
        points = [Point(NORTH_UP @ place) for place in places]
        geopandas.GeoDataFrame({"Label": values}, geometry=points, crs=UTM).to_crs(crs).to_file(
            tmp_path / name
        )
        return labels_of(tmp_path / name, [raster])

    found = {tuple(tile.window): label for tile, label in clicked((100, 100), (295, 3)).items()}
    assert found == {(68, 68, 64, 64): True, (236, 0, 64, 64): False}
    with pytest.raises(InputError, match="feature 2: lies on none"):
        clicked((100, 100), (400, 3))
