"""Imagery as it is really delivered gives the clean file's map, or a message that names the cause."""

import os
import shutil
import zipfile

import geopandas
import numpy as np
import pytest
import rasterio
import rasterio.shutil
import shapely
from rasterio.rpc import RPC
from rasterio.transform import Affine
from rasterio.vrt import WarpedVRT

from pscnn_ray import InputError, map_images
from pscnn_ray.imagery.town import draw_town
from tests.support import BLUE, NORTH_UP, PIXEL_M2, UTM, load, pscnn, pscnn_apart, save, scene, vrt

SIDE = 432
TOWN = draw_town(SIDE, seed=5).pixels
TOWN[..., 2] = np.minimum(TOWN[..., 2], TOWN[..., 0] + 10)  # Only the two boxes are blue.
TOWN[200:212, 250:280] = TOWN[300:320, 300:310] = BLUE
TOWN[150:160, 300:400] = 250
AREA_M2 = 560 * PIXEL_M2


@pytest.fixture
def mapped(model, tmp_path):
    return lambda images, **options: map_images(images, model=model, out=tmp_path / "out", **options)


def moved(columns, rows=0):
    return NORTH_UP @ Affine.translation(columns, rows)


def km2(pixels, rel=2e-3):
    return pytest.approx(pixels * PIXEL_M2 / 1e6, rel=rel)


def deep(white, dtype=np.uint16):
    return (TOWN * (white / 250)).astype(dtype)


def with_patch(image, place, value):
    image[place] = value
    return image


@pytest.mark.parametrize(
    ("image", "white"),
    [
        (with_patch(deep(250), np.s_[:, :30], 65535), 255),
        (with_patch(deep(2000), np.s_[:, :200], 32767), 2047),
        (with_patch(deep(2000), np.s_[20:50, 20:50], (9000, 9100, 9200)), 2047),
        (with_patch(deep(3000), np.s_[:100, :100], (30000, 31000, 32000)), 3000),
        (with_patch(deep(0.3, np.float32), np.s_[20:50, 20:50], (2.1, 2.2, 2.3)), 0.3),
    ],
)
def test_bright_things_darken_nothing(image, white, mapped, tmp_path):
    summary = mapped(save(tmp_path / "a.tif", image))
    assert summary["area_m2"] == pytest.approx(AREA_M2, rel=0.02)
    assert summary["white"] == pytest.approx(white, rel=0.21)


def test_a_dark_file_gets_its_surveys_white_and_one_of_another_depth_its_own(mapped, tmp_path):
    for n, white in enumerate((4000, 4000, 1000, 64000)):
        save(tmp_path / f"in/{n}.tif", deep(white), moved(SIDE * n))
    summary = mapped(tmp_path / "in")
    assert summary["white"] == pytest.approx(4000, rel=0.2)
    assert [load(tmp_path / f"out/masks/{n}.tif").sum() for n in range(4)] == [560, 560, 0, 560]
    assert "3.tif: is on another scale" in summary["warnings"][0]


def test_a_folder_maps_what_gdal_reads_and_lists_what_it_cannot(mapped, tmp_path):
    folder = tmp_path / "in"
    folder.mkdir()
    forms = {"img": "HFA", "gpkg": "GPKG", "webp": "WEBP", "dat": "ENVI"}
    for n, (suffix, driver) in enumerate(forms.items()):
        original = save(tmp_path / "original.tif", scene()[0], moved(200 * n))
        rasterio.shutil.copy(
            original, folder / f"{n}.{suffix}", driver=driver, **{"lossless": "yes"} if n == 2 else {}
        )
    with zipfile.ZipFile(folder / "e.zip", "w") as archive:
        archive.write(original, "e.tif")
    for name in ("c.ecw", "d.SID", "broken.gpkg", "licence.docx", "README"):
        (folder / name).write_bytes(bytes(range(256)))
    geopandas.GeoDataFrame(geometry=[shapely.Point(0, 0)], crs=UTM).to_file(folder / "districts.gpkg")

    summary = mapped(folder)
    assert (summary["installations"], summary["inputs"]) == (8, 8)
    reasons = [entry["reason"] for entry in summary["rejected_files"]]
    assert all(
        advice in why
        for advice, why in zip(("copy it", "convert", "convert", "unpack"), reasons, strict=True)
    )
    with pytest.raises(InputError, match="3 other files"):
        mapped(folder, strict=True)


