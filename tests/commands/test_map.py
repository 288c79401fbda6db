"""`map` with a model whose right answer is known exactly."""

import json
import math
import shutil
import subprocess
from itertools import pairwise
from unittest import mock

import cv2
import geopandas
import numpy as np
import pytest
import rasterio
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from rasterio.transform import Affine

from pscnn_ray import InputError, evaluate, load_model, map_images
from pscnn_ray.mapping import blocks as map_stage
from pscnn_ray.runtime.cluster import Cluster
from tests.support import NORTH_UP, PIXEL_M2, UTM, colour_model, load, painted, pscnn, rows, save, scene

PIXELS, MASK = scene()


def inventory(out):
    return geopandas.read_parquet(out / "installations.parquet")


def test_outputs(model, tmp_path):
    pixels, mask = scene(700, 900, [(10, 20, 12, 30), (600, 800, 20, 10), (300, 300, 2, 2)])
    pixels[:, :5] = 0
    out = tmp_path / "out"
    image = save(tmp_path / "Süd 1.TIF", pixels, nodata=0)
    summary = map_images(
        image, model=model, out=out, formats=["gpkg", "geojson"], kwp_per_m2=0.25, tilt=60
    )

    expected = mask.astype(np.uint8)
    expected[:, :5], expected[300:302, 300:302] = 255, 0  # No data, and an array under 2 m².
    with rasterio.open(out / "masks/Süd 1.tif") as file:
        np.testing.assert_array_equal(file.read(1), expected)
        assert (file.crs, file.transform, file.nodata) == (UTM, NORTH_UP, 255)
        assert file.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"
    table = inventory(out)
    assert set(table) == {
        "id",
        "source",
        "geometry",
        "area_m2",
        "capacity_kwp",
        "confidence",
        "score",
        "verdict",
    }
    assert table.area_m2.tolist() == pytest.approx([360 * PIXEL_M2, 200 * PIXEL_M2], rel=1e-5)
    assert table.capacity_kwp.tolist() == pytest.approx(table.area_m2 * 0.5)
    assert table.geometry[0].bounds == pytest.approx(
        (500_006, 5_399_993.4, 500_015, 5_399_997), abs=1e-6
    )
    assert (summary["installations"], summary["inputs"], summary["rejected"]) == (2, 1, 0)
    assert summary["area_m2"] == pytest.approx(table.area_m2.sum())
    for name, crs in (("parquet", UTM), ("gpkg", UTM), ("geojson", "EPSG:4326")):
        copy = table if name == "parquet" else geopandas.read_file(out / f"installations.{name}")
        assert copy.crs == crs
        assert copy.to_crs(UTM).geom_equals_exact(table, 0.02).all()
    assert "crs" not in json.loads((out / "installations.geojson").read_text())


@pytest.mark.skipif(not shutil.which("ogrinfo"), reason="GDAL's tools are not installed")
def test_gdal_reads_the_outputs(model, tmp_path):
    map_images(
        save(tmp_path / "a.tif", PIXELS), model=model, out=tmp_path / "o", formats=["gpkg", "geojson"]
    )
    for tool, name, expected in (
        (["gdalinfo"], "masks/a.tif", ['"EPSG",25832', "LAYOUT=COG", "NoData Value=255"]),
        (["ogrinfo", "-so", "-al"], "installations.gpkg", ['"EPSG",25832', "Feature Count: 2"]),
        (["ogrinfo", "-so", "-al"], "installations.geojson", ['"EPSG",4326', "Feature Count: 2"]),
    ):
        result = subprocess.run(
            [*tool, tmp_path / "o" / name], capture_output=True, text=True, check=True
        )
        assert not result.stderr
        assert all(text in result.stdout for text in expected)


