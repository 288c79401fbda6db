import geopandas
import numpy as np
import pytest
import shapely

from pscnn_ray import InputError
from pscnn_ray.evaluation.truth import match_truth
from pscnn_ray.imagery.options import ImageOptions
from pscnn_ray.imagery.source import inspect
from tests.support import NORTH_UP, UTM, save, scene

PIXELS, MASK = scene(boxes=[(10, 20, 12, 30)])
ONES = MASK.astype(np.uint8)


@pytest.fixture
def source(tmp_path):
    return inspect(save(tmp_path / "images/a.tif", PIXELS), ImageOptions())


def truth_of(path, source):
    return match_truth(str(path), [source])[0].read()


def coloured(*colours):
    return {"prepare": lambda file: file.write_colormap(1, dict(enumerate(colours)))}


@pytest.mark.parametrize(
    ("image", "options"),
    [
        (ONES, {}),
        (ONES * 255, {"nodata": 0}),
        (ONES.astype(np.float32), {}),
        (ONES[..., None] * np.uint8([255, 0, 0]), {}),
        (ONES, coloured((0, 0, 0), (128, 0, 0))),
        (1 - ONES, coloured((255, 255, 255), (0, 0, 0))),
    ],
)
def test_masks(image, options, source, tmp_path):
    save(tmp_path / "truth/A_mask.tif", image, **options)
    save(tmp_path / "truth/b.tif", 0 * ONES)
    np.testing.assert_array_equal(truth_of(tmp_path / "truth", source), ONES)


@pytest.mark.parametrize(
    ("name", "crs"), [("a.gpkg", UTM), ("a.geojson", 4326), ("a.shp", 3857), ("a.parquet", 4326)]
)
def test_polygons(name, crs, source, tmp_path):
    box = shapely.box(*(NORTH_UP @ (20, 10)), *(NORTH_UP @ (50, 22)))
    frame = geopandas.GeoDataFrame(geometry=[box, None], crs=UTM).to_crs(crs)
    (frame.to_parquet if name.endswith("parquet") else frame.to_file)(tmp_path / name)
    np.testing.assert_array_equal(truth_of(tmp_path / name, source), ONES)


@pytest.mark.parametrize(
    ("name", "image", "message"),
    [
        ("b.tif", ONES, "no mask"),
        ("a.tif", ONES[1:], "not on the grid"),
        ("a.tif", PIXELS, "holds the values"),
    ],
)
def test_bad_truth(name, image, message, source, tmp_path):
    save(tmp_path / "truth" / name, image)
    save(tmp_path / "truth/c.tif", ONES)
    with pytest.raises(InputError, match=message):
        truth_of(tmp_path / "truth", source)
