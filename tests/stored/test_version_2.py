"""What commit 0b85fc6 wrote opens, whole."""

import shutil
import tarfile
from contextlib import chdir
from pathlib import Path
from unittest import mock

import filelock
import numpy as np
import pytest

from pscnn_ray import load_model, map_images, open_review, totals
from pscnn_ray.mapping import blocks
from tests.support import edit_json, load, pscnn, read_json, rows, snapshot

HOME = Path("/tmp/pscnn-version-2")
TRAIN = (
    "train --labels town/labels.csv --unlabelled town/unlabelled --preset demo --config settings.yaml"
)


@pytest.fixture(autouse=True)
def stored():
    with filelock.FileLock(f"{HOME}.lock"):
        shutil.rmtree(HOME, ignore_errors=True)
        with tarfile.open(Path(__file__).with_name("version-2.tar.xz")) as archive:
            archive.extractall(HOME.parent, filter="data")
        with chdir(HOME), mock.patch.object(blocks, "BLOCK", 256):
            yield
        shutil.rmtree(HOME)


def test_the_same_commands_are_done():
    before = snapshot(".", "*/*/*")
    with mock.patch("pscnn_ray.runtime.cluster.Cluster.start", side_effect=AssertionError):
        pscnn(*TRAIN.split(), "--out", "run")
        map_images("town/images", model="run", out="map", kwp_per_m2=0.13)
    assert snapshot(".", "*/*/*") == before


def test_a_model_keeps_its_verifier_and_finds_what_it_found():
    assert load_model("run").verifier == str(HOME / "run/model/verifier.safetensors")
    map_images("town/images", model="run", out="new")
    then, now = (
        sum(row["area_m2"] for row in rows(f"{out}/candidates.parquet")) for out in ("map", "new")
    )
    assert now == pytest.approx(then, rel=0.1)
    assert any(row["score"] != row["confidence"] for row in rows("new/candidates.parquet"))


def test_a_reviewed_map_keeps_its_answers_its_estimate_and_its_power():
    before = read_json("map/summary.json")
    assert totals("map", formats=["csv"])["capacity_kwp"] == before["capacity_kwp"]
    after = open_review("map").save()
    assert before["answers"]["yes"] == 6
    for key in ("answers", "estimate", "area_m2", "capacity_kwp"):
        assert after[key] == pytest.approx(before[key])


def test_a_map_gets_another_cut_from_its_stored_probabilities():
    mask = load("map/masks/district.tif")
    edit_json(HOME / "run/model/model.json", min_area_m2=1.99)
    with mock.patch("onnxruntime.InferenceSession.run", side_effect=AssertionError("a network ran")):
        map_images("town/images", model="run", out="map")
    assert mask.any()
    np.testing.assert_array_equal(load("map/masks/district.tif"), mask)