@settings(max_examples=12)
@given(
    seed=st.integers(0, 10_000),
    columns=st.sets(st.integers(1, 199), max_size=2),
    rows=st.sets(st.integers(1, 149), max_size=2),
    overlap=st.sampled_from([0, 0, 7, 60]),
    block=st.integers(20, 200),
)
def test_the_inventory_does_not_depend_on_how_the_ground_is_cut(
    seed, columns, rows, overlap, block, model, tmp_path_factory
):
    folder, rng = tmp_path_factory.mktemp("cut"), np.random.default_rng(seed)
    mask = cv2.GaussianBlur(rng.normal(size=(150, 200)), (0, 0), 4) > 0.06
    mask[20:24, 5:195] = mask[20:140, 190:194] = True  # Through many windows.
    mask[100:106, 94:100] = mask[106:112, 100:106] = True  # Joined at a corner.
    mask = mask[::2, ::2].repeat(2, 0).repeat(2, 1)
    pixels = painted(mask)
    pieces = {}
    for top, bottom in pairwise([0, *sorted(rows), 150]):
        for left, right in pairwise([0, *sorted(columns), 200]):
            pieces[f"{top}-{left}"] = place = np.s_[top : bottom + overlap, left : right + overlap]
            save(
                folder / f"in/{top}-{left}.tif", pixels[place], NORTH_UP @ Affine.translation(left, top)
            )
    with mock.patch.multiple(map_stage, BLOCK=block, PART_PIXELS=0, FILE_COST_PIXELS=0):
        summary = map_images(folder / "in", model=model, out=folder / "out")
    assert summary["imagery_km2"] == pytest.approx(mask.size * PIXEL_M2 / 1e6, rel=1e-3)

    _, numbered, stats, _ = cv2.connectedComponentsWithStats(mask.astype(np.uint8), connectivity=8)
    areas = np.r_[0, stats[1:, 4] * PIXEL_M2]
    table = inventory(folder / "out")
    assert sorted(table.area_m2) == pytest.approx(sorted(areas[areas >= 2]), rel=1e-4)
    assert table.is_valid.all()
    assert table.id.is_unique
    for name, place in pieces.items():
        np.testing.assert_array_equal(
            load(folder / f"out/masks/{name}.tif"), (areas >= 2)[numbered][place]
        )


def test_a_map_is_the_same_with_ray_and_without(shared_ray, model, tmp_path):
    image = save(
        tmp_path / "a.tif", scene(300, 400, [(10, 20, 12, 300), (60, 90, 200, 10), (280, 5, 9, 9)])[0]
    )
    with mock.patch.multiple(map_stage, BLOCK=128, PART_PIXELS=0, FILE_COST_PIXELS=0):
        map_images(image, model=model, out=tmp_path / "threads")
        with mock.patch.object(Cluster, "start_if_asked", Cluster.start):
            map_images(image, model=model, out=tmp_path / "ray")
    assert [(tmp_path / name / "ray.log").exists() for name in ("threads", "ray")] == [False, True]
    assert len(inventory(tmp_path / "ray")) == 3
    for name in ("candidates.parquet", "masks/a.tif"):
        assert (tmp_path / "ray" / name).read_bytes() == (tmp_path / "threads" / name).read_bytes()


def test_a_farm_is_one_installation_whose_area_is_its_modules(model, tmp_path):
    mask = np.zeros((500, 500), bool)
    mask[10:490, 10:490] = True
    for row, column in np.ndindex(58, 58):
        mask[14 + 8 * row :][:3, 14 + 8 * column :][:, :3] = False
    with mock.patch.multiple(map_stage, BLOCK=200, PART_PIXELS=0, FILE_COST_PIXELS=0):
        summary = map_images(save(tmp_path / "a.tif", painted(mask)), model=model, out=tmp_path / "o")
    assert (summary["installations"], summary["area_m2"]) == (1, pytest.approx(mask.sum() * PIXEL_M2))
    assert inventory(tmp_path / "o").is_valid.all()
    np.testing.assert_array_equal(load(tmp_path / "o/masks/a.tif"), mask)


