"""Labels that say more than yes or no: masks, and a register's power."""

import geopandas
import numpy as np
import pytest
import shapely
from rasterio.features import rasterize

from pscnn_ray import InputError
from pscnn_ray.labels.read import Labelled, Labels
from pscnn_ray.labels.split import split
from tests.support import NORTH_UP, UTM, save, scene, source_of, survey_of

PIXELS, MASK = scene(100, 150, [(10, 50, 12, 30), (80, 130, 20, 10)])


def marked(path, text=None, rasters=()):
    if text:
        path.write_text(text)
    labels = Labels.read(str(path))
    survey = survey_of(*(image.path for image in labels.images), gsd=0.3)
    return labels.marked(survey, rasters, None, 19.2)[0]


@pytest.fixture
def table(tmp_path):
    save(tmp_path / "a.png", PIXELS, None, None, "PNG")
    save(tmp_path / "b.tif", PIXELS[:64, :64])
    save(tmp_path / "masks/a.png", MASK * np.uint8(255), None, None, "PNG")
    return tmp_path / "labels.csv"


@pytest.mark.parametrize(
    "text", ["image,mask\na.png,masks/a.png", "Mask;Label;Image\r\nmasks\\a.png;;a.png\r\n"]
)
def test_an_image_with_a_mask_becomes_tiles_that_hold_all_of_it(table, text):
    tiles, drawn = marked(table, text), np.full(MASK.shape, 9)
    for row in tiles:
        assert (row.tile.window.width, row.tile.window.height) == (64, 64)
        own = row.tile.window.toslices()
        assert row.label == MASK[own].any() == bool(row.outline)
        drawn[own] = rasterize([shapely.from_wkb(row.outline)], MASK.shape)[own] if row.label else 0
    np.testing.assert_array_equal(drawn, MASK)
    assert not all(row.label for row in tiles)


def test_the_tiles_of_one_image_are_held_out_together(table):
    tiles = marked(table, "image,mask\na.png,masks/a.png")
    labelled = [Labelled(row.tile, row.label, str(n)) for n, row in enumerate(tiles)]
    assert all(len(set(split(labelled, 0.5, seed)[0])) == 1 for seed in range(9))


def test_where_a_mask_has_no_data_there_is_no_tile(table):
    partial = MASK.astype(np.uint8)
    partial[:, :20] = 255
    save(table.with_name("partial.tif"), partial, None, None, nodata=255)
    assert {row.tile.window.col_off for row in marked(table, "image,mask\na.png,partial.tif")} == {
        64,
        86,
    }


def test_one_table_holds_masks_labels_and_power(table):
    save(table.with_name("c.tif"), PIXELS[36:, :64])
    text = 'image;label;mask;Power (kWp)\nb.tif;1;;"7,5"\nc.tif;0;;3\na.png;;masks/a.png;\n'
    with_power, without, *drawn = marked(table, text)
    assert (with_power.kwp, without.kwp, len(drawn)) == (7.5, None, 6)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("image,mask\na.png,masks/b.png", 'row 2: there is no mask "masks/b.png"'),
        ("image,mask\na.png,", 'row 2: there is no mask ""'),
        ("image,mask\nb.tif,masks/a.png", "a.png: is not on the grid of"),
        ("image,mask\na.png,a.png", "holds the values"),
        ("image,mask\na.png,inverted.tif", "as if the background were white"),
        ("image,label,kwp\nb.tif,1,large", 'row 2: "large" is not a power'),
    ],
)
def test_a_bad_mask_or_power_is_named(table, text, message):
    save(table.with_name("inverted.tif"), ~MASK * np.uint8(255), None, None)
    with pytest.raises(InputError, match=message):
        marked(table, text)


@pytest.mark.parametrize("name", ["register.csv", "register.gpkg"])
def test_a_registers_tile_has_the_power_of_all_its_systems_or_of_none(name, tmp_path):
    raster = source_of(save(tmp_path / "a.tif", scene(100, 600)[0]))
    x, y = np.transpose([NORTH_UP @ (column, 50) for column in (50, 200, 210, 400, 410)])
    frame = geopandas.GeoDataFrame(
        {"x": x, "y": y, "kwp": [4, 5, 6, 7, None]}, geometry=shapely.points(x, y), crs=UTM
    )
    if name.endswith("csv"):
        frame.drop(columns="geometry").to_csv(tmp_path / name, index=False)
    else:
        frame.to_file(tmp_path / name)
    assert [row.kwp for row in marked(tmp_path / name, rasters=[raster])] == [4, 11, 11, None, None]
