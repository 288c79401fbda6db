import geopandas
import numpy as np
import pytest
import shapely
from rasterio.transform import Affine

from pscnn_ray import InputError
from pscnn_ray.evaluation.truth import match_truth
from tests.support import NORTH_UP, UTM, save, scene, source_of

PIXELS, MASK = scene(boxes=[(10, 20, 12, 30)])
ONES = MASK.astype(np.uint8)


@pytest.fixture
def source(tmp_path):
    return source_of(save(tmp_path / "images/a.tif", PIXELS))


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
        (ONES, coloured((255, 255, 255), (0, 0, 0))),
        (1 - ONES, coloured((255, 0, 0), (255, 255, 255))),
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


@pytest.mark.parametrize(
    ("image", "options", "message"),
    [
        (ONES, {"crs": "EPSG:25833"}, "not on the grid"),
        (ONES, {"transform": NORTH_UP @ Affine.scale(1.3)}, "not on the grid"),
        (ONES * 255, {"nodata": 255}, "no-data value, 255"),
        (255 - ONES * 254, {"nodata": 255}, "no-data value, 255"),
        (255 - ONES * 255, {}, "as if the background were white"),
        (
            scene(boxes=[(0, 0, 96, 64)])[1].astype(np.uint8),
            coloured((255, 255, 255), (0, 0, 0)),
            "which colour",
        ),
    ],
)
def test_a_mask_that_would_be_scored_wrongly_is_refused(image, options, message, source, tmp_path):
    with pytest.raises(InputError, match=message):
        truth_of(save(tmp_path / "truth.tif", image, **options), source)


def test_no_data_beside_no_panels_is_sound_where_other_masks_show_what_a_panel_is(source, tmp_path):
    other = source_of(save(tmp_path / "images/b.tif", PIXELS))
    save(tmp_path / "truth/a.tif", ONES * 255, nodata=255)
    save(tmp_path / "truth/b.tif", ONES, nodata=255)
    np.testing.assert_array_equal(
        match_truth(str(tmp_path / "truth"), [source, other])[0].read(), ONES * 255
    )
    save(tmp_path / "truth/b.tif", ONES * 255)
    with pytest.raises(InputError, match=r"a\.tif: .*no-data value, 255"):
        match_truth(str(tmp_path / "truth"), [source, other])
