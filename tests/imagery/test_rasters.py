"""Every form of a raster reads like the clean one."""

import cv2
import numpy as np
import pytest
import rasterio
import rasterio.shutil
from rasterio.enums import ColorInterp as Colour
from rasterio.transform import Affine
from rasterio.windows import Window

from pscnn_ray import InputError
from pscnn_ray.imagery import inspection as source_module
from pscnn_ray.imagery.gdal import opened
from pscnn_ray.imagery.raster import read
from pscnn_ray.imagery.source import Source
from pscnn_ray.imagery.tiles import Tile
from tests.support import NORTH_UP, UTM, save, source_of

RNG = np.random.default_rng(0)
CLEAN = cv2.resize(RNG.integers(1, 256, (4, 5, 3), np.uint8), (160, 128))
INFRARED = RNG.integers(0, 256, (128, 160, 1), np.uint8)
COLLAR = np.arange(160)[None].repeat(128, 0) < 110
WORLD_FILE = "0.3\n0\n0\n-0.3\n500000.15\n5399999.85\n"


def pixels_of(path, window=None, **options):
    source = source_of(path, **options)
    with opened(source.path) as dataset:
        return read(dataset, source, window or Tile.whole(source).window)


def tagged(*colours):
    return lambda file: setattr(file, "colorinterp", colours)


def deep(bits):
    return np.round(CLEAN / 255 * (2**bits - 1)).astype(np.uint16)


def copied(path, driver, **options):
    rasterio.shutil.copy(save(path.with_name("original.tif"), CLEAN), path, driver=driver, **options)
    return path


RGB = (Colour.red, Colour.green, Colour.blue)
FORMS = {
    "striped.tif": lambda p: save(p, CLEAN),
    "tiled.tif": lambda p: save(p, CLEAN, tiled=True, blockxsize=32, blockysize=32, compress="lzw"),
    "big.tif": lambda p: save(p, CLEAN, bigtiff="yes", interleave="band"),
    "Süd straße é.TIF": lambda p: save(p, CLEAN),
    "lossless.jp2": lambda p: copied(p, "JP2OpenJPEG", reversible="yes", quality=100),
    "mosaic.vrt": lambda p: copied(p, "VRT"),
    "side file.png": lambda p: copied(p, "PNG"),
    "8 in 16.tif": lambda p: save(p, deep(8)),
    "11 in 16.tif": lambda p: save(p, deep(11)),
    "12 in 16.tif": lambda p: save(p, deep(12)),
    "12 declared.tif": lambda p: save(p, deep(12), nbits=12),
    "16.tif": lambda p: save(p, deep(16)),
    "signed.tif": lambda p: save(p, deep(12).astype(np.int16), nodata=-9999),
    "unit float.tif": lambda p: save(p, (CLEAN / 255).astype(np.float32)),
    "byte float.tif": lambda p: save(p, CLEAN.astype(np.float64)),
    "infrared.tif": lambda p: save(p, np.dstack([CLEAN, INFRARED]), photometric="rgb"),
    "false alpha.tif": lambda p: save(p, np.dstack([CLEAN, INFRARED]), photometric="rgb", alpha="yes"),
    "five.tif": lambda p: save(p, np.dstack([CLEAN, INFRARED, INFRARED]), photometric="rgb"),
    "bgr.tif": lambda p: save(p, CLEAN[..., ::-1], photometric="minisblack", prepare=tagged(*RGB[::-1])),
    "bgr named.tif": lambda p: save(
        p, CLEAN[..., ::-1], prepare=lambda file: setattr(file, "descriptions", ("Blue", "Green", "Red"))
    ),
}


@pytest.mark.parametrize("name", FORMS)
def test_lossless_forms(name, tmp_path):
    path = FORMS[name](tmp_path / name)
    pixels, missing = pixels_of(path)
    np.testing.assert_array_equal(pixels, CLEAN)
    assert not missing.any()
    source = source_of(path)
    assert (source.grid.crs, source.grid.transform) == (UTM, pytest.approx(NORTH_UP[:6]))
    assert Source.from_json(source.to_json()) == source


def test_jpeg_in_ycbcr(tmp_path):
    path = save(tmp_path / "a.tif", CLEAN, compress="jpeg", photometric="ycbcr", jpeg_quality=95)
    assert np.abs(pixels_of(path)[0] - CLEAN.astype(int)).mean() < 2


def test_palette(tmp_path):
    colours = {0: (9, 9, 9, 255), 1: (200, 10, 30, 255), 2: (0, 0, 255, 255)}
    path = save(
        tmp_path / "a.tif", np.uint8([[2, 0, 1]]), prepare=lambda f: f.write_colormap(1, colours)
    )
    assert pixels_of(path)[0].tolist() == [[[0, 0, 255], [9, 9, 9], [200, 10, 30]]]


def collared(image, value):
    return np.where(COLLAR[..., None], np.array(value, image.dtype), image)