def test_a_name_in_latin_1_costs_only_its_file(model, tmp_path):
    shutil.copy(save(tmp_path / "in/a.tif", scene()[0]), os.fsencode(tmp_path) + b"/in/M\xfcnster.tif")
    said = pscnn("map", tmp_path / "in", "--model", model, "--out", tmp_path / "out").stdout
    assert "M\\xfcnster.tif: its name is not UTF-8 (rename it)" in said
    assert said.endswith("1 file rejected\n")


ROW, COLUMN = np.mgrid[:SIDE, :SIDE]
WEDGES = (COLUMN + 0.3 * ROW < 150) | (0.3 * COLUMN + ROW > 470)
HOLE = (abs(ROW - 110) < 100) & (abs(COLUMN - 110) < 100)


@pytest.mark.parametrize("value", [0, 255])
@pytest.mark.parametrize(
    "blank", [WEDGES, HOLE, COLUMN < 3, ROW + COLUMN < 60], ids=["wedges", "hole", "strip", "corner"]
)
@pytest.mark.parametrize("jpeg", [False, True])
def test_blank_ground_is_not_surveyed(value, blank, jpeg, mapped, tmp_path):
    options = {"compress": "jpeg", "photometric": "ycbcr", "tiled": True} if jpeg else {}
    summary = mapped(
        save(tmp_path / "a.tif", np.where(blank[..., None], np.uint8(value), TOWN), **options)
    )
    assert summary["imagery_km2"] == km2((~blank).sum(), rel=0.01 if jpeg else 1e-4)
    assert not (load(tmp_path / "out/masks/a.tif") == 255)[~blank].mean() > 0.003


@pytest.mark.parametrize(
    ("value", "place"),
    [(255, np.s_[150:280, 200:400]), (255, np.s_[180:260, 230:]), (0, np.s_[180:240, 230:290])],
)
def test_an_overexposed_roof_or_a_deep_shadow_is_ground_with_its_panels(value, place, mapped, tmp_path):
    pixels = with_patch(with_patch(TOWN.copy(), place, value), np.s_[200:212, 250:280], BLUE)
    pixels[185:255:8, 300:420] = 120  # Skylights.
    summary = mapped(save(tmp_path / "a.tif", pixels))
    assert (summary["imagery_km2"], summary["area_m2"]) == (
        km2(SIDE**2),
        pytest.approx(AREA_M2, rel=0.02),
    )


def test_a_blank_file_says_so(mapped, tmp_path):
    summary = mapped(save(tmp_path / "a.tif", np.full_like(TOWN, 255)))
    assert summary["imagery_km2"] == 0
    assert "a.tif is blank" in summary["warnings"][0]


def test_a_narrow_gap_in_a_vrt_is_not_surveyed(mapped, tmp_path):
    save(tmp_path / "a.tif", scene()[0])
    mosaic = vrt(tmp_path / "m.vrt", [("a.tif", (0, 0, 128, 96)), ("a.tif", (133, 0, 128, 96))], 261, 96)
    assert mapped(mosaic)["imagery_km2"] == km2(2 * 128 * 96)


@pytest.mark.parametrize("kind", ["vrt", "tif"])
def test_a_vast_sparse_raster_costs_only_what_it_holds(kind, model, tmp_path):
    pixels, mask = scene(512, 512)
    vast, place = tmp_path / f"vast.{kind}", ((307_200, 307_712), (204_800, 205_312))
    save(tmp_path / "a.tif", pixels)
    if kind == "vrt":
        vrt(vast, [("a.tif", (204_800, 307_200, 512, 512))], 500_000, 500_000)
    else:
        layout = {"tiled": True, "blockxsize": 1024, "blockysize": 1024, "sparse_ok": True}
        with rasterio.open(
            vast, "w", "GTiff", 500_000, 500_000, 3, UTM, NORTH_UP, "uint8", bigtiff="yes", **layout
        ) as file:
            file.write(pixels.transpose(2, 0, 1), window=place)
    assert (
        "2 installations"
        in pscnn_apart("map", vast, "--model", model, "--out", tmp_path / "out", timeout=150).stdout
    )
    with rasterio.open(tmp_path / "out/masks/vast.tif") as file:
        np.testing.assert_array_equal(file.read(1, window=place), mask)
        assert (file.read(1, window=((0, 9), (0, 9))) == 255).all()