def mercator_metre(latitude):
    """Ground metres, east and north, in a Web Mercator metre."""
    sine, cosine, e2 = math.sin(math.radians(latitude)), math.cos(math.radians(latitude)), 0.00669438
    return cosine / (1 - e2 * sine**2) ** 0.5, cosine * (1 - e2) / (1 - e2 * sine**2) ** 1.5


@pytest.mark.parametrize(
    ("crs", "transform", "pixel_m2"),
    [
        ("EPSG:3857", Affine(0.6, 0, 0, 0, -0.6, 8_399_738), 0.36 * math.prod(mercator_metre(60))),
        ("EPSG:4326", Affine(5e-6, 0, 10, 0, -3e-6, 60), 5e-6 * 55_800 * 3e-6 * 111_412),
        ("EPSG:2227", Affine(1, 0, 6_561_667, 0, -1, 2_000_000), (1200 / 3937) ** 2),
        (UTM, NORTH_UP @ Affine.rotation(30), PIXEL_M2),
        (UTM, NORTH_UP @ Affine.rotation(100), PIXEL_M2),
        (UTM, NORTH_UP @ Affine.scale(1, -1), PIXEL_M2),
        (UTM, NORTH_UP @ Affine.scale(0.5), PIXEL_M2 / 4),
    ],
)
def test_area_is_true_ground_area_on_any_grid(crs, transform, pixel_m2, model, tmp_path):
    summary = map_images(
        save(tmp_path / "a.tif", PIXELS, transform, crs), model=model, out=tmp_path / "o"
    )
    assert summary["area_m2"] == pytest.approx(MASK.sum() * pixel_m2, rel=1e-3)
    np.testing.assert_array_equal(load(tmp_path / "o/masks/a.tif"), MASK)
    table = inventory(tmp_path / "o")
    assert table.crs == crs
    assert table.contains(shapely.Point(transform @ (35, 16))).sum() == 1


def test_the_same_ground_in_two_coordinate_systems_counts_once(model, tmp_path):
    save(tmp_path / "in/utm/a.tif", PIXELS)
    shifted = "+proj=tmerc +lon_0=9 +k=0.9996 +x_0=0 +ellps=GRS80"
    save(tmp_path / "in/own/a.tif", PIXELS[:, 30:], Affine(0.3, 0, 9, 0, -0.3, 5_400_000), shifted)
    summary = map_images(tmp_path / "in", model=model, out=tmp_path / "out")
    assert (summary["installations"], summary["area_m2"]) == (
        2,
        pytest.approx(MASK.sum() * PIXEL_M2, rel=1e-3),
    )
    assert inventory(tmp_path / "out").crs == "EPSG:4326"
    assert load(tmp_path / "out/masks/own/a.tif").shape != load(tmp_path / "out/masks/utm/a.tif").shape


def test_ids_stay_when_files_are_added(model, tmp_path):
    first = save(tmp_path / "b.tif", PIXELS)
    other = save(tmp_path / "a.tif", PIXELS, NORTH_UP @ Affine.translation(500, 0))
    map_images(first, model=model, out=tmp_path / "one")
    map_images([first, other], model=model, out=tmp_path / "two")
    assert set(inventory(tmp_path / "one").id) < set(inventory(tmp_path / "two").id)


def test_no_panels_gives_valid_empty_outputs(model, tmp_path):
    image = save(tmp_path / "a.tif", scene(3, 2, ())[0])
    assert (
        map_images(image, model=model, out=tmp_path / "o", formats=["gpkg", "geojson"])["area_m2"] == 0
    )
    assert inventory(tmp_path / "o").crs == UTM
    assert all(geopandas.read_file(tmp_path / f"o/installations.{f}").empty for f in ("gpkg", "geojson"))