COLLARS = {
    "black": lambda p: save(p, collared(CLEAN, 0), nodata=0),
    "white": lambda p: save(p, collared(CLEAN, 255), nodata=255),
    "12 bits under 65535": lambda p: save(p, collared(deep(12), 65535), nodata=65535),
    "untagged white": lambda p: save(p, collared(CLEAN, 255)),
    "untagged black": lambda p: save(p, collared(CLEAN, 0)),
    "untagged, over 12 bits": lambda p: save(p, collared(deep(12), 65535)),
    "a colour for all bands": lambda p: save(
        p,
        collared(CLEAN, (255, 0, 255)),
        prepare=lambda file: file.update_tags(NODATA_VALUES="255 0 255"),
    ),
    "nan": lambda p: save(p, collared(CLEAN / 255, np.nan)),
    "alpha": lambda p: save(
        p, np.dstack([CLEAN, np.uint8(255) * ~COLLAR]), photometric="rgb", alpha="yes"
    ),
    "mask": lambda p: save(p, CLEAN, prepare=lambda file: file.write_mask(~COLLAR)),
}


@pytest.mark.parametrize("name", COLLARS)
def test_collars(name, tmp_path):
    pixels, missing = pixels_of(COLLARS[name](tmp_path / "a.tif"))
    np.testing.assert_array_equal(missing, COLLAR)
    np.testing.assert_array_equal(pixels, collared(CLEAN, 0))


def test_one_band_at_the_no_data_value_is_still_data(tmp_path):
    assert not pixels_of(save(tmp_path / "a.tif", np.uint8([[[0, 5, 9]]]), nodata=0))[1].any()


def test_a_dark_window_is_scaled_like_the_rest_of_its_raster(tmp_path):
    image = np.full((3000, 64, 3), 4000, np.uint16)
    image[:500], image[0, 0] = 160, 65535  # And a hot pixel.
    assert (pixels_of(save(tmp_path / "a.tif", image), Window(8, 8, 32, 32))[0] == 10).all()


@pytest.mark.parametrize(
    ("suffix", "world"), [("png", "pgw"), ("jpg", "jgw"), ("JPG", "JGW"), ("png", "wld")]
)
def test_world_files(suffix, world, tmp_path):
    path = str(tmp_path / f"a.{suffix}")
    cv2.imwrite(path, CLEAN[..., ::-1])
    with pytest.raises(InputError, match="--gsd"):
        source_of(path)
    assert np.abs(pixels_of(path, gsd=0.3)[0] - CLEAN.astype(int)).mean() < 2

    (tmp_path / f"a.{world}").write_text(WORLD_FILE)
    with pytest.raises(InputError, match="--crs"):
        source_of(path)
    named = source_of(path, crs="epsg:25832").grid
    (tmp_path / "a.prj").write_text(rasterio.CRS.from_string(UTM).to_wkt(version="WKT1_ESRI"))
    assert source_of(path).grid == named
    assert (named.crs, named.transform) == (UTM, pytest.approx(NORTH_UP[:6]))


@pytest.mark.parametrize(
    ("image", "option", "answer"),
    [
        (CLEAN[..., 0], "--bands", {"bands": (1, 1, 1)}),
        (np.dstack([deep(16), INFRARED]), "--bands", {"bands": (1, 2, 3)}),
        (np.dstack([deep(16)] * 2), "--bands", {"bands": (4, 5, 6)}),
        (CLEAN * np.float32(1e4), "--white", {"white": 255e4}),
    ],
)
def test_an_ambiguous_file_names_the_option_that_settles_it(image, option, answer, tmp_path):
    path = save(tmp_path / "a.tif", image)
    with pytest.raises(InputError, match=f"a.tif: .*{option}"):
        pixels_of(path)
    np.testing.assert_array_equal(pixels_of(path, **answer)[0][..., 0], CLEAN[..., 0])


@pytest.mark.parametrize("name", ["a.tif", "a.png", "a.jpg", "a.jp2"])
@pytest.mark.parametrize("share", [0, 0.6])
def test_a_truncated_file_is_an_error(name, share, tmp_path):
    path = tmp_path / name
    cv2.imwrite(str(path), RNG.integers(0, 256, (256, 256, 3), np.uint8))
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(InputError, match=f"{name}: can't be read"):
        pixels_of(path, gsd=0.3)


def test_a_vrt_that_lost_its_file_is_an_error(tmp_path):
    path = copied(tmp_path / "a.vrt", "VRT")
    (tmp_path / "original.tif").unlink()
    with pytest.raises(InputError, match="can't be read"):
        pixels_of(path)


def test_metres_called_degrees_are_refused(tmp_path):
    with pytest.raises(InputError, match="coordinate system"):
        pixels_of(save(tmp_path / "a.tif", CLEAN, Affine(0.3, 0, 5e5, 0, -0.3, 5e6), "EPSG:4326"))


def test_a_png_over_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(source_module, "MAX_UNSTREAMED_PIXELS", 1000)
    with pytest.raises(InputError, match="over the limit"):
        pixels_of(copied(tmp_path / "a.png", "PNG"))
