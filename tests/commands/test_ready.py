"""The ready model, with its real networks and verifier."""

import os
from itertools import pairwise
from pathlib import Path
from unittest import mock

import cv2
import geopandas
import numpy as np
import pytest
from rasterio.transform import Affine

from pscnn_ray import InputError, load_model, map_images
from pscnn_ray.mapping import blocks
from pscnn_ray.store import encoder
from tests.support import NORTH_UP, pscnn, save


def grainy(image, seed=0):
    noise = cv2.GaussianBlur(np.random.default_rng(seed).normal(0, 7, image.shape[:2]), (0, 0), 0.8)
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
        grainy(striped(300, 300, 10, (40, 48, 52), (120, 116, 110))),
        crossing(),
    ],
    ids=["white roof", "small white roof", "field", "dark field", "crossing"],
)
def test_white_and_stripes_are_no_installations(patch, tmp_path):
    assert (
        map_images(save(tmp_path / "a.tif", on_grass(patch)), out=tmp_path / "out")["installations"] == 0
    )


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
    assert (kept.score >= 0.5).all()
    assert np.stack(candidates.features).shape == (len(candidates), 3 * 384)


@pytest.mark.parametrize("cut", ["windows", "files"])
def test_cutting_the_ground_changes_little(cut, suburb, tmp_path):
    whole = map_images(image := save(tmp_path / "a.tif", suburb), out=tmp_path / "whole")
    if cut == "files":
        for (top, bottom), (left, right) in [
            (a, b) for a in pairwise((0, 250, 600)) for b in pairwise((0, 235, 430, 600))
        ]:
            save(
                tmp_path / f"in/{top}-{left}.tif",
                suburb[top:bottom, left:right],
                NORTH_UP @ Affine.translation(left, top),
            )
    with mock.patch.object(blocks, "BLOCK", 150 if cut == "windows" else 2048):
        pieces = map_images(image if cut == "windows" else tmp_path / "in", out=tmp_path / "cut")
    assert abs(pieces["installations"] - whole["installations"]) <= 2
    assert pieces["area_m2"] == pytest.approx(whole["area_m2"], rel=0.05)


def test_it_ships_in_20_mb_and_without_dinov2():
    shipped = list(Path(load_model().path("")).iterdir())
    assert sum(path.stat().st_size for path in shipped) <= 20e6
    assert not any("dinov2" in path.name for path in shipped)


def test_without_the_hub_it_says_how_to_give_the_weights(suburb, tmp_path):
    with (
        mock.patch.dict(os.environ, XDG_CACHE_HOME=str(tmp_path / "cache")),
        mock.patch("huggingface_hub.hf_hub_download", side_effect=ConnectionError),
        pytest.raises(InputError, match=f"set {encoder.OFFLINE} to a folder"),
    ):
        map_images(save(tmp_path / "a.tif", suburb), out=tmp_path / "out")
