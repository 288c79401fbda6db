"""The ready model, with its real networks."""

import os
from itertools import pairwise
from pathlib import Path
from unittest import mock

import cv2
import geopandas
import numpy as np
import pytest
import shapely
from rasterio.transform import Affine

from pscnn_ray import InputError, load_model, map_images
from pscnn_ray.mapping import blocks
from pscnn_ray.store import encoder
from tests.support import NORTH_UP, load, pscnn, save

AT_20_CM = NORTH_UP @ Affine.scale(2 / 3)


def grainy(image, seed=0, strength=7):
    noise = cv2.GaussianBlur(
        np.random.default_rng(seed).normal(0, strength, image.shape[:2]), (0, 0), 0.8
    )
    return (
        (cv2.GaussianBlur(image.astype(np.float32), (0, 0), 0.6) + noise[..., None])
        .clip(4, 255)
        .astype(np.uint8)
    )


def striped(height, width, period, dark, light):
    return np.where((np.arange(width) % period < period / 2)[None, :, None], light, dark).repeat(
        height, 0
    )


def on_grass(patch):
    ground = grainy(np.full((patch.shape[0] + 120, patch.shape[1] + 120, 3), (96, 112, 78)))
    ground[60:-60, 60:-60] = patch
    return ground


def crossing():
    road = np.full((200, 90, 3), (88, 88, 92))
    road[90:104] = striped(14, 90, 4, (88, 88, 92), (235, 235, 230))
    return grainy(road)


@pytest.mark.parametrize(
    "patch",
    [
        np.full((100, 140, 3), 255),
        np.full((30, 20, 3), 250),
        grainy(striped(300, 300, 6, (52, 70, 48), (140, 122, 100))),
        crossing(),
    ],
    ids=["white roof", "small white roof", "field", "crossing"],
)
def test_white_and_stripes_are_no_installations(patch, tmp_path):
    assert (
        map_images(save(tmp_path / "a.tif", on_grass(patch)), out=tmp_path / "out")["installations"] == 0
    )


def test_a_field_of_dark_rows_is_no_solar_farm(tmp_path):
    """The end of a row, at the field's corner, can pass for a black array."""
    field = on_grass(grainy(striped(300, 300, 10, (40, 48, 52), (120, 116, 110))))
    summary = map_images(save(tmp_path / "a.tif", field), out=tmp_path / "out")
    assert summary["area_m2"] < 0.005 * 90**2


@pytest.fixture(scope="module")
def suburb():
    """Roofs with dark, gridded arrays."""
    rng, image = np.random.default_rng(0), np.full((600, 600, 3), (104, 116, 84), np.uint8)
    for top, left in np.ndindex(6, 6):
        y, x = 100 * top + rng.integers(8, 30), 100 * left + rng.integers(8, 30)
        image[y + 3 : y + 51, x + 3 : x + 63] = (50, 58, 52)
        image[y : y + 48, x : x + 60] = np.multiply((176, 160, 146), rng.uniform(0.85, 1.1))
        image[y : y + 22, x : x + 60] = image[y, x] * 0.85
        array = image[y + 26 : y + 43, x + 6 : x + 7 + 4 * rng.integers(5, 12)]
        array[:] = (44, 54, 84)
        array[:, ::4] = array[::8] = (96, 106, 132)
    return grainy(image)


def test_every_candidate_is_listed_and_the_installations_are_those_that_are_kept(suburb, tmp_path):
    pscnn("map", save(tmp_path / "a.tif", suburb), "--out", tmp_path / "out")
    candidates, kept = (
        geopandas.read_parquet(tmp_path / f"out/{name}.parquet")
        for name in ("candidates", "installations")
    )
    assert len(kept) >= 30
    assert set(candidates) == {
        "id",
        "source",
        "geometry",
        "area_m2",
        "confidence",
        "score",
        "kept",
        "features",
    }
    assert candidates[candidates.kept].id.tolist() == kept.id.tolist()
    assert (kept.score >= load_model().card.min_score).all()
    assert np.stack(candidates.features).shape == (len(candidates), 384)


def house(array_colour, joint_colour, roof_colour=(168, 92, 70)):
    """At 0.2 m: a gabled roof with its shadow, and two rows of seven modules. With their mask."""
    image, mask = np.full((200, 200, 3), (92, 116, 72), np.uint8), np.zeros((200, 200), bool)
    image[62:126, 66:146] = (44, 56, 48)
    image[70:130, 60:140] = roof_colour
    image[70:100, 60:140] = np.multiply(roof_colour, 0.8)
    image[72:130:2, 60:140] -= 8
    mask[105:123, 80:119] = True
    image[mask] = array_colour
    image[105:123, 85:119:6] = image[114, 80:119] = joint_colour
    return image, mask