def test_no_georeference_gives_pixel_coordinates_and_says_so(model, tmp_path, capsys):
    images = [save(tmp_path / name, PIXELS, None, None, "PNG") for name in ("a.png", "b.png")]
    assert map_images(images, model=model, out=tmp_path / "o")["area_m2"] == pytest.approx(
        2 * 560 * 0.09
    )
    assert "pixel coordinates, and a pixel is taken as 0.3 m" in capsys.readouterr().out
    table = inventory(tmp_path / "o")
    assert (table.crs, table.geometry[0].bounds, table.id.nunique()) == (None, (20, 10, 50, 22), 4)

    with pytest.raises(InputError, match="GeoJSON holds only degrees"):
        map_images(images, model=model, out=tmp_path / "o", formats=["geojson"])

    images.append(save(tmp_path / "c.tif", PIXELS))
    mixed = map_images(images, model=model, out=tmp_path / "mixed", formats=["geojson"])
    assert [path.name for path in tmp_path.glob("mixed/*.geojson")] == ["installations.geojson"]
    assert (mixed["installations"], mixed["in_pixels"]["installations"]) == (6, 4)
    assert len(rows(tmp_path / "mixed/installations_in_pixels.parquet")) == 4


def test_coarse_imagery_gets_a_warning(model, tmp_path, capsys):
    map_images(
        save(tmp_path / "a.tif", PIXELS, NORTH_UP @ Affine.scale(3)), model=model, out=tmp_path / "o"
    )
    assert "much coarser" in capsys.readouterr().out


def test_broken_files(model, tmp_path):
    folder, out = tmp_path / "in", tmp_path / "out"
    save(folder / "good.tif", PIXELS)
    (folder / "junk.tif").write_text("not an image")
    halfway = folder / "halfway.tif"
    save(halfway, scene(4000, 128)[0], NORTH_UP @ Affine.translation(500, 0))
    halfway.write_bytes(halfway.read_bytes()[:-200_000])

    said = pscnn("map", folder, "--model", model, "--out", out).stdout
    assert said.splitlines()[-1].endswith("2 files rejected")
    summary = json.loads((out / "summary.json").read_text())
    assert (summary["installations"], summary["inputs"], summary["rejected"]) == (2, 3, 2)
    assert [entry["source"] for entry in summary["rejected_files"]] == [
        str(halfway),
        str(folder / "junk.tif"),
    ]
    assert [path.name for path in (out / "masks").iterdir()] == ["good.tif"]
    for arguments in ([halfway, folder / "good.tif", "--strict"], [halfway], [folder / "junk.tif"]):
        result = pscnn(
            "map", *arguments, "--model", model, "--out", tmp_path / "o", "--overwrite", code=2
        )
        assert f"{arguments[0]}: can't be read" in result.stderr
        assert not (tmp_path / "o/summary.json").exists()


def test_evaluate_scores_the_masks_that_it_wrote(model, tmp_path):
    truth = MASK.copy()
    truth[60:] = False
    metrics = evaluate(
        model=model,
        images=save(tmp_path / "a.tif", PIXELS),
        truth=save(tmp_path / "truth.tif", truth.astype(np.uint8)),
        out=tmp_path / "out",
    )
    whole = metrics["whole_image"]
    assert (whole["iou"], whole["area_bias"], whole["array_precision"]) == pytest.approx(
        (360 / 560, 200 / 360, 0.5)
    )
    assert json.loads((tmp_path / "out/metrics.json").read_text()) == metrics | {"format_version": 3}


def test_a_loaded_model_predicts_on_an_array(model):
    np.testing.assert_array_equal(load_model(model).predict(PIXELS) > 0.5, MASK)


@pytest.mark.parametrize("block", [2048, 32])
def test_a_faint_array_is_no_candidate_until_the_model_allows_it(block, tmp_path):
    pixels = PIXELS.copy()
    pixels[10:22, 20:50] = (100, 100, 165)
    image, model = save(tmp_path / "a.tif", pixels), tmp_path / "model"
    for faintest, candidates in ((0.8, 1), (0.6, 2)):
        with mock.patch.object(map_stage, "BLOCK", block):
            map_images(image, model=colour_model(model, faintest=faintest), out=tmp_path / "out")
        assert len(rows(tmp_path / "out/candidates.parquet")) == candidates