def test_ground_that_overlaps_counts_once_even_under_a_collar_or_in_another_system(mapped, tmp_path):
    original = save(tmp_path / "in/a.tif", np.where(WEDGES[..., None], np.uint8(255), TOWN))
    save(tmp_path / "in/b.tif", TOWN[:, :300], compress="jpeg", photometric="ycbcr")
    with rasterio.open(original) as file, WarpedVRT(file, crs="EPSG:3857", add_alpha=True) as warped:
        rasterio.shutil.copy(warped, tmp_path / "in/c.tif", driver="GTiff")
    assert mapped(tmp_path / "in")["imagery_km2"] == km2((~WEDGES | (COLUMN < 300)).sum(), rel=0.01)


def test_two_years_are_ambiguous_but_a_shared_margin_is_not(mapped, tmp_path):
    save(tmp_path / "in/2020.tif", TOWN)
    save(tmp_path / "in/2023.tif", TOWN, moved(7))
    with pytest.raises(InputError, match=r"2020\.tif and .*2023\.tif overlap widely and differ"):
        mapped(tmp_path / "in")
    save(tmp_path / "in/2023.tif", TOWN, moved(SIDE - 32))
    assert mapped(tmp_path / "in")["imagery_km2"] == km2(SIDE * (2 * SIDE - 32))


def test_feet_tagged_as_metres_are_refused_until_the_right_system_is_named(mapped, tmp_path):
    image = save(tmp_path / "a.tif", TOWN, Affine(1, 0, 6_480_000, 0, -1, 1_850_000), "EPSG:26945")
    with pytest.raises(InputError, match=r"far outside the area of EPSG:26945.*--crs"):
        mapped(image)
    summary = mapped(image, crs="EPSG:2229")
    assert (summary["crs"], summary["area_m2"]) == (
        "EPSG:2229",
        pytest.approx(560 * 0.3048**2, rel=0.02),
    )
    assert "--crs replaces" in summary["warnings"][0]


def test_a_country_that_is_mapped_in_one_zone_is_not_refused(mapped, tmp_path):
    east_of_norway = Affine(0.3, 0, 1_097_000, 0, -0.3, 7_887_000)
    assert mapped(save(tmp_path / "a.tif", TOWN, east_of_norway, "EPSG:25833"))["installations"] == 2


@pytest.mark.parametrize(
    ("flag", "value", "place"),
    [("crs", "EPSG:25833", (NORTH_UP, UTM)), ("gsd", 0.1, (NORTH_UP, UTM)), ("crs", UTM, (None, None))],
)
def test_a_flag_that_is_not_used_says_so(flag, value, place, mapped, tmp_path):
    summary = mapped(save(tmp_path / "a.tif", TOWN, *place), **{flag: value})
    assert any(f"so --{flag} is not used" in warning for warning in summary["warnings"])


def test_a_file_that_is_placed_by_rpcs_must_be_rectified(mapped, tmp_path):
    one = [1.0] + [0.0] * 19
    rpcs = RPC(0, 1, 48, 1, one, one, 0, 1, 9, 1, one, one, 0, 1)
    with pytest.raises(InputError, match="rectify it with gdalwarp"):
        mapped(save(tmp_path / "a.tif", TOWN, None, None, rpcs=rpcs))


RED, GREEN, BLUES = TOWN.transpose(2, 0, 1).astype(float)
INFRARED = (0.9 * TOWN.mean(2) + 2 * (2 * GREEN - RED - BLUES).clip(0)).clip(0, 255)


def test_an_unknown_order_of_bands_names_the_flag_that_settles_it(mapped, tmp_path):
    four = save(
        tmp_path / "a.tif",
        np.dstack([BLUES, GREEN, RED, INFRARED]).astype(np.uint8),
        photometric="minisblack",
    )
    false_colour = save(tmp_path / "b.tif", np.dstack([INFRARED, RED, GREEN]).astype(np.uint8))
    for image in (four, false_colour):
        with pytest.raises(InputError, match="--bands"):
            mapped(image)
    assert mapped(four, bands=(3, 2, 1))["area_m2"] == pytest.approx(AREA_M2, rel=0.02)


def test_red_courts_are_natural_among_other_tiles(mapped, tmp_path):
    for n in range(4):
        courts = with_patch(TOWN[:256, :256].copy(), np.s_[: 180 * (n == 0)], (190, 105, 118))
        save(tmp_path / f"in/{n}.tif", courts, moved(256 * n))
    assert mapped(tmp_path / "in")["rejected"] == 0


def test_a_vrt_of_itself_says_so(mapped, tmp_path):
    with pytest.raises(InputError, match="from itself"):
        mapped(vrt(tmp_path / "a.vrt", [("a.vrt", (0, 0, 128, 96))], 128, 96))