@pytest.mark.parametrize("angle", [0, 25, 160])
def test_a_black_array_on_a_red_roof_is_found_and_outlined_squarely(angle, tmp_path):
    turn = cv2.getRotationMatrix2D((100, 100), angle, 1)
    image, mask = (
        cv2.warpAffine(own.astype(np.uint8), turn, (200, 200), borderMode=cv2.BORDER_REPLICATE)
        for own in house((30, 31, 38), (38, 39, 46))
    )
    path = save(tmp_path / "a.tif", grainy(image, strength=4), AT_20_CM)
    assert map_images(path, out=tmp_path / "out")["installations"] == 1
    found = load(tmp_path / "out/masks/a.tif") > 0
    assert (found & (mask > 0)).sum() > 0.8 * (found | (mask > 0)).sum()
    (outline,) = geopandas.read_parquet(tmp_path / "out/installations.parquet").geometry
    assert shapely.get_num_coordinates(outline) == 5


def test_the_same_roof_without_the_array_is_no_installation(tmp_path):
    image, _ = house((168, 92, 70), (168, 92, 70))
    path = save(tmp_path / "a.tif", grainy(image, strength=4), AT_20_CM)
    assert map_images(path, out=tmp_path / "out")["installations"] == 0


def hall():
    """At 0.2 m: a roof of 140 by 50 m, which is longer than a crop, and full of modules."""
    roof = np.full((280, 730, 3), (188, 188, 184), np.uint8)
    modules = roof[15:-15, 15:-15]
    modules[:] = (44, 54, 84)
    modules[:, ::5] = modules[::8] = (96, 106, 132)
    return on_grass(grainy(roof, strength=4)), modules[..., 0].size * 0.2**2


@pytest.mark.parametrize("block", [2048, 190])
def test_a_large_roof_of_panels_stays_one_installation(block, tmp_path):
    image, area_m2 = hall()
    with mock.patch.object(blocks, "BLOCK", block):
        summary = map_images(save(tmp_path / "a.tif", image, AT_20_CM), out=tmp_path / "out")
    assert (summary["installations"], summary["area_m2"]) == (1, pytest.approx(area_m2, rel=0.05))


@pytest.fixture(scope="module")
def whole(suburb, tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    summary = map_images(save(folder / "a.tif", suburb), out=folder / "out")
    return summary["installations"], load(folder / "out/masks/a.tif") > 0


def assert_same_outlines(mask, other):
    """But for single pixels along their edges. A straight cut would take a strip or more."""
    assert not cv2.erode((mask != other).view(np.uint8), np.ones((2, 2), np.uint8)).any()
    assert (mask != other).sum() < 0.005 * mask.sum()


@pytest.mark.parametrize("block", [137, 150, 236])
def test_moving_the_block_grid_cuts_no_outline(block, suburb, whole, tmp_path):
    with mock.patch.object(blocks, "BLOCK", block):
        summary = map_images(save(tmp_path / "a.tif", suburb), out=tmp_path / "out")
    assert summary["installations"] == whole[0]
    assert_same_outlines(load(tmp_path / "out/masks/a.tif") > 0, whole[1])


def test_a_raster_in_strips_gives_the_same_installations(suburb, whole, tmp_path):
    edges = (0, 37, 135, 235, 430, 600)
    for left, right in pairwise(edges):
        save(tmp_path / f"in/{left}.tif", suburb[:, left:right], NORTH_UP @ Affine.translation(left, 0))
    assert map_images(tmp_path / "in", out=tmp_path / "out")["installations"] == whole[0]
    masks = [load(tmp_path / f"out/masks/{left}.tif") > 0 for left in edges[:-1]]
    assert_same_outlines(np.hstack(masks), whole[1])


def test_it_ships_in_20_mb_and_without_dinov2():
    shipped = list(Path(load_model().path("")).iterdir())
    assert sum(path.stat().st_size for path in shipped) <= 20e6
    assert not any("dinov2" in path.name for path in shipped)


def test_the_first_map_downloads_nothing(suburb, tmp_path):
    with (
        mock.patch.dict(os.environ, XDG_CACHE_HOME=str(tmp_path / "cache")),
        mock.patch("huggingface_hub.hf_hub_download", side_effect=ConnectionError),
    ):
        assert map_images(save(tmp_path / "a.tif", suburb), out=tmp_path / "out")["installations"]
        with pytest.raises(InputError, match=f"set {encoder.OFFLINE} to a folder"):
            encoder.ready_encoder()
